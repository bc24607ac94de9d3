//! How far a leader has come in trying an upgrade, while calls go on.

use std::collections::BTreeSet;

use crate::timers::{Timer, TimerId};

pub(crate) struct Trial {
    pub version: u32,
    /// The actors from this key on are yet to be tried.
    pub next_key: Option<String>,
    /// As they were when it began.
    pub timers: Box<dyn Iterator<Item = (TimerId, Timer)> + Send>,
    /// The actors that have been written since its last step.
    pub changed: BTreeSet<Box<str>>,
}
