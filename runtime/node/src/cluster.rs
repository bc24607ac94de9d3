//! This peer's own place in the network: finding the others, and heeding what they know about its run.

mod action;
mod joining;
mod own_run;

pub use action::{ClusterAction, ClusterEnv};
pub use joining::Joining;
pub use own_run::OwnRun;
