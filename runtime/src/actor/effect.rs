//! Effects: what an actor asks to have done outside, and the two that the platform does itself.

use momonga_model::{Destination, Forked, travel};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// Something for a [`crate::Worker`] to do, as data. An actor asks for it with [`crate::Context::perform`].
pub trait Effect: Serialize + DeserializeOwned + Send + 'static {
    /// Finds its worker, also after a restart. No two effects of a program may share it, and none may start with `_`.
    const NAME: &'static str;
    /// What the worker reports back.
    type Output: Serialize + DeserializeOwned + Send;
}

/// Moves the actor's virtual peer.
#[derive(Serialize, Deserialize)]
pub(crate) struct GoEffect(pub Destination);

/// Forks the actor's service under this name.
#[derive(Serialize, Deserialize)]
pub(crate) struct ForkEffect(pub String);

impl Effect for GoEffect {
    const NAME: &'static str = travel::GO;
    type Output = ();
}

impl Effect for ForkEffect {
    const NAME: &'static str = travel::FORK;
    type Output = Forked;
}
