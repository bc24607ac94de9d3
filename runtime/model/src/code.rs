//! One version of an actor's code, with its type erased.

use std::{any::Any, collections::BTreeMap, panic, panic::AssertUnwindSafe};

use compact_str::CompactString;

use crate::{
    error::{Error, ErrorCode, ErrorExt},
    method::{MethodInput, Returned, StateEncoding, Upgrade, broken},
    turn::Turn,
};

/// An actor in memory.
pub type LiveActor = Box<dyn Any + Send>;

pub type Versions = BTreeMap<u32, Code>;

type RunMethod = dyn Fn(&mut LiveActor, Turn, MethodInput) -> (Turn, Result<Returned, Error>) + Send + Sync;

type Takes = dyn Fn(&[u8]) -> bool + Send + Sync;

type Load = dyn Fn(Option<&[u8]>) -> Result<LiveActor, Error> + Send + Sync;

pub struct Code {
    pub type_name: &'static str,
    /// There are few, and a search that compares lengths first beats a tree.
    pub methods: Vec<Method>,
    pub load: Box<Load>,
    pub store: fn(&mut LiveActor, StateEncoding, &mut Vec<u8>) -> Result<(), Error>,
    /// A digest of a native actor's state. See [`crate::digest::of_state`].
    pub digest: fn(&LiveActor) -> u32,
    /// The default state, which need not be kept.
    pub blank: Option<Vec<u8>>,
    /// Converts a stored state of the version before.
    pub upgrade: Option<Upgrade>,
    /// The size of a sandboxed actor's memory. Its stored state is an exact image of that, which even a read changes.
    pub memory_bytes: Option<fn(&LiveActor) -> usize>,
    pub write_count: Option<WriteCount>,
    /// For a native actor.
    pub json: Option<StateJson>,
}

/// Lets an operator see and replace an actor's state. Each may panic.
#[derive(Clone, Copy)]
pub struct StateJson {
    pub write: fn(&LiveActor) -> Result<Vec<u8>, String>,
    pub read: fn(&[u8]) -> Result<LiveActor, String>,
}

/// For an actor that must go on counting its writes after it has been deleted, as `kv` does for its versions.
///
/// From format 2 it keeps no state for that. Its shard keeps the highest such count, and each new actor begins there.
#[derive(Clone, Copy)]
pub struct WriteCount {
    /// The count of an actor that holds nothing else.
    pub of_deleted: fn(&LiveActor) -> Option<u64>,
    pub deleted_at: fn(u64) -> LiveActor,
}

pub struct Method {
    pub name: CompactString,
    pub writes: bool,
    pub internal: bool,
    pub takes_context: bool,
    /// A digest of its signature and body, as written. Zero in a module, whose code is in the log.
    pub fingerprint: u64,
    /// The names of its arguments, for a native actor.
    pub arguments: &'static [&'static str],
    /// Whether the JSON fits its arguments.
    pub takes: Box<Takes>,
    pub run: Box<RunMethod>,
}

/// Runs users' code, and turns a panic into an error.
pub fn guarded<T>(run: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    panic::catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|panic| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(broken("the actor panicked", message.unwrap_or("no message")))
    })
}

impl Method {
    #[inline]
    pub fn run(
        &self,
        actor: &mut LiveActor,
        turn: Turn,
        input: MethodInput,
    ) -> (Turn, Result<Returned, Error>) {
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
            store: |_, _, _| Ok(()),
            digest: |_| 0,
            blank: None,
            upgrade: None,
            memory_bytes: None,
            write_count: None,
            json: None,
        }
    }

    /// `from_itself` admits the internal methods.
    #[inline]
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

    #[inline]
    pub fn find(&self, name: &str) -> Option<&Method> {
        self.methods.iter().find(|method| method.name == name)
    }

    pub fn is_sandboxed(&self) -> bool {
        self.memory_bytes.is_some()
    }

    pub fn load(&self, state: Option<&[u8]>) -> Result<LiveActor, Error> {
        guarded(|| (self.load)(state))
    }

    /// `None` if the actor's own code for encoding it panics.
    pub fn digest(&self, actor: &LiveActor) -> Option<u32> {
        guarded(|| Ok((self.digest)(actor))).ok()
    }

    /// Encodes the actor, in place of what `state` holds.
    pub fn store(
        &self,
        actor: &mut LiveActor,
        encoding: StateEncoding,
        state: &mut Vec<u8>,
    ) -> Result<(), Error> {
        state.clear();
        guarded(|| (self.store)(actor, encoding, state))
    }
}
