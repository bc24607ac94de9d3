//! The JSON of the actions and inputs that several stories use.

use momonga_base::PeerId;
use momonga_model::{
    job::LeaderInput,
    topic::{Cursor, Notice, NoticeBatch},
};
use serde_json::{Value, json};

pub fn message(method: &str, arguments: Value) -> Value {
    json!({"method": method, "arguments": arguments})
}

/// Leaves a trace of itself, and of its outcome, in the puppet's state.
pub fn note() -> Value {
    message("note", json!({}))
}

pub fn skip(padding: &str) -> Value {
    message("skip", json!(padding))
}

pub fn act<const N: usize>(actions: [Value; N]) -> Value {
    json!({"act": Vec::from(actions)})
}

pub fn timer(name: &str, delay: u64, message: Value) -> Value {
    json!({"set_timer": {"name": name, "delay": delay, "message": message}})
}

pub fn send(service: &str, key: &str, message: Value, callback: Value) -> Value {
    json!({"send": {"service": service, "key": key, "message": message, "callback": callback}})
}

pub fn perform(effect: Value, callback: Value) -> Value {
    json!({"perform": {"effect": effect, "callback": callback}})
}

pub fn publish(topic: &str, message: &str, callback: Value) -> Value {
    json!({"publish": {"topic": topic, "message": message, "callback": callback}})
}

pub fn subscribe(topic: &str, handler: Value) -> Value {
    json!({"subscribe": {"topic": topic, "handler": handler}})
}

pub fn reply(later: u64, ending: Value) -> Value {
    json!({"reply": {"later": later, "reply": ending}})
}

pub fn join(group: &str, handler: Value) -> Value {
    json!({"join": {"group": group, "handler": handler}})
}

/// A group of the service `other`. `number` has six digits, or is the puppet's `#`.
pub fn far_group(number: &str) -> String {
    format!("{}{number}{}@other", "0".repeat(26), "0".repeat(16))
}

/// Takes the subscription from the cursor at `after` to the next one. Without that, puts it in force.
pub fn heard(topic: &str, after: Option<u64>, notices: Vec<Notice>) -> LeaderInput {
    let cursor = |position| Cursor { peer: PeerId(9), subscriber: 5, position };
    let heard = NoticeBatch { notices, cursor: cursor(after.map_or(0, |after| after + 1)) };
    LeaderInput::Heard { topic: topic.into(), after: after.map(cursor), heard }
}

pub fn notice(bytes: usize) -> Notice {
    Notice::Message("1".repeat(bytes).into())
}
