//! The trait that `#[momonga::actor]` implements.

use serde::{Serialize, de::DeserializeOwned};

use crate::actor::{call::Target, description::Description};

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
    /// Has a method for each of the actor's own, which makes a [`Call`](crate::Call). For `Counter` it is `CounterRef`.
    type Ref<V>;

    #[doc(hidden)]
    fn reference<V>(target: Target<V>) -> Self::Ref<V>;
    #[doc(hidden)]
    fn describe(description: &mut Description<Self>);
}

pub(super) fn describe<A: Actor>() -> Description<A> {
    let mut description = Description {
        methods: Vec::new(),
        previous: None,
        #[cfg(not(target_family = "wasm"))]
        write_count: None,
    };
    A::describe(&mut description);
    description
}
