//! A file that only takes up space. On a disk that others have filled, giving it up lets the peer start, and log the
//! deletes that make room.

use std::{
    fs::{self, OpenOptions},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use rustix::fs::{FallocateFlags, fallocate};

pub(super) const FILE: &str = "spare";
const BYTES: u64 = 4 << 20;

/// Makes the file while there is plenty of room, and gives it up when there is next to none. A failure does no harm.
pub(super) fn adjust(folder: &Path, free_bytes: u64) {
    let path = folder.join(FILE);
    if free_bytes < BYTES / 2 {
        _ = fs::remove_file(path);
    } else if free_bytes > 8 * BYTES
        && let Ok(file) = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
    {
        _ = fallocate(file, FallocateFlags::empty(), 0, BYTES);
    }
}
