//! Kinds of actor: a state type and its methods, with the types erased.

use std::{
    collections::BTreeMap,
    fmt,
    marker::PhantomData,
    panic::{self, AssertUnwindSafe},
    sync::Arc,
};

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Error, ErrorCode, directory,
    limits::{self, MAX_ACTOR_BYTES, MAX_JSON_BYTES, MAX_JSON_DEPTH},
};

/// A kind of actor: the state `A`, which starts as its default, and the methods on it.
///
/// Methods must be deterministic, because every member runs them. Their arguments are a struct,
/// read by name from a JSON object. One that returns an error or panics leaves the actor as it was.
///
/// ```
/// use momonga::{Kind, NoArguments};
///
/// #[derive(Default, serde::Serialize, serde::Deserialize)]
/// struct Visits { count: u64 }
///
/// let visits = Kind::<Visits>::new("visits")
///     .write("visit", |visits, NoArguments {}| {
///         visits.count += 1;
///         Ok::<_, ()>(visits.count)
///     })
///     .read("count", |visits, NoArguments {}| Ok::<_, ()>(visits.count));
/// let kinds = momonga::Kinds::new().with(visits);
/// ```
pub struct Kind<A> {
    name: &'static str,
    methods: Methods,
    state: PhantomData<fn() -> A>,
}

/// The arguments of a method that takes none.
#[derive(Clone, Copy, Debug, Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoArguments {}

/// The kinds of actor that a peer can run. All peers of a network should have the same.
#[derive(Clone)]
pub struct Kinds(Arc<BTreeMap<&'static str, Arc<Methods>>>);

#[derive(Default)]
pub(crate) struct Methods(BTreeMap<&'static str, Method>);

pub(crate) struct Method {
    pub writes: bool,
    run: Box<Run>,
}

type Run = dyn Fn(Input) -> Result<Output, Error> + Send + Sync;

#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub state: Option<&'a [u8]>,
    pub arguments: &'a [u8],
    /// Rises with every write to the virtual peer, alike on all members.
    pub serial: u64,
}

pub(crate) struct Output {
    pub reply: Bytes,
    /// After a write: the new state, or `None` if that is the default and need not be kept.
    pub state: Option<Box<[u8]>>,
}

impl<A: Default + Serialize + DeserializeOwned + 'static> Kind<A> {
    /// A kind with no methods yet. `name` is what `momonga deploy --actor` takes.
    pub fn new(name: &'static str) -> Self {
        Self { name, methods: Methods::default(), state: PhantomData }
    }

    /// Adds a method that goes through the log and runs once.
    pub fn write<P, R, E>(self, name: &'static str, method: fn(&mut A, P) -> Result<R, E>) -> Self
    where
        P: DeserializeOwned + 'static,
        R: Serialize + 'static,
        E: Serialize + 'static,
    {
        self.method(name, true, move |actor, arguments, _| method(actor, arguments))
    }

    /// Adds a linearizable read.
    pub fn read<P, R, E>(self, name: &'static str, method: fn(&A, P) -> Result<R, E>) -> Self
    where
        P: DeserializeOwned + 'static,
        R: Serialize + 'static,
        E: Serialize + 'static,
    {
        self.method(name, false, move |actor, arguments, _| method(actor, arguments))
    }

    pub(crate) fn method<P: DeserializeOwned, R: Serialize, E: Serialize>(
        mut self,
        name: &'static str,
        writes: bool,
        method: impl Fn(&mut A, P, u64) -> Result<R, E> + Send + Sync + 'static,
    ) -> Self {
        let blank = rmp_serde::to_vec_named(&A::default()).ok();
        let run = move |input: Input| {
            let arguments = serde_json::from_slice(input.arguments).map_err(|cause| {
                let detail =
                    format!("the arguments do not fit the method {name:?} ({}); correct them", brief(cause));
                Error::new(ErrorCode::BadArguments, detail)
            })?;
            let loaded = input.state.map_or_else(|| Ok(A::default()), rmp_serde::from_slice);
            let mut actor = loaded.map_err(|cause| broken("the actor's state cannot be loaded", cause))?;
            let reply = match method(&mut actor, arguments, input.serial) {
                Ok(reply) => to_json(&reply)?.into(),
                Err(error) => return Err(Error::from_actor(to_json(&error)?)),
            };
            let state =
                writes.then(|| store(&actor)).transpose()?.filter(|state| Some(state) != blank.as_ref());
            Ok(Output { reply, state: state.map(Vec::into_boxed_slice) })
        };
        self.methods.0.insert(name, Method { writes, run: Box::new(run) });
        self
    }
}

/// MessagePack with field names, so that a field added with a default reads old states.
fn store(actor: &impl Serialize) -> Result<Vec<u8>, Error> {
    let state = rmp_serde::to_vec_named(actor)
        .map_err(|cause| broken("the actor's state cannot be stored", cause))?;
    if state.len() > MAX_ACTOR_BYTES {
        Err(limits::too_large("the actor's state", MAX_ACTOR_BYTES))
    } else {
        Ok(state)
    }
}

fn to_json(reply: &impl Serialize) -> Result<String, Error> {
    let json =
        serde_json::to_string(reply).map_err(|cause| broken("the reply cannot be written as JSON", cause))?;
    if json.len() > MAX_JSON_BYTES {
        return Err(limits::too_large("the reply", MAX_JSON_BYTES));
    }
    if limits::depth(json.as_bytes()) > MAX_JSON_DEPTH {
        return Err(Error::new(
            ErrorCode::TooLarge,
            format!("the reply is nested over {MAX_JSON_DEPTH} deep; flatten it"),
        ));
    }
    Ok(json)
}

fn broken(what: &str, cause: impl fmt::Display) -> Error {
    Error::new(
        ErrorCode::ActorPanicked,
        format!("{what} ({}); the actor is unchanged, and its code needs a fix", brief(cause)),
    )
}

/// Such messages can quote a whole argument.
fn brief(cause: impl fmt::Display) -> String {
    let mut text = cause.to_string();
    text.truncate(text.floor_char_boundary(300));
    text
}

impl Method {
    pub fn run(&self, input: Input) -> Result<Output, Error> {
        panic::catch_unwind(AssertUnwindSafe(|| (self.run)(input))).unwrap_or_else(|panic| {
            let message =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Err(broken("the method panicked", message.unwrap_or("no message")))
        })
    }
}

impl Methods {
    pub fn get(&self, name: &str) -> Result<&Method, Error> {
        self.0.get(name).ok_or_else(|| {
            let known = self.0.keys().copied().collect::<Vec<_>>().join(", ");
            Error::new(
                ErrorCode::UnknownMethod,
                format!("the actor has no method {name:?}; use one of: {known}"),
            )
        })
    }
}

impl Kinds {
    /// No kinds yet.
    pub fn new() -> Self {
        Self(Arc::default()).with(directory::kind())
    }

    /// Adds a kind, in place of any with the same name.
    #[must_use]
    pub fn with<A>(mut self, kind: Kind<A>) -> Self {
        Arc::make_mut(&mut self.0).insert(kind.name, Arc::new(kind.methods));
        self
    }

    pub(crate) fn get(&self, name: &str) -> Result<&Arc<Methods>, Error> {
        self.0.get(name).ok_or_else(|| self.unknown(name))
    }

    pub(crate) fn unknown(&self, name: &str) -> Error {
        let known =
            self.0.keys().copied().filter(|name| *name != directory::NAME).collect::<Vec<_>>().join(", ");
        Error::new(
            ErrorCode::UnknownActor,
            format!("this program has no actor kind {name:?}; use one of: {known}"),
        )
    }
}

impl Default for Kinds {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Kinds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}
