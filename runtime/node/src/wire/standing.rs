//! What a leader and its members say about their code, while that differs. All of it is of format 2.

use std::{sync::Arc, time::Duration};

use momonga_executor::Acknowledged;
use momonga_model::provenance::{MethodList, Obstacle};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct AskStanding {
    /// The version of the actor whose methods are wanted.
    pub version: u32,
    /// The member answers again once it has run the log this far.
    pub decided: u64,
    pub wants_testimony: bool,
    /// The position of a snapshot that the leader has for this member.
    pub offer: Option<u64>,
}

/// How far one member can run the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
    pub uptime: Duration,
    /// `None` if its program lacks the version.
    pub methods: Option<Arc<MethodList>>,
    /// It has yet to find out.
    pub is_catching_up: bool,
    /// Its state is known to have the acknowledged outcome of every entry below this.
    pub sound_to: u64,
    pub obstacle: Option<Obstacle>,
    /// So much log has piled up behind the obstacle that it needs a later snapshot.
    pub is_backlogged: bool,
    pub testimony: Option<Testimony>,
}

/// What a peer has acknowledged as leader before the log confirmed it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Testimony {
    pub acknowledged: Acknowledged,
    /// These earlier runs of the peer have acknowledged nothing else that is unconfirmed.
    pub complete_runs: Vec<u64>,
}

impl Testimony {
    /// Whether this run of the peer is known not to have acknowledged the entry.
    pub fn denies(&self, incarnation: u64, position: u64) -> bool {
        let Acknowledged { incarnation: own, digests } = &self.acknowledged;
        self.complete_runs.contains(&incarnation)
            && !(*own == incarnation && digests.iter().any(|digests| digests.position == position))
    }
}
