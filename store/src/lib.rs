//! Sorted tables that outgrow memory. Each is a log-structured merge tree (O'Neil et al., 1996) without a log of its own.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.
//!
//! ```text
//!   Table     memtable                      the latest changes, in memory
//!               | Flush
//!   Manifest  run    [file]                 each run is sorted, and hides the older ones
//!             run    [file][file]      \  Merge
//!             run    [file][file][file][file]
//! ```
//!
//! A file never changes once it is written, so a clone of a [`Table`] or a [`Manifest`] stays as it was. Whoever holds
//! one keeps its files alive: see [`FileRegistry`].
//!
//! A [`Table`] reads with blocking calls. All writing is done by a [`Job`], a little at a time.
//!
//! | Part | Job |
//! |---|---|
//! | `table`, `memtable`, `sorted_list`, `reader` | Reads and changes, and the cache of blocks |
//! | `lookup`, `preload` | The search for a key in the files, and for many at once |
//! | `part` | Keeps the records of one large value together |
//! | `middle` | Finds a key that halves a table |
//! | `manifest`, `registry` | Which files make up the tables, and which are unused |
//! | `flush`, `merge`, `copy` | Make the next manifest: from memtables, from runs, or from another member's tables |
//! | `job`, `cursor` | The disk work for those |
//! | `file`, `writer`, `block`, `filter` | The format of a file |

mod block;
mod copy;
mod cursor;
mod file;
mod filter;
mod flush;
mod job;
mod lookup;
mod manifest;
mod memtable;
mod merge;
mod middle;
pub mod part;
mod preload;
mod range;
mod reader;
mod registry;
mod sorted_list;
mod table;
#[cfg(test)]
mod tests;
mod tuning;
mod writer;

pub use copy::{PartialCopy, RecordBatch, RecordRequest, TableCopier};
pub use file::{Damage, FileId};
pub use flush::Flush;
pub use job::{Job, JobError, JobResult, WrittenFile};
pub use manifest::{Manifest, TableId};
pub use merge::{Merge, MergePolicy};
pub use range::KeyRange;
pub use reader::{BlockCache, Reader};
pub use registry::FileRegistry;
pub use table::{Scan, Table};
pub use tuning::StoreTuning;
