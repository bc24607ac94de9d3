//! The data that Momonga's parts exchange and store: calls, log entries, services, errors and limits. Nothing here
//! does any work but check, measure or encode a value.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.
//!
//! The types at the root are the exception: `momonga` re-exports them, so all that is `pub` on them is promised to
//! users. What only the platform may do with one is in a function or an `...Ext` trait, which is not re-exported.

// An actor that is built as WebAssembly needs only these.
pub mod abi;
pub mod action;
pub mod error;
pub mod group;
pub mod limits;
pub mod lossy;
pub mod method;
pub mod page;
pub mod sync;
pub mod travel;

pub use error::{Applied, Error, ErrorCode};
pub use group::Group;
pub use page::Page;
pub use travel::{Destination, Forked};

// Unlike `cfg_select!`, this macro shows its modules to rustfmt.
cfg_if::cfg_if! {
    if #[cfg(not(target_family = "wasm"))] {
        pub mod backup;
        pub mod batch;
        pub mod call;
        pub mod change;
        pub mod code;
        pub mod deployment;
        pub mod digest;
        pub mod directory;
        pub mod effect;
        pub mod entry;
        pub mod failure_group;
        pub mod fuzz;
        pub mod hash;
        pub mod import;
        pub mod inspection;
        pub mod job;
        pub mod kinds;
        pub mod messaging;
        pub mod program;
        pub mod protocol;
        pub mod provenance;
        pub mod query;
        pub mod report;
        pub mod service;
        pub mod shard_map;
        pub mod shard_request;
        pub mod split;
        pub mod status;
        pub mod suffixes;
        pub mod topic;
        pub mod trace;
        pub mod turn;
        pub mod view;
        pub mod weight;
        pub mod window;

        pub use call::JsonCall;
        pub use deployment::{Deployment, ModuleDeployment};
        pub use effect::{Attempt, EffectError};
        pub use inspection::{IndexStatus, UnawaitedFailure};
        pub use momonga_query::{Index, IndexKind};
        pub use query::JsonQuery;
        pub use report::State;
        pub use status::{
            Deployed, Drain, LostVirtualPeer, PeerInfo, RecoveryPlan, ServiceStatus, Upgraded,
            VirtualPeerStatus,
        };
    }
}
