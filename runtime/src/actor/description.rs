//! What the macro has found out about an actor: its methods, and the version that it upgrades. No part of the API.
#![allow(missing_docs)]

#[cfg(not(target_family = "wasm"))]
use momonga_model::code::{Versions, WriteCount};
use momonga_model::{
    Error,
    method::{MethodInput, Returned, Upgrade},
};

use crate::actor::{context::Context, coroutine::Coroutine, scheduler::MethodFuture};

pub struct Description<A> {
    /// Sorted by name.
    pub(super) methods: Vec<MethodDefinition<A>>,
    pub(super) previous: Option<PreviousVersion>,
    #[cfg(not(target_family = "wasm"))]
    pub(super) write_count: Option<WriteCount>,
}

/// See `WriteCount` in the model.
pub trait CountsWrites: Send + 'static {
    fn count_if_deleted(&self) -> Option<u64>;
    fn deleted_at(count: u64) -> Self;
}

pub(super) struct MethodDefinition<A> {
    pub signature: Signature,
    /// Whether the JSON fits its arguments.
    pub takes: fn(&[u8]) -> bool,
    pub body: MethodBody<A>,
}

#[derive(Clone, Copy)]
pub struct Signature {
    pub name: &'static str,
    pub writes: bool,
    pub internal: bool,
    pub takes_context: bool,
    pub arguments: &'static [&'static str],
    /// A hash of the method's signature and body.
    /// A module needs none, since its code is in the log.
    #[cfg(not(target_family = "wasm"))]
    pub fingerprint: u64,
}

pub enum MethodBody<A> {
    Plain(fn(&mut A, &mut Context<A>, MethodInput) -> Result<Returned, Error>),
    Async(fn(Coroutine<A>, MethodInput) -> Result<MethodFuture, Error>),
}

pub(super) struct PreviousVersion {
    /// Converts its stored state to that of this version.
    pub upgrade: Upgrade,
    /// Lists it and all versions before it.
    pub versions: fn() -> Versions,
}

impl<A> Description<A> {
    /// Adds a method.
    pub fn method(&mut self, signature: Signature, takes: fn(&[u8]) -> bool, body: MethodBody<A>) {
        let at = self.methods.partition_point(|other| other.signature.name < signature.name);
        self.methods.insert(at, MethodDefinition { signature, takes, body });
    }

    #[cfg(not(target_family = "wasm"))]
    pub fn counts_writes(&mut self)
    where
        A: CountsWrites,
    {
        self.write_count = Some(WriteCount {
            of_deleted: |actor| actor.downcast_ref::<A>()?.count_if_deleted(),
            deleted_at: |count| Box::new(A::deleted_at(count)),
        });
    }
}

/// A module runs only its latest version. Of each, it keeps only how that takes the state of the one before.
#[cfg(target_family = "wasm")]
pub(super) type Versions = std::collections::BTreeMap<u32, Option<Upgrade>>;
