//! Checksums of what each turn did. Members compare them, to notice an actor that is not deterministic.

use compact_str::CompactString;
use momonga_base::codec;
use momonga_model::{Error, method::Returned};
use serde::{Deserialize, Serialize};

use crate::invoker::TurnOutput;

/// What one turn did.
pub struct TurnTrace {
    pub serial: u64,
    pub digest: TurnDigest,
    pub key: CompactString,
    pub method: CompactString,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct TurnDigest {
    /// The checksum of the reply and the actions.
    output: u32,
    /// The checksum of the state, if it was encoded. Members may encode a large actor after different calls.
    state: Option<u32>,
}

impl TurnDigest {
    /// The text of a panic is left out, since it may hold addresses.
    pub(crate) fn of(output: &Result<TurnOutput, Error>) -> Self {
        let mut hasher = crc32fast::Hasher::new();
        match output {
            Ok(TurnOutput { returned, turn, .. }) => {
                if let Returned::Now(json) = returned {
                    hasher.update(json);
                }
                if !turn.actions.is_empty() {
                    hasher.update(&codec::encode(&turn.actions));
                }
            }
            Err(error) => hasher.update(&codec::encode(&(error.code(), error.actor_error()))),
        }
        Self { output: hasher.finalize(), state: output.as_ref().ok().and_then(|it| it.fingerprint) }
    }

    pub fn contradicts(self, other: Self) -> bool {
        self.output != other.output || self.state.zip(other.state).is_some_and(|(own, other)| own != other)
    }
}
