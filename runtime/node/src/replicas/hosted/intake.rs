//! Where calls reach a replica. Each is queued as a write or a read, or is answered at once.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{Contact, Format, PeerId};
use momonga_consensus::Leader;
use momonga_executor::Summary;
use momonga_model::{
    Error, ErrorCode,
    change::{Capture, KEEP_INTERVAL},
    error::ErrorExt,
    program::RELEASE,
    service::ServiceRecord,
    shard_map::ShardKey,
    shard_map::ShardMap,
    shard_request::{Answer, CallResult, ShardLocation, ShardOperation, ShardRequest, ShardRequests},
    trace::CallId,
    trace_call,
};

use super::HostedReplica;
use crate::{
    keys,
    replicas::{action::ReplicaEnv, code_switch::Phase},
    request::HeldShard,
    wire::{Message, RouteInfo},
};

/// More than this in waiting calls, and new ones are refused as overload.
const MAX_WAITING_BYTES: usize = 32 << 20;

/// No results, so the client sends each of the calls alone.
const SKIP_BATCH: Intake = Intake::Answer(CallResult::Done(Ok(Bytes::new())));

/// What becomes of a request that has arrived.
enum Intake {
    Write,
    Read,
    /// It needs no read index.
    StaleRead,
    Answer(CallResult),
}

/// The writes, or the reads, among the requests of one message.
#[derive(Default)]
struct Sorted {
    requests: Vec<ShardRequest>,
    bytes: usize,
}

impl HostedReplica {
    pub fn handle_find(&mut self, env: &mut ReplicaEnv, from: PeerId) {
        if self.replica.configuration().epoch > 0 {
            env.send(from, self.route_info(self.replica.own_leadership()));
        }
        self.audience.add(from);
    }

    /// A replica that does not lead queues them too, and refuses them at its next step unless it is about to lead.
    pub fn handle_requests(&mut self, env: &mut ReplicaEnv, requests: ShardRequests) {
        // A stale read is answered by a follower too, which may have been saving up entries.
        self.applier.advance(env, &self.replica, self.migration.snapshot());
        let ShardRequests { caller, finished, requests } = requests;
        self.audience.add(caller.peer);

        let count = requests.len();
        let (mut writes, mut reads, mut answers) = (Sorted::default(), Sorted::default(), Vec::new());
        for request in requests {
            let intake = match self.waiting_bytes() + writes.bytes + reads.bytes > MAX_WAITING_BYTES {
                true => Intake::Answer(CallResult::Busy),
                false => self.take_in(env, &request),
            };
            let id = CallId(caller, request.attempt.call);
            trace_call!(id, self.service.name(), &request.operation, queue = intake.queue(), "received");
            match intake {
                Intake::Write => writes.push(request, count),
                Intake::Read => reads.push(request, count),
                Intake::StaleRead => self.ready_reads.push(env.now, caller, request),
                Intake::Answer(result) => answers.push((caller, Answer { attempt: request.attempt, result })),
            }
        }
        if !writes.requests.is_empty() {
            self.proposer.push(ShardRequests { caller, finished, requests: writes.requests }, writes.bytes);
        }
        if !reads.requests.is_empty() {
            self.reads.push(ShardRequests { caller, finished, requests: reads.requests }, reads.bytes);
        }
        self.answer(env, answers);
    }

    pub(super) fn has_waiting_calls(&self) -> bool {
        self.waiting_bytes() > 0
    }

    /// With the route to it, if it leads.
    pub fn as_held(&self) -> (HeldShard, Option<(ShardMap, RouteInfo)>) {
        let (map, leading) = (self.map(), self.replica.own_leadership().filter(|_| !self.is_halted()));
        let route = leading.map(|_| (map.clone(), self.route(leading)));
        let key = keys::of_shard(&self.service, &self.first_range);
        let (shard, decided) = (self.replica.id().shard, self.replica.log().decided());
        (HeldShard { key, map, shard, is_leading: route.is_some(), decided }, route)
    }

    pub(super) fn route_info(&self, leading: Option<Leader>) -> Message {
        Message::RouteInfo(self.route(leading))
    }

    fn route(&self, leading: Option<Leader>) -> RouteInfo {
        RouteInfo {
            service: self.service.clone(),
            shard: self.replica.id().shard,
            era: self.replica.era(),
            configuration: self.replica.configuration(),
            scope: self.scope.clone(),
            leading,
            decided: self.replica.log().decided(),
        }
    }

    fn waiting_bytes(&self) -> usize {
        self.proposer.waiting_bytes() + self.reads.waiting_bytes() + self.ready_reads.queued_bytes()
    }

    fn take_in(&mut self, env: &mut ReplicaEnv, request: &ShardRequest) -> Intake {
        if let ShardOperation::Capture(..) = request.operation {
            self.captured_until = Some(env.now + 2 * KEEP_INTERVAL);
        }
        if matches!(request.operation, ShardOperation::Capture(..) | ShardOperation::Query(_)) {
            self.last_long_read = Some(env.now);
        }
        let is_write = match &request.operation {
            // Even a call of an unknown method is logged. It may repeat one that ran before an upgrade removed the
            // method, and only the log can give it that reply.
            ShardOperation::Invoke(call) if !request.as_read && !self.only_reads(&call.message.method) => {
                true
            }
            operation if operation.is_stale() && self.can_serve_stale_reads() => {
                return Intake::StaleRead;
            }
            ShardOperation::Batch(_) if self.applier.summary().format < Format::SECOND => return SKIP_BATCH,
            ShardOperation::Batch(batch) => !request.as_read && batch.writes(|it| self.only_reads(it)),
            ShardOperation::AcceptReplay => return Intake::Answer(self.accept_replay(env.me())),
            ShardOperation::Locate | ShardOperation::LocateKey(_) => {
                return Intake::Answer(self.locate(env, request.operation.shard_key()));
            }
            ShardOperation::Split(plan) => return Intake::Answer(self.handle_split_request(env, plan)),
            ShardOperation::Capture(capture_id, Capture::Resume) if self.replica.is_leading() => {
                self.proposer.resume(*capture_id);
                return Intake::Answer(CallResult::Done(Ok(Bytes::new())));
            }
            ShardOperation::Capture(capture_id, Capture::Freeze { hold: true }) => {
                self.proposer.pause(env.now, *capture_id, self.replica.is_leading());
                false
            }
            ShardOperation::Deliver(_)
            | ShardOperation::Close
            | ShardOperation::Group(_)
            | ShardOperation::Change(_) => true,
            ShardOperation::Invoke(_)
            | ShardOperation::Report
            | ShardOperation::ListActors { .. }
            | ShardOperation::FindMiddle { .. }
            | ShardOperation::Query(_)
            | ShardOperation::Inspect(_)
            | ShardOperation::Capture(..) => false,
        };
        if !is_write {
            return Intake::Read;
        }
        let refusal = self.check_room(env.network, &request.operation);
        if let ShardOperation::Batch(batch) = &request.operation {
            // A batch is logged whole. Beyond a learner's pace, all writes would then wait until that is made up for.
            let is_too_large = |room| (self.proposer.waiting_bytes() + batch.weight()) as u64 > room;
            // On a disk that is nearly full, some of its calls may be taken and others not.
            if refusal.is_some() || self.migration.room().is_some_and(is_too_large) {
                return SKIP_BATCH;
            }
        }
        match refusal {
            None if self.proposer.admit(env.now, request.operation.count()) => Intake::Write,
            refusal => Intake::Answer(refusal.unwrap_or(CallResult::Busy)),
        }
    }

    fn only_reads(&self, method: &str) -> bool {
        match &self.applier.summary().installed {
            Some(installed) => installed.only_reads(method),
            None => self.kind.only_reads(method),
        }
    }

    fn can_serve_stale_reads(&self) -> bool {
        self.replica.is_member()
            && self.replica.quarantine().is_none()
            && self.applier.applied() > 0
            && self.applier.obstacle().is_none()
            && self.end_of_uncertain() == 0
            && self.can_run_logged_methods()
            // A follower may lack the module yet, although it has been deployed.
            && self.applier.summary().unready.is_none()
            && self.applier.has_reached(self.replica.log().decided())
    }

    fn accept_replay(&mut self, me: &Contact) -> CallResult {
        if !self.replica.is_leading() {
            return CallResult::NotLeader;
        }
        if matches!(self.switch.phase, Phase::Waiting(_)) {
            if self.snapshot_position().max(self.applier.submitted()) < self.replica.log().start() {
                let detail = format!(
                    "peer {} has the log to replay only on its disk; restart that peer, and try again",
                    me.id
                );
                return CallResult::Done(Err(Error::new(ErrorCode::Conflict, detail)));
            }
            tracing::warn!(service = self.service.name(), virtual_peer = %self.replica.id(), "an operator has accepted a replay with this program's code");
            self.switch.is_replay_accepted = true;
        }
        CallResult::Done(Ok(Bytes::new()))
    }

    /// Without a key, the caller knows nothing of splits.
    fn locate(&self, env: &ReplicaEnv, key: Option<ShardKey>) -> CallResult {
        if self.applier.summary().closed {
            return CallResult::Closed;
        }
        if !self.replica.is_leading() {
            return CallResult::NotLeader;
        }
        let (&Summary { ref splits, horizon, .. }, number) =
            (self.applier.summary(), self.replica.id().shard);
        // With the nonce, a client could foretell the actors' random numbers.
        let mut service = ServiceRecord { nonce: 0, ..ServiceRecord::clone(&self.service) };
        // A split may lie among the entries that are decided, and have yet to run.
        let may_split = env.network.program.folder >= Format::SECOND;
        let mut decided = if may_split { self.applier.applied() } else { self.replica.log().decided() };
        match key {
            Some(key) => {
                if let Some(child) =
                    splits.children.owner(&service, key).filter(|child| child.number != number)
                {
                    return CallResult::Moved(child.clone());
                }
            }
            None if service.deployment.ordered || splits.shared_to.is_some_and(|it| it < horizon) => {
                let detail = format!(
                    "{:?} {}, which this client is too old for; build it with release {RELEASE} or later",
                    service.name(),
                    if service.deployment.ordered { "is ordered" } else { "has been split" }
                );
                // That client cannot decode `UpgradeNeeded`.
                return CallResult::Done(Err(Error::new(ErrorCode::Conflict, detail)));
            }
            None => {
                (decided, service.deployment.split_at) = (decided.min(splits.shared_to.unwrap_or(decided)), 0)
            }
        }
        let (leader, zone) = (env.me().id, env.me().zone.clone());
        let shard = key.map(|_| (number, self.own_range()));
        CallResult::Done(Ok(
            ShardLocation { service: Arc::new(service), leader, zone, decided, shard }.encode()
        ))
    }
}

impl Intake {
    fn queue(&self) -> &'static str {
        match self {
            Self::Write => "writes",
            Self::Read => "reads",
            Self::StaleRead => "stale reads",
            Self::Answer(_) => "none",
        }
    }
}

impl Sorted {
    /// `most` is how many there may come to be. A message mostly has only writes, or only reads.
    fn push(&mut self, request: ShardRequest, most: usize) {
        if self.requests.is_empty() {
            self.requests.reserve_exact(most);
        }
        self.bytes += request.operation.weight();
        self.requests.push(request);
    }
}
