//! The format of a snapshot: a sequence of small items, so that it can be cut into chunks between any two.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use compact_str::CompactString;
use momonga_base::{Format, codec};
use momonga_model::{call::CallerId, change::Placement, provenance::MethodList};
use serde::{Deserialize, Serialize, de};

use crate::{
    actors::Walk,
    cell::StoredCell,
    groups::GroupItem,
    header::ShardHeader,
    idempotency::IdempotencyRecord,
    invoker::TurnInput,
    outbox::snapshot::OutboxItem,
    pending_replies::PendingReply,
    sessions::{CachedReply, SessionHeader, Trimmed},
    timers::{Timer, TimerId},
    topics::TopicItem,
    trace::TurnTrace,
    unconfirmed::RanEntry,
};

#[derive(Serialize, Deserialize)]
pub(crate) enum SnapshotItem {
    Header {
        header: ShardHeader,
        horizon: u64,
        age: u64,
    },
    Session(CallerId, SessionHeader),
    Reply(CallerId, u64, CachedReply),
    Idempotency(IdempotencyRecord),
    Pending(PendingReply),
    Timer(TimerId, Timer),
    Outbox(OutboxItem),
    Group(GroupItem),
    /// A part of the next actor's state, or of the next module.
    Fragment(Bytes),
    /// A call that the next actor has had since its state was encoded.
    Turn(TurnInput<'static>),
    Actor {
        key: Box<str>,
        last_fragment: Bytes,
        credit: u64,
        memory_bytes: u64,
    },
    Module {
        writers: BTreeSet<CompactString>,
        allow_fork: bool,
    },
    Placement(Arc<Placement>),
    Upload(Bytes),
    Topic(TopicItem),
    /// From format 2.
    Provenance {
        format: Format,
        methods: Option<Arc<MethodList>>,
        confirmed: u64,
    },
    Unconfirmed(RanEntry, Vec<TurnTrace>),
    Trimmed(CallerId, Trimmed),
}

/// How many variants [`SnapshotItem`] has in format 1.
const FORMAT_1_VARIANTS: u32 = 15;

impl SnapshotItem {
    /// Decodes the next item of a fork or a backup, which are of format 1. A later variant is refused in the words of
    /// the first release, since a shard of format 1 keeps the text.
    pub fn decode_uploaded(bytes: &mut &[u8]) -> Result<Self, codec::Error> {
        let variant: u32 = codec::decode_next(&mut { *bytes })?;
        if variant >= FORMAT_1_VARIANTS {
            let expected = format!("variant index 0 <= i < {FORMAT_1_VARIANTS}");
            let found = de::Unexpected::Unsigned(variant.into());
            return Err(codec::Error::Malformed(de::Error::invalid_value(found, &expected.as_str())));
        }
        codec::decode_next(bytes)
    }

    pub fn push_actor(items: &mut VecDeque<Self>, key: Box<str>, stored: StoredCell, chunk_bytes: usize) {
        let StoredCell { mut state, since, credit, memory_bytes } = stored;
        while state.len() > chunk_bytes {
            items.push_back(Self::Fragment(state.split_to(chunk_bytes)));
        }
        items.extend(since.into_iter().map(Self::Turn));
        items.push_back(Self::Actor { key, last_fragment: state, credit, memory_bytes });
    }
}

/// What is carried from one chunk to the next.
#[derive(Default)]
pub(crate) struct SnapshotProgress {
    /// What is left of all but the actors, as it was when the snapshot under way began.
    pub tables: Option<Box<dyn Iterator<Item = SnapshotItem> + Send>>,
    pub walk: Option<Walk>,
    /// What is left of the latest actor.
    pub unencoded: VecDeque<SnapshotItem>,
    /// What has come so far of the actor or the module that is being loaded.
    pub fragments: Vec<u8>,
    pub turns: Vec<TurnInput<'static>>,
}

impl SnapshotProgress {
    pub fn next_item(&mut self) -> Option<SnapshotItem> {
        self.tables.as_mut()?.next().or_else(|| self.unencoded.pop_front())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn items_keep_their_layout() {
        momonga_base::layout::check::<super::SnapshotItem>("state");
    }
}
