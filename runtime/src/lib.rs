//! Actors that outlive the machines under them.
//!
//! An actor is a plain struct with methods ([`Kind`]). A *service* runs actors of one kind on
//! *virtual peers*: groups of [`Peer`]s that replicate them, and replace their own lost members.
//!
//! ```
//! use momonga::{Call, Deployment, Kind, Kinds, NoArguments, Peer, PeerOptions};
//!
//! #[derive(Default, serde::Serialize, serde::Deserialize)]
//! struct Visits { count: u64 }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let visits = Kind::<Visits>::new("visits").write("visit", |visits, NoArguments {}| {
//!     visits.count += 1;
//!     Ok::<_, ()>(visits.count)
//! });
//!
//! Peer::init(folder.path())?;
//! let mut options = PeerOptions::new(folder.path(), Kinds::new().with(visits));
//! options.listen = "127.0.0.1:0".into();
//! let peer = Peer::start(options).await?;
//!
//! peer.deploy(Deployment::new("site", "visits")).await?;
//! assert_eq!(peer.call(Call::new("site", "home", "visit", "")).await?, "1");
//! peer.stop().await?;
//! # Ok(()) }
//! ```
#![deny(missing_docs)]

mod actor;
mod call;
mod core;
mod directory;
mod error;
mod executor;
mod gateway;
mod limits;
mod peer;
mod service;
mod shell;
#[cfg(test)]
mod simulator;

pub use actor::{Kind, Kinds, NoArguments};
pub use call::Call;
pub use error::{Applied, Error, ErrorCode, PeerError};
pub use peer::{Deployed, Peer, PeerOptions};
pub use service::{Deployment, Page, PeerInfo, ServiceStatus, State, VirtualPeerStatus};
pub use shell::Ticket;
