//! What actors are written against. Nothing here knows of tokio or of the network.

pub(crate) mod context;
pub(crate) mod coroutine;
pub(crate) mod description;
pub(crate) mod effect;
pub(crate) mod reference;
mod scheduler;
pub(crate) mod support;

pub use context::{Context, Later};
pub use coroutine::Coroutine;
pub use effect::Effect;
pub use reference::{Call, CallError, Callback, Myself, Never, Other, Outcome, Service};
use serde::{Serialize, de::DeserializeOwned};

cfg_if::cfg_if! {
    if #[cfg(target_family = "wasm")] {
        pub(crate) mod guest;

        use guest::{Turn, Versions, versions};
    } else {
        pub(crate) mod code;
        mod remote;
        pub(crate) mod worker;

        use code::versions;
        use momonga_model::{code::Versions, turn::Turn};
    }
}

/// A state with methods, which a service runs once for each key. Only [`macro@crate::actor`] may implement this.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an actor",
    note = "put `#[momonga::actor]` on its `impl` block"
)]
pub trait Actor: Default + Serialize + DeserializeOwned + Send + 'static {
    /// The name that `momonga deploy --actor` takes.
    const KIND: &'static str;
    /// The version of its code.
    const VERSION: u32;
    /// Has a method for each of the actor's own, which makes a [`Call`]. For `Counter` it is `CounterRef`.
    type Ref<V>;

    #[doc(hidden)]
    fn reference<V>(target: support::Target<V>) -> Self::Ref<V>;
    #[doc(hidden)]
    fn describe(description: &mut support::Description<Self>);
}
