//! Snapshot files: the state at one log position, in checksummed chunks.
//!
//! Each chunk is a frame that says where it belongs, so it is verified alone, by sender and
//! receiver, and stored as it travels.
//!
//! The snapshot of a large state has only what the files of the store lack. A second file, its *manifest*, lists those.
//! That one is this member's own, is written first, and is written again whenever files have been merged.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
};

use bytes::Bytes;
use momonga_base::{
    Format, SnapshotId, VirtualPeerId, codec,
    disk::{DRAFT_SUFFIX, Disk, DiskOperation},
    frame,
};
use momonga_consensus::{Configuration, Replica, ReplicaId};
use momonga_store::{FileId, FileRegistry, Manifest, PartialCopy};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const PREFIX: &str = "snapshot-";
const MANIFEST_SUFFIX: &str = ".manifest";
const COPY_PREFIX: &str = "transfer-";

/// Or its manifest, or the draft of either.
pub fn is_snapshot(file: &str) -> bool {
    file.starts_with(PREFIX)
}

/// A complete, durable snapshot.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// The epoch that begins at or runs through its position.
    pub configuration: Arc<Configuration>,
    /// Of its chunks.
    pub bytes: u64,
    /// Empty if the chunks have the whole state.
    pub manifest: Arc<Manifest>,
}

impl Snapshot {
    /// About what a member that has nothing must fetch.
    pub fn state_bytes(&self) -> u64 {
        self.bytes + self.manifest.live_bytes()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SnapshotChunk {
    pub(crate) virtual_peer: VirtualPeerId,
    pub(crate) snapshot: SnapshotId,
    pub(crate) offset: u64,
    pub(crate) configuration: Arc<Configuration>,
    pub last: bool,
    pub data: Bytes,
    /// The snapshot has a manifest. Only then does a byte for this follow the other fields.
    #[serde(skip)]
    pub(crate) has_files: bool,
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
    /// The files that the sound one lists, and that are gone or cut short.
    pub missing: Vec<FileId>,
    /// What a transfer had copied when the peer stopped.
    pub copy: Option<PartialCopy>,
    /// The files that no manifest lists, if this replica has lost one.
    pub unlisted: Vec<Arc<FileId>>,
}

pub(crate) fn report_damage(file: &str, offset: u64, flaw: &ChunkError) {
    tracing::error!(%file, offset, %flaw, "a snapshot is damaged, and will be replaced; check this disk");
}

impl SnapshotChunk {
    pub(crate) fn frame(&self, format: Format) -> Bytes {
        if self.has_files { frame::encode_in(format, &(self, true)) } else { frame::encode_in(format, self) }
            .into()
    }

    pub fn verify(
        frame: &[u8],
        virtual_peer: VirtualPeerId,
        snapshot: SnapshotId,
        offset: u64,
    ) -> Result<Self, ChunkError> {
        let (chunk, has_files) =
            codec::decode_with_trailer(frame::payload(frame)?).map_err(frame::Error::from)?;
        let chunk = Self { has_files: has_files.unwrap_or(false), ..chunk };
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

pub fn manifest_name(snapshot_file: &str) -> String {
    format!("{snapshot_file}{MANIFEST_SUFFIX}")
}

/// The file that says what a transfer has copied so far.
pub(crate) fn copy_name(replica: &Replica) -> String {
    format!("{COPY_PREFIX}{:x}-{:x}-{:x}", replica.id().service, replica.id().shard, replica.original_id().0)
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

/// All that a peer's folder has of snapshots at start-up.
#[derive(Default)]
pub struct Recovered {
    pub snapshots: BTreeMap<VirtualPeerId, FoundSnapshots>,
    pub registry: FileRegistry,
    /// The files that no replica has any use for.
    pub needless: Vec<String>,
}

/// Finds the newest snapshot of each replica.
pub fn recover(disk: &mut dyn Disk, replicas: &[Replica]) -> Result<Recovered, Error> {
    let log_starts: BTreeMap<_, _> = replicas
        .iter()
        .map(|replica| ((replica.id(), replica.original_id()), replica.log().start()))
        .collect();
    let mut unclaimed = BTreeSet::from_iter(disk.list()?);
    let mut names: Vec<_> = unclaimed.iter().filter_map(|file| parse_file_name(file)).collect();
    names.sort();

    let Recovered { mut snapshots, mut registry, .. } = Recovered::default();
    for (virtual_peer, replica_id, id) in names.into_iter().rev() {
        let (file, found) =
            (file_name(virtual_peer, replica_id, id), snapshots.entry(virtual_peer).or_default());
        let is_of_use =
            log_starts.get(&(virtual_peer, replica_id)).is_some_and(|start| id.position >= *start);
        if !is_of_use || found.sound.is_some() {
            continue;
        }
        unclaimed.remove(&file);
        unclaimed.remove(&manifest_name(&file));
        match open(disk, &file, (virtual_peer, id), &mut registry)? {
            Ok(snapshot) => {
                found.missing = missing_files(disk, &snapshot.manifest);
                found.sound = Some(snapshot);
            }
            Err((file, flaw @ ChunkError::Frame(frame::Error::Version(_)))) => {
                return Err(Error::Unintelligible { file, flaw });
            }
            Err((file, flaw)) => {
                report_damage(&file, 0, &flaw);
                found.damaged.push(id);
            }
        }
    }
    for replica in replicas {
        let file = copy_name(replica);
        if unclaimed.contains(&file)
            && let Ok(mut copy) = read_file::<PartialCopy>(disk, &file)?
        {
            missing_files(disk, copy.manifest()).into_iter().for_each(|file| copy.drop_file(file));
            copy.register(&mut registry);
            snapshots.entry(replica.id()).or_default().copy = Some(copy);
            unclaimed.remove(&file);
        }
    }
    let unlisted = Vec::from_iter(
        unclaimed.iter().filter_map(|file| FileId::from_name(file)).filter(|id| !registry.has(*id)),
    );
    for found in snapshots.values_mut().filter(|found| !found.damaged.is_empty()) {
        found.unlisted = unlisted.iter().map(|id| registry.hold(*id)).collect();
    }
    let is_ours = |file: &str| match FileId::from_name(file) {
        Some(id) => !registry.has(id),
        None => {
            parse_file_name(file.trim_end_matches(MANIFEST_SUFFIX)).is_some() || file.starts_with(COPY_PREFIX)
        }
    };
    let needless =
        unclaimed.into_iter().filter(|file| is_ours(file) && !file.ends_with(DRAFT_SUFFIX)).collect();
    Ok(Recovered { snapshots, registry, needless })
}

/// A flaw comes with the name of the file that has it.
fn open(
    disk: &mut dyn Disk,
    file: &str,
    (virtual_peer, id): (VirtualPeerId, SnapshotId),
    registry: &mut FileRegistry,
) -> io::Result<Result<Snapshot, (String, ChunkError)>> {
    let frame = DiskOperation::ReadFrame { file: file.to_owned(), offset: 0 }.perform(disk)?;
    let first = match SnapshotChunk::verify(&frame, virtual_peer, id, 0) {
        Ok(first) => first,
        Err(flaw) => return Ok(Err((file.to_owned(), flaw))),
    };
    let mut manifest = Manifest::default();
    if first.has_files {
        manifest = match read_file::<(SnapshotId, Manifest)>(disk, &manifest_name(file))? {
            Ok((owner, manifest)) if owner == id => manifest,
            other => {
                return Ok(Err((
                    manifest_name(file),
                    other.map_or_else(ChunkError::from, |_| ChunkError::Misplaced),
                )));
            }
        };
        registry.register(&mut manifest);
    }
    let (configuration, bytes) = (first.configuration, disk.size(file)?);
    Ok(Ok(Snapshot { id, configuration, bytes, manifest: Arc::new(manifest) }))
}

fn read_file<T: DeserializeOwned>(disk: &mut dyn Disk, file: &str) -> io::Result<Result<T, frame::Error>> {
    Ok(frame::decode(&DiskOperation::ReadFrame { file: file.to_owned(), offset: 0 }.perform(disk)?))
}

fn missing_files(disk: &mut dyn Disk, manifest: &Manifest) -> Vec<FileId> {
    let is_missing =
        |(id, bytes): &(FileId, u64)| disk.size(&id.to_string()).ok().is_none_or(|size| size < *bytes);
    manifest.files().filter(is_missing).map(|(id, _)| id).collect()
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
            has_files: false,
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

        let Recovered { snapshots: found, needless, .. } = recover(&mut disk, &[replica]).unwrap();
        assert_eq!(found[&ID].sound.as_ref().unwrap().id.position, 16);
        assert_eq!((&found[&ID].damaged, needless), (&vec![chunk(20).0], vec![name(1, 9), name(2, 99)]));
    }

    #[test]
    fn chunks_keep_their_layout() {
        momonga_base::layout::check::<SnapshotChunk>("snapshot");
    }
}
