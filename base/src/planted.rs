//! Bugs that the simulator can switch on, to show that its checks catch them. A release build has none compiled in.

use std::sync::OnceLock;

static CHOSEN: OnceLock<String> = OnceLock::new();

/// For the rest of the process. Returns whether this build can.
pub fn plant(bug: &str) -> bool {
    cfg!(debug_assertions) && CHOSEN.set(bug.to_owned()).is_ok()
}

#[inline]
pub fn planted(bug: &str) -> bool {
    cfg!(debug_assertions) && CHOSEN.get().is_some_and(|chosen| chosen == bug)
}
