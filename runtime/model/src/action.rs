//! What a method asks of its context. In JSON, this is also how a WebAssembly module asks: see `docs/abi.md`.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::Action as ActorAction;
use crate::{
    group::Group,
    method::{MethodCall, Reply},
};

/// Known elsewhere as [`ActorAction`]. It must keep this name here: serde puts it into the error for a module's
/// malformed action, and that text is replicated state.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Send {
        service: Arc<str>,
        key: String,
        message: MethodCall,
        callback: Option<MethodCall>,
    },
    /// The message's method is the effect's name.
    Perform {
        effect: MethodCall,
        callback: MethodCall,
        /// The turn draws it.
        #[serde(skip)]
        idempotency_key: u128,
    },
    SetTimer {
        name: String,
        delay: u64,
        #[serde(default)]
        repeats: bool,
        message: MethodCall,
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
        handler: MethodCall,
    },
    Signal(Group),
    Publish {
        topic: Arc<str>,
        #[serde(with = "crate::method::embedded_json")]
        message: Bytes,
        callback: Option<MethodCall>,
        /// The turn draws it.
        #[serde(skip)]
        id: u64,
    },
    Subscribe {
        topic: Arc<str>,
        handler: MethodCall,
    },
    Unsubscribe(Arc<str>),
    #[cfg(not(target_family = "wasm"))]
    #[serde(skip_deserializing)]
    CreateGroup(Group),
}

mod as_ending {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
    use serde_json::value::RawValue;

    use crate::{abi::Ending, method::Reply};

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

#[cfg(test)]
mod tests {
    use super::ActorAction;

    #[test]
    fn the_errors_for_malformed_actions_keep_their_text() {
        let error = |json| serde_json::from_str::<ActorAction>(json).err().unwrap().to_string();
        assert_eq!(
            error(r#"{"send":1}"#),
            "invalid type: integer `1`, expected struct variant Action::Send at line 1 column 9"
        );
        assert_eq!(
            error(r#"{"set_timer":{"message":"tick"}}"#),
            r#"invalid type: string "tick", expected struct Message at line 1 column 30"#
        );
        assert_eq!(
            error(r#"{"reply":{"reply":{"fault":1}}}"#),
            "invalid type: integer `1`, expected struct Fault at line 1 column 28"
        );
    }
}
