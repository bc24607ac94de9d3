//! The actors that every `momonga` command can run.

mod counter;
mod kv;

use momonga::Kinds;

/// The kinds `counter` and `kv`.
pub fn built_in_kinds() -> Kinds {
    Kinds::new().with(counter::kind()).with(kv::kind())
}
