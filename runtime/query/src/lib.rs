//! What a query asks, which values it finds, and how the answers of shards are merged. It knows nothing of actors,
//! tables or networks.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate. That re-exports [`Index`] and
//! [`IndexKind`], so all that is `pub` on those two is promised to users.
//!
//! | Part | Job |
//! |---|---|
//! | `scalar` | Values as bytes that sort as the values do |
//! | `index`, `field`, `path` | What an index is over, and what it holds of one actor |
//! | `filter`, `text` | The conditions of `where` |
//! | `query` | The whole request, read from its JSON |
//! | `suffix` | The keys by which texts are looked up |
//! | `page`, `totals`, `bloom` | Partial answers, which merge in any order |
//!
//! An error is a text for the user, which names the cause and the next step.

mod bloom;
mod field;
mod filter;
mod index;
mod page;
mod path;
mod query;
mod scalar;
mod suffix;
mod text;
mod totals;

pub use bloom::BloomFilter;
pub use field::Field;
pub use filter::{Condition, Filter, Test};
pub use index::{Index, IndexKind, MAX_INDEXES, MAX_NAME_BYTES, check_index, is_text};
pub use page::{Item, MAX_PAGE_BYTES, PartialPage};
pub use query::{Goal, Paging, Query};
pub use scalar::{ByteRange, Scalar, escape};
pub use suffix::{SUFFIX_END, suffixes};
pub use totals::PartialTotals;
