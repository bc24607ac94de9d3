//! Shows an operator what is in a shard, and replaces an actor's state.

use bytes::Bytes;
use momonga_model::{
    Error, ErrorCode,
    code::{Code, guarded},
    error::ErrorExt,
    inspection::{Inspection, format_time},
    limits,
    method::{MethodCall, Reply, brief, to_json},
    shard_map::ShardKey,
};
use serde::Serialize;
use serde_json::value::RawValue;

use crate::{cell::Cell, indexes::KeptIndex, output::ApplyOutput, shard::Shard, trace::TurnTrace};

const MAX_STATE_BYTES: usize = 8 << 20;
/// For the timers, and for the callbacks.
const MAX_LISTED_BYTES: usize = 4 << 20;

#[derive(Serialize)]
struct InspectedActor {
    state: Box<RawValue>,
    timers: Vec<InspectedTimer>,
    callbacks: Vec<MethodCall>,
    subscriptions: Vec<InspectedSubscription>,
    /// Some timers or callbacks are not listed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    truncated: bool,
}

#[derive(Serialize)]
struct InspectedTimer {
    name: String,
    due: String,
    period_millis: Option<u64>,
    #[serde(flatten)]
    call: MethodCall,
}

#[derive(Serialize)]
struct InspectedSubscription {
    topic: String,
    #[serde(flatten)]
    call: MethodCall,
}

impl Shard {
    pub(super) fn inspect(&mut self, code: &Code, inspection: &Inspection) -> Reply {
        Ok(match inspection {
            Inspection::Actor(key) => self.inspect_actor(code, key)?,
            Inspection::Indexes => to_json(&Vec::from_iter(
                self.index_list().iter().flat_map(|it| &it.kept).map(KeptIndex::status),
            )),
            Inspection::Failures => {
                let owns = self.ownership();
                to_json(&Vec::from_iter(
                    self.failures.iter().rev().filter(|it| owns(ShardKey::Actor(&it.key))),
                ))
            }
            Inspection::Import(id) => self.imports.as_ref().map(|it| it.progress(*id)).unwrap_or_default(),
        })
    }

    fn inspect_actor(&mut self, code: &Code, key: &str) -> Reply {
        let unshowable = |cause: &dyn std::fmt::Display| {
            let detail =
                format!("the actor cannot be shown as JSON ({}); use its read methods", brief(cause));
            Error::new(ErrorCode::ActorPanicked, detail)
        };
        let state = self.state_json(code, key).map_err(|cause| unshowable(&cause))?;
        if state.len() > MAX_STATE_BYTES {
            return Err(limits::too_large("the actor's state, as JSON,", MAX_STATE_BYTES));
        }
        let state = serde_json::from_slice(&state).map_err(|cause| unshowable(&cause))?;
        let mut truncated = false;
        let timers = self.timers.of_actor(key).map(|((_, name), timer)| {
            let weight = name.len() + timer.message.weight();
            (
                InspectedTimer {
                    name,
                    due: format_time(timer.due),
                    period_millis: timer.period,
                    call: timer.message,
                },
                weight,
            )
        });
        let timers = first_few(timers, &mut truncated);
        let callbacks = self.outbox.callbacks().filter(|(owner, _)| *owner == key);
        let callbacks = first_few(callbacks.map(|(_, call)| (call.clone(), call.weight())), &mut truncated);
        let subscriptions = self.topics.handlers_of(key).map(|(topic, call)| {
            (
                InspectedSubscription { topic: topic.to_owned(), call: call.clone() },
                topic.len() + call.weight(),
            )
        });
        let subscriptions = first_few(subscriptions, &mut truncated);
        let actor = InspectedActor { state, timers, callbacks, subscriptions, truncated };
        serde_json::to_vec(&actor).map(Bytes::from).map_err(|cause| unshowable(&cause))
    }

    fn state_json(&mut self, code: &Code, key: &str) -> Result<Vec<u8>, String> {
        let invoker = self.identity.invoker(code, key);
        let (json, large_bytes) = self.actors.read(invoker, |mut cell| {
            let json = match (code.json, &self.installed) {
                (Some(json), _) => Cell::with_actor(cell.as_deref_mut(), invoker, |actor| {
                    guarded(|| Ok((json.write)(actor)))
                })
                .flatten()
                .map_err(|error| error.to_string())
                .flatten(),
                (None, Some(installed)) => {
                    let image = cell.as_mut().map(|cell| cell.store(invoker).state);
                    installed.module.declared_state(image.as_deref()).map(declared_json)
                }
                (None, None) => Ok(b"null".to_vec()),
            };
            (json, cell.and_then(|cell| cell.large_bytes()))
        });
        self.note_call(code, key, large_bytes.unwrap_or(0), large_bytes);
        json
    }

    pub(super) fn set_state(
        &mut self,
        code: &Code,
        key: &str,
        json: &[u8],
        out: &mut ApplyOutput,
    ) -> Result<(), Error> {
        let sandboxed =
            "a WebAssembly actor's state is its whole memory, which cannot be set; mend it by a method";
        let read = code.json.ok_or_else(|| Error::bad_request(sandboxed))?.read;
        let unfit = |cause| {
            let detail = format!(
                "the state does not fit the actor ({}); begin with what `inspect` shows",
                brief(cause)
            );
            Error::new(ErrorCode::BadArguments, detail)
        };
        let invoker = self.identity.invoker(code, key);
        let replaced = guarded(|| read(json).map_err(unfit)).and_then(|actor| {
            self.actors.change(invoker, |cell| {
                let digest = Cell::replace(cell, invoker, actor, &mut out.scratch)?;
                Ok((digest, cell.as_ref().and_then(Cell::large_bytes)))
            })
        });
        // Reading the state is the actor's own code, so whether that works is an outcome too.
        let digest = replaced.as_ref().map_or(0, |(digest, _)| digest.unwrap_or(1));
        out.traces.push(TurnTrace::of_all_actors(self.header.serial, digest));
        let (_, large_bytes) = replaced?;
        self.drop_if_deleted(code, key);
        self.compaction.forget(key);
        self.trial.iter_mut().for_each(|trial| _ = trial.changed.insert(key.into()));
        self.reindex(code, key, out);
        self.note_call(code, key, json.len(), large_bytes);
        Ok(())
    }
}

/// Each item comes with its weight.
fn first_few<T>(items: impl Iterator<Item = (T, usize)>, is_truncated: &mut bool) -> Vec<T> {
    let mut bytes = 0;
    let few = Vec::from_iter(items.map_while(|(item, weight)| {
        bytes += weight;
        (bytes <= MAX_LISTED_BYTES).then_some(item)
    }));
    *is_truncated |= bytes > MAX_LISTED_BYTES;
    few
}

/// A module that is written in Rust declares its state in MessagePack. Any other's is shown as its bytes.
fn declared_json(state: Option<Vec<u8>>) -> Vec<u8> {
    let transcode = |mut rest: &[u8]| {
        let (mut json, mut reader) = (Vec::new(), rmp_serde::Deserializer::new(&mut rest));
        reader.set_max_depth(limits::MAX_JSON_DEPTH);
        serde_transcode::transcode(&mut reader, &mut serde_json::Serializer::new(&mut json)).ok()?;
        rest.is_empty().then_some(json)
    };
    state.as_deref().and_then(transcode).unwrap_or_else(|| to_json(&state).into())
}
