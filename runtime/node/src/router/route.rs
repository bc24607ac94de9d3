//! The way to one virtual peer, and the calls that are on it.

use std::{sync::Arc, time::Duration};

use momonga_base::{Backoff, PeerId, Time, Zone, codec};
use momonga_consensus::{Configuration, Era, Leader};
use momonga_model::{
    Error, ErrorCode,
    call::CallerId,
    directory,
    error::ErrorExt,
    kinds::Kind,
    report::ShardReport,
    service::ServiceRecord,
    shard_request::{Answer, AttemptId, CallResult, ShardOperation, ShardRequest, ShardRequests},
    weight::into_batches,
    window::Window,
};

use crate::{
    keys,
    node::Shared,
    router::pending::{CallTarget, Ledger, Pending},
    tasks::background::Chore,
    wire::{Answers, Message, RouteInfo, RouteQuery},
};

const SEARCH_FIRST_WAIT: Duration = Duration::from_millis(20);
const SEARCH_LONGEST_WAIT: Duration = Duration::from_millis(400);
/// A leader that leaves all calls unanswered for this long is doubted, and the other members are asked.
const STALL: Duration = Duration::from_millis(150);
/// After this long without progress, the directory is asked whether the service still exists.
const LOOK_UP_AFTER: Duration = Duration::from_millis(300);
/// A last resort. Calls are sent again at once on a new leader or a known loss.
const RESEND_FIRST_WAIT: Duration = Duration::from_secs(3);
const RESEND_LONGEST_WAIT: Duration = Duration::from_secs(12);

pub struct Route {
    service: Arc<ServiceRecord>,
    shard: u16,
    /// Empty if this peer lacks the kind of actor, or that is sandboxed. Then only the leader tells reads from writes.
    kind: Arc<Kind>,
    scope: Zone,
    era: Era,
    configuration: Arc<Configuration>,
    leader: Option<Leader>,
    /// The member that answered last, for stale reads while there is no leader.
    informant: Option<PeerId>,
    decided: u64,
    calls: Window<Flight>,
    /// The calls to send as soon as there is somebody to send them to.
    unsent: Vec<u64>,
    last_progress: Time,
    last_confirmed: Time,
    /// The highest number among the writes that have been answered, and when the last was.
    last_written: (u64, Time),
    search: Option<Backoff>,
    used: bool,
}

struct Flight {
    call: Pending,
    since: Option<u64>,
    attempts: u32,
    /// As far as this peer can tell.
    writes: bool,
    /// Its latest attempt found the leader too busy.
    was_refused: bool,
    /// `None` while the call is among the unsent.
    resend: Option<Backoff>,
}

impl Route {
    pub fn new(shared: &Shared, service: Arc<ServiceRecord>, shard: u16) -> Self {
        Self {
            kind: shared.settings.kinds.of(&service).unwrap_or_default(),
            scope: service.zone(),
            service,
            shard,
            era: Era::default(),
            configuration: Arc::default(),
            leader: None,
            informant: None,
            decided: 0,
            calls: Window::default(),
            unsent: Vec::new(),
            last_progress: shared.now,
            last_confirmed: Time::ZERO,
            last_written: (0, Time::ZERO),
            search: None,
            used: true,
        }
    }

    pub fn service(&self) -> &ServiceRecord {
        &self.service
    }

    pub fn take_used(&mut self) -> bool {
        std::mem::take(&mut self.used)
    }

    /// Numbers must rise: the virtual peer ignores any below the least that is under way.
    pub fn add(&mut self, now: Time, number: u64, call: Pending) {
        if self.calls.is_empty() {
            (self.last_progress, self.search) = (now, None);
        }
        self.used = true;
        let writes = writes(&self.kind, &call.operation);
        self.calls.insert(
            number,
            Flight { call, since: None, attempts: 0, writes, was_refused: false, resend: None },
        );
        self.unsent.push(number);
    }

    /// Takes out the calls that go by the service's name: all, or those made before a time.
    pub fn take_by_name(&mut self, before: Option<Time>) -> impl Iterator<Item = Pending> + use<> {
        let goes = move |call: &Pending| {
            matches!(call.target, CallTarget::Key { .. }) && before.is_none_or(|time| call.made < time)
        };
        self.calls.remove_where(|flight| goes(&flight.call)).into_iter().map(|flight| flight.call)
    }

    pub fn handle_sighting(&mut self, shared: &mut Shared, from: PeerId, sighting: RouteInfo) {
        self.heed_fence(shared);
        self.decided = self.decided.max(sighting.decided);
        if sighting.configuration.epoch > self.configuration.epoch {
            (self.configuration, self.scope) = (sighting.configuration.clone(), sighting.scope);
            self.search = None;
        }
        match sighting.leading {
            Some(leader) if Some(leader) > self.leader => {
                (self.leader, self.last_progress) = (Some(leader), shared.now);
                // What the last leader had not answered may have died with its lead.
                self.recheck(leader.peer);
            }
            // It is alive, and its calls may be waiting for a later reply.
            Some(_) => self.last_confirmed = shared.now,
            None => _ = self.lose(from),
        }
        if sighting.configuration.peers().any(|member| member == from) {
            self.informant = Some(from);
        }
    }

    /// Sends all calls again, if they go to this peer. Returns whether they do.
    pub fn recheck(&mut self, peer: PeerId) -> bool {
        let is_leader = self.leader.is_some_and(|leader| leader.peer == peer);
        if is_leader {
            self.unsent = self.calls.iter().map(|(number, _)| number).collect();
            self.calls.iter_mut().for_each(|(_, flight)| flight.resend = None);
        }
        is_leader
    }

    /// Stops sending to a peer. Returns whether it was the leader.
    pub fn lose(&mut self, peer: PeerId) -> bool {
        self.informant.take_if(|informant| *informant == peer);
        let was_leader = self.leader.take_if(|leader| leader.peer == peer).is_some();
        if was_leader {
            self.search = None;
        }
        was_leader
    }

    /// Returns the calls that were refused because the service is being removed.
    pub fn handle_answers(
        &mut self,
        now: Time,
        from: PeerId,
        answers: Answers,
        ledger: &mut Ledger,
    ) -> Vec<Pending> {
        self.decided = self.decided.max(answers.decided);
        let mut turned_away = Vec::new();
        for Answer { attempt, result } in answers.answers {
            let Some(mut flight) = self.calls.remove(attempt.call) else { continue };
            flight.call.open_attempts.retain(|open| *open != attempt.count);
            let (is_latest, in_doubt) = (attempt.count == flight.attempts, flight.call.is_in_doubt());
            if result != CallResult::NotLeader {
                (self.last_progress, self.search) = (now, None);
            }
            match result {
                CallResult::Done(reply) => {
                    if flight.writes {
                        self.last_written = (self.last_written.0.max(attempt.call), now);
                    }
                    ledger.settle(flight.call, reply);
                }
                CallResult::Closed if matches!(flight.call.target, CallTarget::Key { .. }) => {
                    flight.call.open_attempts.clear();
                    turned_away.push(flight.call);
                }
                CallResult::Closed => {
                    ledger.settle(flight.call, Err(Error::unknown_service(self.service.name())))
                }
                CallResult::Busy if !in_doubt => {
                    ledger.settle(
                        flight.call,
                        Err(Error::overloaded("the virtual peer has too many calls waiting")),
                    );
                }
                // A client's own position can be renewed only by that client.
                CallResult::Forgotten
                    if in_doubt
                        || matches!(&flight.call.operation, ShardOperation::Invoke(it) if it.origin.is_some()) =>
                {
                    let detail = "the call was delayed until its virtual peer could not tell whether it had run; \
                                  check its effect, or use an idempotency key";
                    ledger.settle(
                        flight.call,
                        Err(Error::new(ErrorCode::Expired, detail).maybe_applied(in_doubt)),
                    );
                }
                CallResult::Writes if matches!(&flight.call.operation, ShardOperation::Invoke(it) if it.read_only) =>
                {
                    let detail = "the method writes in the service's version, and only reads in this program's; update this program";
                    ledger.settle(flight.call, Err(Error::bad_request(detail)));
                }
                CallResult::Busy | CallResult::Forgotten | CallResult::NotLeader | CallResult::Writes => {
                    flight.writes |= result == CallResult::Writes;
                    flight.was_refused |= is_latest && result == CallResult::Busy;
                    if result == CallResult::NotLeader {
                        self.lose(from);
                    }
                    if !in_doubt {
                        flight.since = None;
                    }
                    if is_latest && result != CallResult::Busy && flight.resend.take().is_some() {
                        self.unsent.push(attempt.call);
                    }
                    self.calls.insert(attempt.call, flight);
                }
            }
        }
        turned_away
    }

    /// Returns whether any calls are left.
    pub fn tick(&mut self, now: Time, ledger: &mut Ledger) -> bool {
        for Flight { call, .. } in self.calls.remove_where(|flight| flight.call.deadline <= now) {
            let reply = if let ShardOperation::Report = call.operation {
                Ok(codec::encode(&ShardReport::unavailable(self.service.clone(), self.configuration.clone()))
                    .into())
            } else {
                Err(timed_out(&self.service, self.leader.is_some()).maybe_applied(call.is_in_doubt()))
            };
            ledger.settle(call, reply);
        }
        self.unsent.retain(|number| self.calls.get(*number).is_some());
        // Writes are answered in order. Sending again one that is only waiting its turn would add to an overload.
        let is_moving = now - self.last_written.1 < RESEND_FIRST_WAIT / 2;
        for (number, flight) in self.calls.iter() {
            let is_queued = flight.writes && is_moving && number > self.last_written.0 && !flight.was_refused;
            if flight.resend.is_some_and(|resend| resend.due() <= now) && !is_queued {
                self.unsent.push(number);
            }
        }
        self.unsent.sort_unstable();
        self.unsent.dedup();
        !self.calls.is_empty()
    }

    /// `patience` lengthens the waits before a search, and within one.
    pub fn flush(&mut self, shared: &mut Shared, caller: CallerId, patience: Duration) {
        let Some(finished) = self.calls.first() else { return };
        self.heed_fence(shared);
        if self.leader.is_none() || shared.now - self.last_progress > STALL + patience {
            self.search(shared, patience);
        }
        let Some(to) = self.leader.map(|leader| leader.peer).or(self.informant) else { return };
        let mut requests = Vec::with_capacity(self.unsent.len());
        self.unsent.retain(|&number| {
            let Some(flight) = self.calls.get_mut(number) else { return false };
            let stale = matches!(&flight.call.operation, ShardOperation::Invoke(call) if call.stale);
            let goes = self.leader.is_some() || stale && !flight.writes;
            if goes {
                requests.push(flight.attempt(shared.now, number, self.decided));
            }
            !goes
        });
        let id = self.service.virtual_peer(self.shard);
        for requests in into_batches(requests, |request| request.operation.weight()) {
            shared.network.send(to, Message::Requests(id, ShardRequests { caller, finished, requests }));
        }
    }

    /// Epochs and positions from before a recovery say nothing of those after it.
    fn heed_fence(&mut self, shared: &Shared) {
        let era = shared.fences.of(self.service.virtual_peer(self.shard));
        if era > self.era {
            (self.configuration, self.leader, self.informant, self.decided, self.search) = Default::default();
            self.calls.iter_mut().for_each(|(_, flight)| flight.since = flight.since.and(Some(0)));
            self.era = era;
        }
    }

    /// Asks the known members directly, and everybody by multicast once that has not been enough.
    fn search(&mut self, shared: &mut Shared, patience: Duration) {
        let is_first = self.search.is_none();
        let fresh = Backoff::new(shared.now, SEARCH_FIRST_WAIT + patience, SEARCH_LONGEST_WAIT + patience);
        if !self.search.get_or_insert(fresh).fire(shared.now) {
            return;
        }
        let find = Message::FindRoute(RouteQuery::VirtualPeer(self.service.virtual_peer(self.shard)));
        for member in &self.configuration.members {
            shared.network.meet(&member.contact);
            shared.network.send(member.contact.id, find.clone());
        }
        if !is_first || self.configuration.members.is_empty() {
            // It may have been moved out of its zone, and is then found only from the whole ring.
            for key in keys::held_by_member(&self.scope, &self.service, self.shard).take(if is_first {
                1
            } else {
                2
            }) {
                shared.network.multicast(shared.now, keys::only(key), &find);
            }
        }
        let is_confirmed =
            self.leader.is_some() && shared.now - self.last_confirmed < (SEARCH_LONGEST_WAIT + patience) * 2;
        if !is_confirmed
            && shared.now - self.last_progress > LOOK_UP_AFTER + patience
            && self.service.id != directory::ID
        {
            shared.chores.push(Chore::LookUp(self.service.name().to_owned()));
        }
    }
}

impl Flight {
    fn attempt(&mut self, now: Time, number: u64, decided: u64) -> ShardRequest {
        self.attempts += 1;
        self.was_refused = false;
        if self.writes {
            self.call.open_attempts.push(self.attempts);
        }
        self.resend.get_or_insert(Backoff::new(now, RESEND_FIRST_WAIT, RESEND_LONGEST_WAIT)).fire(now);
        let since = *self.since.get_or_insert(decided);
        ShardRequest {
            attempt: AttemptId { call: number, count: self.attempts },
            since,
            as_read: !self.writes,
            operation: self.call.operation.clone(),
        }
    }
}

fn writes(kind: &Kind, operation: &ShardOperation) -> bool {
    match operation {
        // A call that is marked stale is most likely a read, which must not wait for a leader.
        ShardOperation::Invoke(call) => {
            !(call.read_only || call.stale && kind.is_empty() || kind.only_reads(&call.message.method))
        }
        ShardOperation::Deliver(_)
        | ShardOperation::Close
        | ShardOperation::Group(_)
        | ShardOperation::Change(_) => true,
        ShardOperation::Locate
        | ShardOperation::Report
        | ShardOperation::Scan { .. }
        | ShardOperation::Capture(..) => false,
    }
}

fn timed_out(service: &ServiceRecord, has_leader: bool) -> Error {
    let name = service.name();
    if has_leader {
        Error::new(
            ErrorCode::Deadline,
            format!(
                "the leader of {name:?} did not answer in time; allow a longer timeout, and repeat a write only under its idempotency key"
            ),
        )
    } else {
        let detail = format!(
            "{name:?} has no leader with a majority of its members; bring its peers back, or if they are gone for good, see `momonga recover`"
        );
        Error::new(ErrorCode::NoMajority, detail)
    }
}
