//! The ordered service that holds the suffixes of one text index, and the messages that feed it.
//!
//! ```text
//! suffix | SUFFIX_END | an actor's key    exists while that actor's text has the suffix
//! PROGRESS_KEY                            knows which shards are behind with their messages
//! ```

use momonga_query::SUFFIX_END;

use crate::{
    deployment::Deployment,
    messaging::{ActorMessage, MessageBody},
    method::{MethodCall, to_json},
    service::ServiceRecord,
    shard_map::ShardRange,
};

pub const KIND: &str = "_momonga_suffixes";
pub const NAME_PREFIX: &str = "_suffixes.";
/// The key of the actor with the methods `report` and `is_current`. It is above any suffix, and so stays on the first
/// shard, which a sender reaches even if it knows of no split.
pub const PROGRESS_KEY: &str = concat!(
    "\u{10ffff}\u{10ffff}\u{10ffff}\u{10ffff}\u{10ffff}\u{10ffff}\u{10ffff}",
    "\u{10ffff}\u{10ffff}\u{10ffff}\u{10ffff}\u{10ffff}\u{10ffff}",
);
const SPLIT_AT_BYTES: u64 = 256 << 20;

/// With an empty `index`, it is what all those of one service begin with.
pub fn service_name(owner: &ServiceRecord, index: &str) -> String {
    format!("{NAME_PREFIX}{}.{index}", owner.id)
}

pub fn deployment(owner: &ServiceRecord, index: &str) -> Deployment {
    let Deployment { replicas, zone, .. } = owner.deployment.clone();
    let deployment =
        Deployment::new(service_name(owner, index), KIND).ordered().with_split_at(SPLIT_AT_BYTES);
    Deployment { replicas, zone, ..deployment }
}

/// The key of the actor whose text has this suffix.
pub fn owner_of(suffix_key: &str) -> Option<&str> {
    Some(suffix_key.split_once(SUFFIX_END)?.1)
}

pub fn change(suffix: &str, key: &str, exists: bool) -> ActorMessage {
    message(format!("{suffix}{SUFFIX_END}{key}"), if exists { "add" } else { "remove" }, "{}".into())
}

pub fn report(range: &ShardRange, is_current: bool) -> ActorMessage {
    message(
        PROGRESS_KEY.to_owned(),
        "report",
        to_json(&serde_json::json!({"range": range, "is_current": is_current})),
    )
}

fn message(to: String, method: &str, arguments: bytes::Bytes) -> ActorMessage {
    let message = MethodCall { method: method.into(), arguments };
    ActorMessage { to, body: MessageBody::Request { from: String::new(), message, callback: None }, depth: 0 }
}
