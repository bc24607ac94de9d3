//! What the macro's option `upgrades` does: links a version of an actor to the one before.

use std::fmt;

use momonga_model::method::brief;

#[cfg(not(target_family = "wasm"))]
use crate::actor::code::versions;
#[cfg(target_family = "wasm")]
use crate::actor::guest::versions;
use crate::actor::{
    definition::Actor,
    description::{Description, PreviousVersion},
};

impl<A: Actor> Description<A> {
    /// Adds the version before.
    pub fn upgrades<Old: Actor>(&mut self)
    where
        A: TryFrom<Old, Error: fmt::Display>,
    {
        let upgrade = |state: &[u8]| {
            let new = A::try_from(rmp_serde::from_slice::<Old>(state).map_err(brief)?).map_err(brief)?;
            let state = rmp_serde::to_vec_named(&new).map_err(brief)?;
            // A state that cannot be read back must fail the upgrade, and not every call after it.
            rmp_serde::from_slice::<A>(&state).map(|_| state).map_err(brief)
        };
        self.previous = Some(PreviousVersion { upgrade, versions: versions::<Old> });
    }
}
