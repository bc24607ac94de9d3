//! The shard's time. It follows the stamps of the entries forwards, and goes back only when an operator says so.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use momonga_model::{
    change::{CLOCK_TOLERANCE_MILLIS, TIME_RESET},
    code::Code,
    method::{MethodCall, to_json},
};

use crate::{output::ApplyOutput, shard::Shard, timers::Timer};

impl Shard {
    pub(super) fn pass_time(&mut self, stamp: u64, elapsed: u64) {
        (self.stamp, self.header.time) = (stamp, self.header.time.max(stamp));
        self.idempotency.pass_time(elapsed);
        self.digest_budget.pass_time(elapsed);
        self.captures.expire(stamp);
        self.outbox.pass_time(self.binding_clock(), self.identity.service.id);
    }

    /// The clock by which the outbox forgets which service has a name. The shard's age stands still while a leader is
    /// idle, and the log's time stands still after a stamp that was ahead. Their sum goes on in both cases.
    pub(super) fn binding_clock(&self) -> u64 {
        self.idempotency.age.saturating_add(self.header.time)
    }

    /// Sets the time back to this entry's stamp, if it is far ahead of that. Returns by how many milliseconds.
    pub(super) fn reset_time(&mut self, code: &Code, out: &mut ApplyOutput) -> u64 {
        let back_ms = self.header.time - self.stamp;
        if back_ms <= CLOCK_TOLERANCE_MILLIS {
            return 0;
        }
        self.header.time = self.stamp;
        self.timers.set_back(back_ms);
        self.outbox.set_clock_back(back_ms);
        if self.methods.find(code, TIME_RESET, true).is_ok() {
            self.tell_of_time_reset(back_ms);
        }
        out.warnings
            .push(format!("an operator has set its time back by {:?}", Duration::from_millis(back_ms)));
        back_ms
    }

    /// By timers, so that the turns are spread over entries however many there are.
    fn tell_of_time_reset(&mut self, back_ms: u64) {
        let arguments = to_json(&BTreeMap::from([("at_ms", self.stamp), ("back_ms", back_ms)]));
        let message = MethodCall { method: TIME_RESET.into(), arguments };
        for key in BTreeSet::from_iter(self.own_timers().map(|((key, _), _)| key)) {
            let timer = Timer { due: self.stamp.max(1), period: None, message: message.clone() };
            self.timers.set((key, format!("{TIME_RESET} {}", self.position)), timer);
        }
    }
}
