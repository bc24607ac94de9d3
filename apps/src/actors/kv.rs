//! The built-in actor `kv`: a versioned value for each key.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// 1 MiB, less `{"value":,"version":}` and the longest version.
const MAX_VALUE_BYTES: usize = (1 << 20) - 41;

/// The kind `kv`: one key's value, which is any JSON.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Kv {
    /// As it was sent, so that no number is ever rounded.
    value: Option<String>,
    /// Goes on counting after a delete, so that an old version never matches a new value.
    writes: u64,
}

/// A value of a [`Kv`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Versioned {
    /// The JSON.
    pub value: Box<RawValue>,
    /// Rises with every write.
    pub version: u64,
}

/// Why a [`Kv`] refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "code", rename_all = "snake_case")]
#[non_exhaustive]
pub enum KvError {
    /// The key has another version.
    VersionMismatch {
        /// The one that it has, or 0 if it is absent.
        version: u64,
    },
    /// `get` could not return the value within the limit on replies.
    ValueTooLarge,
}

#[doc(hidden)]
impl momonga::__private::CountsWrites for Kv {
    fn count_if_deleted(&self) -> Option<u64> {
        self.value.is_none().then_some(self.writes)
    }

    fn deleted_at(writes: u64) -> Self {
        Self { value: None, writes }
    }
}

#[momonga::actor(_counts_writes)]
impl Kv {
    /// Returns the new version.
    pub fn put(&mut self, value: Box<RawValue>) -> Result<u64, KvError> {
        if value.get().len() > MAX_VALUE_BYTES {
            return Err(KvError::ValueTooLarge);
        }
        self.value = Some(Box::<str>::from(value).into());
        self.writes += 1;
        Ok(self.writes)
    }

    /// Puts the value only if the key has this version, where 0 means absent. Returns the new version.
    pub fn cas(&mut self, version: u64, value: Box<RawValue>) -> Result<u64, KvError> {
        let current = if self.value.is_some() { self.writes } else { 0 };
        if version == current { self.put(value) } else { Err(KvError::VersionMismatch { version: current }) }
    }

    /// Makes the key absent.
    pub fn delete(&mut self) {
        self.value = None;
    }

    /// The value, unless the key is absent.
    pub fn get(&self) -> Option<Versioned> {
        let value = RawValue::from_string(self.value.clone()?).expect("only JSON is ever stored");
        Some(Versioned { value, version: self.writes })
    }
}
