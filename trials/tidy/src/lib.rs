//! Checks that crates and modules import one way. The rules are in `order.rs`.
//!
//! `cargo test -p momonga-tidy --test repository` checks this checkout, or the one in `MOMONGA_TIDY_ROOT`.

mod circles;
mod crates;
mod modules;
mod order;
mod resolve;
mod scan;

use std::{error::Error, path::Path};

/// Returns a message for each violation in the workspace at `root`. Fails if it cannot read the workspace.
pub fn check(root: &Path) -> Result<Vec<String>, Box<dyn Error>> {
    let root = root.canonicalize().map_err(|error| format!("{}: {error}", root.display()))?;
    let packages = crates::read(&root)?;
    let mut violations = crates::check(&packages);
    for package in packages.iter().filter(|package| package.folder.starts_with(order::WITHOUT_CIRCLES)) {
        let scopes = scan::read(&root, &package.folder.join("src"))?;
        let imports = resolve::imports(&package.name, &scopes);
        violations.extend(modules::check(&package.name, &scopes, &imports));
        violations.extend(circles::check(&package.name, &scopes, &imports));
    }
    Ok(violations)
}
