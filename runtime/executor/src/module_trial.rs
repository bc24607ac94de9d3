//! How far a shard has come in trying a new module on its actors, while calls go on. It is part of the state.

use std::{collections::BTreeSet, mem};

use serde::{Deserialize, Serialize};

use crate::timers::TimerId;

/// So many are written between two steps only if the deployer is gone.
const MAX_CHANGED: usize = 65_536;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ModuleTrial {
    /// The timers from this one on, and then the actors from this key on, are yet to be tried.
    pub next_timer: Option<TimerId>,
    pub next_key: Option<String>,
    /// What the actors before that key would take under the new module.
    pub sandboxed_bytes: u64,
    /// The actors that have been written since the last step.
    changed: BTreeSet<String>,
    /// These are tried again only once, in the last step, since each may take long.
    changed_large: BTreeSet<String>,
}

impl ModuleTrial {
    pub fn new() -> Self {
        let (next_timer, next_key) = (Some(TimerId::default()), Some(String::new()));
        Self {
            next_timer,
            next_key,
            sandboxed_bytes: 0,
            changed: BTreeSet::new(),
            changed_large: BTreeSet::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.next_key.is_none()
    }

    pub fn is_abandoned(&self) -> bool {
        self.changed.len() > MAX_CHANGED
    }

    pub fn note_write(&mut self, key: &str, is_large: bool) {
        if is_large { &mut self.changed_large } else { &mut self.changed }.insert(key.to_owned());
    }

    /// The actors that must be tried again now.
    pub fn take_changed(&mut self) -> BTreeSet<String> {
        if self.is_done() {
            self.changed.append(&mut self.changed_large);
        }
        mem::take(&mut self.changed)
    }
}
