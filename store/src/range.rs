//! A range of keys.

use std::cmp::Ordering;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// From `start` up to, but without, `end`. The default is all keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

/// The order of `[u8]`. Most keys differ early, which this finds without a call to `memcmp`.
#[inline]
pub(crate) fn compare(one: &[u8], other: &[u8]) -> Ordering {
    match one.first_chunk::<8>().zip(other.first_chunk()) {
        Some((one, other)) if one != other => u64::from_be_bytes(*one).cmp(&u64::from_be_bytes(*other)),
        // The address of an empty key is not mapped, which some versions of `memcmp` take very long over.
        _ if one.is_empty() || other.is_empty() => one.len().cmp(&other.len()),
        _ => one.cmp(other),
    }
}

impl KeyRange {
    pub fn starting_at(start: Bytes) -> Self {
        Self { start, end: None }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        compare(&self.start, key).is_le() && !self.ends_by(key)
    }

    /// Whether all its keys come before `key`.
    pub fn ends_by(&self, key: &[u8]) -> bool {
        self.end.as_deref().is_some_and(|end| compare(end, key).is_le())
    }

    /// `None` if they have no key in common.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let start = (&self.start).max(&other.start).clone();
        let end = self.end.iter().chain(&other.end).min().cloned();
        Some(Self { start, end }).filter(|common| !common.ends_by(&common.start))
    }

    /// What lies before `other`, and what lies behind it.
    pub fn without(&self, other: &Self) -> impl Iterator<Item = Self> + use<> {
        let before = self.intersection(&Self { start: Bytes::new(), end: Some(other.start.clone()) });
        let behind = other.end.clone().and_then(|end| self.intersection(&Self::starting_at(end)));
        before.into_iter().chain(behind)
    }
}
