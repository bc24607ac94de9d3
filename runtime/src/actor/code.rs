//! One version of an actor's code, with its type erased.

use std::{
    any::Any,
    collections::BTreeMap,
    panic::{self, AssertUnwindSafe},
};

use compact_str::CompactString;

use super::{
    Actor, Context, Turn,
    description::{Body, Description, Entry, Upgrade},
    support::{Input, Returned, broken},
};
use crate::{Error, ErrorCode};

/// An actor in memory.
pub(crate) type Live = Box<dyn Any + Send>;
pub(crate) type Versions = BTreeMap<u32, Code>;
type Run = dyn Fn(&mut Live, Turn, Input) -> (Turn, Result<Returned, Error>) + Send + Sync;
type Takes = dyn Fn(&[u8]) -> bool + Send + Sync;
type Load = dyn Fn(Option<&[u8]>) -> Result<Live, Error> + Send + Sync;

pub(crate) struct Code {
    pub type_name: &'static str,
    /// There are few, and a search that compares lengths first beats a tree.
    pub methods: Vec<Method>,
    pub load: Box<Load>,
    pub store: fn(&mut Live, &mut Vec<u8>) -> Result<(), Error>,
    /// The default state, which need not be kept.
    pub blank: Option<Vec<u8>>,
    /// From the stored state of the version before.
    pub upgrade: Option<Upgrade>,
    /// The size of a sandboxed actor's memory. Its stored state is an exact image of that, which even a read changes.
    pub memory_bytes: Option<fn(&Live) -> usize>,
}

pub(crate) struct Method {
    pub name: CompactString,
    pub writes: bool,
    pub internal: bool,
    pub takes_context: bool,
    /// Their names, for a native actor.
    pub arguments: &'static [&'static str],
    /// Whether the JSON fits its arguments.
    pub takes: Box<Takes>,
    pub run: Box<Run>,
}

/// States are MessagePack with field names, so that a field added with a default reads old ones.
pub(super) fn versions<A: Actor>() -> Versions {
    let Description { methods, older } = Description::<A>::new();
    let code = Code {
        type_name: std::any::type_name::<A>(),
        methods: methods.into_iter().map(erase).collect(),
        load: Box::new(|state| match state.map_or_else(|| Ok(A::default()), rmp_serde::from_slice) {
            Ok(actor) => Ok(Box::new(actor)),
            Err(cause) => Err(broken("the actor's state cannot be loaded", cause)),
        }),
        store: |actor, state| {
            let actor: &A = actor.downcast_ref().expect("an actor is stored by the code that loaded it");
            rmp_serde::encode::write_named(state, actor)
                .map_err(|cause| broken("the actor's state cannot be stored", cause))
        },
        blank: rmp_serde::to_vec_named(&A::default()).ok(),
        upgrade: older.as_ref().map(|older| older.upgrade),
        memory_bytes: None,
    };
    let mut versions = older.map(|older| (older.versions)()).unwrap_or_default();
    versions.insert(A::VERSION, code);
    versions
}

fn erase<A: Actor>(Entry { signature, takes, body }: Entry<A>) -> Method {
    let Body::Plain(method) = body else {
        panic!(
            "{:?} of the actor {:?} is `async`, which only a WebAssembly actor's can be; deploy it with `--wasm`",
            signature.name,
            A::KIND
        );
    };
    let run = move |actor: &mut Live, turn, input: Input| {
        let mut context = Context::new(turn);
        let actor = actor.downcast_mut().expect("an actor is run by the code that loaded it");
        let result = guarded(|| method(actor, &mut context, input));
        (context.turn, result)
    };
    Method {
        name: CompactString::const_new(signature.name),
        writes: signature.writes,
        internal: signature.internal,
        takes_context: signature.takes_context,
        arguments: signature.arguments,
        takes: Box::new(takes),
        run: Box::new(run),
    }
}

/// Runs users' code, and turns a panic into an error.
pub(crate) fn guarded<T>(run: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    panic::catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|panic| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(broken("the actor panicked", message.unwrap_or("no message")))
    })
}

impl Method {
    pub fn run(&self, actor: &mut Live, turn: Turn, input: Input) -> (Turn, Result<Returned, Error>) {
        let (mut turn, result) = (self.run)(actor, turn, input);
        let result = result.and_then(|returned| turn.fault.take().map_or(Ok(returned), Err));
        (turn, result)
    }
}

impl Code {
    /// With no methods, for a service that has yet to get its module.
    pub fn vacant() -> Self {
        Self {
            type_name: "",
            methods: Vec::new(),
            load: Box::new(|_| Ok(Box::new(()))),
            store: |_, _| Ok(()),
            blank: None,
            upgrade: None,
            memory_bytes: None,
        }
    }
    /// `from_itself` admits the internal methods.
    pub fn method(&self, name: &str, from_itself: bool) -> Result<&Method, Error> {
        self.find(name).filter(|method| from_itself || !method.internal).ok_or_else(|| {
            let known = self.public_methods().map(|method| &*method.name).collect::<Vec<_>>().join(", ");
            Error::new(
                ErrorCode::UnknownMethod,
                format!("the actor has no method {name:?}; use one of: {known}"),
            )
        })
    }

    pub fn public_methods(&self) -> impl Iterator<Item = &Method> {
        self.methods.iter().filter(|method| !method.internal)
    }

    pub fn find(&self, name: &str) -> Option<&Method> {
        self.methods.iter().find(|method| method.name == name)
    }

    pub fn is_sandboxed(&self) -> bool {
        self.memory_bytes.is_some()
    }

    pub fn load(&self, state: Option<&[u8]>) -> Result<Live, Error> {
        guarded(|| (self.load)(state))
    }

    /// In place of what `state` holds.
    pub fn store(&self, actor: &mut Live, state: &mut Vec<u8>) -> Result<(), Error> {
        state.clear();
        guarded(|| (self.store)(actor, state))
    }
}
