//! What a shard's state holds of its splits, and of how it has been scaled.

use std::sync::Arc;

use momonga_model::{shard_map::Children, split::Split};
use serde::{Deserialize, Serialize};

use crate::{header::ShardHeader, timers::TimerId};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SplitState {
    /// Its own, and itself if it is one.
    pub children: Children,
    /// Up to this position, all shards that have come of one original shard share their log.
    pub shared_to: Option<u64>,
    pub replicas: Option<u32>,
    pub(crate) pending: Option<PendingSplit>,
    /// How far the records of the other half have been deleted.
    pub(crate) pruning: Option<Pruning>,
}

/// A split whose child has yet to run. The state stays as it is until then, so any member can make the child's from it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingSplit {
    pub split: Arc<Split>,
    pub born_at: u64,
    /// As they were at the split. A recovery or a replay makes the shard's own leap.
    pub header: ShardHeader,
    pub last_message: u64,
}

/// With the next to look at.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Pruning {
    Actors(String),
    Timers(TimerId),
}

impl SplitState {
    /// Nothing runs until this child does.
    pub fn awaited_child(&self) -> Option<u16> {
        self.pending.as_ref().map(|pending| pending.split.plan.child)
    }

    /// Whether its latest split is not over.
    pub fn is_splitting(&self) -> bool {
        self.pending.is_some() || self.pruning.is_some()
    }

    pub(crate) fn is_like(&self, other: &Self) -> bool {
        let stage = |it: &Self| (it.awaited_child(), it.is_splitting(), it.replicas);
        stage(self) == stage(other)
    }
}
