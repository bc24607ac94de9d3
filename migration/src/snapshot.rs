//! Snapshot files: the state at one log position, in checksummed chunks.
//!
//! Each chunk is a frame that says where it belongs, so it is verified alone, by sender and
//! receiver, and stored as it travels.

use std::{collections::BTreeMap, io, sync::Arc};

use bytes::Bytes;
use momonga_base::{
    SnapshotId, VirtualPeerId,
    disk::{Disk, DiskOperation},
    frame,
};
use momonga_consensus::{Configuration, Replica, ReplicaId};
use serde::{Deserialize, Serialize};

const PREFIX: &str = "snapshot-";

/// Or the draft of one.
pub fn is_snapshot(file: &str) -> bool {
    file.starts_with(PREFIX)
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
pub struct SnapshotChunk {
    pub(crate) virtual_peer: VirtualPeerId,
    pub(crate) snapshot: SnapshotId,
    pub(crate) offset: u64,
    pub(crate) configuration: Arc<Configuration>,
    pub last: bool,
    pub data: Bytes,
}

#[derive(Debug, thiserror::Error)]
pub enum ChunkError {
    #[error(transparent)]
    Frame(#[from] frame::Error),
    #[error("it belongs elsewhere")]
    Misplaced,
    #[error("it has been deleted")]
    Missing,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read a snapshot: {0}")]
    Io(#[from] io::Error),
    #[error("{file} cannot be understood: {flaw}")]
    Unintelligible { file: String, flaw: ChunkError },
}

/// One replica's snapshots at start-up. Only the first chunk of each has been checked.
#[derive(Default)]
pub struct FoundSnapshots {
    pub sound: Option<Snapshot>,
    pub damaged: Vec<SnapshotId>,
}

pub(crate) fn report_damage(file: &str, offset: u64, flaw: &ChunkError) {
    tracing::error!(%file, offset, %flaw, "a snapshot is damaged, and will be replaced; check this disk");
}

impl SnapshotChunk {
    pub fn verify(
        frame: &[u8],
        virtual_peer: VirtualPeerId,
        snapshot: SnapshotId,
        offset: u64,
    ) -> Result<Self, ChunkError> {
        let chunk: Self = frame::decode(frame)?;
        let belongs = (chunk.virtual_peer, chunk.snapshot, chunk.offset) == (virtual_peer, snapshot, offset);
        if belongs && frame::size(frame)? == frame.len() { Ok(chunk) } else { Err(ChunkError::Misplaced) }
    }
}

/// The id keeps a new replica's files apart from those of a deleted one that are still being removed.
pub fn file_name(virtual_peer: VirtualPeerId, replica_id: ReplicaId, snapshot: SnapshotId) -> String {
    format!(
        "{PREFIX}{:x}-{:x}-{:x}-{:x}-{:x}",
        virtual_peer.service, virtual_peer.shard, replica_id.0, snapshot.position, snapshot.serial
    )
}

fn parse_file_name(file: &str) -> Option<(VirtualPeerId, ReplicaId, SnapshotId)> {
    let numbers = file.strip_prefix(PREFIX)?.split('-').map(|part| u64::from_str_radix(part, 16).ok());
    let [service, shard, replica_id, position, serial] =
        numbers.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    Some((
        VirtualPeerId { service, shard: shard.try_into().ok()? },
        ReplicaId(replica_id),
        SnapshotId { position, serial },
    ))
}

/// Finds the newest snapshot of each replica. Also returns the files that no replica has any use for.
pub fn recover(
    disk: &mut dyn Disk,
    replicas: &[Replica],
) -> Result<(BTreeMap<VirtualPeerId, FoundSnapshots>, Vec<String>), Error> {
    let replicas: BTreeMap<_, _> = replicas
        .iter()
        .map(|replica| ((replica.id(), replica.original_id()), replica.log().start()))
        .collect();
    let mut names: Vec<_> = disk.list()?.iter().filter_map(|file| parse_file_name(file)).collect();
    names.sort();

    let (mut all_found, mut needless) = (BTreeMap::<_, FoundSnapshots>::new(), Vec::new());
    for (virtual_peer, replica_id, id) in names.into_iter().rev() {
        let (file, found) =
            (file_name(virtual_peer, replica_id, id), all_found.entry(virtual_peer).or_default());
        if replicas.get(&(virtual_peer, replica_id)).is_none_or(|log_start| id.position < *log_start)
            || found.sound.is_some()
        {
            needless.push(file);
            continue;
        }
        let frame = DiskOperation::ReadFrame { file: file.clone(), offset: 0 }.perform(disk)?;
        match SnapshotChunk::verify(&frame, virtual_peer, id, 0) {
            Ok(first) => {
                found.sound =
                    Some(Snapshot { id, configuration: first.configuration, bytes: disk.size(&file)? })
            }
            Err(flaw @ ChunkError::Frame(frame::Error::Version(_))) => {
                return Err(Error::Unintelligible { file, flaw });
            }
            Err(flaw) => {
                report_damage(&file, 0, &flaw);
                found.damaged.push(id);
            }
        }
    }
    Ok((all_found, needless))
}

#[cfg(test)]
mod tests {
    use momonga_base::{PeerId, Time, disk::MemoryDisk};
    use momonga_consensus::wal::{CommitNumber, Wal};

    use super::*;

    const ID: VirtualPeerId = VirtualPeerId { service: 10, shard: 300 };

    fn chunk(position: u64) -> (SnapshotId, Vec<u8>) {
        let snapshot = SnapshotId { position, serial: 5 };
        let chunk = SnapshotChunk {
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
        assert!(SnapshotChunk::verify(&frame, ID, snapshot, 0).is_ok());
        assert!(matches!(SnapshotChunk::verify(&frame, ID, snapshot, 1), Err(ChunkError::Misplaced)));
        assert!(matches!(SnapshotChunk::verify(&frame, ID, chunk(4).0, 0), Err(ChunkError::Misplaced)));
    }

    #[test]
    fn recovery_takes_the_newest_sound_snapshot_of_a_living_replica() {
        let mut disk = MemoryDisk::default();
        let name = |replica_id, position| file_name(ID, ReplicaId(replica_id), chunk(position).0);
        for (replica_id, position) in [(1, 9), (1, 16), (1, 20), (2, 99)] {
            let (file, bytes) = (name(replica_id, position), chunk(position).1.into());
            DiskOperation::Draft { file, first: true, last: true, bytes }.perform(&mut disk).unwrap();
        }
        disk.bytes_mut(&name(1, 20)).unwrap()[0] ^= 1;
        let mut wal = Wal::open(&mut disk, 1, CommitNumber::default()).unwrap().wal;
        let replica = Replica::create(
            Time::ZERO,
            ID,
            PeerId(1),
            (Default::default(), ReplicaId(1)),
            Bytes::new(),
            &mut wal,
        );

        let (found, needless) = recover(&mut disk, &[replica]).unwrap();
        assert_eq!(found[&ID].sound.as_ref().unwrap().id.position, 16);
        assert_eq!((&found[&ID].damaged, needless), (&vec![chunk(20).0], vec![name(2, 99), name(1, 9)]));
    }

    #[test]
    fn chunks_keep_their_layout() {
        momonga_base::layout::check::<SnapshotChunk>("snapshot");
    }
}
