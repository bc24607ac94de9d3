//! Actors that outlive the machines under them.
//!
//! An [actor](macro@actor) is a plain struct with methods. A *service* runs one for each key, on
//! *virtual peers*: groups of [`Peer`]s that replicate them, and replace their own lost members. A
//! [`Client`] calls them, and [`simulate`] tests them under faults.
//!
//! ```
//! #[derive(Default, serde::Serialize, serde::Deserialize)]
//! struct Counter { total: i64 }
//!
//! #[momonga::actor]
//! impl Counter {
//!     pub fn add(&mut self, amount: i64) -> i64 { self.total += amount; self.total }
//!     pub fn get(&self) -> i64 { self.total }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! use momonga::{Kinds, Peer, PeerOptions};
//!
//! Peer::init(&folder)?;
//! let mut options = PeerOptions::new(folder.path(), Kinds::new().with::<Counter>());
//! options.listen = "127.0.0.1:0".into();
//! let peer = Peer::start(options).await?;
//!
//! let visits = peer.client().service::<Counter>("visits");
//! visits.deploy().await?;
//! assert_eq!(visits.actor("home").add(1).await?, 1);
//! peer.stop().await?;
//! # Ok(()) }
//! ```
#![deny(missing_docs)]
// An actor in WebAssembly uses only a part of what a native build does.
#![cfg_attr(target_family = "wasm", allow(dead_code))]

// The macro's output names this crate, and the directory is written with it.
extern crate self as momonga;

mod actor;

pub use actor::{
    Actor, Call, CallError, Callback, Condition, Context, Coroutine, Count, Effect, Extreme, Found, Later,
    Myself, Never, Other, Outcome, Query, Service, Totals,
};
pub use momonga_model::{Applied, Destination, Error, ErrorCode, Forked, Group, Page};

// In WebAssembly, the crate is only what actors are written against. Unlike `cfg_select!`, this macro shows its modules
// to rustfmt.
cfg_if::cfg_if! {
    if #[cfg(target_family = "wasm")] {
        /// An actor has no client. It calls others through its [`Context`].
        #[derive(Clone, Debug)]
        pub enum Client {}
    } else {
        mod client;
        mod directory;
        #[cfg(test)]
        mod fuzz;
        mod gateway;
        mod kinds;
        mod net;
        mod peer;
        mod server;
        mod simulator;
        mod suffixes;

        pub use actor::worker::Worker;
        /// Holds JSON and modules. It is made from a `String` or a `Vec<u8>`, and reads as a `[u8]`.
        pub use bytes::Bytes;
        pub use client::{Client, ClientOptions, Membership, RestoreOptions, Subscription};
        pub use kinds::Kinds;
        pub use momonga_model::{
            Attempt, Deployed, Deployment, Drain, EffectError, Index, IndexKind, IndexStatus, JsonCall, JsonQuery,
            LostVirtualPeer, ModuleDeployment, PeerInfo, RecoveryPlan, ServiceStatus, State, UnawaitedFailure, Upgraded,
            VirtualPeerStatus,
        };
        pub use net::{error::PeerError, token::Grant};
        pub use peer::{Peer, PeerOptions};
        pub use server::ticket::Ticket;
        pub use simulator::{Simulation, simulate};
    }
}

/// Makes a type an [`Actor`]. Put it on the `impl` block with the methods.
///
/// The type needs `Default`, `Serialize` and `Deserialize`. Its methods must be deterministic, since
/// every member runs them: take time and randomness from the [`Context`], and do not iterate over hash maps.
///
/// | Method | Is |
/// |---|---|
/// | `pub fn name(&mut self, …)` | A write. It is logged, and runs once. |
/// | `pub fn name(&self, …)` | A linearizable read. |
/// | `#[internal] fn name(&mut self, …)` | A write that only the actor itself can call, by [`Context::me`]. |
/// | The same, with an [`Outcome`] last | A callback for [`Context::call`] and [`Context::perform`]. |
/// | `pub async fn name(co: Coroutine<Self>, …)` | A write that can wait: see [`Coroutine`]. Only in WebAssembly. |
/// | Any other | An ordinary function. |
///
/// Names that start with `_` are the platform's.
///
/// A method may take a [`Context`] right after `self`. Its other arguments and its result are owned
/// types with `Serialize` and `Deserialize`, and travel as JSON. It may return a `Result` with an error
/// type of its own, or a [`Later`]. One that returns an error or panics leaves the actor as it was.
///
/// For `Counter` this also makes `CounterRef`, whose methods make [`Call`]s.
///
/// | Option | Default | Means |
/// |---|---|---|
/// | `kind = "counter"` | the type's name in snake case | What `momonga deploy --actor` takes. |
/// | `version = 2` | 1 | The version of the code. |
/// | `upgrades = v1::Counter` | | The version before. `From` or `TryFrom` converts its state. |
///
/// Misuse does not compile. A read cannot send, a client cannot call an internal method, and an
/// actor cannot wait:
///
/// ```compile_fail,E0596
/// # #[derive(Default, serde::Serialize, serde::Deserialize)] struct A;
/// #[momonga::actor]
/// impl A { pub fn look(&self, context: &momonga::Context<Self>) { context.delete() } }
/// ```
/// ```compile_fail,E0599
/// # #[derive(Default, serde::Serialize, serde::Deserialize)] struct A;
/// #[momonga::actor]
/// impl A { #[internal] fn expire(&mut self) {} }
/// fn outside(a: ARef) { a.expire(); }
/// ```
/// ```compile_fail,E0277
/// # #[derive(Default, serde::Serialize, serde::Deserialize)] struct A;
/// #[momonga::actor]
/// impl A { pub fn ping(&mut self) {} }
/// async fn inside(context: momonga::Context<A>) { context.actor("b").ping().await; }
/// ```
///
/// Nor does a `Result` behind an alias, which could not be told from a plain value:
///
/// ```compile_fail,E0283
/// # #[derive(Default, serde::Serialize, serde::Deserialize)] struct A;
/// type Answer = Result<u8, String>;
/// #[momonga::actor]
/// impl A { pub fn ask(&self) -> Answer { Ok(1) } }
/// ```
pub use momonga_macros::actor;
/// Names the actor that this crate's WebAssembly module runs, as in `momonga::export!(Counter);`.
///
/// In a native build it does nothing.
#[macro_export]
macro_rules! export {
    ($actor:ty) => {
        #[cfg(target_family = "wasm")]
        $crate::__private::exports!($crate::__private::guest::<$actor>());
        const _: &str = <$actor as $crate::Actor>::KIND;
    };
}

#[doc(hidden)]
pub mod __private {
    #[cfg(not(target_family = "wasm"))]
    pub use momonga_base::plant;
    #[cfg(target_family = "wasm")]
    pub use {crate::actor::guest::guest, momonga_guest::exports};
    /// For the tests that pin the built-in actors.
    #[cfg(not(target_family = "wasm"))]
    pub use {
        crate::kinds::kind_table,
        momonga_model::{
            method::{MethodInput, Returned, StateEncoding},
            turn::Turn,
        },
    };

    /// For the command `import`.
    #[cfg(not(target_family = "wasm"))]
    pub use {crate::client::finding::take_import_step, momonga_model::import};

    pub use crate::actor::support::*;
    /// For the commands `start`, `dev` and `simulate`, and for the experiments.
    #[cfg(not(target_family = "wasm"))]
    pub use crate::{
        client::{calls::call_once, sequences::call_in_order},
        gateway::{assets::asset, guard::is_foreign, peers::DROPPED_LOG_LINES},
        simulator::{
            lab::{Lab, Setup, laboratory},
            operator::Operator,
            trial::{inspect, trial},
        },
    };
}
