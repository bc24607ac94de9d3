//! Encodes large actors afresh now and then, so that the memory of what they have deleted comes back.
//!
//! It changes no actor, so each member does it whenever it likes.

use std::{collections::BTreeSet, fmt::Display, ops::Bound};

/// What one compaction may encode, on average. That takes some tens of milliseconds.
const BYTES_PER_COMPACTION: usize = 16 << 20;

#[derive(Default)]
pub(crate) struct Compaction {
    /// The large actors that have been written since they were last counted.
    pub keys: BTreeSet<Box<str>>,
    /// The next compaction goes on behind this key.
    last: Option<Box<str>>,
    /// Encoded beyond the allowance. Later compactions do that much less.
    excess_bytes: usize,
    /// An actor whose state cannot be read back, and the warning about it.
    pub failure: Option<(Box<str>, String)>,
}

impl Compaction {
    /// The actor has been encoded anyway.
    pub fn forget(&mut self, key: &str) {
        self.keys.remove(key);
        self.failure.take_if(|(failed, _)| **failed == *key);
    }

    /// `compact` encodes one actor afresh. It returns whether that has worked, and the actor's size.
    pub fn run<E: Display>(&mut self, mut compact: impl FnMut(&str) -> (Result<(), E>, usize)) {
        let Self { keys, last, excess_bytes, failure } = self;
        while *excess_bytes < BYTES_PER_COMPACTION {
            let after = last.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
            *last = keys.range::<str, _>((after, Bound::Unbounded)).next().cloned();
            let Some(key) = last else { break };
            let (result, bytes) = compact(key);
            *excess_bytes += bytes;
            match result {
                Ok(()) => {
                    keys.remove(key);
                    failure.take_if(|(failed, _)| failed == key);
                }
                Err(cause) => {
                    let warning = format!(
                        "the actor {key:?} is kept as its calls, which grow without end and cannot be backed up: {cause}"
                    );
                    *failure = Some((key.clone(), warning));
                }
            }
        }
        *excess_bytes = excess_bytes.saturating_sub(BYTES_PER_COMPACTION);
    }
}
