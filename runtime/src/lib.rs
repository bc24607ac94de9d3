//! Actors that outlive the machines under them.
#![deny(missing_docs)]

mod actor;
mod call;
mod core;
mod directory;
mod error;
mod executor;
mod limits;
mod service;
#[cfg(test)]
mod simulator;

pub use actor::{Kind, Kinds, NoArguments};
pub use call::Call;
pub use error::{Applied, Error, ErrorCode};
pub use service::{Deployment, Page, PeerInfo, ServiceStatus, State, VirtualPeerStatus};
