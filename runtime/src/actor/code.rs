//! Erases a native actor's type, so that the executor can load, run and store it.

use compact_str::CompactString;
use momonga_base::Format;
use momonga_model::{
    code::{Code, LiveActor, Method, StateJson, Versions, guarded},
    method::{MethodInput, WRITES_NAN_AS_NULL, broken},
    turn::Turn,
};

use crate::actor::{
    context::Context,
    definition::{Actor, describe},
    description::{Description, MethodBody, MethodDefinition},
    state,
};

/// The code of `A` and of all the versions that it upgrades.
pub(crate) fn versions<A: Actor>() -> Versions {
    let Description { methods, previous, write_count } = describe::<A>();
    let code = Code {
        type_name: std::any::type_name::<A>(),
        methods: methods.into_iter().map(erase).collect(),
        load: Box::new(|state| match state.map_or_else(|| Ok(A::default()), state::decode) {
            Ok(actor) => Ok(Box::new(actor)),
            Err(cause) => Err(broken("the actor's state cannot be loaded", cause)),
        }),
        store: |actor, encoding, bytes| {
            let actor: &A = actor.downcast_ref().expect("an actor is stored by the code that loaded it");
            state::encode(actor, encoding, bytes)
        },
        digest: |actor| actor.downcast_ref::<A>().map_or(0, momonga_model::digest::of_state),
        blank: rmp_serde::to_vec_named(&A::default()).ok(),
        upgrade: previous.as_ref().map(|previous| previous.upgrade),
        memory_bytes: None,
        write_count,
        json: Some(StateJson {
            write: |actor| serde_json::to_vec(&actor.downcast_ref::<A>()).map_err(|cause| cause.to_string()),
            read: |json| Ok(Box::new(state::from_json::<A>(json)?)),
        }),
    };
    let mut versions = previous.map(|previous| (previous.versions)()).unwrap_or_default();
    versions.insert(A::VERSION, code);
    versions
}

fn erase<A: Actor>(MethodDefinition { signature, takes, body }: MethodDefinition<A>) -> Method {
    let MethodBody::Plain(method) = body else {
        panic!(
            "{:?} of the actor {:?} is `async`, which only a WebAssembly actor's can be; deploy it with `--wasm`",
            signature.name,
            A::KIND
        );
    };
    let run = move |actor: &mut LiveActor, turn: Turn, input: MethodInput| {
        WRITES_NAN_AS_NULL.set(turn.format == Format::FIRST);
        let mut context = Context::new(turn);
        let actor = actor.downcast_mut().expect("an actor is run by the code that loaded it");
        let result = guarded(|| method(actor, &mut context, input));
        WRITES_NAN_AS_NULL.set(false);
        (context.turn, result)
    };
    Method {
        name: CompactString::const_new(signature.name),
        writes: signature.writes,
        internal: signature.internal,
        takes_context: signature.takes_context,
        fingerprint: signature.fingerprint,
        arguments: signature.arguments,
        takes: Box::new(takes),
        run: Box::new(run),
    }
}
