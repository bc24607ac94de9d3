use momonga_model::{Destination, Forked, travel};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// Something for a [`crate::Worker`] to do, as data. An actor asks for it with [`crate::Context::perform`].
pub trait Effect: Serialize + DeserializeOwned + Send + 'static {
    /// Finds its worker, also after a restart. No two effects of a program may share it, and none may start with `_`.
    const NAME: &'static str;
    /// What the worker reports back.
    type Output: Serialize + DeserializeOwned + Send;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Go(pub Destination);

/// With the copy's name.
#[derive(Serialize, Deserialize)]
pub(crate) struct Fork(pub String);

impl Effect for Go {
    const NAME: &'static str = travel::GO;
    type Output = ();
}

impl Effect for Fork {
    const NAME: &'static str = travel::FORK;
    type Output = Forked;
}
