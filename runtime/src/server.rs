//! Runs a node in the real world: on threads, with files, and over TCP with mutual TLS.
//!
//! | Thread | Runs |
//! |---|---|
//! | `momonga-node` | the node, and the actors for links and effects, on a tokio runtime of their own |
//! | `momonga-log` | commits of the write-ahead log |
//! | `momonga-files` | snapshots and all other file work, and the watch on the folder |
//! | `momonga-actors` | the executors of native services, one for every two cores |
//! | `momonga-sandbox` | the executor of a WebAssembly service |
//! | `momonga-modules` | checks of uploaded modules |
//!
//! Start reading at `startup`, then `node_thread`, then `driver`. `supervisor` lists the actors.

mod busy_poll;
mod disk;
mod driver;
mod effects;
mod environment;
mod folder;
mod folder_watch;
mod grant;
mod handshake;
mod identity;
mod inbound;
mod inboxes;
pub(crate) mod mailbox;
pub(crate) mod node_handle;
pub(crate) mod node_thread;
mod outbound;
pub(crate) mod own_program;
mod refusals;
pub(crate) mod replies;
mod spare;
pub(crate) mod startup;
mod store_files;
pub(crate) mod supervisor;
mod system_memory;
mod threads;
pub(crate) mod ticket;
