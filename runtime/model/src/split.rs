//! The steps by which a shard gives part of its range to a child. `docs/design/splits.md` has the reasons.

use std::sync::Arc;

use momonga_consensus::{Configuration, Era};
use serde::{Deserialize, Serialize};

use crate::shard_map::{ChildShard, Children, ShardMap, ShardRange};

/// The directory keeps it, by the names of its fields, until it has been carried out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SplitPlan {
    pub parent: u16,
    pub child: u16,
    /// For the child.
    pub range: ShardRange,
}

/// What the parent logs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Split {
    pub plan: SplitPlan,
    /// The parent's, so that a child from before a forced recovery cannot pass for one from after it.
    pub era: Era,
    /// The child's first epoch. Its members are empty replicas on the peers of the parent's.
    pub founders: Arc<Configuration>,
}

/// What a shard's leader says of its keys.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SplitReport {
    /// Its own, and itself if it is one.
    pub children: Children,
    /// About what its actors and their timers take.
    pub bytes: u64,
    /// Its latest split is not over: it waits for the child, or still holds records of the other half.
    pub is_splitting: bool,
    /// The number of members that it has been scaled to.
    pub replicas: Option<u32>,
}

impl SplitPlan {
    /// The plan that makes this child again. The map must have the older children, and not this one.
    pub fn for_child(map: &ShardMap, child: &ChildShard) -> Self {
        Self {
            parent: map.owner(child.range.first_key(map)),
            child: child.number,
            range: child.range.clone(),
        }
    }

    /// Whether the child gets a lower part of the parent's range.
    pub fn fits(&self, parent: &ShardRange) -> bool {
        parent.start == self.range.start
            && self.range.end.as_ref().is_some_and(|end| parent.can_split_at(end))
    }

    pub fn born_at(&self, born_at: u64) -> Arc<ChildShard> {
        Arc::new(ChildShard { number: self.child, range: self.range.clone(), born_at })
    }
}
