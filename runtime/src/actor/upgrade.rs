//! What the macro's option `upgrades` does: links a version of an actor to the one before.

use std::fmt;

use momonga_model::method::{StateEncoding, brief};

#[cfg(not(target_family = "wasm"))]
use crate::actor::code::versions;
#[cfg(target_family = "wasm")]
use crate::actor::guest::versions;
use crate::actor::{
    definition::Actor,
    description::{Description, PreviousVersion},
    state,
};

impl<A: Actor> Description<A> {
    /// Adds the version before.
    pub fn upgrades<Old: Actor>(&mut self)
    where
        A: TryFrom<Old, Error: fmt::Display>,
    {
        let upgrade = |state: &[u8]| {
            let new = A::try_from(state::decode::<Old>(state).map_err(brief)?).map_err(brief)?;
            // A state that cannot be read back must fail the upgrade, and not every call after it.
            let round_trip = |encoding| {
                let mut state = Vec::new();
                state::encode(&new, encoding, &mut state).map_err(brief)?;
                state::decode::<A>(&state).map(|_| state).map_err(brief)
            };
            round_trip(StateEncoding::Unchecked)
                .or_else(|cause| round_trip(StateEncoding::Textual).map_err(|_| cause))
        };
        self.previous = Some(PreviousVersion { upgrade, versions: versions::<Old> });
    }
}
