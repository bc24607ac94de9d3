//! What the macro has found out about an actor. It is no part of the API.
#![allow(missing_docs)]

use std::{fmt, pin::Pin};

use momonga_model::{
    Error,
    method::{MethodInput, Returned, Upgrade, brief},
};

use crate::actor::{Actor, context::Context, coroutine::Coroutine, support::Signature};

pub type Work = Pin<Box<dyn Future<Output = Result<Returned, Error>>>>;

pub enum Body<A> {
    Plain(fn(&mut A, &mut Context<A>, MethodInput) -> Result<Returned, Error>),
    Async(fn(Coroutine<A>, MethodInput) -> Result<Work, Error>),
}

pub struct Description<A> {
    pub(super) methods: Vec<Entry<A>>,
    pub(super) older: Option<Older>,
}

pub(super) struct Entry<A> {
    pub signature: Signature,
    /// Whether the JSON fits its arguments.
    pub takes: fn(&[u8]) -> bool,
    pub body: Body<A>,
}

/// The version before.
pub(super) struct Older {
    pub upgrade: Upgrade,
    /// Gives that and all before it.
    pub versions: fn() -> super::Versions,
}

impl<A: Actor> Description<A> {
    pub(super) fn new() -> Self {
        let mut description = Self { methods: Vec::new(), older: None };
        A::describe(&mut description);
        description
    }

    /// Adds a method.
    pub fn method(&mut self, signature: Signature, takes: fn(&[u8]) -> bool, body: Body<A>) {
        let at = self.methods.partition_point(|other| other.signature.name < signature.name);
        self.methods.insert(at, Entry { signature, takes, body });
    }

    /// Adds the version before.
    pub fn upgrades<Old: Actor>(&mut self)
    where
        A: TryFrom<Old, Error: fmt::Display>,
    {
        let upgrade = |state: &[u8]| {
            let new = A::try_from(rmp_serde::from_slice::<Old>(state).map_err(brief)?).map_err(brief)?;
            let state = rmp_serde::to_vec_named(&new).map_err(brief)?;
            rmp_serde::from_slice::<A>(&state).map(|_| state).map_err(brief)
        };
        self.older = Some(Older { upgrade, versions: super::versions::<Old> });
    }
}
