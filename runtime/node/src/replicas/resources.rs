//! What all replicas on a peer share.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Time, VirtualPeerId};
use momonga_consensus::wal::Wal;
use momonga_executor::Seed;
use momonga_migration::{Pacer, Probation, StoreResources};

use super::{disk_space::DiskSpace, samples::Samples};
use crate::storage::outcomes::RunHistory;

/// A membership counts as gone for this long after each word that it is going.
const OUTGOING_FOR: Duration = Duration::from_secs(1);

pub struct ReplicaResources {
    pub wal: Wal,
    pub store: StoreResources,
    /// Of all states here that can be flushed.
    pub memtable_bytes: u64,
    pub disk_space: DiskSpace,
    pub pacer: Pacer,
    pub probation: Probation,
    pub samples: Samples,
    pub load: ReplicaLoad,
    /// This peer knew of no other when it started, so nobody can give it lost data.
    pub began_alone: bool,
    pub history: RunHistory,
    /// On their way from a parent to its child.
    pub seeds: Vec<Seed>,
}

/// How much this peer carries. The replicas keep it up to date, so that nobody need count them all.
#[derive(Default)]
pub struct ReplicaLoad {
    pub memberships: u32,
    pub leaderships: u32,
    /// The memberships that are being handed to other peers, and until when each counts as such.
    pub outgoing: BTreeMap<VirtualPeerId, Time>,
}

impl ReplicaResources {
    pub fn new(wal: Wal, store: StoreResources, history: RunHistory, began_alone: bool) -> Self {
        let (disk_space, pacer, probation, samples, load) = Default::default();
        Self {
            wal,
            store,
            memtable_bytes: 0,
            disk_space,
            pacer,
            probation,
            samples,
            load,
            began_alone,
            history,
            seeds: Vec::new(),
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.history.is_closed
    }
}

impl ReplicaLoad {
    pub fn note_outgoing(&mut self, now: Time, id: VirtualPeerId) {
        self.outgoing.insert(id, now + OUTGOING_FOR);
    }
}
