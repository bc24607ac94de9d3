//! Checks each crate's direct dependencies against the table.

use std::{
    collections::BTreeSet,
    env,
    error::Error,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

use crate::order::{CRATES, IO_LIBRARIES, LAST_WITHOUT_IO, RESERVED_LIBRARIES};

pub struct Package {
    pub name: String,
    /// Relative to the repository.
    pub folder: PathBuf,
    manifest: String,
    dependencies: Vec<Value>,
}

/// Reads the members of the workspace, and the trials that have a workspace of their own.
pub fn read(root: &Path) -> Result<Vec<Package>, Box<dyn Error>> {
    let mut packages = members(root, root)?;
    for entry in fs::read_dir(root.join("trials")).into_iter().flatten() {
        let folder = entry?.path();
        if folder.join("Cargo.toml").exists() && !packages.iter().any(|p| root.join(&p.folder) == folder) {
            packages.extend(members(root, &folder)?);
        }
    }
    Ok(packages)
}

fn members(root: &Path, workspace: &Path) -> Result<Vec<Package>, Box<dyn Error>> {
    let output = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
        .args(["metadata", "--format-version=1", "--no-deps", "--offline", "--manifest-path"])
        .arg(workspace.join("Cargo.toml"))
        .output()?;
    if !output.status.success() {
        return Err(format!("cargo metadata failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    let metadata: Value = serde_json::from_slice(&output.stdout)?;
    let mut packages = Vec::new();
    for package in metadata["packages"].as_array().ok_or("cargo listed no packages")? {
        let manifest = Path::new(package["manifest_path"].as_str().ok_or("a package has no manifest")?);
        packages.push(Package {
            name: package["name"].as_str().ok_or("a package has no name")?.into(),
            folder: manifest.strip_prefix(root)?.with_file_name(""),
            manifest: fs::read_to_string(manifest)?,
            dependencies: package["dependencies"].as_array().ok_or("cargo listed no dependencies")?.clone(),
        });
    }
    Ok(packages)
}

pub fn check(packages: &[Package]) -> Vec<String> {
    let mut violations = BTreeSet::new();
    for package in packages {
        let (name, file) = (&package.name, package.folder.join("Cargo.toml"));
        let file = file.display();
        let Some(row) = CRATES.iter().position(|(key, _)| package.matches(key)) else {
            violations.insert(format!(
                "{file}:1: the crate `{name}` has no place in the order. \
                 Add it to CRATES in trials/tidy/src/order.rs."
            ));
            continue;
        };
        for dependency in &package.dependencies {
            let target = dependency["name"].as_str().unwrap_or_default();
            let Some(advice) = objection(package, row, dependency, packages) else { continue };
            let line = package.line_of(dependency["rename"].as_str().unwrap_or(target));
            violations.insert(format!("{file}:{line}: `{name}` must not depend on `{target}`. {advice}"));
        }
    }
    violations.into_iter().collect()
}

/// Says what to do instead, if the package in this row of the table must not have the dependency.
fn objection(package: &Package, row: usize, dependency: &Value, packages: &[Package]) -> Option<String> {
    let target = dependency["name"].as_str()?;
    let ours = packages.iter().find(|other| other.name == target);
    if ours.is_some() || dependency["path"].is_string() {
        let allowed = CRATES[row].1;
        let is_allowed = ours.is_some_and(|ours| allowed.iter().any(|key| ours.matches(key)));
        return (!is_allowed && target != package.name).then(|| {
            format!(
                "Of our crates it may use {allowed:?}. Move what it needs into one of those, \
                 or change CRATES in trials/tidy/src/order.rs."
            )
        });
    }
    let family = target.split(['-', '_']).next()?;
    if IO_LIBRARIES.contains(&family) && CRATES[row..].iter().any(|(key, _)| *key == LAST_WITHOUT_IO) {
        return Some("It does no I/O. Return an action, and let `momonga` carry it out.".into());
    }
    let (_, owner) = RESERVED_LIBRARIES.iter().find(|(library, _)| *library == family)?;
    (*owner != package.name).then(|| format!("Only `{owner}` may, so put the code there."))
}

impl Package {
    fn matches(&self, key: &str) -> bool {
        if key.ends_with('/') { self.folder.starts_with(key) } else { self.name == key }
    }

    fn line_of(&self, dependency: &str) -> usize {
        let header = format!("dependencies.{dependency}]");
        let names_it = |line: &str| {
            line.trim().split(['.', ' ', '=']).next() == Some(dependency) || line.contains(&header)
        };
        self.manifest.lines().position(names_it).map_or(1, |index| index + 1)
    }
}
