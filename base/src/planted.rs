//! Bugs that can be switched on, to show that the simulator's checks catch them.

/// Whether `MOMONGA_PLANT` names this bug.
#[cfg(feature = "planted-bugs")]
pub fn planted(bug: &str) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("MOMONGA_PLANT").ok());
    CHOSEN.as_deref() == Some(bug)
}

/// Without the feature `planted-bugs`, no bug is even compiled in.
#[cfg(not(feature = "planted-bugs"))]
pub const fn planted(_bug: &str) -> bool {
    false
}
