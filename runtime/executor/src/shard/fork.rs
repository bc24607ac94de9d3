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
    cell::Stage,
    laters::Recipient,
    shard::{Shard, snapshot::Item},
};

/// One more drops the oldest.
const MAX_COPIES: usize = 2;
const ABANDONED_AFTER_MILLIS: u64 = 60_000;
/// So that a chunk fits in an entry, however small the chunks of snapshots are.
const CHUNK_BYTES: usize = 512 << 10;

/// Only in the leader's memory.
#[derive(Default)]
pub(super) struct Copies(VecDeque<Frozen>);

struct Frozen {
    token: u64,
    edition: u32,
    version: u32,
    /// The entry that it was taken after.
    position: u64,
    last_used: u64,
    items: VecDeque<Item>,
    /// How many chunks have been made, and the last, in case it is asked for again.
    made: (u32, Bytes),
}

impl Copies {
    pub fn expire(&mut self, unix_millis: u64) {
        self.0.retain(|copy| unix_millis.saturating_sub(copy.last_used) < ABANDONED_AFTER_MILLIS);
    }
}

impl Shard {
    /// Each attempt at a request goes to one peer, so its count tells this copy from another leader's.
    pub(super) fn capture(
        &mut self,
        code: &Code,
        (token, attempt): (u64, u32),
        step: Capture,
        unix_millis: u64,
    ) -> Reply {
        if matches!(step, Capture::Freeze { .. }) && self.copies.0.iter().all(|copy| copy.token != token) {
            let copy = Frozen {
                token,
                edition: attempt,
                version: self.head.version,
                position: self.position,
                last_used: unix_millis,
                items: self.freeze(code)?,
                made: Default::default(),
            };
            self.copies.0.drain(..self.copies.0.len().saturating_sub(MAX_COPIES - 1));
            self.copies.0.push_back(copy);
        }
        let lost =
            || Error::overloaded("the service changed, or changed its leader, while it was being copied");
        let copy = self.copies.0.iter_mut().find(|copy| copy.token == token).ok_or_else(lost)?;
        copy.last_used = unix_millis;
        match step {
            Capture::Confirm { edition } | Capture::Chunk { edition, .. } if edition != copy.edition => {
                Err(lost())
            }
            Capture::Confirm { .. } if copy.position != self.position => Err(lost()),
            Capture::Chunk { index, .. } if index == copy.made.0 => {
                let mut chunk = Vec::new();
                while chunk.len() < CHUNK_BYTES
                    && let Some(item) = copy.items.pop_front()
                {
                    codec::encode_into(&item, &mut chunk);
                }
                copy.items.shrink_to(copy.items.len() * 4);
                copy.made = (index + 1, chunk.into());
                Ok(copy.made.1.clone())
            }
            Capture::Chunk { index, .. } if copy.made.0.checked_sub(1) == Some(index) => {
                Ok(copy.made.1.clone())
            }
            Capture::Chunk { .. } => Err(lost()),
            Capture::Freeze { .. } => Ok(codec::encode(&(copy.edition, copy.version)).into()),
            Capture::Confirm { .. } | Capture::Resume | Capture::Keep => Ok(Bytes::new()),
        }
    }

    fn freeze(&mut self, code: &Code) -> Result<VecDeque<Item>, Error> {
        let mut items = self.tables(CHUNK_BYTES);
        items.retain(|item| {
            !matches!(item, Item::Caller(..) | Item::Reply(..) | Item::Keyed(_) | Item::Upload(_))
        });
        for (key, cell) in self.actors.iter() {
            let stored = cell.store(Stage { code, address: self.place.address(key) });
            if !stored.since.is_empty() {
                let detail =
                    format!("the state of the actor {key:?} cannot be stored, and so cannot be copied");
                return Err(Error::new(ErrorCode::ActorPanicked, detail));
            }
            Item::push_actor(&mut items, key.into(), stored, CHUNK_BYTES);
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
        let own = self.place.service.clone();
        let mut old = Self::new(own.clone(), self.place.shard, self.kind.clone(), self.settings);
        // A cargo that fails is kept, or a repeat would start with none.
        match self.upload.iter().try_for_each(|piece| old.load(piece)) {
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

        self.head.birth = Some(ForkOrigin { upload: self.head.upload, key });
        (self.head.version, self.head.serial) = (old.head.version, old.head.serial);
        (self.head.time, self.head.sandboxed_bytes) =
            (self.head.time.max(old.head.time), old.head.sandboxed_bytes);
        (self.timers, self.installed) = (old.timers, old.installed);
        self.actors.absorb(old.actors);
        for waiter in old.laters.iter() {
            let mut waiter = waiter.clone();
            if let Recipient::Actor { service, .. } = &mut waiter.recipient
                && service.id == source
            {
                *service = own.clone();
                self.laters.restore(waiter);
            }
        }
        for (group, key, handler) in old.groups.memberships() {
            self.tell(key.to_owned(), group, handler.clone());
        }
        let program = self.program();
        let code = program.code()?;
        let unpublished = self.topics.inherit(old.topics).into_iter().map(|callback| (callback, None));
        for (callback, effect) in self.post.inherit(&old.post, source, &own).into_iter().chain(unpublished) {
            let reply = match effect {
                Some(effect) if effect.message.method == FORK && effect.idempotency_key == key => {
                    Ok(to_json(&Forked::Copy))
                }
                _ => {
                    let detail = "this service is a fork or is restored, and the answer goes to the original";
                    Err(Error::new(ErrorCode::Interrupted, detail).maybe_applied(true))
                }
            };
            self.call_back(code, callback, reply, 0, out);
        }
        Ok(Ok(()))
    }
}
