//! How a native actor's state is encoded: as MessagePack with field names, so that a field added with a default reads
//! old states.

use momonga_model::{
    Error, lossy,
    method::{StateEncoding, broken},
};
use rmp_serde::{Deserializer, Serializer, decode};
use serde::{Serialize, de::DeserializeOwned};

/// No MessagePack value begins with it.
const TEXTUAL_MARK: u8 = 0xc1;
const NIL: u8 = 0xc0;

pub(crate) fn encode(
    actor: &impl Serialize,
    encoding: StateEncoding,
    state: &mut Vec<u8>,
) -> Result<(), Error> {
    let unstorable = |cause: &dyn std::fmt::Display| broken("the actor's state cannot be stored", cause);
    let encoded = if encoding == StateEncoding::Textual {
        state.push(TEXTUAL_MARK);
        actor.serialize(&mut Serializer::new(&mut *state).with_struct_map().with_human_readable())
    } else {
        rmp_serde::encode::write_named(state, actor)
    };
    encoded.map_err(|cause| unstorable(&cause))?;
    if encoding != StateEncoding::Unchecked && state.contains(&NIL) && lossy::has_some_null(actor) {
        return Err(unstorable(&"it holds a `Some` of null, which would be read back as `None`"));
    }
    Ok(())
}

pub(crate) fn decode<A: DeserializeOwned>(state: &[u8]) -> Result<A, decode::Error> {
    match state {
        [TEXTUAL_MARK, state @ ..] => {
            A::deserialize(&mut Deserializer::from_read_ref(state).with_human_readable())
        }
        _ => rmp_serde::from_slice(state),
    }
}

/// An operator has written it. A misspelt field would else be dropped, and the true one get its default.
#[cfg(not(target_family = "wasm"))]
pub(crate) fn from_json<A: DeserializeOwned>(json: &[u8]) -> Result<A, String> {
    let (mut reader, mut unknown) = (serde_json::Deserializer::from_slice(json), None);
    let actor = serde_ignored::deserialize(&mut reader, |path| _ = unknown.get_or_insert(path.to_string()));
    match unknown {
        Some(path) => Err(format!("it has no field {path:?}")),
        None => actor.and_then(|actor| reader.end().map(|()| actor)).map_err(|cause| cause.to_string()),
    }
}
