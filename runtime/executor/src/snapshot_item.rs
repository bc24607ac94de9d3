//! The format of a snapshot: a sequence of small items, so that it can be cut into chunks between any two.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use compact_str::CompactString;
use momonga_base::{Format, codec};
use momonga_model::{UnawaitedFailure, call::CallerId, change::Placement, provenance::MethodList};
use momonga_query::Index;
use momonga_store::TableId;
use serde::{Deserialize, Serialize, de};

use crate::{
    cell::StoredCell,
    groups::GroupItem,
    header::ShardHeader,
    idempotency::IdempotencyRecord,
    imports::Imports,
    indexes::IndexList,
    invoker::TurnInput,
    module_trial::ModuleTrial,
    outbox::snapshot::OutboxItem,
    pending_replies::PendingReply,
    sessions::{CachedReply, SessionHeader, Trimmed},
    split_state::SplitState,
    timers::{Timer, TimerId, TimerTotals},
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
        soundness: Soundness,
    },
    Unconfirmed(RanEntry, Vec<TurnTrace>),
    Trimmed(CallerId, Trimmed),
    /// A change to a table of the store that its files lack. These take the place of actors, timers and idempotency keys.
    Record(TableId, Bytes, Option<Bytes>),
    /// It follows the table's records.
    LiveBytes(TableId, u64),
    /// It follows all records.
    TimerTotals(TimerTotals),
    Upgrades(u32, Option<Conversion>),
    StreamedChunks(u32),
    HighestDeleted(u64),
    /// With the origins of the shards that it was split from.
    Splits(Box<SplitState>, Vec<(u64, u128)>),
    /// It follows the fragments of the module that some actors are yet to be converted from.
    OldModule,
    /// How far the upload has come as a module: its trial, and the suspended methods that it has ended.
    Installation(Option<Box<ModuleTrial>>, Option<u64>),
    /// It precedes the records of the indexes' tables.
    Indexes(IndexList),
    /// In a fork or a backup, whose shards fill their indexes anew.
    Index(Index),
    Imports(Box<Imports>),
    Failure(UnawaitedFailure),
}

/// An upgrade that has yet to convert some of the actors' records.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Conversion {
    pub from_version: u32,
    /// Those before it are done.
    pub next_key: String,
    /// It is the upgrade of the format, which changes no code.
    pub is_from_format_1: bool,
}

impl Conversion {
    pub fn new(from_version: u32) -> Self {
        Self { from_version, next_key: String::new(), is_from_format_1: false }
    }
}

/// What decides whether a member's files can be completed from another's.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Soundness {
    /// The position of the latest replay, which may have changed the outcomes of the entries before it.
    pub replayed_at: u64,
    /// The first of another build's entries that has made a write here whose result no digest may cover.
    pub unchecked_from: Option<u64>,
}

/// How many variants [`SnapshotItem`] has in format 1.
const FORMAT_1_VARIANTS: u32 = 15;
/// The number of [`SnapshotItem::Index`].
const INDEX_VARIANT: u32 = 28;

impl SnapshotItem {
    /// Decodes the next item of a fork or a backup. Those are of format 1, but for their indexes.
    pub fn decode_streamed(bytes: &mut &[u8]) -> Result<Self, codec::Error> {
        match codec::decode_next(&mut { *bytes })? {
            INDEX_VARIANT => codec::decode_next(bytes),
            _ => Self::decode_uploaded(bytes),
        }
    }

    /// The same for an upload that began in format 1. A later variant is refused in the words of the first release,
    /// since a shard of format 1 keeps the text.
    pub fn decode_uploaded(bytes: &mut &[u8]) -> Result<Self, codec::Error> {
        let variant: u32 = codec::decode_next(&mut { *bytes })?;
        if variant >= FORMAT_1_VARIANTS {
            let expected = format!("variant index 0 <= i < {FORMAT_1_VARIANTS}");
            let found = de::Unexpected::Unsigned(variant.into());
            return Err(codec::Error::Malformed(de::Error::invalid_value(found, &expected.as_str())));
        }
        codec::decode_next(bytes)
    }

    /// An actor as format 1, forks and backups have it.
    pub fn of_actor(key: Box<str>, stored: StoredCell, chunk_bytes: usize) -> Vec<Self> {
        let (mut items, StoredCell { mut state, since, credit, memory_bytes }) = (Vec::new(), stored);
        while state.len() > chunk_bytes {
            items.push(Self::Fragment(state.split_to(chunk_bytes)));
        }
        items.extend(since.into_iter().map(Self::Turn));
        items.push(Self::Actor { key, last_fragment: state, credit, memory_bytes });
        items
    }
}

pub(crate) type Items = Box<dyn Iterator<Item = SnapshotItem> + Send>;

/// The next chunk, and whether the items have ended.
pub(crate) fn encode_chunk(
    mut items: impl Iterator<Item = SnapshotItem>,
    chunk_bytes: usize,
) -> (Vec<u8>, bool) {
    let mut chunk = Vec::new();
    while chunk.len() < chunk_bytes {
        let Some(item) = items.next() else { return (chunk, true) };
        codec::encode_into(&item, &mut chunk);
    }
    (chunk, false)
}

/// What has come so far of the actor or the module that is being loaded.
#[derive(Default)]
pub(crate) struct Fragments {
    pub bytes: Vec<u8>,
    pub turns: Vec<TurnInput<'static>>,
}

#[cfg(test)]
mod tests {
    #[test]
    fn items_keep_their_layout() {
        momonga_base::layout::check::<super::SnapshotItem>("state");
    }
}
