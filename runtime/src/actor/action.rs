//! What a method asks of its context. In JSON, this is also how a WebAssembly module asks: see `docs/abi.md`.

use std::sync::Arc;

use bytes::Bytes;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::support::Reply;
use crate::Group;

/// A method's name and its arguments as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Message {
    pub method: CompactString,
    #[serde(with = "embedded_json")]
    pub arguments: Bytes,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Send {
        service: Arc<str>,
        key: String,
        message: Message,
        callback: Option<Message>,
    },
    /// The message's method is the effect's name.
    Perform {
        effect: Message,
        callback: Message,
        /// The turn draws it.
        #[serde(skip)]
        idempotency_key: u128,
    },
    SetTimer {
        name: String,
        delay: u64,
        #[serde(default)]
        repeats: bool,
        message: Message,
    },
    CancelTimer(String),
    Reply {
        later: u64,
        #[serde(with = "as_ending")]
        reply: Reply,
    },
    Delete,
    Join {
        group: Group,
        handler: Message,
    },
    Signal(Group),
    Publish {
        topic: Arc<str>,
        #[serde(with = "embedded_json")]
        message: Bytes,
        callback: Option<Message>,
        /// The turn draws it.
        #[serde(skip)]
        id: u64,
    },
    Subscribe {
        topic: Arc<str>,
        handler: Message,
    },
    Unsubscribe(Arc<str>),
    #[cfg(not(target_family = "wasm"))]
    #[serde(skip_deserializing)]
    CreateGroup(Group),
}

mod embedded_json {
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, ser::Error};
    use serde_json::value::RawValue;

    pub fn serialize<S: Serializer>(json: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
        if !serializer.is_human_readable() {
            return json.serialize(serializer);
        }
        serde_json::from_slice::<&RawValue>(json).map_err(S::Error::custom)?.serialize(serializer)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Bytes, D::Error> {
        if !deserializer.is_human_readable() {
            return Bytes::deserialize(deserializer);
        }
        Ok(Bytes::copy_from_slice(<&RawValue>::deserialize(deserializer)?.get().as_bytes()))
    }
}

mod as_ending {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
    use serde_json::value::RawValue;

    use crate::actor::{abi::Ending, support::Reply};

    pub fn serialize<S: Serializer>(reply: &Reply, serializer: S) -> Result<S::Ok, S::Error> {
        if !serializer.is_human_readable() {
            return reply.serialize(serializer);
        }
        let ending = Ending::write(reply);
        serde_json::from_slice::<&RawValue>(&ending).map_err(ser::Error::custom)?.serialize(serializer)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Reply, D::Error> {
        Ending::deserialize(deserializer)?
            .into_reply()
            .ok_or_else(|| de::Error::custom("a reply cannot be `later`"))
    }
}
