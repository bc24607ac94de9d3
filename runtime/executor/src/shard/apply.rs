//! Applies one log entry: first its time, then the results of the leader's jobs, then its commands.

use std::sync::Arc;

use momonga_model::{
    Error, ErrorCode,
    code::Code,
    entry::EntryData,
    error::ErrorExt,
    job::{JobId, LeaderInput},
    method::to_json,
    service::ServiceRecord,
    shard_map::ShardKey,
    suffixes,
};

use crate::{
    output::{ApplyOutput, Halt},
    quota::{MAX_FIRINGS_PER_ENTRY, YIELD_FUEL},
    shard::{Shard, turn::TurnRequest},
};

impl Shard {
    pub fn apply(&mut self, position: u64, entry: EntryData, out: &mut ApplyOutput) -> Result<(), Halt> {
        (self.position, self.fuel_burnt, self.batch_reply_bytes) = (position, 0, 0);
        match entry.inputs.first() {
            // The leader has tried it on the state as it is now, so not even a timer may come first.
            Some(LeaderInput::Upgrade(version)) => self.upgrade(*version)?,
            Some(LeaderInput::Recovered { empty_in }) => self.begin_era(entry.stamp, *empty_in),
            Some(LeaderInput::Split(split)) => return self.begin_split(split, out),
            Some(LeaderInput::SplitDone(child)) => {
                self.finish_split(*child, out);
                return Ok(());
            }
            _ => {}
        }
        if let Some(LeaderInput::Children(children)) = entry.inputs.get(1) {
            self.adopt_children(children, out)?;
        }
        if self.splits.pending.is_some() {
            // No leader logs calls meanwhile.
            return Ok(());
        }
        let mut code_handle = self.code_handle();
        let code = code_handle.code()?;
        self.convert_some(code, out)?;
        self.prune_some(code);
        self.pass_time(entry.stamp, entry.elapsed);
        self.index_some(code, out);
        self.aggregations.expire(entry.stamp);
        self.expire_pending_replies(out);
        self.fire_timers(code, out);
        if !self.header.closed {
            entry.inputs.into_iter().for_each(|input| self.apply_input(code, input, out));
            self.notify_subscribers(code, out);
        }
        for writes in entry.writes {
            self.apply_writes(&mut code_handle, writes, out)?;
        }
        self.release_replies(out);
        self.feed_suffixes();
        self.sessions.shrink(self.limits.remembered_callers);
        Ok(())
    }

    fn expire_pending_replies(&mut self, out: &mut ApplyOutput) {
        while let Some(waiter) = self.pending_replies.take_expired(self.idempotency.age) {
            let detail = "the actor took the call, and has not replied; check its effect";
            let error = Error::new(ErrorCode::Deadline, detail);
            self.reply_to_all([waiter], &Err(error.maybe_applied(true)), 0, out);
        }
    }

    fn fire_timers(&mut self, code: &Code, out: &mut ApplyOutput) {
        for _ in 0..MAX_FIRINGS_PER_ENTRY {
            let due =
                self.timers.next_due().filter(|due| self.may_fire(*due) && self.fuel_burnt < YIELD_FUEL);
            let Some((key, message)) = due.and_then(|_| self.timers.fire(self.header.time)) else {
                break;
            };
            if self.ownership()(ShardKey::Actor(&key)) {
                self.run_unawaited(code, TurnRequest::message(&key, &message, true, 0), out);
            } else {
                self.timers.cancel_where(&key, |_| true);
            }
        }
    }

    fn apply_input(&mut self, code: &Code, input: LeaderInput, out: &mut ApplyOutput) {
        match input {
            LeaderInput::Bound { name, upto, service } => self.bind_name(code, &name, upto, service, out),
            LeaderInput::Delivered { to, upto } => self.outbox.delivered(to, upto, self.binding_clock()),
            LeaderInput::Removed(service) => self.forget_service(code, &service, out),
            LeaderInput::Performed { id, reply } => {
                if let Some(effect) = self.outbox.take_effect(id) {
                    self.run_callback(code, (effect.key, id), reply, effect.depth, out);
                }
            }
            LeaderInput::Published { topic, last, is_heard } => {
                for id in self.topics.published(&topic, last) {
                    self.run_callback(code, id, Ok(to_json(&is_heard)), 0, out);
                }
            }
            LeaderInput::Heard { topic, after, heard } => {
                self.topics.receive(topic, after, heard, self.limits.backlog_bytes)
            }
            LeaderInput::Rerouted { to, child } => {
                self.outbox.handle_rerouted(to, &child, self.binding_clock())
            }
            LeaderInput::CheckedSenders(results) => {
                self.outbox.senders.handle_checked(&results);
                self.outbox.changed.insert(JobId::CheckSenders);
            }
            LeaderInput::FoundSuffixes(index, service) => self.handle_found_suffixes(index, service),
            LeaderInput::Upgrade(_)
            | LeaderInput::Recovered { .. }
            | LeaderInput::Split(_)
            | LeaderInput::SplitDone(_)
            | LeaderInput::Children(_) => {}
            LeaderInput::GroupLost(group) => self.fail_group(group, out),
            LeaderInput::GroupEnded(group) => {
                self.end_group(&group);
                self.groups.drop_signal(&group);
            }
        }
    }

    /// The leader has looked up a name that actors have sent to.
    fn bind_name(
        &mut self,
        code: &Code,
        name: &Arc<str>,
        upto: u64,
        service: Option<Arc<ServiceRecord>>,
        out: &mut ApplyOutput,
    ) {
        if service.is_none() {
            out.warnings.push(format!("actors have sent to {name:?}, and no service has that name"));
        }
        for id in self.outbox.bind(name, upto, service, self.binding_clock()) {
            self.run_callback(code, id, Err(self.for_actor(Error::unknown_service(name))), 0, out);
        }
    }

    /// A service that actors have sent to has been removed.
    fn forget_service(&mut self, code: &Code, service: &ServiceRecord, out: &mut ApplyOutput) {
        if service.deployment.actor == suffixes::KIND {
            self.look_up_suffixes(|_, feed| feed.service.as_ref().is_some_and(|it| it.id == service.id));
        } else {
            out.warnings.push(format!("{:?} was removed while actors had messages for it", service.name()));
        }
        for id in self.outbox.removed(service, self.binding_clock()) {
            let error = Error::unknown_service(service.name()).maybe_applied(true);
            self.run_callback(code, id, Err(self.for_actor(error)), 0, out);
        }
    }
}
