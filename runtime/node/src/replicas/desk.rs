//! Where one copy takes calls: it logs writes, clears reads through a barrier, and turns the rest away.

use std::{
    collections::{BTreeSet, VecDeque},
    iter, mem,
    sync::Arc,
    time::Duration,
};

use momonga_base::{PeerId, Time, VirtualPeerId, Zone, codec};
use momonga_consensus::{Entry, Leader, ReadIndex, ReadIndexState, Replica};
use momonga_model::{
    call::CallerId,
    change::Capture,
    entry::EntryData,
    job::LeaderInput,
    kinds::Kind,
    service::ServiceRecord,
    shard_request::{Answer, AttemptId, CallResult, ShardLocation, ShardOperation, ShardRequests},
    view::EventKind,
    weight::{MAX_BATCH_BYTES, into_batches},
};

use crate::{
    node::Shared,
    replicas::{applier::Feed, ready_reads::Reads, throttle::Throttle},
    wire::{Answers, Message, RouteInfo},
};

/// More than this in waiting calls, and new ones are refused as overload.
const MAX_WAITING_BYTES: usize = 32 << 20;
/// The leader proposes no more while this much is undecided or unapplied.
const MAX_IN_FLIGHT_BYTES: u64 = 8 << 20;
const MAX_AUDIENCE: usize = 256;
/// For a fork's sake. It is shorter than a call's usual timeout.
const LONGEST_HOLD: Duration = Duration::from_secs(3);

pub struct Desk {
    service: Arc<ServiceRecord>,
    kind: Arc<Kind>,
    /// The zone that the members belong in.
    pub scope: Zone,
    /// Nothing is logged before this time, unless the copy with this token is thawed.
    hold: Option<(u64, Time)>,
    writes: VecDeque<ShardRequests>,
    reads: Vec<ShardRequests>,
    barriers: VecDeque<(ReadIndex, Vec<ShardRequests>)>,
    /// Of the three queues above.
    waiting_bytes: usize,
    throttle: Throttle,
    /// Writes are waiting for a substitute's sake.
    is_braked: bool,
    pub cleared: Reads,
    /// Peers that called or asked lately. They are told when this member gains or loses the lead.
    audience: BTreeSet<PeerId>,
    announced: Option<Leader>,
    /// The time up to which this leader's batches have counted.
    counted_to: Time,
}

impl Desk {
    pub fn new(service: Arc<ServiceRecord>, kind: Arc<Kind>) -> Self {
        Self {
            scope: service.zone(),
            hold: None,
            service,
            kind,
            writes: VecDeque::new(),
            reads: Vec::new(),
            barriers: VecDeque::new(),
            waiting_bytes: 0,
            throttle: Throttle::default(),
            is_braked: false,
            cleared: Reads::default(),
            audience: BTreeSet::new(),
            announced: None,
            counted_to: Time::ZERO,
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting_bytes + self.cleared.queued_bytes() > 0
    }

    pub fn holds_writes(&self, now: Time) -> bool {
        self.hold.is_some_and(|(_, until)| now < until)
    }

    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    pub fn handle_find(&mut self, shared: &mut Shared, replica: &Replica, from: PeerId) {
        if replica.configuration().epoch > 0 {
            shared.network.send(from, self.sighting(replica, replica.own_leadership()));
        }
        self.admit(from);
    }

    pub fn handle_requests(
        &mut self,
        shared: &mut Shared,
        replica: &Replica,
        feed: &Feed,
        requests: ShardRequests,
    ) {
        let ShardRequests { caller, finished, requests } = requests;
        self.admit(caller.peer);
        let count = requests.len();
        let (mut writes, mut reads, mut answers) = (Vec::new(), Vec::new(), Vec::new());
        for request in requests {
            let mut answer = |result| answers.push((caller, Answer { attempt: request.attempt, result }));
            let is_write = match &request.operation {
                _ if self.waiting_bytes + self.cleared.queued_bytes() > MAX_WAITING_BYTES => {
                    answer(CallResult::Busy);
                    continue;
                }
                // Even a call of an unknown method is logged: under the last version it may have run.
                ShardOperation::Invoke(call)
                    if !request.as_read && !self.only_reads(feed, &call.message.method) =>
                {
                    true
                }
                ShardOperation::Invoke(call)
                    if call.stale
                        && replica.is_member()
                        && replica.quarantine().is_none()
                        // A follower may lack the module yet, although it has been deployed.
                        && feed.applied() > 0 && feed.summary().unready.is_none()
                        && feed.has_reached(replica.log().decided()) =>
                {
                    self.cleared.push(shared.now, caller, request);
                    continue;
                }
                ShardOperation::Locate => {
                    let located = ShardLocation {
                        // With the nonce, a client could foretell the actors' random numbers.
                        service: Arc::new(ServiceRecord { nonce: 0, ..ServiceRecord::clone(&self.service) }),
                        leader: shared.network.me().id,
                        zone: shared.network.me().zone.clone(),
                        decided: replica.log().decided(),
                    };
                    answer(match (feed.summary().closed, replica.is_leading()) {
                        (true, _) => CallResult::Closed,
                        (false, true) => CallResult::Done(Ok(codec::encode(&located).into())),
                        (false, false) => CallResult::NotLeader,
                    });
                    continue;
                }
                ShardOperation::Capture(token, Capture::Resume) if replica.is_leading() => {
                    self.hold.take_if(|(holder, _)| holder == token);
                    answer(CallResult::Done(Ok(bytes::Bytes::new())));
                    continue;
                }
                // No hold prolongs another.
                ShardOperation::Capture(token, Capture::Freeze { hold: true })
                    if !self.holds_writes(shared.now) =>
                {
                    self.hold = Some((*token, shared.now + LONGEST_HOLD)).filter(|_| replica.is_leading());
                    false
                }
                ShardOperation::Deliver(_)
                | ShardOperation::Close
                | ShardOperation::Group(_)
                | ShardOperation::Change(_) => true,
                ShardOperation::Invoke(_)
                | ShardOperation::Report
                | ShardOperation::Scan { .. }
                | ShardOperation::Capture(..) => false,
            };
            if is_write && !self.throttle.admit(shared.now) {
                answer(CallResult::Busy);
                continue;
            }
            self.waiting_bytes += request.operation.weight();
            let sort = if is_write { &mut writes } else { &mut reads };
            if sort.is_empty() {
                sort.reserve_exact(count);
            }
            sort.push(request);
        }
        let bundle =
            |requests: Vec<_>| (!requests.is_empty()).then_some(ShardRequests { caller, finished, requests });
        self.writes.extend(bundle(writes));
        self.reads.extend(bundle(reads));
        send_answers(shared, replica.id(), replica.log().decided(), answers);
    }

    /// Returns the requests for a report that have passed their barrier.
    pub fn advance(
        &mut self,
        shared: &mut Shared,
        replica: &mut Replica,
        feed: &Feed,
    ) -> Vec<(CallerId, AttemptId)> {
        self.throttle.advance(
            shared.now,
            feed.applied(),
            self.is_braked || feed.applied() < replica.log().decided(),
        );
        let mut reports = self.clear_barriers(shared, replica, feed);

        // Calls wait out a hand-over or an election here, rather than go round the callers again.
        if !replica.is_campaigning() {
            self.announce(shared, replica, replica.own_leadership());
            if !replica.is_leading() {
                self.turn_away(shared, replica);
            }
        }
        if !self.reads.is_empty()
            && let Some(barrier) = replica.request_read_index()
        {
            self.barriers.push_back((barrier, mem::take(&mut self.reads)));
            reports.extend(self.clear_barriers(shared, replica, feed));
        }
        let refusals = self.cleared.advance(shared, replica, feed);
        send_answers(shared, replica.id(), replica.log().decided(), refusals);
        reports
    }

    /// The copy will take no more calls.
    pub fn close(&mut self, shared: &mut Shared, replica: &Replica) {
        self.announce(shared, replica, None);
        self.reads.extend(self.barriers.drain(..).flat_map(|(_, reads)| reads));
        self.turn_away(shared, replica);
    }

    /// Logs the leader's own inputs and the waiting writes, as far as there is room, and up to `most` bytes.
    pub fn propose(
        &mut self,
        shared: &Shared,
        replica: &mut Replica,
        feed: &Feed,
        inputs: &mut VecDeque<LeaderInput>,
        most: Option<u64>,
    ) {
        let in_flight = replica.log().bytes_between(feed.applied(), replica.log().end());
        let mut room = MAX_IN_FLIGHT_BYTES.saturating_sub(in_flight).min(most.unwrap_or(u64::MAX)) as usize;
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
            self.log(shared, replica, own, writes);
        }
        self.is_braked = most.is_some() && !self.writes.is_empty();
    }

    fn only_reads(&self, feed: &Feed, method: &str) -> bool {
        match &feed.summary().installed {
            Some(installed) => installed.only_reads(method),
            None => self.kind.only_reads(method),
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

    pub fn log(
        &mut self,
        shared: &Shared,
        replica: &mut Replica,
        inputs: Vec<LeaderInput>,
        writes: Vec<ShardRequests>,
    ) {
        self.throttle.note_logged(replica.log().end() + 1, writes.iter().map(|it| it.requests.len()).sum());
        let elapsed = (shared.now - self.counted_to).as_millis() as u64;
        self.counted_to = self.counted_to + Duration::from_millis(elapsed);
        let batch = EntryData {
            stamp: shared.unix_millis,
            elapsed,
            inputs,
            writes: writes.iter().map(Into::into).collect(),
        };
        let mut bytes = Vec::with_capacity(writes.iter().map(ShardRequests::weight).sum());
        codec::encode_into(&batch, &mut bytes);
        // The log keeps it for long, so it should take no more than its size.
        replica.propose(Entry::Data(bytes::Bytes::copy_from_slice(&bytes)));
    }

    fn clear_barriers(
        &mut self,
        shared: &Shared,
        replica: &Replica,
        feed: &Feed,
    ) -> Vec<(CallerId, AttemptId)> {
        let mut reports = Vec::new();
        let is_over = |(barrier, _): &mut (ReadIndex, _)| match replica.check_read_index(barrier) {
            ReadIndexState::Pending => false,
            ReadIndexState::Confirmed => feed.has_reached(barrier.position),
            ReadIndexState::Lost => true,
        };
        while let Some((barrier, mut reads)) = self.barriers.pop_front_if(is_over) {
            if replica.check_read_index(&barrier) == ReadIndexState::Lost {
                self.reads.append(&mut reads);
                continue;
            }
            for ShardRequests { caller, requests, .. } in reads {
                for request in requests {
                    self.waiting_bytes -= request.operation.weight();
                    if let ShardOperation::Report = request.operation {
                        reports.push((caller, request.attempt));
                    } else {
                        self.cleared.push(shared.now, caller, request);
                    }
                }
            }
        }
        reports
    }

    fn turn_away(&mut self, shared: &mut Shared, replica: &Replica) {
        self.throttle.reset();
        for requests in self.writes.drain(..).chain(self.reads.drain(..)) {
            self.waiting_bytes -= requests.weight();
            send_answers(
                shared,
                replica.id(),
                replica.log().decided(),
                requests.answer_all(&CallResult::NotLeader),
            );
        }
    }

    fn announce(&mut self, shared: &mut Shared, replica: &Replica, leading: Option<Leader>) {
        let before = mem::replace(&mut self.announced, leading);
        if before == leading {
            return;
        }
        if before.is_none() {
            shared.note(replica, EventKind::TookLead);
        }
        if let Some(leader) = leading {
            self.counted_to = shared.now;
            shared.metrics.leads_taken += 1;
            shared.fences.raise(replica.id(), replica.era());

            tracing::debug!(service = self.service.name(), virtual_peer = %replica.id(), epoch = leader.epoch, "took the lead");
        }
        for peer in mem::take(&mut self.audience) {
            shared.network.send(peer, self.sighting(replica, leading));
        }
    }

    fn admit(&mut self, peer: PeerId) {
        if self.audience.insert(peer) && self.audience.len() > MAX_AUDIENCE {
            // Those that still call come back, and the others would find out by asking.
            self.audience = BTreeSet::from([peer]);
        }
    }

    fn sighting(&self, replica: &Replica, leading: Option<Leader>) -> Message {
        Message::RouteInfo(RouteInfo {
            service: self.service.clone(),
            shard: replica.id().shard,
            era: replica.era(),
            configuration: replica.configuration(),
            scope: self.scope.clone(),
            leading,
            decided: replica.log().decided(),
        })
    }
}

pub fn send_answers(
    shared: &mut Shared,
    id: VirtualPeerId,
    decided: u64,
    answers: impl IntoIterator<Item = (CallerId, Answer)>,
) {
    let mut answers: Vec<_> = answers.into_iter().collect();
    answers.sort_by_key(|(caller, _)| *caller);
    while let Some(&(caller, _)) = answers.last() {
        let first = answers.partition_point(|(other, _)| *other < caller);
        let answers = answers.drain(first..).map(|(_, answer)| answer).collect();
        for answers in into_batches(answers, Answer::weight) {
            shared
                .network
                .send(caller.peer, Message::Answers(Answers { id, run: caller.run, decided, answers }));
        }
    }
}
