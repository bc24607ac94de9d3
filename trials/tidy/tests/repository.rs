//! Holds this repository, or the checkout in `MOMONGA_TIDY_ROOT`, to the order in `src/order.rs`.

use std::{env, path::PathBuf};

#[test]
fn crates_and_modules_import_one_way() {
    let here = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
    let root = env::var_os("MOMONGA_TIDY_ROOT").map_or(here.into(), PathBuf::from);
    let violations = momonga_tidy::check(&root).unwrap_or_else(|error| panic!("{error}"));
    assert!(violations.is_empty(), "\n{}\n\nViolations: {}", violations.join("\n\n"), violations.len());
}
