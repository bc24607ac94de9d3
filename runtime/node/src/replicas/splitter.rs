//! How far a leader has come with a split.

use std::{collections::BTreeMap, sync::Arc};

use momonga_base::{Backoff, PeerId, Time};
use momonga_consensus::{Leader, ReplicaId};
use momonga_model::split::SplitPlan;

/// It lasts for one leadership, and so for one set of members.
#[derive(Default)]
pub struct Splitter {
    pub leader: Option<Leader>,
    pub attempt: Option<SplitAttempt>,
    /// The end of the log behind its latest entry about a split. The state's summary tells of it only from there on.
    pub logged_to: u64,
    /// Since when the state has waited for a child.
    pub waiting_since: Option<Time>,
    pub is_overdue: bool,
    /// This child has a leader.
    pub running_child: Option<u16>,
    /// When to ask for a split, while the shard is too large.
    pub too_large: Option<Backoff>,
}

pub struct SplitAttempt {
    pub id: u64,
    pub plan: Arc<SplitPlan>,
    pub began: Time,
    /// Unless it is asked for again.
    pub lapses: Time,
    pub pace: Backoff,
    pub reserved: BTreeMap<PeerId, ReplicaId>,
    /// It logs no more calls, and waits until all have run.
    pub is_draining: bool,
}
