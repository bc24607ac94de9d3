//! The way to one virtual peer, and the calls that are on it.

use std::{sync::Arc, time::Duration};

use momonga_base::{Backoff, Format, PeerId, Time, Zone};
use momonga_consensus::{Configuration, Era, Leader};
use momonga_model::{
    Error, ErrorCode, batch,
    call::CallerId,
    directory,
    error::ErrorExt,
    kinds::Kind,
    report::ShardReport,
    service::ServiceRecord,
    shard_map::{ChildShard, Children, ShardMap, ShardRange},
    shard_request::{Answer, AttemptId, CallResult, ShardOperation, ShardRequest, ShardRequests},
    trace,
    trace::CallId,
    trace_call,
    weight::into_batches,
    window::Window,
};

use super::{
    action::{RouterAction, RouterEnv},
    outage::Responders,
    pending::{Admission, PendingCall},
};
use crate::{
    keys,
    request::CallTarget,
    wire::{Answers, Message, RouteInfo, RouteQuery},
};

const SEARCH_FIRST_WAIT: Duration = Duration::from_millis(20);
const SEARCH_LONGEST_WAIT: Duration = Duration::from_millis(400);
/// A leader that leaves all calls unanswered for this long is suspected, and the other members are asked.
const STALL: Duration = Duration::from_millis(150);
/// After this long without progress, the directory is asked whether the service still exists.
const LOOK_UP_AFTER: Duration = Duration::from_millis(300);
/// A leader that runs answers a search within this.
const LEADER_SILENCE: Duration = Duration::from_millis(1500);
/// A last resort. Calls are sent again at once on a new leader or a known loss.
const RESEND_FIRST_WAIT: Duration = Duration::from_secs(3);
const RESEND_LONGEST_WAIT: Duration = Duration::from_secs(12);

pub struct Route {
    caller: CallerId,
    service: Arc<ServiceRecord>,
    shard: u16,
    first_range: ShardRange,
    /// Empty if this peer lacks the kind of actor, or that is sandboxed. Then only the leader tells reads from writes.
    kind: Arc<Kind>,
    scope: Zone,
    era: Era,
    configuration: Arc<Configuration>,
    leader: Option<Leader>,
    /// The member that answered last, for stale reads while there is no leader.
    last_responder: Option<PeerId>,
    responders: Responders,
    decided: u64,
    calls: Window<RoutedCall>,
    /// The calls to send as soon as there is somebody to send them to.
    unsent: Vec<u64>,
    last_progress: Time,
    last_confirmed: Time,
    /// The highest number among the writes that have been answered, and when the last was.
    last_written: (u64, Time),
    search: Option<Backoff>,
    used: bool,
}

struct RoutedCall {
    call: PendingCall,
    /// A log position that was decided before any open attempt was sent. The call cannot stand earlier in the log.
    since: Option<u64>,
    attempts: u32,
    /// As far as this peer can tell.
    writes: bool,
    /// Its latest attempt found the leader too busy.
    was_refused: bool,
    /// Why the leader has refused the last attempt, if it has said so.
    waits_for: Option<Error>,
    /// `None` while the call is among the unsent.
    resend: Option<Backoff>,
}

/// A call on its way from a shard's route to that of a child.
pub struct MovedCall {
    pub number: u64,
    pub to: Arc<ChildShard>,
    routed: RoutedCall,
}

/// What only the router can act on.
#[derive(Default)]
pub struct Refusals {
    /// These calls have been refused because the service is being removed.
    pub closed: Vec<PendingCall>,
    pub moved_to: Vec<Arc<ChildShard>>,
}

impl Route {
    pub fn new(env: &RouterEnv, caller: CallerId, map: &ShardMap, shard: u16) -> Self {
        let service = map.service.clone();
        Self {
            caller,
            kind: env.settings.kinds.of(&service).unwrap_or_default(),
            scope: service.zone(),
            service,
            shard,
            first_range: map.first_range(shard),
            era: Era::default(),
            configuration: Arc::default(),
            leader: None,
            last_responder: None,
            responders: Responders::default(),
            decided: 0,
            calls: Window::default(),
            unsent: Vec::new(),
            last_progress: env.now,
            last_confirmed: Time::ZERO,
            last_written: (0, Time::ZERO),
            search: None,
            used: true,
        }
    }

    pub fn service(&self) -> &Arc<ServiceRecord> {
        &self.service
    }

    pub fn take_used(&mut self) -> bool {
        std::mem::take(&mut self.used)
    }

    /// Numbers must rise: the virtual peer ignores any below the least that is under way.
    pub fn add(&mut self, now: Time, number: u64, call: PendingCall) {
        trace_call!(
            CallId(self.caller, number),
            self.service.name(),
            &call.operation,
            shard = self.shard,
            "routed"
        );
        let writes = writes(&self.kind, &call.operation);
        let routed = RoutedCall {
            call,
            since: None,
            attempts: 0,
            writes,
            was_refused: false,
            waits_for: None,
            resend: None,
        };
        self.insert(now, number, routed);
    }

    /// Takes out the calls whose keys have gone to any of these. A batch stays, since this shard may run some of it.
    pub fn take_moved(&mut self, children: &Children) -> Vec<MovedCall> {
        let child_for = |call: &PendingCall| {
            let owner = call.owner(&self.service, Some(children)).filter(|owner| *owner != self.shard)?;
            children.get(owner).filter(|_| !matches!(call.operation, ShardOperation::Batch(_)))
        };
        let moves = Vec::from_iter(
            self.calls.iter().filter_map(|(number, it)| Some((number, child_for(&it.call)?.clone()))),
        );
        moves
            .into_iter()
            .filter_map(|(number, to)| Some(MovedCall { number, to, routed: self.calls.remove(number)? }))
            .collect()
    }

    /// The call keeps its number, by which the child knows whether the parent has run it.
    pub fn take_over(&mut self, now: Time, MovedCall { number, to, mut routed }: MovedCall) {
        if routed.since.take_if(|since| *since >= to.born_at).is_some() {
            // It was first sent after the split, and that position is none of the child's.
            routed.call.open_attempts.clear();
        }
        self.insert(now, number, RoutedCall { was_refused: false, waits_for: None, resend: None, ..routed });
    }

    fn insert(&mut self, now: Time, number: u64, routed: RoutedCall) {
        if self.calls.is_empty() {
            (self.last_progress, self.search) = (now, None);
        }
        self.used = true;
        self.calls.insert(number, routed);
        self.unsent.push(number);
    }

    /// Takes out the calls that go by the service's name: all, or those made before a time.
    pub fn take_by_name(&mut self, before: Option<Time>) -> impl Iterator<Item = PendingCall> + use<> {
        let goes = move |call: &PendingCall| {
            matches!(call.target, CallTarget::Key { .. }) && before.is_none_or(|time| call.made < time)
        };
        self.calls.remove_where(|routed| goes(&routed.call)).into_iter().map(|routed| routed.call)
    }

    pub fn handle_route_info(&mut self, env: &mut RouterEnv, from: PeerId, info: RouteInfo) {
        self.apply_fence(env);
        self.decided = self.decided.max(info.decided);
        self.responders.note(env.now, from);
        if info.configuration.epoch > self.configuration.epoch {
            (self.configuration, self.scope) = (info.configuration.clone(), info.scope);
            self.search = None;
        }
        match info.leading {
            Some(leader) if Some(leader) > self.leader => {
                (self.leader, self.last_progress) = (Some(leader), env.now);
                // What the last leader had not answered may have died with its leadership.
                self.recheck(leader.peer);
            }
            // It is alive, and its calls may be waiting for a later reply.
            Some(_) => self.last_confirmed = env.now,
            // Stale reads must not wait for a silent leader while this member answers.
            None => {
                _ = self
                    .lose(self.leader.filter(|_| self.is_leader_silent(env.now)).map_or(from, |it| it.peer))
            }
        }
        if info.configuration.peers().any(|member| member == from) {
            self.last_responder = Some(from);
        }
    }

    /// Sends all calls again, if they go to this peer. Returns whether they do.
    pub fn recheck(&mut self, peer: PeerId) -> bool {
        let is_leader = self.leader.is_some_and(|leader| leader.peer == peer);
        if is_leader {
            self.unsent = self.calls.iter().map(|(number, _)| number).collect();
            self.calls.iter_mut().for_each(|(_, routed)| routed.resend = None);
        }
        is_leader
    }

    /// Stops sending to a peer. Returns whether it was the leader.
    pub fn lose(&mut self, peer: PeerId) -> bool {
        self.last_responder.take_if(|last_responder| *last_responder == peer);
        let was_leader = self.leader.take_if(|leader| leader.peer == peer).is_some();
        if was_leader {
            self.search = None;
        }
        was_leader
    }

    pub fn handle_answers(
        &mut self,
        now: Time,
        from: PeerId,
        answers: Answers,
        admission: &mut Admission,
    ) -> Refusals {
        self.decided = self.decided.max(answers.decided);
        let mut refusals = Refusals::default();
        for Answer { attempt, result } in answers.answers {
            let Some(mut routed) = self.calls.remove(attempt.call) else { continue };
            let id = CallId(self.caller, attempt.call);
            trace_call!(id, self.service.name(), &routed.call.operation, %from, result = result_name(&result), "answered");
            routed
                .call
                .open_attempts
                .retain(|open| *open != attempt.count || matches!(result, CallResult::Moved(_)));
            if result != CallResult::NotLeader {
                (self.last_progress, self.search) = (now, None);
            }
            match result {
                CallResult::Done(reply) => {
                    if routed.writes {
                        self.last_written = (self.last_written.0.max(attempt.call), now);
                    }
                    let reply = match routed.call.operation {
                        ShardOperation::Batch(_) if routed.call.may_have_applied() => {
                            reply.map(|results| batch::with_other_attempts(&results))
                        }
                        _ => reply,
                    };
                    admission.settle(routed.call, reply);
                }
                CallResult::Closed if matches!(routed.call.target, CallTarget::Key { .. }) => {
                    routed.call.open_attempts.clear();
                    refusals.closed.push(routed.call);
                }
                CallResult::Moved(child) => {
                    if !refusals.moved_to.contains(&child) {
                        refusals.moved_to.push(child);
                    }
                    self.calls.insert(attempt.call, routed);
                }
                refusal => match final_error(&self.service, &routed.call, &refusal) {
                    Some(error) => admission.settle(routed.call, Err(error)),
                    None => self.keep_trying(from, routed, attempt, &refusal),
                },
            }
        }
        refusals
    }

    /// Puts a call back on the route, after one attempt was refused.
    fn keep_trying(
        &mut self,
        from: PeerId,
        mut routed: RoutedCall,
        attempt: AttemptId,
        refusal: &CallResult,
    ) {
        let is_latest = attempt.count == routed.attempts;
        let is_busy = matches!(refusal, CallResult::Busy | CallResult::Waiting(_));
        routed.waits_for = if let CallResult::Waiting(cause) = refusal { Some(cause.clone()) } else { None };
        routed.writes |= *refusal == CallResult::Writes;
        routed.was_refused |= is_latest && is_busy;
        if *refusal == CallResult::NotLeader {
            self.lose(from);
        }
        if !routed.call.may_have_applied() {
            routed.since = None;
        }
        if is_latest && !is_busy && routed.resend.take().is_some() {
            self.unsent.push(attempt.call);
        }
        self.calls.insert(attempt.call, routed);
    }

    /// Returns whether any calls are left.
    pub fn tick(&mut self, env: &RouterEnv, admission: &mut Admission) -> bool {
        let now = env.now;
        if trace::is_on() {
            for (number, routed) in self.calls.iter().filter(|(_, routed)| routed.call.deadline <= now) {
                trace_call!(
                    CallId(self.caller, number),
                    self.service.name(),
                    &routed.call.operation,
                    "timed out"
                );
            }
        }
        for RoutedCall { call, waits_for, .. } in
            self.calls.remove_where(|routed| routed.call.deadline <= now)
        {
            let reply = if let ShardOperation::Report = call.operation {
                let (service, configuration) = (self.service.clone(), self.configuration.clone());
                Ok(ShardReport::unavailable(service, configuration, self.outage(env)).encode())
            } else {
                Err(waits_for.unwrap_or_else(|| self.timed_out(env)).maybe_applied(call.may_have_applied()))
            };
            admission.settle(call, reply);
        }
        self.unsent.retain(|number| self.calls.get(*number).is_some());
        // Writes are answered in order. Sending again one that is only waiting its turn would add to an overload.
        let is_moving = now - self.last_written.1 < RESEND_FIRST_WAIT / 2;
        for (number, routed) in self.calls.iter() {
            let is_queued = routed.writes && is_moving && number > self.last_written.0 && !routed.was_refused;
            if routed.resend.is_some_and(|resend| resend.due() <= now) && !is_queued {
                self.unsent.push(number);
            }
        }
        self.unsent.sort_unstable();
        self.unsent.dedup();
        !self.calls.is_empty()
    }

    /// `patience` lengthens the waits before a search, and within one.
    pub fn flush(&mut self, env: &mut RouterEnv, patience: Duration) {
        // All calls below the oldest that is under way have ended, so the shard may forget their replies.
        let Some(finished) = self.calls.first() else { return };
        self.apply_fence(env);
        if self.leader.is_none() || env.now - self.last_progress > STALL + patience {
            self.search(env, patience);
        }
        let Some(to) = self.leader.map(|leader| leader.peer).or(self.last_responder) else { return };
        let mut requests = Vec::with_capacity(self.unsent.len());
        self.unsent.retain(|&number| {
            let Some(routed) = self.calls.get_mut(number) else { return false };
            let goes = self.leader.is_some() || routed.call.operation.is_stale() && !routed.writes;
            if goes {
                requests.push(routed.attempt(env, number, self.decided));
                let (id, attempt) = (CallId(self.caller, number), routed.attempts);
                trace_call!(id, self.service.name(), &routed.call.operation, %to, attempt, "sent");
            }
            !goes
        });
        let id = self.service.virtual_peer(self.shard);
        for requests in into_batches(requests, |request| request.operation.weight()) {
            env.send(to, Message::Requests(id, ShardRequests { caller: self.caller, finished, requests }));
        }
    }

    fn outage(&self, env: &RouterEnv) -> String {
        self.responders.explain(env.now, env.network, self.service.name(), &self.configuration)
    }

    fn is_leader_silent(&self, now: Time) -> bool {
        now - self.last_confirmed.max(self.last_progress) > LEADER_SILENCE
    }

    fn timed_out(&self, env: &RouterEnv) -> Error {
        let name = self.service.name();
        if self.leader.is_none() {
            return Error::new(
                ErrorCode::NoMajority,
                format!("{name:?} has no leader: {}", self.outage(env)),
            );
        }
        let cause = match env.network.disks.warning(self.configuration.peers()) {
            _ if self.is_leader_silent(env.now) => self.outage(env),
            Some(disks) => disks,
            None => "allow a longer timeout, and repeat a write only under its idempotency key".to_owned(),
        };
        Error::new(ErrorCode::Deadline, format!("the leader of {name:?} did not answer in time; {cause}"))
    }

    /// Epochs and positions from before a recovery say nothing of those after it.
    fn apply_fence(&mut self, env: &RouterEnv) {
        let era = env.fences.of(self.service.virtual_peer(self.shard));
        if era > self.era {
            (self.configuration, self.leader, self.last_responder, self.decided, self.search) =
                Default::default();
            self.calls.iter_mut().for_each(|(_, routed)| routed.since = routed.since.and(Some(0)));
            self.era = era;
        }
    }

    /// Asks the known members directly, and everybody by multicast once that has not been enough.
    fn search(&mut self, env: &mut RouterEnv, patience: Duration) {
        let is_first = self.search.is_none();
        let fresh = Backoff::new(env.now, SEARCH_FIRST_WAIT + patience, SEARCH_LONGEST_WAIT + patience);
        if !self.search.get_or_insert(fresh).fire(env.now) {
            return;
        }
        let find = Message::FindRoute(RouteQuery::VirtualPeer(self.service.virtual_peer(self.shard)));
        for member in &self.configuration.members {
            env.meet(&member.contact);
            env.send(member.contact.id, find.clone());
        }
        if self.configuration.members.is_empty() && self.shard >= self.service.original_shards() {
            // A child that has just been born is not in the overlay yet.
            env.send(env.me().id, find.clone());
        }
        if !is_first || self.configuration.members.is_empty() {
            // It may have been moved out of its zone, and is then found only from the whole ring.
            let keys_to_try = if is_first { 1 } else { 2 };
            for key in keys::held_by_member(&self.scope, &self.service, &self.first_range).take(keys_to_try) {
                env.multicast(keys::only(key), &find);
            }
        }
        let is_confirmed =
            self.leader.is_some() && env.now - self.last_confirmed < (SEARCH_LONGEST_WAIT + patience) * 2;
        if !is_confirmed
            && env.now - self.last_progress > LOOK_UP_AFTER + patience
            && self.service.id != directory::ID
        {
            env.emit(RouterAction::LookUp(self.service.name().to_owned()));
        }
    }
}

impl RoutedCall {
    fn attempt(&mut self, env: &RouterEnv, number: u64, decided: u64) -> ShardRequest {
        let now = env.now;
        let operation = match &self.call.operation {
            ShardOperation::LocateKey(_) if env.network.program.folder < Format::SECOND => {
                ShardOperation::Locate
            }
            operation => operation.clone(),
        };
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
            operation,
        }
    }
}

/// The error with which a refused attempt ends its call, or `None` if another attempt may still work.
fn final_error(service: &ServiceRecord, call: &PendingCall, refusal: &CallResult) -> Option<Error> {
    let may_have_applied = call.may_have_applied();
    let invocation =
        if let ShardOperation::Invoke(invocation) = &call.operation { Some(invocation) } else { None };
    match refusal {
        CallResult::Closed => Some(Error::unknown_service(service.name())),
        CallResult::Busy if !may_have_applied => {
            Some(Error::overloaded("the virtual peer has too many calls waiting"))
        }
        CallResult::Waiting(cause) if cause.code() == ErrorCode::Overloaded && !may_have_applied => {
            Some(cause.clone())
        }
        // The Rust client has chosen its call's `since` itself, so we cannot try again with a later one.
        CallResult::Forgotten if may_have_applied || invocation.is_some_and(|it| it.origin.is_some()) => {
            let detail = "the call was delayed until its virtual peer could not tell whether it had run; \
                          check its effect, or use an idempotency key";
            Some(Error::new(ErrorCode::Expired, detail).maybe_applied(may_have_applied))
        }
        CallResult::Writes if invocation.is_some_and(|it| it.read_only) => {
            let detail = "the method writes in the service's version, and only reads in this program's; update this program";
            Some(Error::bad_request(detail))
        }
        CallResult::Done(_)
        | CallResult::Busy
        | CallResult::Forgotten
        | CallResult::Moved(_)
        | CallResult::NotLeader
        | CallResult::Waiting(_)
        | CallResult::Writes => None,
    }
}

fn writes(kind: &Kind, operation: &ShardOperation) -> bool {
    match operation {
        // A call that is marked stale is most likely a read, which must not wait for a leader.
        ShardOperation::Invoke(call) => {
            !(call.read_only || call.stale && kind.is_empty() || kind.only_reads(&call.message.method))
        }
        ShardOperation::Batch(batch) => batch.writes(|method| kind.only_reads(method)),
        ShardOperation::Deliver(_)
        | ShardOperation::Close
        | ShardOperation::Group(_)
        | ShardOperation::Change(_) => true,
        ShardOperation::Locate
        | ShardOperation::Report
        | ShardOperation::ListActors { .. }
        | ShardOperation::AcceptReplay
        | ShardOperation::LocateKey(_)
        | ShardOperation::FindMiddle { .. }
        | ShardOperation::Split(_)
        | ShardOperation::Query(_)
        | ShardOperation::Inspect(_)
        | ShardOperation::Capture(..) => false,
    }
}

/// Without the reply, which is the user's data.
fn result_name(result: &CallResult) -> &'static str {
    match result {
        CallResult::Done(Ok(_)) => "value",
        CallResult::Done(Err(_)) => "error",
        CallResult::NotLeader => "not leader",
        CallResult::Writes => "not a read",
        CallResult::Busy => "busy",
        CallResult::Forgotten => "forgotten",
        CallResult::Closed => "closed",
        CallResult::Moved(_) => "moved",
        CallResult::Waiting(_) => "waiting",
    }
}
