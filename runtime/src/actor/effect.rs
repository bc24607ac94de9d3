use serde::{Serialize, de::DeserializeOwned};

/// Something for a [`crate::Worker`] to do, as data. An actor asks for it with [`crate::Context::perform`].
pub trait Effect: Serialize + DeserializeOwned + Send + 'static {
    /// Finds its worker, also after a restart. No two effects of a program may share it, and none may start with `_`.
    const NAME: &'static str;
    /// What the worker reports back.
    type Output: Serialize + DeserializeOwned + Send;
}
