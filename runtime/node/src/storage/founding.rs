//! Writes the data of a new peer.

use momonga_base::{
    Contact, Format, PeerId, Time, codec,
    disk::{DRAFT_SUFFIX, Disk},
};
use momonga_consensus::{
    Entry, Era, Member, Replica, ReplicaId, wal,
    wal::{CommitNumber, Wal},
};
use momonga_model::{
    directory,
    service::{FounderAssignment, Founders},
};

use super::files::{CONTACTS, KnownPeers, RUN, Run};
use crate::event::Fatal;

pub enum Founding {
    /// The first peer of a network, and so the directory's only member. The network begins at this format.
    Network(PeerId, Format),
    /// A peer that joins by way of this one.
    Peer(Contact),
}

/// Writes a new peer's data to an empty disk.
pub fn prepare(disk: &mut dyn Disk, founding: Founding) -> Result<(), Fatal> {
    let (mut known_peers, mut run) = (KnownPeers::default(), Run::default());
    match founding {
        Founding::Network(id, format) => run.log_reached = found_directory(disk, id, format)?,
        Founding::Peer(contact) => known_peers.contacts.push(contact),
    }
    known_peers.save().perform(disk)?;
    Ok(run.save(disk)?)
}

/// Whether [`prepare`] may have written this file.
pub fn is_prepared_file(file: &str) -> bool {
    [CONTACTS, RUN].contains(&file.strip_suffix(DRAFT_SUFFIX).unwrap_or(file)) || file == wal::first_file()
}

fn found_directory(disk: &mut dyn Disk, id: PeerId, format: Format) -> Result<CommitNumber, Fatal> {
    let mut wal = Wal::open(disk, u64::MAX, CommitNumber::default())?.wal;
    wal.raise_format(format);
    // No replica came before this one, and all later ids are random.
    let founder = Member {
        contact: Contact { id, incarnation: 0, address: "".into(), zone: Default::default() },
        replica_id: ReplicaId(0),
    };
    let service = directory::service();
    let label = codec::encode(&service).into();
    let mut replica = Replica::create(
        Time::ZERO,
        service.virtual_peer(0),
        id,
        (Era::default(), founder.replica_id),
        label,
        &mut wal,
    );
    let founders = Founders { members: vec![founder], assignment: FounderAssignment(vec![vec![0]]) };
    replica.learn(Time::ZERO, 0, &[Entry::Stop(founders.first_epoch(0).into())]);
    replica.advance(Time::ZERO, &|_| true, &mut wal, &mut Vec::new());
    wal.commit_now(disk)?;
    Ok(wal.durable())
}
