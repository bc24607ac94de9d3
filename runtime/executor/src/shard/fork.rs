//! Copies of a state that are handed out, and what becomes of one in the service that is forked from it.

use std::collections::VecDeque;

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Error, ErrorCode, Forked,
    change::{Capture, ForkOrigin},
    code::Code,
    error::ErrorExt,
    method::{Reply, to_json},
    travel::FORK,
};

use crate::{
    ApplyOutput, Halt,
    cell::Invoker,
    pending_replies::Recipient,
    shard::{Shard, snapshot::SnapshotItem},
};

/// One more drops the oldest.
const MAX_CAPTURES: usize = 2;
const ABANDONED_AFTER_MILLIS: u64 = 60_000;
/// So that a chunk fits in an entry, however small the chunks of snapshots are.
const CHUNK_BYTES: usize = 512 << 10;

/// Only in the leader's memory.
#[derive(Default)]
pub(super) struct Captures(VecDeque<CapturedState>);

struct CapturedState {
    capture_id: u64,
    edition: u32,
    version: u32,
    /// The entry that it was taken after.
    position: u64,
    last_used: u64,
    items: VecDeque<SnapshotItem>,
    /// How many chunks have been made, and the last, in case it is asked for again.
    made: (u32, Bytes),
}

impl Captures {
    pub fn expire(&mut self, unix_millis: u64) {
        self.0.retain(|captured| unix_millis.saturating_sub(captured.last_used) < ABANDONED_AFTER_MILLIS);
    }
}

impl Shard {
    /// Each attempt at a request goes to one peer, so its count tells this copy from another leader's.
    pub(super) fn capture(
        &mut self,
        code: &Code,
        (capture_id, attempt): (u64, u32),
        step: Capture,
        unix_millis: u64,
    ) -> Reply {
        if matches!(step, Capture::Freeze { .. })
            && self.captures.0.iter().all(|captured| captured.capture_id != capture_id)
        {
            let captured = CapturedState {
                capture_id,
                edition: attempt,
                version: self.header.version,
                position: self.position,
                last_used: unix_millis,
                items: self.freeze(code)?,
                made: Default::default(),
            };
            self.captures.0.drain(..self.captures.0.len().saturating_sub(MAX_CAPTURES - 1));
            self.captures.0.push_back(captured);
        }
        let lost =
            || Error::overloaded("the service changed, or changed its leader, while it was being copied");
        let captured =
            self.captures.0.iter_mut().find(|captured| captured.capture_id == capture_id).ok_or_else(lost)?;
        captured.last_used = unix_millis;
        match step {
            Capture::Confirm { edition } | Capture::Chunk { edition, .. } if edition != captured.edition => {
                Err(lost())
            }
            Capture::Confirm { .. } if captured.position != self.position => Err(lost()),
            Capture::Chunk { index, .. } if index == captured.made.0 => {
                let mut chunk = Vec::new();
                while chunk.len() < CHUNK_BYTES
                    && let Some(item) = captured.items.pop_front()
                {
                    codec::encode_into(&item, &mut chunk);
                }
                captured.items.shrink_to(captured.items.len() * 4);
                captured.made = (index + 1, chunk.into());
                Ok(captured.made.1.clone())
            }
            Capture::Chunk { index, .. } if captured.made.0.checked_sub(1) == Some(index) => {
                Ok(captured.made.1.clone())
            }
            Capture::Chunk { .. } => Err(lost()),
            Capture::Freeze { .. } => Ok(codec::encode(&(captured.edition, captured.version)).into()),
            Capture::Confirm { .. } | Capture::Resume | Capture::Keep => Ok(Bytes::new()),
        }
    }

    fn freeze(&mut self, code: &Code) -> Result<VecDeque<SnapshotItem>, Error> {
        let mut items = self.tables(CHUNK_BYTES);
        items.retain(|item| {
            !matches!(
                item,
                SnapshotItem::Session(..)
                    | SnapshotItem::Reply(..)
                    | SnapshotItem::Idempotency(_)
                    | SnapshotItem::Upload(_)
            )
        });
        for (key, cell) in self.actors.iter() {
            let stored = cell.store(Invoker { code, address: self.identity.address(key) });
            if !stored.since.is_empty() {
                let detail =
                    format!("the state of the actor {key:?} cannot be stored, and so cannot be copied");
                return Err(Error::new(ErrorCode::ActorPanicked, detail));
            }
            SnapshotItem::push_actor(&mut items, key.into(), stored, CHUNK_BYTES);
        }
        Ok(items)
    }

    /// What the source has under way within itself goes on here too. What it has with the outside stays its own.
    pub(super) fn start_as_fork(
        &mut self,
        source: u64,
        key: u128,
        out: &mut ApplyOutput,
    ) -> Result<Result<(), Error>, Halt> {
        let own = self.identity.service.clone();
        let mut old = Self::new(own.clone(), self.identity.shard, self.kind.clone(), self.settings);
        // A cargo that fails is kept, or a repeat would start with none.
        match self.upload.iter().try_for_each(|chunk| old.load(chunk)) {
            // It may be from a client's file. Halting would stop every member, at each start anew.
            Err(cause @ (Halt::Damaged(_) | Halt::Module(_))) => {
                let detail = format!(
                    "the state cannot be loaded ({cause}); remove the service, and use another backup"
                );
                return Ok(Err(Error::new(ErrorCode::BadBackup, detail)));
            }
            loaded => loaded?,
        }
        self.upload = Vec::new();

        self.header.fork_origin = Some(ForkOrigin { upload: self.header.upload, key });
        (self.header.version, self.header.serial) = (old.header.version, old.header.serial);
        (self.header.time, self.header.sandboxed_bytes) =
            (self.header.time.max(old.header.time), old.header.sandboxed_bytes);
        (self.timers, self.installed) = (old.timers, old.installed);
        self.actors.absorb(old.actors);
        for waiter in old.pending_replies.iter() {
            let mut waiter = waiter.clone();
            if let Recipient::Actor { service, .. } = &mut waiter.recipient
                && service.id == source
            {
                *service = own.clone();
                self.pending_replies.restore(waiter);
            }
        }
        for (group, key, handler) in old.groups.memberships() {
            self.notify_of_failure(key.to_owned(), group, handler.clone());
        }
        let code_handle = self.code_handle();
        let code = code_handle.code()?;
        let unpublished = self.topics.inherit(old.topics).into_iter().map(|callback| (callback, None));
        for (callback, effect) in
            self.outbox.inherit(&old.outbox, source, &own).into_iter().chain(unpublished)
        {
            let reply = match effect {
                Some(effect) if effect.message.method == FORK && effect.idempotency_key == key => {
                    Ok(to_json(&Forked::Copy))
                }
                _ => {
                    let detail = "this service is a fork or is restored, and the answer goes to the original";
                    Err(Error::new(ErrorCode::Interrupted, detail).maybe_applied(true))
                }
            };
            self.run_callback(code, callback, reply, 0, out);
        }
        Ok(Ok(()))
    }
}
