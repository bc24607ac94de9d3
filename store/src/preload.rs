//! Hides the latency of memory. A miss of the processor's cache costs as much as a whole lookup without one, but many
//! misses overlap if none depends on another. So a batch of lookups goes step by step, and first loads what all need.

/// Only forces the items to be read.
#[inline]
pub(crate) fn preload<T>(items: impl IntoIterator<Item = T>) {
    items.into_iter().for_each(|item| _ = std::hint::black_box(item));
}
