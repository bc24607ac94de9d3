//! The native actor of the golden logs, which does what its arguments say.
//!
//! The stored digests depend on all that it does. So it can gain options, but those that it has must not change.

use std::sync::Arc;

use momonga_model::{
    Error,
    abi::Ending,
    action::ActorAction,
    code::{Code, LiveActor, Method, guarded},
    error::ErrorExt,
    kinds::{Kind, KindTable},
    method::{MethodInput, Returned, broken, output_json},
    turn::Turn,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};

use crate::tests::code::CodeBuilder;

pub const KIND: &str = "puppet";

#[derive(Default, Serialize, Deserialize)]
struct Puppet {
    version: u32,
    calls: u64,
    /// A checksum of the time, the arguments and the outcome of each call so far.
    seen: u32,
    /// How many of those outcomes were errors.
    failures: u64,
    ballast: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    flaw: Option<Flaw>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Flaw {
    #[serde(skip_serializing)]
    Unstorable,
    #[serde(rename(serialize = "unknown"))]
    Unloadable,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Script {
    /// Actions as a module would ask for them. In each, `#` becomes the round, and `*` becomes `pad` letters.
    act: Vec<Box<RawValue>>,
    rounds: Option<u32>,
    pad: usize,
    /// Cancels a timer whose name has this many bytes, which only adds weight to the turn.
    weigh: Option<usize>,
    groups: u32,
    /// Makes the stored state this long.
    state_bytes: Option<usize>,
    flaw: Option<Flaw>,
    end: End,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum End {
    /// Replies with its state, a random number and the last group that it has made.
    #[default]
    Report,
    Later(u64),
    /// This and the next two have the length of their text.
    Reply(usize),
    Refuse(usize),
    Panic(usize),
    Nested(usize),
}

type Body = fn(&mut Puppet, &mut Turn, MethodInput) -> Result<Returned, Error>;

/// Version 2 differs only in a field of its states. With `rewords`, every error of a method has a longer text.
pub fn kind(rewords: bool) -> Arc<Kind> {
    let upgrade = |state: &[u8]| {
        let puppet = Puppet { version: 2, ..rmp_serde::from_slice(state).unwrap() };
        Ok(rmp_serde::to_vec_named(&puppet).unwrap())
    };
    let mut kinds = KindTable::default();
    kinds.insert(KIND, [(1, code(rewords)), (2, Code { upgrade: Some(upgrade), ..code(rewords) })].into());
    kinds.get(KIND).unwrap().clone()
}

fn code(rewords: bool) -> Code {
    let method = |name, body| method(name, body, rewords);
    let methods = vec![
        method("run", run),
        Method { internal: true, ..method("note", run) },
        Method { takes_context: false, ..method("quiet", run) },
        Method { writes: false, ..method("look", |puppet, _, _| reply(&puppet.seen)) },
        // These two change nothing, and take any arguments.
        method("skip", |_, _, _| reply(&())),
        method("wait", |_, _, _| Ok(Returned::Later(1))),
    ];
    Code { methods, ..CodeBuilder::<Puppet>::new().build() }
}

fn method(name: &'static str, body: Body, rewords: bool) -> Method {
    let run = move |actor: &mut LiveActor, mut turn: Turn, input: MethodInput| {
        let result = guarded(|| body(actor.downcast_mut().unwrap(), &mut turn, input));
        let reword = |error: Error| error.clone().with_text(format!("in other words: {error}"));
        (turn, if rewords { result.map_err(reword) } else { result })
    };
    Method {
        name: name.into(),
        writes: true,
        internal: false,
        takes_context: true,
        fingerprint: crc32fast::hash(name.as_bytes()).into(),
        arguments: &[],
        takes: Box::new(|_| true),
        run: Box::new(run),
    }
}

fn reply(value: &impl Serialize) -> Result<Returned, Error> {
    Ok(Returned::Now(output_json("the reply", value)?.into()))
}

fn run(puppet: &mut Puppet, turn: &mut Turn, input: MethodInput) -> Result<Returned, Error> {
    let script: Script = input.arguments("run")?;
    puppet.note(turn, input, &script);
    let group = (0..script.groups).map(|_| turn.new_group()).last();
    let padding = "x".repeat(script.pad);
    for round in 0..script.rounds.unwrap_or(1) {
        for action in &script.act {
            let json = action.get().replace('#', &format!("{round:06}")).replace('*', &padding);
            turn.act(serde_json::from_str(&json).map_err(|cause| broken("the script is wrong", cause)));
        }
    }
    script.weigh.into_iter().for_each(|bytes| turn.act(Ok(ActorAction::CancelTimer("x".repeat(bytes)))));
    match script.end {
        End::Report => reply(&(puppet.calls, puppet.failures, puppet.seen, turn.draw() as u64, group)),
        End::Later(later) => Ok(Returned::Later(later)),
        End::Reply(bytes) => reply(&"x".repeat(bytes - 2)),
        End::Refuse(bytes) => Err(Error::from_actor(output_json("the error", &"x".repeat(bytes - 2))?)),
        // Unlike `panic!`, this prints nothing.
        End::Panic(bytes) => std::panic::resume_unwind(Box::new("x".repeat(bytes))),
        End::Nested(depth) => reply(&(0..depth).fold(Value::Null, |inner, _| json!([inner]))),
    }
}

impl Puppet {
    fn note(&mut self, turn: &Turn, input: MethodInput, script: &Script) {
        let mut seen = crc32fast::Hasher::new_with_initial(self.seen);
        seen.update(&turn.unix_millis().to_le_bytes());
        seen.update(input.arguments);
        seen.update(&input.outcome.map(Ending::write).unwrap_or_default());
        (self.calls, self.seen, self.flaw) = (self.calls + 1, seen.finalize(), script.flaw);
        self.failures += u64::from(input.outcome.is_some_and(Result::is_err));
        if let Some(bytes) = script.state_bytes {
            self.ballast = "x".repeat(bytes);
            let excess = rmp_serde::to_vec_named(self).unwrap().len() - bytes;
            self.ballast.truncate(bytes - excess);
        }
    }
}
