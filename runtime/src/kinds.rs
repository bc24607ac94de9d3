//! The list of actors and workers that a program gives its peer.

use std::fmt;

use momonga_model::{directory, kinds::KindTable};

use crate::actor::{
    code::versions,
    definition::Actor,
    effect::Effect,
    worker::{self, Worker},
};

/// The kinds of actor, and the workers, that a peer can run. All peers of a network should have the same.
#[derive(Clone)]
pub struct Kinds(pub(crate) KindTable);

impl Kinds {
    /// No kinds yet.
    pub fn new() -> Self {
        Self(KindTable::default()).insert::<crate::directory::Name>().insert::<crate::suffixes::Suffix>()
    }

    /// Adds a kind of actor, and the older versions that it upgrades, in place of any with the same name.
    ///
    /// A kind that starts with `_` is this program's own: it is not listed, and is only for services that start with
    /// `_`.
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
        self.0.insert_worker(F::NAME, worker::erase(worker));
        self
    }

    fn insert<A: Actor>(mut self) -> Self {
        self.0.insert(A::KIND, versions::<A>());
        self
    }
}

/// The code of each kind, with its type erased.
pub fn kind_table(kinds: &Kinds) -> &KindTable {
    &kinds.0
}

impl Default for Kinds {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Kinds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
