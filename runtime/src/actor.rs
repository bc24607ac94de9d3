//! What actors are written against, and how their typed code is handed to a peer.
//!
//! The [`Actor`] trait names the types that a method takes, and their methods name the trait. So there are three
//! layers, and each imports only from those before it:
//!
//! 1. Types that are generic over any state: `outcome`, `call`, `effect`, `context`, `scheduler`, `coroutine` and
//!    `description`.
//! 2. The trait, in `definition`.
//! 3. All that needs `A: Actor`: `service`, the methods of a context and of a coroutine, and the code that runs an
//!    actor natively (`code`) or in WebAssembly (`guest`).

mod call;
mod condition;
pub(crate) mod context;
mod context_methods;
mod coroutine;
mod coroutine_methods;
pub(crate) mod definition;
mod description;
pub(crate) mod effect;
mod found;
mod outcome;
mod query;
mod scheduler;
mod service;
mod state;
pub(crate) mod support;
mod upgrade;

pub use call::{Call, Callback, Myself, Other};
pub use condition::Condition;
pub use context::{Context, Later};
pub use coroutine::Coroutine;
pub use definition::Actor;
pub use effect::Effect;
pub use found::{Count, Extreme, Found, Totals};
pub use outcome::{CallError, Never, Outcome};
pub use query::Query;
pub use service::Service;

cfg_if::cfg_if! {
    if #[cfg(target_family = "wasm")] {
        pub(crate) mod guest;
        mod guest_turn;
    } else {
        pub(crate) mod code;
        mod remote;
        #[cfg(test)]
        mod tests;
        pub(crate) mod worker;
    }
}
