use momonga::{Kind, NoArguments};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// One key's value.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Cell {
    /// The JSON as it was sent, so that no number is ever rounded.
    value: Option<String>,
    /// Goes on counting after a delete, so that an old version never matches a new value.
    writes: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Put {
    value: Box<RawValue>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Versioned {
    value: Box<RawValue>,
    version: u64,
}

#[derive(Serialize)]
#[serde(tag = "code", rename_all = "snake_case")]
enum Refusal {
    VersionMismatch {
        version: u64,
    },
    /// `get` could not return it within the limit on replies.
    ValueTooLarge {
        max_bytes: usize,
    },
}

/// 1 MiB, less `{"value":,"version":}` and the longest version.
const MAX_VALUE_BYTES: usize = (1 << 20) - 41;

impl Cell {
    fn version(&self) -> u64 {
        if self.value.is_some() { self.writes } else { 0 }
    }

    fn put(&mut self, Put { value }: Put) -> Result<u64, Refusal> {
        if value.get().len() > MAX_VALUE_BYTES {
            return Err(Refusal::ValueTooLarge { max_bytes: MAX_VALUE_BYTES });
        }
        self.value = Some(value.get().to_owned());
        self.writes += 1;
        Ok(self.writes)
    }

    fn cas(&mut self, Versioned { value, version }: Versioned) -> Result<u64, Refusal> {
        if version == self.version() {
            self.put(Put { value })
        } else {
            Err(Refusal::VersionMismatch { version: self.version() })
        }
    }

    fn delete(&mut self, _: NoArguments) -> Result<(), Refusal> {
        self.value = None;
        Ok(())
    }

    fn get(&self, _: NoArguments) -> Result<Option<Versioned>, String> {
        let value =
            self.value.clone().map(RawValue::from_string).transpose().map_err(|cause| cause.to_string())?;
        Ok(value.map(|value| Versioned { value, version: self.writes }))
    }
}

pub(super) fn kind() -> Kind<Cell> {
    Kind::new("kv")
        .write("put", Cell::put)
        .write("cas", Cell::cas)
        .write("delete", Cell::delete)
        .read("get", Cell::get)
}
