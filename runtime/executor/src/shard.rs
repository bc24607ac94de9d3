//! The replicated state of one virtual peer. Members that apply the same log hold the same one.

mod code;
mod commands;
mod era;
mod fork;
mod groups;
mod install;
mod quota;
mod snapshot;
mod subscriptions;
mod turn;
mod upgrade;
mod upload;

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Error, ErrorCode,
    change::{ForkOrigin, Placement},
    code::Code,
    entry::{Command, EntryData, Write, Writes},
    error::ErrorExt,
    hash::digest,
    job::{JobId, LeaderInput},
    kinds::Kind,
    limits::MAX_PAGE,
    method::Reply,
    service::ServiceRecord,
    shard_request::{Answer, CallResult, ShardOperation, ShardRequest},
    weight::reply_weight,
};
use serde::{Deserialize, Serialize};

pub use crate::shard::install::Installed;
use crate::{
    ApplyOutput, Halt, Jobs, Summary,
    actors::ActorTable,
    cell::{ActorAddress, Cell, Invoker, StoredCell, TurnInput},
    decoded_cache::DecodedCache,
    groups::GroupTable,
    idempotency::IdempotencyTable,
    outbox::{CallbackId, Outbox},
    pending_replies::PendingReplies,
    sessions::ClientSessions,
    settings::ExecutorSettings,
    shard::{quota::YIELD_FUEL, turn::TurnRequest},
    timers::{AT_ONCE, Timers},
    topics::TopicTable,
};

/// So that a crowd of timers does not keep calls waiting.
const MAX_FIRINGS_PER_ENTRY: usize = 1024;
/// Multiples of [`ExecutorSettings::backlog_bytes`], at which clients are refused. Other actors are held back at
/// the first, unless that could block a cycle; at the second, even so.
const HOLD_BACK_FACTOR: usize = 2;
const HARD_STOP_FACTOR: usize = 32;
const CALLBACKS_FACTOR: usize = 8;

pub(crate) struct Shard {
    identity: ShardIdentity,
    kind: Arc<Kind>,
    settings: ExecutorSettings,
    header: ShardHeader,
    actors: ActorTable<Cell, StoredCell>,
    sessions: ClientSessions,
    idempotency: IdempotencyTable,
    pending_replies: PendingReplies,
    timers: Timers,
    outbox: Outbox,
    groups: GroupTable,
    topics: TopicTable,
    installed: Option<Arc<Installed>>,
    placement: Option<Arc<Placement>>,
    /// The pieces that have come so far.
    upload: Vec<Bytes>,
    captures: fork::Captures,
    /// Of the latest entry, and the fuel that it has burnt.
    position: u64,
    pub(crate) fuel_burnt: u64,
    snapshot: snapshot::SnapshotProgress,
    decoded: DecodedCache,
}

struct ShardIdentity {
    service: Arc<ServiceRecord>,
    shard: u16,
    name: Arc<str>,
    origin: u128,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct ShardHeader {
    version: u32,
    /// The number of turns so far.
    serial: u64,
    /// The latest stamp of any entry, in milliseconds since 1970.
    time: u64,
    closed: bool,
    /// What the sandboxed actors take together.
    sandboxed_bytes: u64,
    /// The number of the latest cargo.
    upload: u64,
    fork_origin: Option<ForkOrigin>,
    /// The latest effect that has moved it.
    placed_by: u64,
}

impl ShardHeader {
    fn count_bytes(&mut self, code: &Code, before: u64, cell: Option<&Cell>) {
        if code.is_sandboxed() {
            self.sandboxed_bytes = (self.sandboxed_bytes + Cell::bytes(cell)).saturating_sub(before);
        }
    }
}

impl ShardIdentity {
    fn address<'a>(&'a self, key: &'a str) -> ActorAddress<'a> {
        ActorAddress { service: &self.name, key, origin: self.origin }
    }
}

impl Shard {
    pub fn new(service: Arc<ServiceRecord>, shard: u16, kind: Arc<Kind>, settings: ExecutorSettings) -> Self {
        let origin = digest(&[&service.nonce.to_le_bytes(), &service.id.to_le_bytes(), &shard.to_le_bytes()]);
        Self {
            header: ShardHeader { version: service.version, ..ShardHeader::default() },
            identity: ShardIdentity { name: service.name().into(), service, shard, origin },
            kind,
            settings,
            actors: ActorTable::new(),
            sessions: ClientSessions::default(),
            idempotency: IdempotencyTable::default(),
            pending_replies: PendingReplies::default(),
            timers: Timers::default(),
            outbox: Outbox::default(),
            groups: GroupTable::default(),
            topics: TopicTable::default(),
            installed: None,
            placement: None,
            upload: Vec::new(),
            captures: fork::Captures::default(),
            position: 0,
            fuel_burnt: 0,
            snapshot: snapshot::SnapshotProgress::default(),
            decoded: DecodedCache::default(),
        }
    }

    pub fn summary(&self) -> Summary {
        let ShardHeader { closed, version, time, .. } = self.header;
        // What is due by the log's time is due whatever the leader's clock says.
        let next_timer = self
            .timers
            .next_due()
            .filter(|due| self.may_fire(*due))
            .map(|due| if due <= time { 0 } else { due });
        let next_timer =
            if self.topics.has_notices() && self.has_room_to_act() { Some(0) } else { next_timer };
        let (installed, placement) = (self.installed.clone(), self.placement.clone());
        Summary { closed, version, time, next_timer, installed, placement, unready: self.check_ready().err() }
    }

    pub fn all_jobs(&self) -> Jobs {
        self.jobs(self.job_ids())
    }

    pub fn changed_jobs(&mut self, leading: bool) -> Jobs {
        let changed = [&mut self.outbox.changed, &mut self.groups.changed, &mut self.topics.changed]
            .map(std::mem::take);
        self.jobs(changed.into_iter().flatten().filter(|_| leading))
    }

    pub fn apply(&mut self, position: u64, batch: EntryData, out: &mut ApplyOutput) -> Result<(), Halt> {
        (self.position, self.fuel_burnt) = (position, 0);
        // It was tried on the state as it is now, so not even a timer may come first.
        if let Some(LeaderInput::Upgrade(version)) = batch.inputs.first() {
            self.upgrade(*version)?;
        }
        if let Some(LeaderInput::Recovered { empty_in }) = batch.inputs.first() {
            self.begin_era(batch.stamp, *empty_in);
        }
        let mut code_handle = self.code_handle();
        let mut code = code_handle.code()?;
        self.pass_time(code, &batch, out);
        if !self.header.closed {
            batch.inputs.into_iter().for_each(|input| self.apply_input(code, input, out));
            self.notify_subscribers(code, out);
        }
        for Writes { caller, finished, writes } in batch.writes {
            self.sessions.visit(caller, finished, position);
            out.traces.reserve(writes.len());
            out.answers.reserve(writes.len());
            for Write { attempt, since, command } in writes {
                let result = match command {
                    Command::Call(call) => {
                        self.apply_call(code, position, (caller, attempt), since, &call, out)
                    }
                    Command::Deliver(_) | Command::Group(_) | Command::Change(_) if self.header.closed => {
                        Some(CallResult::Closed)
                    }
                    Command::Change(change) => {
                        let result = self.apply_change_once((caller, attempt.call), since, &change, out)?;
                        code_handle = self.code_handle();
                        code = code_handle.code()?;
                        result
                    }
                    Command::Group(request) => {
                        Some(CallResult::Done(self.apply_group_request(position, request.into_owned())))
                    }
                    Command::Deliver(messages) => {
                        Some(CallResult::Done(Ok(self.apply_messages(code, messages.into_owned(), out))))
                    }
                    Command::Close => Some(self.close(out)),
                };
                out.answers.extend(result.map(|result| (caller, Answer { attempt, result })));
            }
        }
        self.release_replies(out);
        self.sessions.shrink(self.settings.limits.remembered_callers);
        Ok(())
    }

    /// A sandboxed actor's `fuel` goes down by what it burns.
    pub fn read(
        &mut self,
        request: &ShardRequest,
        unix_millis: u64,
        fuel: &mut u64,
    ) -> Result<CallResult, Halt> {
        let code_handle = self.code_handle();
        let code = code_handle.code()?;
        self.captures.expire(unix_millis);
        if let (false, Err(unready)) = (self.header.closed, self.check_ready()) {
            return Ok(CallResult::Done(Err(unready)));
        }
        Ok(match &request.operation {
            ShardOperation::Capture(capture_id, step) if !self.header.closed => {
                CallResult::Done(self.capture(code, (*capture_id, request.attempt.count), *step, unix_millis))
            }
            ShardOperation::Invoke(call) if !self.header.closed => {
                let (key, message) = (call.key.as_str(), &call.message);
                match code.method(&message.method, false) {
                    Err(error) => CallResult::Done(Err(error)),
                    Ok(method) if method.writes => CallResult::Writes,
                    Ok(_) => {
                        let step = TurnInput {
                            method: message.method.as_str().into(),
                            arguments: message.arguments[..].into(),
                            outcome: None,
                            unix_millis: unix_millis.max(self.header.time),
                            serial: 0,
                        };
                        let mut cell = self.actors.get(key);
                        let read = Cell::read(
                            cell.as_deref_mut(),
                            Invoker { code, address: self.identity.address(key) },
                            &step,
                            fuel,
                        );
                        let large_bytes = cell.and_then(|cell| cell.large_bytes());
                        let reply = read.map(|(returned, _)| returned.into_json());
                        self.note_call(code, key, step.weight() + reply_weight(&reply), large_bytes);
                        CallResult::Done(reply)
                    }
                }
            }
            ShardOperation::Scan { after, limit } => {
                let actors = self.actors.page(after.as_deref(), MAX_PAGE.min(*limit)).into_iter();
                let page: Vec<_> = actors
                    .map(|(key, cell)| {
                        (key, cell.store(Invoker { code, address: self.identity.address(key) }).state)
                    })
                    .collect();
                CallResult::Done(Ok(codec::encode(&page).into()))
            }
            _ => CallResult::Closed,
        })
    }

    fn note_call(&mut self, code: &Code, key: &str, weight: usize, large_bytes: Option<usize>) {
        self.decoded.note_call(key, weight, large_bytes);
        while let Some(key) = self.decoded.poll_eviction() {
            self.actors
                .get(&key)
                .into_iter()
                .for_each(|cell| cell.evict(Invoker { code, address: self.identity.address(&key) }));
        }
    }

    fn job_ids(&self) -> impl Iterator<Item = JobId> {
        self.outbox.job_ids().chain(self.groups.job_ids()).chain(self.topics.job_ids())
    }

    fn jobs(&self, ids: impl Iterator<Item = JobId>) -> Jobs {
        let job = |id: &JobId| {
            let of_groups = || self.groups.job(id, self.identity.origin as u64);
            self.outbox
                .job(id, &self.identity.service, self.identity.shard)
                .map(|job| {
                    job.or_move_or_fork(
                        &self.identity.service,
                        self.placement.as_ref(),
                        self.installed.as_ref().is_none_or(|it| it.allow_fork),
                    )
                })
                .or_else(of_groups)
                .or_else(|| self.topics.job(id))
                .filter(|_| !self.header.closed)
        };
        ids.map(|id| (job(&id), id)).map(|(job, id)| (id, job)).collect()
    }

    /// Runs on both through a leader's idle time, which the age misses, and a stamp that was ahead.
    fn binding_clock(&self) -> u64 {
        self.idempotency.age.saturating_add(self.header.time)
    }

    /// A backlog may be for the very member whose failure an actor is to be told of.
    fn may_fire(&self, due: u64) -> bool {
        self.has_room_to_act() || !self.header.closed && due == AT_ONCE
    }

    fn has_room_to_act(&self) -> bool {
        !self.header.closed && self.backlog_bytes() < self.settings.limits.backlog_bytes * HOLD_BACK_FACTOR
    }

    fn backlog_bytes(&self) -> usize {
        self.outbox.backlog_bytes() + self.topics.unpublished_bytes()
    }

    fn pass_time(&mut self, code: &Code, batch: &EntryData, out: &mut ApplyOutput) {
        self.header.time = self.header.time.max(batch.stamp);
        self.idempotency.pass_time(batch.elapsed);
        self.captures.expire(batch.stamp);
        self.outbox.pass_time(self.binding_clock());
        while let Some(waiter) = self.pending_replies.take_expired(self.idempotency.age) {
            let error = Error::new(
                ErrorCode::Deadline,
                "the actor took the call, and has not replied; check its effect",
            );
            self.reply_to_all([waiter], &Err(error.maybe_applied(true)), 0, out);
        }
        for _ in 0..MAX_FIRINGS_PER_ENTRY {
            let due =
                self.timers.next_due().filter(|due| self.may_fire(*due) && self.fuel_burnt < YIELD_FUEL);
            let Some((key, message)) = due.and_then(|_| self.timers.fire(self.header.time)) else {
                break;
            };
            self.run_unawaited(code, TurnRequest::message(&key, &message, true, 0), out);
        }
    }

    fn apply_input(&mut self, code: &Code, input: LeaderInput, out: &mut ApplyOutput) {
        let clock = self.binding_clock();
        match input {
            LeaderInput::Bound { name, upto, service } => {
                if service.is_none() {
                    out.complaints
                        .push(format!("actors have sent to {name:?}, and no service has that name"));
                }
                for id in self.outbox.bind(&name, upto, service, clock) {
                    self.run_callback(code, id, Err(Error::unknown_service(&name)), 0, out);
                }
            }
            LeaderInput::Delivered { to, upto } => self.outbox.delivered(to, upto, clock),
            LeaderInput::Removed(service) => {
                out.complaints
                    .push(format!("{:?} was removed while actors had messages for it", service.name()));
                for id in self.outbox.removed(&service, clock) {
                    self.run_callback(
                        code,
                        id,
                        Err(Error::unknown_service(service.name()).maybe_applied(true)),
                        0,
                        out,
                    );
                }
            }
            LeaderInput::Performed { id, reply } => {
                if let Some(effect) = self.outbox.take_effect(id) {
                    self.run_callback(code, (effect.key, id), reply, effect.depth, out);
                }
            }
            LeaderInput::Published { topic, last, is_heard } => {
                for id in self.topics.published(&topic, last) {
                    self.run_callback(code, id, Ok(momonga_model::method::to_json(&is_heard)), 0, out);
                }
            }
            LeaderInput::Heard { topic, after, heard } => {
                self.topics.receive(topic, after, heard, self.settings.limits.backlog_bytes)
            }
            LeaderInput::Upgrade(_) | LeaderInput::Recovered { .. } => {}
            LeaderInput::GroupLost(group) => self.fail_group(group, out),
            LeaderInput::GroupEnded(group) => {
                self.end_group(&group);
                self.groups.drop_signal(&group);
            }
        }
    }

    fn run_callback(&mut self, code: &Code, id: CallbackId, reply: Reply, depth: u32, out: &mut ApplyOutput) {
        if let Some(message) = self.outbox.take_callback(&id) {
            self.run_unawaited(
                code,
                TurnRequest { outcome: Some(reply), ..TurnRequest::message(&id.0, &message, true, depth) },
                out,
            );
        }
    }

    fn close(&mut self, out: &mut ApplyOutput) -> CallResult {
        self.header.closed = true;
        let waiters = self.pending_replies.take_all(None);
        self.reply_to_all(
            waiters,
            &Err(Error::unknown_service(&self.identity.name).maybe_applied(true)),
            0,
            out,
        );
        let jobs: Vec<_> = self.job_ids().collect();
        self.outbox.changed.extend(jobs);
        CallResult::Done(Ok(Bytes::new()))
    }
}
