//! Moves all of a shard's native actors to the next version of their code, or none of them.
//!
//! The leader first tries the conversion on every actor, a few at a time. The entry that it then logs switches the code
//! at once. From there on an actor is converted when it is called, and each entry converts some of the rest.

use std::collections::BTreeSet;

use momonga_base::Format;
use momonga_model::{abi::RESUME, code::Code, method::MethodCall};

use crate::{
    cell::Cell,
    output::{ApplyOutput, Halt},
    shard::Shard,
    snapshot_item::Conversion,
    trace::TurnTrace,
    upgrade_trial::Trial,
    work::TrialStep,
};

/// What one entry converts. Every member must do the same, so this is part of the format.
const BYTES_PER_STEP: usize = 1 << 20;
/// A trial does this many times as much in one task.
const STEPS_PER_TRIAL_TASK: usize = 4;

impl Shard {
    /// Returns whether the upgrade is known to work on the state as it is now, or why it does not.
    pub fn try_upgrade(&mut self, version: u32, step: TrialStep) -> Result<bool, String> {
        let (kind, new_name) = (self.kind.clone(), format!("version {version}"));
        let lacks = || format!("this program cannot go from version {} to {version}", self.header.version);
        let old =
            kind.code(self.header.version).filter(|_| kind.successor(self.header.version) == Some(version));
        let (old, new) = old.zip(kind.code(version).filter(|new| new.upgrade.is_some())).ok_or_else(lacks)?;
        let begun = self.trial.take().filter(|trial| trial.version == version && step != TrialStep::First);
        let mut trial = begun.unwrap_or_else(|| {
            let timers = Box::new(self.own_timers());
            Trial { version, next_key: Some(String::new()), timers, changed: BTreeSet::new() }
        });

        let mut timers =
            Vec::from_iter(trial.timers.by_ref().take(STEPS_PER_TRIAL_TASK * self.limits.actors_per_step));
        let has_more_timers = !timers.is_empty();
        for key in std::mem::take(&mut trial.changed) {
            timers.extend(self.timers.of_actor(&key));
            self.try_actor(&key, old, new)?;
        }
        if let Some(start) = trial.next_key.take() {
            let try_actor = |shard: &mut Self, key: &str| shard.try_actor(key, old, new);
            trial.next_key = self.visit_actors(&start, STEPS_PER_TRIAL_TASK, try_actor)?;
        }
        check_calls(timers.iter().map(|((key, _), timer)| (&**key, &timer.message)), old, new, &new_name)?;
        let is_done = trial.next_key.is_none() && !has_more_timers;
        if is_done {
            self.check_pending(old, new, &new_name)?;
        }
        self.trial = Some(trial).filter(|_| step != TrialStep::Last || !is_done);
        Ok(is_done)
    }

    /// Returns the size of its state.
    fn try_actor(&mut self, key: &str, old: &Code, new: &Code) -> Result<usize, String> {
        let invoker = self.identity.invoker(old, key);
        let Some(stored) = self.actors.read(invoker, |cell| cell.map(|cell| cell.store(invoker))) else {
            return Ok(0);
        };
        stored.upgrade(key, new).map(|_| stored.state.len())
    }

    /// Gives `visit` the actors from `start` on, for so many steps. It returns their sizes. Returns the next key.
    pub(super) fn visit_actors<E>(
        &mut self,
        start: &str,
        steps: usize,
        mut visit: impl FnMut(&mut Self, &str) -> Result<usize, E>,
    ) -> Result<Option<String>, E> {
        let mut bytes = 0;
        for (count, key) in self.actors.keys(start).enumerate() {
            if count >= self.limits.actors_per_step.saturating_mul(steps)
                || bytes >= BYTES_PER_STEP.saturating_mul(steps)
            {
                return Ok(Some(key));
            }
            bytes += visit(self, &key)?;
        }
        Ok(None)
    }

    /// Fails if the new code could not take a callback or a message that the actors are sure to get.
    pub(super) fn check_pending(&self, old: &Code, new: &Code, new_name: &str) -> Result<(), String> {
        let pending = (self.outbox.callbacks())
            .chain(self.topics.handlers())
            .chain(self.groups.memberships().map(|(_, key, handler)| (key, handler)))
            .chain(self.outbox.requests_to(&self.identity.service));
        check_calls(pending, old, new, new_name)
    }

    /// The leader logs an upgrade only after trying it on this very state. So if it fails here, this
    /// program differs from the leader's, and must not go on as if the upgrade had not happened.
    pub(super) fn upgrade(&mut self, version: u32) -> Result<(), Halt> {
        let (code_handle, from_version) = (self.code_handle(), self.header.version);
        let old = code_handle.code()?;
        if version <= from_version {
            return Ok(());
        }
        let new = self.kind.code(version).ok_or(Halt::Version(version))?;
        if self.kind.successor(from_version) != Some(version) || self.conversion.is_some() {
            return Err(Halt::Upgrade(format!(
                "this program cannot go from version {from_version} to {version}"
            )));
        }
        self.check_pending(old, new, &format!("version {version}")).map_err(Halt::Upgrade)?;
        self.evict_all(old);
        self.actors.upgrades.count += 1;
        (self.conversion, self.trial) = (Some(Conversion::new(from_version)), None);
        self.set_version(version);
        Ok(())
    }

    /// Format 1 could not store work that is half done.
    pub(super) fn steps_per_entry(&self) -> usize {
        if self.identity.format >= Format::SECOND { 1 } else { usize::MAX }
    }

    /// Converts the next few actors, if an upgrade has left any.
    pub(super) fn convert_some(&mut self, code: &Code, out: &mut ApplyOutput) -> Result<(), Halt> {
        let Some(conversion) = self.conversion.take() else { return Ok(()) };
        let mut digest = crc32fast::Hasher::new();
        let convert = |shard: &mut Self, key: &str| {
            let converted = if conversion.is_from_format_1 {
                digest.update(key.as_bytes());
                Some(shard.take_over_from_format_1(code, key))
            } else if code.is_sandboxed() {
                shard.adopt_actor(code, key, out).map(|bytes| (bytes, 0))
            } else {
                shard.actors.convert(shard.identity.invoker(code, key))
            };
            converted.inspect(|(_, state)| digest.update(&state.to_le_bytes()));
            shard.actors.failure.take().map_or(Ok(converted.map_or(0, |(bytes, _)| bytes)), Err)
        };
        let next_key = self.visit_actors(&conversion.next_key, self.steps_per_entry(), convert)?;
        self.conversion = next_key.map(|next_key| Conversion { next_key, ..conversion });
        if self.conversion.is_none() {
            // Only then can a program do without the earlier version.
            (out.wants_snapshot, self.actors.upgrades.modules) = (true, None);
        }
        // The conversion is code too.
        if self.identity.format >= Format::SECOND {
            out.traces.push(TurnTrace::of_all_actors(self.header.serial, digest.finalize()));
        }
        Ok(())
    }

    /// Drops the actor if it was deleted. Returns its size and its digest, by which members that have parted are found.
    fn take_over_from_format_1(&mut self, code: &Code, key: &str) -> (usize, u32) {
        let invoker = self.identity.invoker(code, key);
        let examine = |cell: Option<&mut Cell>| {
            cell.map(|cell| (cell.store(invoker).state.len(), cell.digest(invoker)))
        };
        let (bytes, digest) = self.actors.read(invoker, examine).unwrap_or_default();
        self.drop_if_deleted(code, key);
        (bytes, digest.unwrap_or(0))
    }
}

/// Fails if the new code could not take one of these calls of the actors.
pub(super) fn check_calls<'a>(
    mut calls: impl Iterator<Item = (&'a str, &'a MethodCall)>,
    old: &Code,
    new: &Code,
    new_name: &str,
) -> Result<(), String> {
    let is_taken = |code: &Code, message: &MethodCall| {
        code.method(&message.method, true).is_ok_and(|it| (it.takes)(&message.arguments))
    };
    let is_lost =
        |message: &MethodCall| message.method != RESUME && !is_taken(new, message) && is_taken(old, message);
    calls.find(|(_, message)| is_lost(message)).map_or(Ok(()), |(key, MethodCall { method, .. })| {
        Err(format!(
            "the actor {key:?} has a timer, callback or message for {method:?} that {new_name} cannot take"
        ))
    })
}
