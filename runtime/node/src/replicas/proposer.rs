//! The writes that wait at a leader, and how they become log entries.

use std::{collections::VecDeque, iter, sync::Arc, time::Duration};

use momonga_base::{Time, codec};
use momonga_consensus::{Entry, Replica};
use momonga_model::{
    entry::EntryData, job::LeaderInput, provenance::EntryTrailer, service::ServiceRecord,
    shard_request::ShardRequests, trace, trace::CallId, trace_call, weight::MAX_BATCH_BYTES,
};

use super::{action::ReplicaEnv, throttle::WriteThrottle};

/// The leader proposes no more while this much is undecided or unapplied.
const MAX_IN_FLIGHT_BYTES: u64 = 8 << 20;
/// Writes pause while a fork or a backup copies the state, but for less than a call's usual timeout.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

pub struct Proposer {
    service: Arc<ServiceRecord>,
    writes: VecDeque<ShardRequests>,
    waiting_bytes: usize,
    throttle: WriteThrottle,
    /// Writes are waiting so that a learner can catch up.
    waits_for_learner: bool,
    /// Nothing is logged before this time, unless the capture with this id resumes.
    pause: Option<(u64, Time)>,
    /// The next entry's `elapsed` is measured from here.
    counted_to: Time,
}

impl Proposer {
    pub fn new(service: Arc<ServiceRecord>) -> Self {
        let (writes, throttle) = Default::default();
        Self {
            service,
            writes,
            waiting_bytes: 0,
            throttle,
            waits_for_learner: false,
            pause: None,
            counted_to: Time::ZERO,
        }
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// Whether the actors can get through more writes in good time. If so, they must be pushed.
    pub fn admit(&mut self, now: Time, count: usize) -> bool {
        self.throttle.admit(now, count)
    }

    pub fn is_overloaded(&self, now: Time) -> bool {
        self.throttle.is_limiting(now)
    }

    /// `bytes` is their weight.
    pub fn push(&mut self, writes: ShardRequests, bytes: usize) {
        self.waiting_bytes += bytes;
        self.writes.push_back(writes);
    }

    pub fn is_paused(&self, now: Time) -> bool {
        self.pause.is_some_and(|(_, until)| now < until)
    }

    /// Only a leader pauses, and no pause prolongs another.
    pub fn pause(&mut self, now: Time, capture_id: u64, is_leading: bool) {
        if !self.is_paused(now) {
            self.pause = is_leading.then_some((capture_id, now + LONGEST_PAUSE));
        }
    }

    pub fn resume(&mut self, capture_id: u64) {
        self.pause.take_if(|(holder, _)| *holder == capture_id);
    }

    pub fn begin_leading(&mut self, now: Time) {
        self.counted_to = now;
    }

    /// Returns the writes that will now never be logged.
    pub fn stop_leading(&mut self) -> impl Iterator<Item = ShardRequests> {
        self.throttle.reset();
        self.waiting_bytes = 0;
        self.writes.drain(..)
    }

    /// Lets the throttle measure the actors' pace.
    pub fn note_progress(&mut self, now: Time, applied: u64, decided: u64) {
        self.throttle.advance(now, applied, self.waits_for_learner || applied < decided);
    }

    /// Logs the leader's own inputs and the waiting writes, as far as there is room.
    ///
    /// `learner_room` is how many bytes a learner can still keep up with, if there is one.
    pub fn propose(
        &mut self,
        env: &ReplicaEnv,
        replica: &mut Replica,
        applied: u64,
        inputs: &mut VecDeque<LeaderInput>,
        learner_room: Option<u64>,
        mut trailer: impl FnMut() -> Option<EntryTrailer>,
    ) {
        let in_flight = replica.log().bytes_between(applied, replica.log().end());
        let mut room =
            MAX_IN_FLIGHT_BYTES.saturating_sub(in_flight).min(learner_room.unwrap_or(u64::MAX)) as usize;
        while room > 0 && (!inputs.is_empty() || !self.writes.is_empty()) {
            let (mut bytes, limit) = (0, room.min(MAX_BATCH_BYTES));
            let mut has_room = |weight| {
                let has_room = bytes < limit;
                bytes += if has_room { weight } else { 0 };
                has_room
            };
            let own = iter::from_fn(|| inputs.pop_front_if(|input| has_room(input.weight()))).collect();
            let writes: Vec<_> = iter::from_fn(|| self.take_writes(&mut has_room)).collect();
            self.waiting_bytes -= writes.iter().map(ShardRequests::weight).sum::<usize>();
            room = room.saturating_sub(bytes.max(1));
            self.log(env, replica, own, writes, trailer());
        }
        self.waits_for_learner = learner_room.is_some() && !self.writes.is_empty();
    }

    /// Appends one entry, stamped with this leader's time.
    pub fn log(
        &mut self,
        env: &ReplicaEnv,
        replica: &mut Replica,
        inputs: Vec<LeaderInput>,
        writes: Vec<ShardRequests>,
        trailer: Option<EntryTrailer>,
    ) {
        self.throttle.note_logged(replica.log().end() + 1, writes.iter().map(ShardRequests::count).sum());
        if trace::is_on() {
            self.trace_proposal(&writes, replica.log().end());
        }
        let is_control = trailer.as_ref().is_some_and(|trailer| trailer.control.is_some());
        let elapsed = if is_control { 0 } else { (env.now - self.counted_to).as_millis() as u64 };
        self.counted_to = self.counted_to + Duration::from_millis(elapsed);
        let data = EntryData {
            stamp: env.unix_millis,
            elapsed,
            inputs,
            writes: writes.iter().map(Into::into).collect(),
        };
        // The log keeps it for long, so it should take no more than its size.
        let bytes = match &trailer {
            Some(trailer) => codec::encode_exactly(&(&data, trailer)),
            None => codec::encode_exactly(&data),
        };
        replica.propose(Entry::Data(bytes.into()));
    }

    fn trace_proposal(&self, writes: &[ShardRequests], position: u64) {
        for ShardRequests { caller, requests, .. } in writes {
            for request in requests {
                let id = CallId(*caller, request.attempt.call);
                trace_call!(id, self.service.name(), &request.operation, position, "proposed");
            }
        }
    }

    /// As many of the oldest caller's writes as there is room for.
    fn take_writes(&mut self, has_room: &mut impl FnMut(usize) -> bool) -> Option<ShardRequests> {
        let oldest = self.writes.front_mut()?;
        match oldest.requests.iter().take_while(|request| has_room(request.operation.weight())).count() {
            0 => None,
            all if all == oldest.requests.len() => self.writes.pop_front(),
            some => Some(ShardRequests { requests: oldest.requests.drain(..some).collect(), ..*oldest }),
        }
    }
}
