//! Both ends of a fork or a backup: capturing a shard's state, and starting a new shard from such a state.

use momonga_model::{
    Error, ErrorCode, Forked,
    change::{Capture, ForkOrigin},
    code::Code,
    error::ErrorExt,
    method::{Reply, to_json},
    travel::FORK,
};

use crate::{
    captures::{CHUNK_BYTES, CapturedState},
    header::ShardHeader,
    outbox::PendingEffect,
    output::{ApplyOutput, Halt},
    pending_replies::{PendingReplies, Recipient},
    shard::{Shard, snapshot::SETTLED_BYTES_PER_STEP},
    snapshot_item::SnapshotItem,
};

impl Shard {
    /// Each attempt at a request goes to one peer only, so the attempt's count can serve as the edition.
    pub(super) fn capture(
        &mut self,
        code: &Code,
        (capture_id, attempt): (u64, u32),
        step: Capture,
        unix_millis: u64,
    ) -> Reply {
        if matches!(step, Capture::Freeze { .. }) && !self.captures.contains(capture_id) {
            if self.conversion.is_some() {
                return Err(Error::overloaded("its actors are being converted to a new version"));
            }
            // The header counts the memory of the sandboxed actors that have yet to be pruned.
            if self.splits.pending.is_some() || self.splits.is_splitting() && code.is_sandboxed() {
                return Err(Error::overloaded("it is being split"));
            }
            // The cached replies and any upload stay with the original.
            let view = self.actors.open_view();
            let service = self.identity.service.id;
            let state = self.exported_items(&view, CHUNK_BYTES).filter(move |item| match item {
                SnapshotItem::Outbox(item) => item.concerns_a_fork_of(service),
                item => !matches!(item, SnapshotItem::Upload(_)),
            });
            let indexes = Vec::from_iter(self.index_definitions().cloned().map(SnapshotItem::Index));
            self.captures.add(CapturedState {
                capture_id,
                edition: attempt,
                version: self.header.version,
                position: self.position,
                last_used: unix_millis,
                items: Box::new(
                    [self.header_item()]
                        .into_iter()
                        .chain(self.highest_deleted_item(code))
                        .chain(indexes)
                        .chain(state),
                ),
                view: Some(view),
                chunks_made: 0,
                last_chunk: Default::default(),
            });
        }
        self.captures.answer(capture_id, step, self.position, unix_millis, |view| {
            self.actors.settle(view, self.identity.invoker(code, ""), SETTLED_BYTES_PER_STEP)
        })
    }

    /// Takes on the uploaded state of the same shard of `source`. What that service has under way between its own
    /// actors goes on here too. What it has under way with the outside stays with the original.
    ///
    /// `key` is the idempotency key of the request to fork.
    pub(super) fn start_as_fork(
        &mut self,
        source: u64,
        key: u128,
        out: &mut ApplyOutput,
    ) -> Result<Result<(), Error>, Halt> {
        let old = match self.load_upload() {
            // It may be from a client's file. Halting would stop every member, and again after each restart.
            Err(cause @ (Halt::Damaged(_) | Halt::Module(_))) => {
                let detail = format!(
                    "the state cannot be loaded ({cause}); remove the service, and use another backup"
                );
                return Ok(Err(Error::new(ErrorCode::BadBackup, detail)));
            }
            loaded => loaded?,
        };
        self.inherit_header(old.header, key);
        old.index_definitions().for_each(|index| _ = self.keep_index(index.clone()));
        self.installed = old.installed;
        self.inherit_pending_replies(&old.pending_replies, source);
        // The failure groups stay with the original, so here they have failed.
        for (group, key, handler) in old.groups.memberships() {
            self.notify_of_failure(key.to_owned(), group, handler.clone());
        }
        let code_handle = self.code_handle();
        let code = code_handle.code()?;
        let unpublished = self.topics.inherit(old.topics).into_iter().map(|callback| (callback, None));
        let interrupted = self.outbox.inherit(&old.outbox, source, &self.identity.service);
        for (callback, effect) in interrupted.into_iter().chain(unpublished) {
            let outcome = outcome_in_fork(effect, key).map_err(|error| self.for_actor(error));
            self.run_callback(code, callback, outcome, 0, out);
        }
        Ok(Ok(()))
    }

    fn inherit_header(&mut self, old: ShardHeader, key: u128) {
        self.set_version(old.version);
        let header = &mut self.header;
        header.fork_origin = Some(ForkOrigin { upload: header.upload, key });
        header.serial = old.serial;
        (header.time, header.sandboxed_bytes) = (header.time.max(old.time), old.sandboxed_bytes);
    }

    /// Keeps the replies that are owed to the source's own actors, which now go to this service's.
    fn inherit_pending_replies(&mut self, old: &PendingReplies, source: u64) {
        for mut waiter in old.iter().cloned() {
            if let Recipient::Actor { service, .. } = &mut waiter.recipient
                && service.id == source
            {
                *service = self.identity.service.clone();
                self.pending_replies.restore(waiter);
            }
        }
    }
}

/// What a callback that waits for the outside is told in a fork. Only the one that asked for this fork succeeds.
fn outcome_in_fork(effect: Option<PendingEffect>, fork_key: u128) -> Reply {
    if effect.is_some_and(|effect| effect.message.method == FORK && effect.idempotency_key == fork_key) {
        return Ok(to_json(&Forked::Copy));
    }
    let detail = "this service is a fork or is restored, and the answer goes to the original";
    Err(Error::new(ErrorCode::Interrupted, detail).maybe_applied(true))
}
