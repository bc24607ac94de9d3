//! The actors and workers that a program has, with their types erased.

use std::{collections::BTreeMap, fmt, marker::PhantomData, sync::Arc};

use super::{Actor, Code, Effect, Performer, Versions, Worker, versions, worker::Typed};
use crate::{Error, ErrorCode, directory, service::Service};

/// The kinds of actor, and the workers, that a peer can run. All peers of a network should have the same.
#[derive(Clone)]
pub struct Kinds {
    kinds: BTreeMap<&'static str, Arc<Kind>>,
    workers: BTreeMap<&'static str, Arc<dyn Performer>>,
}

/// Every version of one kind that the program has. For a sandboxed service it has none.
#[derive(Default)]
pub(crate) struct Kind {
    versions: Versions,
}

impl Kind {
    pub fn code(&self, version: u32) -> Option<&Code> {
        self.versions.get(&version)
    }

    pub fn is_empty(&self) -> bool {
        self.versions.is_empty()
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
        found.peek().is_some() && found.all(|method| !method.writes)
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
    /// A kind that starts with `_` is this program's own: it is not listed, and is only for services that start with `_`.
    /// The platform keeps `_swarm`, and all that start with `_momonga`.
    ///
    /// # Panics
    /// If the kind is `_directory`, or has an `async` method, which needs WebAssembly.
    #[must_use]
    pub fn with<A: Actor>(self) -> Self {
        assert!(A::KIND != directory::NAME, "the kind {:?} is reserved; choose another", A::KIND);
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

    /// The native code that a service needs.
    pub(crate) fn of(&self, service: &Service) -> Result<Arc<Kind>, Error> {
        if service.deployment.wasm {
            Ok(Arc::default())
        } else {
            self.get(&service.deployment.actor).cloned()
        }
    }

    /// Whether this program can run the service from its first entry on.
    pub(crate) fn can_begin(&self, service: &Service) -> bool {
        service.deployment.wasm || self.of(service).is_ok_and(|kind| kind.code(service.version).is_some())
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
        self.kinds.iter().map(|(name, kind)| (*name, &**kind)).filter(|(name, _)| !name.starts_with('_'))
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
