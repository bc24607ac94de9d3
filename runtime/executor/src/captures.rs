//! A shard's state as it was at some moment, which its leader hands out to a fork or a backup.

use std::collections::VecDeque;

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Error, ErrorCode,
    change::{ABANDONED_AFTER, Capture},
    error::ErrorExt,
    method::Reply,
};

use crate::{
    actors::View,
    snapshot_item::{Items, SnapshotItem, encode_chunk},
};

/// One more drops the oldest.
const MAX_CAPTURES: usize = 2;
/// Fixed, so that a chunk fits in a log entry whatever the size of a snapshot's chunks is.
pub(crate) const CHUNK_BYTES: usize = 512 << 10;

/// Oldest first.
#[derive(Default)]
pub(crate) struct Captures(VecDeque<CapturedState>);

pub(crate) struct CapturedState {
    pub capture_id: u64,
    /// Tells it from a copy that another leader has taken under the same id.
    pub edition: u32,
    pub version: u32,
    /// The entry that it was taken after.
    pub position: u64,
    pub last_used: u64,
    /// What has not been put in a chunk yet. It ends with the actors of the view.
    pub items: Items,
    /// Until it is settled.
    pub view: Option<View>,
    pub chunks_made: u32,
    /// Kept in case it is asked for again.
    pub last_chunk: Bytes,
}

impl Captures {
    pub fn expire(&mut self, unix_millis: u64) {
        self.0.retain(|state| unix_millis.abs_diff(state.last_used) < ABANDONED_AFTER.as_millis() as u64);
    }

    pub fn contains(&self, capture_id: u64) -> bool {
        self.0.iter().any(|state| state.capture_id == capture_id)
    }

    pub fn add(&mut self, state: CapturedState) {
        self.0.drain(..self.0.len().saturating_sub(MAX_CAPTURES - 1));
        self.0.push_back(state);
    }

    /// Answers one step. `position` is that of the shard's latest entry. `settle` returns whether a view can be read.
    pub fn answer(
        &mut self,
        capture_id: u64,
        step: Capture,
        position: u64,
        unix_millis: u64,
        settle: impl FnOnce(&View) -> bool,
    ) -> Reply {
        let state = self.0.iter_mut().find(|state| state.capture_id == capture_id).ok_or_else(lost)?;
        state.last_used = unix_millis;
        match step {
            Capture::Confirm { edition } | Capture::Chunk { edition, .. } if edition != state.edition => {
                Err(lost())
            }
            Capture::Confirm { .. } if state.position != position => Err(lost()),
            Capture::Chunk { index, .. } if index == state.chunks_made => {
                // The actor that failed has been taken, so no repeat may go on without it.
                state.next_chunk(settle).inspect_err(|_| self.0.retain(|it| it.capture_id != capture_id))
            }
            Capture::Chunk { index, .. } if state.chunks_made.checked_sub(1) == Some(index) => {
                Ok(state.last_chunk.clone())
            }
            Capture::Chunk { .. } => Err(lost()),
            Capture::Freeze { .. } => Ok(codec::encode(&(state.edition, state.version)).into()),
            Capture::Confirm { .. } | Capture::Resume | Capture::Keep => Ok(Bytes::new()),
        }
    }
}

impl CapturedState {
    /// Empty once all items have been handed out.
    fn next_chunk(&mut self, settle: impl FnOnce(&View) -> bool) -> Reply {
        self.view.take_if(|view| settle(view));
        let chunk = match self.view {
            None => self.encode_items()?,
            // It adds nothing to the state, but an empty chunk would be taken for the end.
            Some(_) => codec::encode(&SnapshotItem::Fragment(Bytes::new())),
        };
        self.chunks_made += 1;
        self.last_chunk = chunk.into();
        Ok(self.last_chunk.clone())
    }

    fn encode_items(&mut self) -> Result<Vec<u8>, Error> {
        let is_storable = |item: &SnapshotItem| !matches!(item, SnapshotItem::Turn(_));
        let mut has_calls = false;
        let items =
            self.items.by_ref().inspect(|item| has_calls = !is_storable(item)).take_while(is_storable);
        let (chunk, has_ended) = encode_chunk(items, CHUNK_BYTES);
        let key_of = |item| if let SnapshotItem::Actor { key, .. } = item { Some(key) } else { None };
        let Some(key) = has_calls.then(|| self.items.find_map(key_of)).flatten() else {
            if has_ended {
                // That lets go of the files.
                self.items = Box::new(std::iter::empty());
            }
            return Ok(chunk);
        };
        let detail = format!("the state of the actor {key:?} cannot be stored, and so cannot be copied");
        Err(Error::new(ErrorCode::ActorPanicked, detail))
    }
}

fn lost() -> Error {
    Error::overloaded("the service changed, or changed its leader, while it was being copied")
}
