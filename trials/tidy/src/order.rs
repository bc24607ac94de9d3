//! Who may import whom. A new crate, or a new top-level module of a crate in [`MODULES`], needs a row here.

use Imports::{AllAbove, Component, Leaf, Only};

/// Each crate, and those of our crates that it may depend on, also in tests and build scripts.
/// `examples/` stands for every crate in that folder.
#[rustfmt::skip]
pub const CRATES: &[(&str, &[&str])] = &[
    ("momonga-base",      &[]),
    ("momonga-consensus", &["momonga-base"]),
    ("momonga-overlay",   &["momonga-base"]),
    ("momonga-store",     &["momonga-base"]),
    ("momonga-migration", &["momonga-base", "momonga-consensus", "momonga-store"]),
    ("momonga-query",     &[]),
    ("momonga-model",     &["momonga-base", "momonga-consensus", "momonga-query"]),
    ("momonga-sandbox",   &["momonga-base", "momonga-model"]),
    ("momonga-executor",  &["momonga-base", "momonga-consensus", "momonga-store", "momonga-model",
                            "momonga-query", "momonga-sandbox"]),
    ("momonga-node",      &["momonga-base", "momonga-consensus", "momonga-migration", "momonga-overlay",
                            "momonga-store", "momonga-query", "momonga-model", "momonga-executor"]),
    ("momonga-macros",    &[]),
    ("momonga-guest",     &[]),
    ("momonga",           &["momonga-base", "momonga-consensus", "momonga-migration", "momonga-overlay",
                            "momonga-model", "momonga-sandbox", "momonga-executor", "momonga-node",
                            "momonga-store", "momonga-macros", "momonga-guest"]),
    ("momonga-cli",       &["momonga"]),
    ("examples/",         &["momonga", "momonga-cli", "examples/"]),
    ("momonga-deploys",   &["momonga", "momonga-cli"]),
    ("momonga-soak",      &["momonga", "momonga-cli"]),
    ("momonga-rivals",    &["momonga-soak"]),
    ("momonga-tidy",      &[]),
];

/// The crates from the top of [`CRATES`] down to this one do no I/O, so that the simulator can run them.
pub const LAST_WITHOUT_IO: &str = "momonga-node";
/// What those crates must not depend on. A name covers its family: `hyper` also means `hyper-util`.
pub const IO_LIBRARIES: &[&str] = &["tokio", "ractor", "axum", "hyper", "rustls"];
/// Libraries that only one crate may depend on.
pub const RESERVED_LIBRARIES: &[(&str, &str)] = &[("wasmi", "momonga-sandbox")];

/// The top-level modules of two crates. Every module may also import what `lib.rs` itself defines.
#[rustfmt::skip]
pub const MODULES: &[(&str, &[(&str, Imports)])] = &[
    ("momonga", &[
        ("net",             Only(&[])),
        ("client",          Only(&["net"])),
        ("actor",           Only(&["client"])),
        ("directory",       Only(&["actor"])),
        ("suffixes",        Only(&["actor"])),
        ("kinds",           Only(&["actor", "directory", "suffixes"])),
        ("server",          Only(&["net"])),
        ("gateway",         Only(&["net", "client", "server"])),
        ("peer",            AllAbove),
        ("simulator",       Only(&["client", "actor", "kinds", "directory"])),
    ]),
    ("momonga-node", &[
        ("settings",        Leaf),
        ("wire",            Leaf),
        ("keys",            Leaf),
        ("metrics",         Leaf),
        ("request",         Leaf),
        ("event",           Leaf),
        ("storage",         Leaf),
        ("fences",          Leaf),
        ("network",         Leaf),
        ("env",             Leaf),
        ("overlay_backlog", Leaf),
        ("cluster",         Component),
        ("router",          Component),
        ("replicas",        Component),
        ("tasks",           Component),
        ("pubsub",          Component),
        ("node",            AllAbove),
    ]),
];

/// No crate in this folder may have a circle of imports.
pub const WITHOUT_CIRCLES: &str = "runtime";

/// What a top-level module may import.
pub enum Imports {
    Only(&'static [&'static str]),
    /// The leaves above it in the table.
    Leaf,
    /// The leaves, but no other component.
    Component,
    AllAbove,
}
