//! The JSON that a peer and a WebAssembly module exchange, beside actions. `docs/abi.md` is the contract.

use bytes::Bytes;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    error::{Applied, Error, ErrorCode, ErrorExt},
    method::Reply,
};

/// Stands for the actor's own service, which is another one after a fork.
pub const OWN_SERVICE: &str = "_self";
/// The internal method that wakes a suspended one.
pub const RESUME: &str = "_resume";
/// Called with the same arguments, and the error as its outcome, if that has failed.
pub const ABORT: &str = "_abort";

/// What a module says of itself.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub abi: u32,
    pub kind: String,
    pub version: u32,
    pub methods: Vec<Declaration>,
}

/// One method of a module.
#[derive(Serialize, Deserialize)]
pub struct Declaration {
    pub name: CompactString,
    pub writes: bool,
    #[serde(default)]
    pub internal: bool,
    /// It asks nothing of the context, so it may run even while the shard's outbox is full.
    #[serde(default)]
    pub quiet: bool,
}

/// A method that has begun and not ended, or whose coroutines have not.
#[derive(Serialize, Deserialize)]
pub struct Suspended {
    pub method: String,
    pub later: u64,
}

/// How a call or an effect ended.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending<'a> {
    #[serde(borrow)]
    Value(&'a RawValue),
    Error(&'a RawValue),
    Fault(Fault),
    Later(u64),
}

/// An error that is not the method's own.
#[derive(Serialize, Deserialize)]
pub struct Fault {
    code: ErrorCode,
    detail: String,
    applied: Option<Applied>,
}

impl Ending<'_> {
    pub fn write(reply: &Reply) -> Vec<u8> {
        let tagged = |tag: &[u8], json: &[u8]| [tag, json, b"}"].concat();
        let error = match reply {
            Ok(json) => return tagged(br#"{"value":"#, json),
            Err(error) => error,
        };
        if let Some(json) = error.actor_error() {
            return tagged(br#"{"error":"#, json.as_bytes());
        }
        let fault = Fault { code: error.code(), detail: error.to_string(), applied: Some(error.applied()) };
        tagged(br#"{"fault":"#, &crate::method::to_json(&fault))
    }

    pub fn into_reply(self) -> Option<Reply> {
        Some(match self {
            Self::Value(json) => Ok(Bytes::copy_from_slice(json.get().as_bytes())),
            Self::Error(json) => Err(Error::from_actor(json.get().to_owned())),
            Self::Fault(Fault { code, detail, applied }) => {
                Err(Error::new(code, detail).maybe_applied(applied == Some(Applied::Unknown)))
            }
            Self::Later(_) => return None,
        })
    }
}
