//! The subcommands of `momonga fault`. As JSON they are also the requests that `momonga dev` takes.

use clap::{Args, Subcommand, ValueEnum};
use serde::{Deserialize, Serialize};

#[derive(Clone, Subcommand, Serialize, Deserialize)]
#[serde(tag = "fault", rename_all = "snake_case")]
pub(crate) enum FaultCommand {
    /// End peers at once, and keep their folders
    Kill(TargetPeers),
    /// Stop peers without closing their connections
    Freeze(TargetPeers),
    /// Delay all that peers send to other peers, or get from them, by 150 ms
    Slow(TargetPeers),
    /// Cut peers off from the rest; they still reach each other
    Partition(TargetPeers),
    /// Kill peers, delete their folders, and start new peers in their places
    Wipe(TargetPeers),
    /// Start one more peer
    Add,
    /// Restart, thaw and reconnect peers
    Heal {
        /// [default: all]
        #[serde(default)]
        peers: Vec<String>,
    },
    /// Break and mend random peers, one at a time
    Churn { to: Switch },
    /// Keep writing, and check every reply
    Load { to: Switch },
    /// Print the peers, and the calls that were acknowledged, lost and doubled, as JSON
    Show,
}

#[derive(Clone, Args, Serialize, Deserialize)]
pub(crate) struct TargetPeers {
    /// By name, such as A, by id, or as leader:SERVICE
    #[arg(required = true)]
    pub peers: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Switch {
    On,
    Off,
}
