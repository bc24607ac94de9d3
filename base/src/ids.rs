//! The ids of peers, virtual peers and snapshots, and a fast hash map for them.

use std::{
    collections::HashMap,
    fmt,
    hash::{BuildHasherDefault, Hasher},
    num::ParseIntError,
    ops::RangeInclusive,
    str::FromStr,
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::zone::Zone;

/// A peer's identity: a digest of the public key in its data folder.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId(pub u64);

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for PeerId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

/// A hash map that is consulted for every message. Its hash is predictable, so no client may choose its keys.
pub type QuickMap<K, V> = HashMap<K, V, BuildHasherDefault<FibonacciHasher>>;

/// Fibonacci hashing. Without a random seed, the order of a table is the same in every run.
#[derive(Default)]
pub struct FibonacciHasher(u64);

impl Hasher for FibonacciHasher {
    fn finish(&self) -> u64 {
        self.0.rotate_left(26)
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.write_u64((*byte).into()));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = self.0.wrapping_add(number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn write_usize(&mut self, number: usize) {
        self.write_u64(number as u64);
    }
}

/// Where one run of a peer listens. The directory stores it by the names of its fields.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Contact {
    pub id: PeerId,
    /// Rises with every start of the peer, so the higher of two contacts has the current address.
    pub incarnation: u64,
    pub address: Arc<str>,
    pub zone: Zone,
}

/// One shard of one service. The directory never hands out a service number twice.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VirtualPeerId {
    pub service: u64,
    pub shard: u16,
}

impl VirtualPeerId {
    /// Every shard that a service can have, for maps that are ordered by id.
    pub fn all_of(service: u64) -> RangeInclusive<Self> {
        Self { service, shard: 0 }..=Self { service, shard: u16::MAX }
    }
}

impl fmt::Display for VirtualPeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.service, self.shard)
    }
}

impl fmt::Debug for VirtualPeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Names one snapshot of a virtual peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId {
    /// It holds the effect of every entry below this.
    pub position: u64,
    /// Tells apart snapshots of one position, whose bytes may differ.
    pub serial: u64,
}
