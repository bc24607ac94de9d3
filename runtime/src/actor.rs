//! What actors are written against. Nothing here knows of tokio or of the network.

mod context;
mod effect;
mod kinds;
mod reference;
pub(crate) mod support;

pub(crate) use context::{Action, Message, Turn};
pub use context::{Context, Later};
pub(crate) use effect::Performer;
pub use effect::{Attempt, Effect, EffectError, Worker};
pub use kinds::Kinds;
pub(crate) use kinds::{Code, Kind, Live, guarded};
pub use reference::{Call, CallError, Callback, Myself, Never, Other, Outcome, Service};
use serde::{Serialize, de::DeserializeOwned};

/// A state with methods, which a service runs once for each key. [`macro@crate::actor`] implements this.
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
