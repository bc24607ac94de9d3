//! The format of a snapshot: a sequence of small items, so that it can be cut into chunks between any two.

use crate::{trace::TurnTrace, unconfirmed::RanEntry};
use momonga_base::Format;
use momonga_model::provenance::MethodList;
use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use compact_str::CompactString;
use momonga_model::{call::CallerId, change::Placement};
use serde::{Deserialize, Serialize};

use crate::{
    cell::StoredCell,
    groups::GroupItem,
    header::ShardHeader,
    idempotency::IdempotencyRecord,
    invoker::TurnInput,
    outbox::snapshot::OutboxItem,
    pending_replies::PendingReply,
    sessions::{CachedReply, SessionHeader},
    timers::{Timer, TimerId},
    topics::TopicItem,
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
}

impl SnapshotItem {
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
    /// Taken for the snapshot under way, and not yet encoded.
    pub unencoded: VecDeque<SnapshotItem>,
    /// What has come so far of the actor or the module that is being loaded.
    pub fragments: Vec<u8>,
    pub turns: Vec<TurnInput<'static>>,
}

#[cfg(test)]
mod tests {
    #[test]
    fn items_keep_their_layout() {
        momonga_base::layout::check::<super::SnapshotItem>("state");
    }
}
