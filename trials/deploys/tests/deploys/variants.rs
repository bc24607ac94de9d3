//! Makes an executable of its own for each variant of the actor.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{self, Command},
    sync::LazyLock,
};

use crate::{PROGRAM, harness::outcome};

pub static FIRST: LazyLock<PathBuf> = LazyLock::new(|| copy("first", 1));
/// The same code in another executable, as after a newer Momonga.
pub static REBUILT: LazyLock<PathBuf> = LazyLock::new(|| copy("rebuilt", 2));
/// `put` adds at most 5, and `notify` sends at most 5.
pub static CHANGED_METHOD: LazyLock<PathBuf> = LazyLock::new(|| copy("changed-method", 3));
/// The same limit, for `put_quietly` too, though no method's text has changed.
pub static CHANGED_HELPER: LazyLock<PathBuf> = LazyLock::new(|| copy("changed-helper", 4));
/// It has `double`.
pub static NEW_METHOD: LazyLock<PathBuf> = LazyLock::new(|| copy("new-method", 5));
/// Its state has one more field, with `#[serde(default)]`.
pub static NEW_FIELD: LazyLock<PathBuf> = LazyLock::new(|| copy("new-field", 6));
/// Version 2 has another state, and its `put` adds at most 5.
pub static NEW_VERSION: LazyLock<PathBuf> = LazyLock::new(|| copy("new-version", 7));

/// Other processes write the file. If this one did, a child that another thread is starting could hold it open, and it
/// could not be run.
fn copy(name: &str, extra_bytes: usize) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("variants");
    let (draft, path) = (folder.join(format!("{name}.{}", process::id())), folder.join(name));
    fs::create_dir_all(&folder).unwrap();
    outcome(Command::new("cp").arg(PROGRAM).arg(&draft)).unwrap();
    outcome(Command::new("truncate").arg(format!("--size=+{extra_bytes}")).arg(&draft)).unwrap();
    fs::rename(draft, &path).unwrap();
    path
}
