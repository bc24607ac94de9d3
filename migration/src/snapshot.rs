//! Snapshot files: the state at one log position, in checksummed chunks.
//!
//! Each chunk is a frame that says where it belongs, so it is verified alone, by sender and
//! receiver, and stored as it travels.

use std::{collections::BTreeMap, io, sync::Arc};

use bytes::Bytes;
use momonga_base::{
    VirtualPeerId,
    disk::{Disk, Operation},
    frame,
};
use momonga_consensus::{Configuration, Token};
use serde::{Deserialize, Serialize};

const PREFIX: &str = "snapshot-";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId {
    /// It holds the effect of every entry below this.
    pub position: u64,
    /// Tells apart snapshots of one position, whose bytes may differ.
    pub(crate) serial: u64,
}

/// A complete, durable snapshot.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// The epoch that begins at or runs through its position.
    pub configuration: Arc<Configuration>,
    pub bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Chunk {
    pub(crate) virtual_peer: VirtualPeerId,
    pub(crate) snapshot: SnapshotId,
    pub(crate) offset: u64,
    pub(crate) configuration: Arc<Configuration>,
    pub last: bool,
    pub data: Bytes,
}

#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error(transparent)]
    Frame(#[from] frame::Error),
    #[error("it belongs elsewhere")]
    Misplaced,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read a snapshot: {0}")]
    Io(#[from] io::Error),
    #[error("{file} is damaged at byte {offset}: {flaw}")]
    Damaged { file: String, offset: u64, flaw: Flaw },
}

impl Chunk {
    pub fn verify(
        frame: &[u8],
        virtual_peer: VirtualPeerId,
        snapshot: SnapshotId,
        offset: u64,
    ) -> Result<Self, Flaw> {
        let chunk: Self = frame::decode(frame)?;
        let belongs = (chunk.virtual_peer, chunk.snapshot, chunk.offset) == (virtual_peer, snapshot, offset);
        if belongs && frame::size(frame)? == frame.len() { Ok(chunk) } else { Err(Flaw::Misplaced) }
    }
}

/// The token keeps a new copy's files apart from those of a deleted one that are still being removed.
pub fn file_name(virtual_peer: VirtualPeerId, token: Token, snapshot: SnapshotId) -> String {
    format!(
        "{PREFIX}{:x}-{:x}-{:x}-{:x}-{:x}",
        virtual_peer.service, virtual_peer.shard, token.0, snapshot.position, snapshot.serial
    )
}

fn parse_file_name(file: &str) -> Option<(VirtualPeerId, Token, SnapshotId)> {
    let numbers = file.strip_prefix(PREFIX)?.split('-').map(|part| u64::from_str_radix(part, 16).ok());
    let [service, shard, token, position, serial] = numbers.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    Some((
        VirtualPeerId { service, shard: shard.try_into().ok()? },
        Token(token),
        SnapshotId { position, serial },
    ))
}

/// Finds the newest snapshot of each of the given copies, and removes all others.
pub fn recover(
    disk: &mut dyn Disk,
    copies: &BTreeMap<VirtualPeerId, Token>,
) -> Result<BTreeMap<VirtualPeerId, Snapshot>, Error> {
    let mut found: Vec<_> = disk.list()?.iter().filter_map(|file| parse_file_name(file)).collect();
    found.sort();
    let mut newest = BTreeMap::new();
    let mut needless = Vec::new();
    for (virtual_peer, token, id) in found.into_iter().rev() {
        let file = file_name(virtual_peer, token, id);
        if copies.get(&virtual_peer) != Some(&token) || newest.contains_key(&virtual_peer) {
            needless.push(file);
            continue;
        }
        let frame = Operation::ReadFrame { file: file.clone(), offset: 0 }.perform(disk)?;
        let bytes = disk.size(&file)?;
        let first = Chunk::verify(&frame, virtual_peer, id, 0).map_err(|flaw| Error::Damaged {
            file,
            offset: 0,
            flaw,
        })?;
        newest.insert(virtual_peer, Snapshot { id, configuration: first.configuration, bytes });
    }
    needless.iter().try_for_each(|file| disk.remove(file))?;
    Ok(newest)
}

#[cfg(test)]
mod tests {
    use momonga_base::disk::MemoryDisk;

    use super::*;

    const ID: VirtualPeerId = VirtualPeerId { service: 10, shard: 300 };

    fn chunk(position: u64) -> (SnapshotId, Vec<u8>) {
        let snapshot = SnapshotId { position, serial: 5 };
        let chunk = Chunk {
            virtual_peer: ID,
            snapshot,
            offset: 0,
            configuration: Arc::default(),
            last: true,
            data: Bytes::new(),
        };
        (snapshot, frame::encode(&chunk))
    }

    #[test]
    fn a_sound_chunk_in_the_wrong_place_is_refused() {
        let (snapshot, frame) = chunk(3);
        assert!(Chunk::verify(&frame, ID, snapshot, 0).is_ok());
        assert!(matches!(Chunk::verify(&frame, ID, snapshot, 1), Err(Flaw::Misplaced)));
        assert!(matches!(Chunk::verify(&frame, ID, chunk(4).0, 0), Err(Flaw::Misplaced)));
    }

    #[test]
    fn recovery_keeps_only_the_newest_snapshot_of_a_living_copy() {
        let mut disk = MemoryDisk::default();
        for (token, position) in [(1, 9), (1, 16), (2, 99)] {
            let (snapshot, frame) = chunk(position);
            let file = file_name(ID, Token(token), snapshot);
            Operation::Draft { file, first: true, last: true, bytes: frame.into() }
                .perform(&mut disk)
                .unwrap();
        }
        let newest = recover(&mut disk, &BTreeMap::from([(ID, Token(1))])).unwrap();
        assert_eq!(newest[&ID].id.position, 16);
        assert_eq!(disk.list().unwrap(), [file_name(ID, Token(1), newest[&ID].id)]);
    }
}
