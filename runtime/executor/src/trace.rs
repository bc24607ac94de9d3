//! Digests of what each turn did. Members compare them, to notice other code, or an actor that is not deterministic.

use compact_str::CompactString;
use momonga_model::{Error, digest};
use serde::{Deserialize, Serialize};

use crate::invoker::TurnOutput;

/// What one turn did.
#[derive(Clone, Serialize, Deserialize)]
pub struct TurnTrace {
    pub serial: u64,
    pub digest: TurnDigest,
    /// Both are empty where the digest is that of all actors.
    pub key: CompactString,
    pub method: CompactString,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct TurnDigest {
    /// Of the reply and the actions.
    output: u32,
    /// Of the state, if one was taken. Members may take that of a large actor after different calls.
    state: Option<u32>,
}

impl TurnTrace {
    pub(crate) fn of_all_actors(serial: u64, digest: u32) -> Self {
        let (key, method) = Default::default();
        Self { serial, digest: TurnDigest { output: digest, state: None }, key, method }
    }
}

impl TurnDigest {
    pub(crate) fn of(result: Result<&TurnOutput, &Error>) -> Self {
        let output = digest::of_output(result.map(|it| (&it.returned, &it.turn.actions[..])));
        Self { output, state: result.ok().and_then(|it| it.state_digest) }
    }

    pub fn contradicts(self, other: Self) -> bool {
        self.output != other.output || self.state.zip(other.state).is_some_and(|(own, other)| own != other)
    }

    /// The form that the log holds. Zero stands for no digest of the state.
    pub(crate) fn pack(self) -> u64 {
        u64::from(self.state.unwrap_or(0)) << 32 | u64::from(self.output)
    }

    pub(crate) fn unpack(packed: u64) -> Self {
        Self { output: packed as u32, state: Some((packed >> 32) as u32).filter(|state| *state != 0) }
    }
}
