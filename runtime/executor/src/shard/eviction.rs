//! Lets go of decoded actors, and of what they have deleted.

use momonga_base::Format;
use momonga_model::code::Code;

use crate::{output::Halt, shard::Shard};

impl Shard {
    /// Tells the cache of decoded actors about a call, and evicts those that have been idle for too long.
    pub(super) fn note_call(&mut self, code: &Code, key: &str, weight: usize, large_bytes: Option<usize>) {
        let is_first_format = self.identity.format < Format::SECOND;
        let least = if is_first_format { 0 } else { self.resources.settings.least_idle_weight };
        self.decoded.note_call(key, weight, large_bytes.map(|bytes| bytes.max(least)));
        while let Some(idle) = self.decoded.poll_eviction() {
            self.evict(code, &idle);
        }
        if large_bytes.is_some() {
            self.evict_beyond_budget(code, Some(key));
        }
    }

    pub fn has_decoded_actors(&self) -> bool {
        self.actors.decoded_bytes() > 0
    }

    /// Evicts actors for as long as those of all shards take too much. Returns whether it has no more to evict.
    pub fn free_decoded(&mut self) -> bool {
        if let Ok(code) = self.code_handle().code() {
            self.evict_beyond_budget(code, None);
        }
        // It is for this shard's next task to report.
        if let Some(damage) = self.resources.reader.take_damage() {
            self.actors.failure = Some(Halt::DamagedFile(damage));
        }
        self.resources.decoded.is_exceeded() || !self.has_decoded_actors()
    }

    pub(super) fn evict_all(&mut self, code: &Code) {
        Vec::from_iter(self.actors.decoded_keys().map(str::to_owned))
            .iter()
            .for_each(|key| self.evict(code, key));
    }

    pub fn compact(&mut self, unix_millis: u64) -> Result<(), Halt> {
        self.captures.expire(unix_millis);
        self.aggregations.expire(unix_millis);
        let code_handle = self.code_handle();
        let code = code_handle.code()?;
        self.compaction.run(|key| self.actors.compact(self.identity.invoker(code, key)));
        Ok(())
    }

    /// `busy` stays, however large it is: each call would decode it again.
    fn evict_beyond_budget(&mut self, code: &Code, busy: Option<&str>) {
        let kept_bytes = busy.map_or(0, |_| self.resources.decoded.least_share());
        while self.resources.decoded.is_exceeded()
            && self.actors.decoded_bytes() >= kept_bytes
            && let Some(oldest) = self.decoded.take_oldest(busy)
        {
            self.evict(code, &oldest);
        }
    }

    fn evict(&mut self, code: &Code, key: &str) {
        if self.actors.evict(self.identity.invoker(code, key)) {
            self.compaction.forget(key);
        }
    }
}
