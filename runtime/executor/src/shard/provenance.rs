//! Format 2: runs an entry only with the code that the log names, and compares the outcomes with the logged ones.

use std::{mem, sync::Arc};

use momonga_base::Format;
use momonga_model::{
    Error,
    batch::Calls,
    entry::{Command, EntryData},
    error::ErrorExt,
    job::LeaderInput,
    provenance::{Author, Control, EntryTrailer, MethodList, Obstacle, ObstacleCause},
};

use crate::{
    method_fit::MethodFit,
    output::{ApplyOutput, Halt},
    shard::Shard,
    snapshot_item::{Conversion, Soundness},
    trace::TurnTrace,
    unconfirmed::RanEntry,
    work::Runner,
};

impl Shard {
    /// Applies an entry of any format. Returns an obstacle if it must not, and then leaves the actors as they are.
    pub fn apply_logged(
        &mut self,
        position: u64,
        (data, trailer): (EntryData, Option<EntryTrailer>),
        runner: Runner,
        out: &mut ApplyOutput,
    ) -> Result<Option<Obstacle>, Halt> {
        // Format 1 and a forced recovery write no trailer.
        let logged_build = trailer.as_ref().map(|trailer| trailer.author.build);
        let author = Author { build: runner.build, acknowledger: None };
        let EntryTrailer { author, digests, control } =
            trailer.unwrap_or(EntryTrailer { author, digests: Vec::new(), control: None });
        let (is_accepted, is_foreign) = (position < runner.accepts_below, author.build != runner.build);
        for logged in &digests {
            match is_accepted {
                true => self.unconfirmed.accept(logged.position.saturating_add(1)),
                false => self.unconfirmed.confirm(logged).map_err(Halt::Diverged)?,
            }
        }
        if !is_foreign {
            // This build leads, so whatever it has made of the log is the true state.
            self.soundness.unchecked_from = None;
        }
        let cause = match control {
            _ if is_accepted => None,
            Some(Control::Replayed) => Some(ObstacleCause::Replayed),
            Some(Control::HandOver { .. }) if self.soundness.unchecked_from.is_some() => {
                Some(ObstacleCause::Unchecked)
            }
            Some(_) => None,
            None => self.changed_method_in(&data),
        };
        if let Some(cause) = cause {
            return Ok(Some(Obstacle { position, cause }));
        }

        // A restart must not pay again for a whole log of digests that its own build has made.
        self.digest_budget.is_paused = position < runner.replay_end && !is_foreign;
        let earlier = mem::take(&mut out.traces);
        match control {
            None => self.apply(position, data, out)?,
            Some(Control::Confirm) => {}
            Some(Control::Switch { format, methods }) => self.switch(format, methods, data.stamp, out)?,
            Some(Control::HandOver { methods }) => self.set_methods(methods)?,
            Some(Control::Replayed) => {
                self.unconfirmed.accept(position);
                self.soundness = Soundness { replayed_at: position, unchecked_from: None };
                self.leap_counters(data.stamp);
                // Nothing is told of the new state before this is confirmed. Until then, another replay may replace it.
                out.traces.push(TurnTrace::of_all_actors(self.header.serial, 0));
            }
        }
        self.settle_indexes(logged_build, out);
        if mem::take(&mut self.has_deferred_a_write) && is_foreign {
            self.soundness.unchecked_from.get_or_insert(position);
        }
        let traces = mem::replace(&mut out.traces, earlier);
        if self.identity.format < Format::SECOND {
            out.traces.extend(traces);
        } else if !traces.is_empty() {
            let entry = RanEntry::new(position, author, runner.build, &traces);
            out.ran.push(entry.clone());
            self.unconfirmed.push(entry, traces);
        }
        Ok(None)
    }

    /// A changed method that the entry could run. Only a client's call is known by name before it runs.
    fn changed_method_in(&self, data: &EntryData) -> Option<ObstacleCause> {
        let changed = self.methods.changed();
        let any = changed.first().filter(|_| !self.header.closed)?;
        if let Some(LeaderInput::Split(_) | LeaderInput::SplitDone(_)) = data.inputs.first() {
            return None;
        }
        if let cause @ Some(_) = self.changed_index_method() {
            return cause;
        }
        let is_timer_due = self.timers.next_due().is_some_and(|due| due <= data.stamp.max(self.header.time));
        let runs_none = |input: &LeaderInput| {
            matches!(input, LeaderInput::Delivered { .. } | LeaderInput::Recovered { .. })
        };
        let mut may_run_any = is_timer_due || self.topics.has_notices() || !data.inputs.iter().all(runs_none);
        for write in data.writes.iter().flat_map(|writes| &writes.writes) {
            let is_changed = |method: &&str| changed.iter().any(|name| name == method);
            let called = match &write.command {
                Command::Call(call) => Some(call.method).filter(is_changed),
                Command::Batch(_, calls) => Calls(calls).map(|call| call.method).find(is_changed),
                Command::Close | Command::Group(_) => None,
                Command::Deliver(_) | Command::Change(_) => {
                    may_run_any = true;
                    None
                }
            };
            if let Some(method) = called {
                return Some(ObstacleCause::ChangedMethod { method: method.into(), is_called: true });
            }
        }
        may_run_any.then(|| ObstacleCause::ChangedMethod { method: any.clone(), is_called: false })
    }

    fn switch(
        &mut self,
        format: Format,
        methods: Option<Arc<MethodList>>,
        stamp: u64,
        out: &mut ApplyOutput,
    ) -> Result<(), Halt> {
        if format > self.identity.format {
            // A decoded actor would go on in an instance of the old format, whose limits differ.
            if self.identity.service.deployment.wasm && self.check_ready().is_ok() {
                self.evict_all(self.code_handle().code()?);
            }
            self.set_format(format)?;
            if self.header.serial > 0 {
                // In format 1, changed code may have run the log again, and members may have parted unnoticed.
                self.leap_counters(stamp);
                self.conversion =
                    Some(Conversion { is_from_format_1: true, ..Conversion::new(self.header.version) });
                self.convert_some(self.code_handle().code()?, out)?;
                out.wants_snapshot = true;
            }
        }
        self.set_methods(methods)
    }

    pub(crate) fn set_format(&mut self, format: Format) -> Result<(), Halt> {
        if !format.is_known() {
            return Err(Halt::Format(format));
        }
        self.identity.format = format;
        self.sessions.set_format(format);
        self.idempotency.set_format(format);
        self.outbox.set_format(format);
        Ok(())
    }

    /// The methods of another version than the shard's count as none, and the leader then logs the right ones.
    pub(super) fn set_methods(&mut self, methods: Option<Arc<MethodList>>) -> Result<(), Halt> {
        self.methods = match methods.filter(|methods| methods.version == self.header.version) {
            Some(methods) => MethodFit::new(methods, self.code_handle().code()?),
            None => MethodFit::default(),
        };
        Ok(())
    }

    pub(super) fn set_version(&mut self, version: u32) {
        if mem::replace(&mut self.header.version, version) != version {
            self.methods = MethodFit::default();
        }
    }

    /// An error that the executor has worded, as an actor may see it. From format 2 it cannot act on the wording.
    pub(super) fn for_actor(&self, error: Error) -> Error {
        if self.identity.format >= Format::SECOND { error.without_text() } else { error }
    }
}
