//! Digests of what a peer runs as and on: its executable, and the present boot of its machine.

use std::{
    fs::{self, File},
    hash::{BuildHasher, Hasher},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::Path,
    sync::OnceLock,
};

use foldhash::quality::FixedState;
use momonga_model::hash::digest;

use crate::net::{error::PeerError, random};

const BLOCK_BYTES: u64 = 256 << 10;

/// Reads the whole file, once for each process. If it cannot, this process counts as a build of its own.
pub(super) async fn executable() -> Result<u64, PeerError> {
    static DIGEST: OnceLock<u64> = OnceLock::new();
    let unique = u64::from_le_bytes(random::bytes()?);
    let read = move || {
        open_executable().and_then(digest_of).unwrap_or_else(|cause| {
            tracing::warn!(%cause, "cannot read this executable, so each start counts as a new build; make it readable");
            unique
        })
    };
    tokio::task::spawn_blocking(move || *DIGEST.get_or_init(read)).await.map_err(PeerError::no_resources)
}

fn open_executable() -> io::Result<File> {
    // A deploy may have put another file at the path since this process began.
    if cfg!(target_os = "linux") {
        File::open("/proc/self/exe")
    } else {
        File::open(std::env::current_exe()?)
    }
}

/// SHA-256 would add up to half a second to the start of a debug build. This hash may differ between its versions,
/// which is harmless: an executable is only ever hashed by its own code.
fn digest_of(mut file: impl Read) -> io::Result<u64> {
    let (mut digests, mut block) = (Vec::new(), Vec::with_capacity(BLOCK_BYTES as usize));
    while file.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)? > 0 {
        let mut hasher = FixedState::default().build_hasher();
        hasher.write_usize(block.len());
        hasher.write(&block);
        digests.extend(hasher.finish().to_le_bytes());
        block.clear();
    }
    Ok(digest(&[&digests]) as u64)
}

/// Changes whenever unsynced writes to the folder may have been lost: with a reboot, or a move to another device.
pub(super) fn boot(folder: &Path) -> Option<u64> {
    let boot_id = fs::read("/proc/sys/kernel/random/boot_id").ok().filter(|id| !id.is_empty())?;
    Some(digest(&[&boot_id, &folder.metadata().ok()?.dev().to_le_bytes()]) as u64)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_change_anywhere_in_an_executable_changes_its_digest() {
        let original = vec![0_u8; 8 * BLOCK_BYTES as usize + 5];
        let of = |bytes: &[u8]| digest_of(bytes).unwrap();
        let mut digests = BTreeSet::from([of(&original), of(&original), of(&original[1..])]);
        for place in [0, BLOCK_BYTES as usize, original.len() / 2, original.len() - 1] {
            let mut changed = original.clone();
            changed[place] = 1;
            digests.insert(of(&changed));
        }
        assert_eq!(digests.len(), 6);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_boot_is_the_same_only_on_the_same_device() {
        let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let [first, second] = folders.each_ref().map(|folder| boot(folder.path()).unwrap());
        assert_eq!(first, second);
        assert_ne!(first, boot(Path::new("/proc")).unwrap());
        assert_eq!(boot(&folders[0].path().join("missing")), None);
    }
}
