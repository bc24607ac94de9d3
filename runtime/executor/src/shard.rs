//! The replicated state of one virtual peer. Members that apply the same log hold the same one.

mod era;
mod fork;
mod grouping;
mod install;
mod intake;
mod program;
mod rations;
mod snapshot;
mod subscribing;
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
    actors::Actors,
    answers::Answers,
    cell::{Address, Cell, Stage, Step, Stored},
    groups::Groups,
    keyed::Keyed,
    laters::Laters,
    post::{CallbackId, Post},
    settings::ExecutorSettings,
    shard::{rations::YIELD_FUEL, turn::Cause},
    timers::{AT_ONCE, Timers},
    topics::Topics,
    warmth::Warmth,
};

/// So that a crowd of timers does not keep calls waiting.
const MAX_FIRINGS_PER_ENTRY: usize = 1024;
/// Multiples of [`ExecutorSettings::backlog_bytes`], at which clients are refused. Other actors are held back at
/// the first, unless that could block a cycle; at the second, even so.
const HOLD_BACK_FACTOR: usize = 2;
const HARD_STOP_FACTOR: usize = 32;
const CALLBACKS_FACTOR: usize = 8;

pub(super) struct Shard {
    place: Place,
    kind: Arc<Kind>,
    settings: ExecutorSettings,
    head: Head,
    actors: Actors<Cell, Stored>,
    answers: Answers,
    keyed: Keyed,
    laters: Laters,
    timers: Timers,
    post: Post,
    groups: Groups,
    topics: Topics,
    installed: Option<Arc<Installed>>,
    placement: Option<Arc<Placement>>,
    /// The pieces that have come so far.
    upload: Vec<Bytes>,
    copies: fork::Copies,
    /// Of the latest entry, and the fuel that it has burnt.
    position: u64,
    pub(super) burnt: u64,
    transfer: snapshot::Transfer,
    warmth: Warmth,
}

struct Place {
    service: Arc<ServiceRecord>,
    shard: u16,
    name: Arc<str>,
    origin: u128,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Head {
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
    birth: Option<ForkOrigin>,
    /// The latest effect that has moved it.
    placed_by: u64,
}

impl Head {
    fn count_bytes(&mut self, code: &Code, before: u64, cell: Option<&Cell>) {
        if code.is_sandboxed() {
            self.sandboxed_bytes = (self.sandboxed_bytes + Cell::bytes(cell)).saturating_sub(before);
        }
    }
}

impl Place {
    fn address<'a>(&'a self, key: &'a str) -> Address<'a> {
        Address { service: &self.name, key, origin: self.origin }
    }
}

impl Shard {
    pub fn new(service: Arc<ServiceRecord>, shard: u16, kind: Arc<Kind>, settings: ExecutorSettings) -> Self {
        let origin = digest(&[&service.nonce.to_le_bytes(), &service.id.to_le_bytes(), &shard.to_le_bytes()]);
        Self {
            head: Head { version: service.version, ..Head::default() },
            place: Place { name: service.name().into(), service, shard, origin },
            kind,
            settings,
            actors: Actors::new(),
            answers: Answers::default(),
            keyed: Keyed::default(),
            laters: Laters::default(),
            timers: Timers::default(),
            post: Post::default(),
            groups: Groups::default(),
            topics: Topics::default(),
            installed: None,
            placement: None,
            upload: Vec::new(),
            copies: fork::Copies::default(),
            position: 0,
            burnt: 0,
            transfer: snapshot::Transfer::default(),
            warmth: Warmth::default(),
        }
    }

    pub fn summary(&self) -> Summary {
        let Head { closed, version, time, .. } = self.head;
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
        let changed =
            [&mut self.post.changed, &mut self.groups.changed, &mut self.topics.changed].map(std::mem::take);
        self.jobs(changed.into_iter().flatten().filter(|_| leading))
    }

    pub fn apply(&mut self, position: u64, batch: EntryData, out: &mut ApplyOutput) -> Result<(), Halt> {
        (self.position, self.burnt) = (position, 0);
        // It was tried on the state as it is now, so not even a timer may come first.
        if let Some(LeaderInput::Upgrade(version)) = batch.inputs.first() {
            self.upgrade(*version)?;
        }
        if let Some(LeaderInput::Recovered { empty_in }) = batch.inputs.first() {
            self.begin_era(batch.stamp, *empty_in);
        }
        let mut program = self.program();
        let mut code = program.code()?;
        self.pass_time(code, &batch, out);
        if !self.head.closed {
            batch.inputs.into_iter().for_each(|input| self.take_input(code, input, out));
            self.tell_subscribers(code, out);
        }
        for Writes { caller, finished, writes } in batch.writes {
            self.answers.visit(caller, finished, position);
            out.traces.reserve(writes.len());
            out.answers.reserve(writes.len());
            for Write { attempt, since, command } in writes {
                let result = match command {
                    Command::Call(call) => {
                        self.take_call(code, position, (caller, attempt), since, &call, out)
                    }
                    Command::Deliver(_) | Command::Group(_) | Command::Change(_) if self.head.closed => {
                        Some(CallResult::Closed)
                    }
                    Command::Change(change) => {
                        let result = self.take_change_once((caller, attempt.call), since, &change, out)?;
                        program = self.program();
                        code = program.code()?;
                        result
                    }
                    Command::Group(act) => Some(CallResult::Done(self.take_act(position, act.into_owned()))),
                    Command::Deliver(parcel) => {
                        Some(CallResult::Done(Ok(self.take_parcel(code, parcel.into_owned(), out))))
                    }
                    Command::Close => Some(self.close(out)),
                };
                out.answers.extend(result.map(|result| (caller, Answer { attempt, result })));
            }
        }
        self.release_replies(out);
        self.answers.shrink(self.settings.limits.remembered_callers);
        Ok(())
    }

    /// A sandboxed actor's `fuel` goes down by what it burns.
    pub fn read(
        &mut self,
        request: &ShardRequest,
        unix_millis: u64,
        fuel: &mut u64,
    ) -> Result<CallResult, Halt> {
        let program = self.program();
        let code = program.code()?;
        self.copies.expire(unix_millis);
        if let (false, Err(unready)) = (self.head.closed, self.check_ready()) {
            return Ok(CallResult::Done(Err(unready)));
        }
        Ok(match &request.operation {
            ShardOperation::Capture(token, step) if !self.head.closed => {
                CallResult::Done(self.capture(code, (*token, request.attempt.count), *step, unix_millis))
            }
            ShardOperation::Invoke(call) if !self.head.closed => {
                let (key, message) = (call.key.as_str(), &call.message);
                match code.method(&message.method, false) {
                    Err(error) => CallResult::Done(Err(error)),
                    Ok(method) if method.writes => CallResult::Writes,
                    Ok(_) => {
                        let step = Step {
                            method: message.method.as_str().into(),
                            arguments: message.arguments[..].into(),
                            outcome: None,
                            unix_millis: unix_millis.max(self.head.time),
                            serial: 0,
                        };
                        let mut cell = self.actors.get(key);
                        let read = Cell::read(
                            cell.as_deref_mut(),
                            Stage { code, address: self.place.address(key) },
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
                        (key, cell.store(Stage { code, address: self.place.address(key) }).state)
                    })
                    .collect();
                CallResult::Done(Ok(codec::encode(&page).into()))
            }
            _ => CallResult::Closed,
        })
    }

    fn note_call(&mut self, code: &Code, key: &str, weight: usize, large_bytes: Option<usize>) {
        self.warmth.note_call(key, weight, large_bytes);
        while let Some(key) = self.warmth.poll_cold() {
            self.actors
                .get(&key)
                .into_iter()
                .for_each(|cell| cell.cool(Stage { code, address: self.place.address(&key) }));
        }
    }

    fn job_ids(&self) -> impl Iterator<Item = JobId> {
        self.post.job_ids().chain(self.groups.job_ids()).chain(self.topics.job_ids())
    }

    fn jobs(&self, ids: impl Iterator<Item = JobId>) -> Jobs {
        let job = |id: &JobId| {
            let of_groups = || self.groups.job(id, self.place.origin as u64);
            self.post
                .job(id, &self.place.service, self.place.shard)
                .map(|job| {
                    job.or_move_or_fork(
                        &self.place.service,
                        self.placement.as_ref(),
                        self.installed.as_ref().is_none_or(|it| it.allow_fork),
                    )
                })
                .or_else(of_groups)
                .or_else(|| self.topics.job(id))
                .filter(|_| !self.head.closed)
        };
        ids.map(|id| (job(&id), id)).map(|(job, id)| (id, job)).collect()
    }

    /// Runs on both through a leader's idle time, which the age misses, and a stamp that was ahead.
    fn binding_clock(&self) -> u64 {
        self.keyed.age.saturating_add(self.head.time)
    }

    /// A backlog may be for the very member whose failure an actor is to be told of.
    fn may_fire(&self, due: u64) -> bool {
        self.has_room_to_act() || !self.head.closed && due == AT_ONCE
    }

    fn has_room_to_act(&self) -> bool {
        !self.head.closed && self.backlog_bytes() < self.settings.limits.backlog_bytes * HOLD_BACK_FACTOR
    }

    fn backlog_bytes(&self) -> usize {
        self.post.backlog_bytes() + self.topics.outbox_bytes()
    }

    fn pass_time(&mut self, code: &Code, batch: &EntryData, out: &mut ApplyOutput) {
        self.head.time = self.head.time.max(batch.stamp);
        self.keyed.pass_time(batch.elapsed);
        self.copies.expire(batch.stamp);
        self.post.pass_time(self.binding_clock());
        while let Some(waiter) = self.laters.take_expired(self.keyed.age) {
            let error = Error::new(
                ErrorCode::Deadline,
                "the actor took the call, and has not replied; check its effect",
            );
            self.settle([waiter], &Err(error.maybe_applied(true)), 0, out);
        }
        for _ in 0..MAX_FIRINGS_PER_ENTRY {
            let due = self.timers.next_due().filter(|due| self.may_fire(*due) && self.burnt < YIELD_FUEL);
            let Some((key, message)) = due.and_then(|_| self.timers.fire(self.head.time)) else {
                break;
            };
            self.run_unheard(code, Cause::message(&key, &message, true, 0), out);
        }
    }

    fn take_input(&mut self, code: &Code, input: LeaderInput, out: &mut ApplyOutput) {
        let clock = self.binding_clock();
        match input {
            LeaderInput::Bound { name, upto, service } => {
                if service.is_none() {
                    out.complaints
                        .push(format!("actors have sent to {name:?}, and no service has that name"));
                }
                for id in self.post.bind(&name, upto, service, clock) {
                    self.call_back(code, id, Err(Error::unknown_service(&name)), 0, out);
                }
            }
            LeaderInput::Delivered { to, upto } => self.post.delivered(to, upto, clock),
            LeaderInput::Removed(service) => {
                out.complaints
                    .push(format!("{:?} was removed while actors had messages for it", service.name()));
                for id in self.post.removed(&service, clock) {
                    self.call_back(
                        code,
                        id,
                        Err(Error::unknown_service(service.name()).maybe_applied(true)),
                        0,
                        out,
                    );
                }
            }
            LeaderInput::Performed { id, reply } => {
                if let Some(effect) = self.post.take_effect(id) {
                    self.call_back(code, (effect.key, id), reply, effect.depth, out);
                }
            }
            LeaderInput::Published { topic, last, is_heard } => {
                for id in self.topics.published(&topic, last) {
                    self.call_back(code, id, Ok(momonga_model::method::to_json(&is_heard)), 0, out);
                }
            }
            LeaderInput::Heard { topic, after, heard } => {
                self.topics.hear(topic, after, heard, self.settings.limits.backlog_bytes)
            }
            LeaderInput::Upgrade(_) | LeaderInput::Recovered { .. } => {}
            LeaderInput::GroupLost(group) => self.fail_group(group, out),
            LeaderInput::GroupEnded(group) => {
                self.end_group(&group);
                self.groups.drop_signal(&group);
            }
        }
    }

    fn call_back(&mut self, code: &Code, id: CallbackId, reply: Reply, depth: u32, out: &mut ApplyOutput) {
        if let Some(message) = self.post.take_callback(&id) {
            self.run_unheard(
                code,
                Cause { outcome: Some(reply), ..Cause::message(&id.0, &message, true, depth) },
                out,
            );
        }
    }

    fn close(&mut self, out: &mut ApplyOutput) -> CallResult {
        self.head.closed = true;
        let waiters = self.laters.take_all(None);
        self.settle(waiters, &Err(Error::unknown_service(&self.place.name).maybe_applied(true)), 0, out);
        let jobs: Vec<_> = self.job_ids().collect();
        self.post.changed.extend(jobs);
        CallResult::Done(Ok(Bytes::new()))
    }
}
