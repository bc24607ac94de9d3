//! A multi-key Skip Graph (Aspnes and Shah, "Skip Graphs") as a pure state machine: an ordered
//! index of names over many peers, with lookup and range multicast.
//!
//! A *key* is a name together with the peer that holds it, and its *place* is its point in the order of all
//! keys. Each peer has a *home* key for as long as it runs.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.
//!
//! | Part | What it does |
//! |---|---|
//! | `ring` | The bottom ring. Its right links are exact, and they alone decide any answer. |
//! | `levels` | Everything above: hints that shorten routes and stand in for dead links. |
//! | `hints` | The trait through which the ring sees the levels. |
//! | `merge` | Finds rings that should be one. |
//! | `router` | Carries a request to the key that owns a place, and serves scans and multicasts. |
//! | `division` | Cuts a range at a peer's links. |
//! | `summaries` | Keeps, for each part of such a range, the merged values of its keys. |
//! | `fan_out` | Splits a multicast that starts inside its range. |
//! | `liveness_paths` | Paths of neighbours by which distant peers watch each other. |
//! | `schedule` | Which of our keys need maintenance, and when. |
//! | `peers` | Liveness, batching and the noticing of loss, once per pair of peers. |

mod division;
mod env;
mod fan_out;
mod hints;
mod ideal;
mod key;
mod levels;
mod liveness_paths;
mod merge;
mod message;
mod overlay;
mod peers;
mod ring;
mod router;
mod schedule;
mod summaries;
mod table_parts;

use bytes::Bytes;
use momonga_base::Contact;
use serde::{Deserialize, Serialize};

pub use division::Share;
pub use fan_out::NameSpan;
pub use ideal::check_tables;
pub use key::shared_digits;
pub use message::{Message, PathId};
pub use overlay::{KeyLinks, Overlay};
pub use summaries::{Coverage, MergeValues, Subject, WATCH_LASTS};

/// Ordered bytewise. Several peers may hold the same name.
pub type KeyName = Bytes;

/// [`Overlay::insert`] ignores a longer name.
pub const MAX_NAME_BYTES: usize = 4096;

/// The most keys in the answer to one [`Overlay::scan`].
pub const MAX_SCAN_KEYS: usize = 256;

/// The keys of all holders of the names from `first` to `last`, both included.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameRange {
    pub first: KeyName,
    pub last: KeyName,
}

#[derive(Clone, Debug)]
pub enum OverlayOutput {
    Send {
        to: Contact,
        message: Message,
    },
    /// A multicast reached this peer: once, however many of its keys are in the range.
    Deliver {
        origin: Contact,
        payload: Bytes,
    },
    /// Answers a scan. Fewer keys than its limit, as capped, means that the range is exhausted.
    Scanned {
        tag: u64,
        keys: Vec<(KeyName, Contact)>,
        /// Only for a trace.
        trail: Vec<momonga_base::PeerId>,
    },
    /// A liveness path has reached this peer. It holds until [`OverlayOutput::PathBroken`].
    PathOpened {
        path: PathId,
        label: Bytes,
    },
    /// Comes once at each end, whatever the cause.
    PathBroken(PathId),
    /// Our keys' values for this subject are wanted from now on. See [`Overlay::set_values`].
    Watched(Subject),
}
