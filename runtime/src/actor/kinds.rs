//! The actors and workers that a program has, with their types erased.

use std::{
    any::Any,
    collections::BTreeMap,
    fmt,
    marker::PhantomData,
    panic::{self, AssertUnwindSafe},
    sync::Arc,
};

use super::{
    Actor, Context, Effect, Performer, Turn, Worker,
    effect::Typed,
    support::{Input, Returned, Signature, brief, broken},
};
use crate::{Error, ErrorCode, directory};

/// The kinds of actor, and the workers, that a peer can run. All peers of a network should have the same.
#[derive(Clone)]
pub struct Kinds {
    kinds: BTreeMap<&'static str, Arc<Kind>>,
    workers: BTreeMap<&'static str, Arc<dyn Performer>>,
}

/// Every version of one kind that the program has. Never empty.
pub(crate) struct Kind {
    versions: BTreeMap<u32, Code>,
}

/// An actor in memory.
pub(crate) type Live = Box<dyn Any + Send>;
type Run = dyn Fn(&mut Live, Turn, Input) -> (Turn, Result<Returned, Error>) + Send + Sync;
type Upgrade = fn(&[u8]) -> Result<Vec<u8>, String>;

pub(crate) struct Code {
    type_name: &'static str,
    /// By name. There are few, and a search that compares lengths first beats a tree.
    methods: Vec<Method>,
    load: fn(Option<&[u8]>) -> Result<Live, Error>,
    store: fn(&Live, &mut Vec<u8>) -> Result<(), Error>,
    /// The default state, which need not be kept.
    pub blank: Option<Vec<u8>>,
    /// From the stored state of the version before.
    pub upgrade: Option<Upgrade>,
}

pub(crate) struct Method {
    pub signature: Signature,
    /// Whether the JSON fits its arguments.
    pub takes: fn(&[u8]) -> bool,
    run: Box<Run>,
}

/// Collects what the macro has found out about an actor.
pub struct Description<A> {
    code: Code,
    older: BTreeMap<u32, Code>,
    actor: PhantomData<A>,
}

impl<A: Actor> Description<A> {
    /// Adds a method.
    pub fn method(
        &mut self,
        signature: Signature,
        takes: fn(&[u8]) -> bool,
        method: fn(&mut A, &mut Context<A>, Input) -> Result<Returned, Error>,
    ) {
        let run = move |actor: &mut Live, turn, input: Input| {
            let mut context = Context::new(turn);
            let actor = actor.downcast_mut().expect("an actor is run by the code that loaded it");
            let result = guarded(|| method(actor, &mut context, input));
            (context.turn, result)
        };
        let at = self.code.methods.partition_point(|other| other.signature.name < signature.name);
        self.code.methods.insert(at, Method { signature, takes, run: Box::new(run) });
    }

    /// Adds the version before.
    pub fn upgrades<Old: Actor>(&mut self)
    where
        A: TryFrom<Old, Error: fmt::Display>,
    {
        self.older = versions::<Old>();
        self.code.upgrade = Some(|state| {
            let new = A::try_from(rmp_serde::from_slice::<Old>(state).map_err(brief)?).map_err(brief)?;
            let state = rmp_serde::to_vec_named(&new).map_err(brief)?;
            rmp_serde::from_slice::<A>(&state).map(|_| state).map_err(brief)
        });
    }
}

/// States are MessagePack with field names, so that a field added with a default reads old ones.
fn versions<A: Actor>() -> BTreeMap<u32, Code> {
    let code = Code {
        type_name: std::any::type_name::<A>(),
        methods: Vec::new(),
        load: |state| match state.map_or_else(|| Ok(A::default()), rmp_serde::from_slice) {
            Ok(actor) => Ok(Box::new(actor)),
            Err(cause) => Err(broken("the actor's state cannot be loaded", cause)),
        },
        store: |actor, state| {
            let actor: &A = actor.downcast_ref().expect("an actor is stored by the code that loaded it");
            rmp_serde::encode::write_named(state, actor)
                .map_err(|cause| broken("the actor's state cannot be stored", cause))
        },
        blank: rmp_serde::to_vec_named(&A::default()).ok(),
        upgrade: None,
    };
    let mut description = Description::<A> { code, older: BTreeMap::new(), actor: PhantomData };
    A::describe(&mut description);
    description.older.insert(A::VERSION, description.code);
    description.older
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
    /// `from_itself` admits the internal methods.
    pub fn method(&self, name: &str, from_itself: bool) -> Result<&Method, Error> {
        self.find(name).filter(|method| from_itself || !method.signature.internal).ok_or_else(|| {
            let known = self.signatures().map(|signature| signature.name).collect::<Vec<_>>().join(", ");
            Error::new(
                ErrorCode::UnknownMethod,
                format!("the actor has no method {name:?}; use one of: {known}"),
            )
        })
    }

    /// Of the methods that anybody may call.
    pub fn signatures(&self) -> impl Iterator<Item = Signature> {
        self.methods.iter().map(|method| method.signature).filter(|signature| !signature.internal)
    }

    fn find(&self, name: &str) -> Option<&Method> {
        self.methods.iter().find(|method| method.signature.name == name)
    }

    pub fn load(&self, state: Option<&[u8]>) -> Result<Live, Error> {
        guarded(|| (self.load)(state))
    }

    /// In place of what `state` holds.
    pub fn store(&self, actor: &Live, state: &mut Vec<u8>) -> Result<(), Error> {
        state.clear();
        guarded(|| (self.store)(actor, state))
    }
}

impl Kind {
    pub fn code(&self, version: u32) -> Option<&Code> {
        self.versions.get(&version)
    }

    pub fn newest(&self) -> u32 {
        self.versions.keys().next_back().copied().unwrap_or_default()
    }

    /// The version that a service at `version` moves to next.
    pub fn successor(&self, version: u32) -> Option<u32> {
        self.code(version).and(self.versions.keys().copied().find(|newer| *newer > version))
    }

    /// Whether the method only reads, in every version that has it.
    pub fn only_reads(&self, name: &str) -> bool {
        let mut found = self.versions.values().filter_map(|code| code.find(name)).peekable();
        found.peek().is_some() && found.all(|method| !method.signature.writes)
    }

    /// Differs between programs that may have different code for this kind.
    pub fn shape(&self, build: u32) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(build);
        self.versions.values().for_each(|code| hasher.update(code.type_name.as_bytes()));
        hasher.finalize()
    }
}

impl Kinds {
    /// No kinds yet.
    pub fn new() -> Self {
        Self { kinds: BTreeMap::new(), workers: BTreeMap::new() }.insert::<directory::Name>()
    }

    /// Adds a kind of actor, and the older versions that it upgrades, in place of any with the same name.
    ///
    /// # Panics
    /// If the kind starts with `_`, which is reserved.
    #[must_use]
    pub fn with<A: Actor>(self) -> Self {
        assert!(
            !A::KIND.starts_with('_'),
            "the kind {:?} is reserved; choose one that does not start with `_`",
            A::KIND
        );
        self.insert::<A>()
    }

    /// Adds the worker for one effect, in place of any for the same name.
    #[must_use]
    pub fn with_worker<F: Effect>(mut self, worker: impl Worker<F>) -> Self {
        self.workers.insert(F::NAME, Arc::new(Typed(worker, PhantomData)));
        self
    }

    fn insert<A: Actor>(mut self) -> Self {
        self.kinds.insert(A::KIND, Arc::new(Kind { versions: versions::<A>() }));
        self
    }

    pub(crate) fn get(&self, name: &str) -> Result<&Arc<Kind>, Error> {
        self.kinds.get(name).ok_or_else(|| self.unknown(name))
    }

    pub(crate) fn worker(&self, name: &str) -> Option<&Arc<dyn Performer>> {
        self.workers.get(name)
    }

    /// The same for programs with the same kinds, in the same versions.
    pub(crate) fn fingerprint(&self) -> u32 {
        let kinds = Vec::from_iter(self.kinds.iter().map(|(name, kind)| (name, kind.newest())));
        crc32fast::hash(&momonga_base::codec::encode(&kinds))
    }

    /// The kinds that users can deploy.
    pub(crate) fn deployable(&self) -> impl Iterator<Item = (&'static str, &Kind)> {
        self.kinds.iter().map(|(name, kind)| (*name, &**kind)).filter(|(name, _)| *name != directory::NAME)
    }

    pub(crate) fn unknown(&self, name: &str) -> Error {
        let known = self.deployable().map(|(name, _)| name).collect::<Vec<_>>().join(", ");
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
        f.debug_set().entries(self.deployable().map(|(name, _)| name)).entries(self.workers.keys()).finish()
    }
}
