//! What Momonga's protocol crates share: ids, zones, time, the codec and the disk interface.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.

pub mod codec;
pub mod disk;
mod format;
pub mod frame;
mod ids;
pub mod layout;
mod planted;
mod replica_count;
mod time;
mod zone;

pub use format::Format;
pub use ids::{Contact, PeerId, QuickMap, SnapshotId, VirtualPeerId};
pub use planted::{plant, planted};
pub use replica_count::ReplicaCount;
pub use time::{Backoff, Time};
pub use zone::{Crowding, Zone};
