//! What the platform asks of a shard to deploy a module, to move, fork, scale, index or mend it, or to import into it.
//!
//! A module, or the state for a fork, is too large for one entry. So it is *uploaded* through the log in chunks, and
//! then takes effect in one entry. The first shard numbers the uploads, and every shard refuses chunks of any but the
//! latest, so that two uploads never mix.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Zone};
use momonga_query::Index;
use serde::{Deserialize, Serialize};

use crate::{
    import::{ImportRows, ProgressChange},
    travel::Destination,
};

/// How often to send [`Capture::Keep`].
pub const KEEP_INTERVAL: Duration = Duration::from_secs(15);
/// A capture keeps files alive, so it is dropped after this long without use. That allows for one lost `Keep`.
pub const ABANDONED_AFTER: Duration = Duration::from_secs(35);

/// Clocks, and a shard's time, count as right while they are within this of the majority's.
pub const CLOCK_TOLERANCE_MILLIS: u64 = 2000;
/// The built-in lease has this internal method. After [`ShardChange::ResetTime`], it runs in each actor with a timer.
pub const TIME_RESET: &str = "_time_reset";

/// A change that is logged, and applied once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ShardChange {
    /// Begins an upload, and yields an encoded [`Begun`]. Without a number, the shard gives out the next.
    Begin {
        upload: Option<u64>,
        is_state: bool,
    },
    Chunk {
        upload: u64,
        index: u32,
        bytes: Bytes,
    },
    /// Installs the upload as a module, and yields the encoded number of suspended methods that this has ended. A trial
    /// only tells whether it would work. From format 2 it does one step of that, and must be repeated for as long as
    /// an [`InstallStage`] follows the number.
    Install {
        upload: u64,
        options: InstallOptions,
        is_trial: bool,
    },
    /// Starts from the upload, which is the state of the same shard of `source`. `key` tells one request to fork from
    /// another.
    Start {
        upload: u64,
        source: u64,
        key: u128,
    },
    Place(Arc<Placement>),
    /// From format 2. Sets the shard's time back to the entry's stamp, and yields the encoded milliseconds of that.
    ResetTime,
    /// From format 2. Sets the number of members that it wants.
    Replicas(u32),
    /// From format 2, as are those below. Yields whether it is new, encoded.
    AddIndex(Index),
    /// Yields whether there was one of this name, encoded.
    DropIndex(String),
    /// Replaces a native actor's state by this JSON. It is routed by the key.
    SetState {
        key: String,
        state: Bytes,
    },
    /// Yields an encoded [`RowsAnswer`](crate::import::RowsAnswer).
    Import(ImportRows),
    SaveImport(ProgressChange),
}

#[derive(Serialize, Deserialize)]
pub enum Begun {
    Upload(u64),
    /// No more states are taken, since this fork has started.
    Started(ForkOrigin),
}

/// What an installation that has not ended is at.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum InstallStage {
    Trying,
    /// The shard runs the new module, and some actors' records are still those of the old.
    Converting,
}

/// The upload that a forked shard has started from, and the key of the request that made it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ForkOrigin {
    pub upload: u64,
    pub key: u128,
}

/// What the deployer of a module allows.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct InstallOptions {
    pub interrupt: bool,
    pub allow_fork: bool,
}

/// Where a virtual peer has been told to be.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Placement {
    pub zone: Zone,
    /// They are wanted as members, as long as they run.
    pub peers: Vec<Contact>,
    /// Set if an actor has asked, so that a repeat of its request cannot undo a later one.
    pub effect: Option<u64>,
}

impl Placement {
    pub fn destination(&self) -> Destination {
        match (self.zone.name(), &self.peers[..]) {
            (None, []) => Destination::Anywhere,
            (Some(zone), []) => Destination::Zone(zone.to_owned()),
            (_, peers) => Destination::Peers(peers.iter().map(|peer| peer.id.to_string()).collect()),
        }
    }

    pub fn names(&self, peer: PeerId) -> bool {
        self.peers.iter().any(|wanted| wanted.id == peer)
    }
}

/// A peer that has restarted is still the same.
impl PartialEq for Placement {
    fn eq(&self, other: &Self) -> bool {
        self.zone == other.zone && self.peers.iter().map(|it| it.id).eq(other.peers.iter().map(|it| it.id))
    }
}

/// A step in copying a state out of a leader's memory. None is logged, and a new leader knows of none.
///
/// If all shards confirm after all have frozen, their copies show one moment: the one between the two rounds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Capture {
    /// Copies the state, and yields the copy's encoded edition and version. The edition tells it from a copy by another
    /// leader. With `hold`, the leader logs nothing more for a few seconds, or until [`Capture::Resume`].
    Freeze {
        hold: bool,
    },
    /// Fails if anything has been applied since.
    Confirm {
        edition: u32,
    },
    Resume,
    /// Keeps the copy, which is dropped if it is not used for a minute.
    Keep,
    /// Yields the chunks in turn, and then nothing.
    Chunk {
        edition: u32,
        index: u32,
    },
}
