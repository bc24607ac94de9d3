//! What a peer keeps on disk beside its log and snapshots, and the making of a new peer's data.

use std::io;

use momonga_base::{
    Contact, PeerId, Time, codec,
    disk::{DRAFT_SUFFIX, Disk, Operation},
    frame,
};
use momonga_consensus::{
    Entry, Member, Replica, Token,
    wal::{self, Wal},
};
use serde::{Deserialize, Serialize};

use super::Fatal;
use crate::directory;

const FILE: &str = "contacts";

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Memory {
    /// The number of this peer's latest run.
    pub incarnation: u64,
    /// Where the network was last seen, most recent first.
    pub contacts: Vec<Contact>,
}

impl Memory {
    pub fn save(&self) -> Operation {
        Operation::Draft { file: FILE.to_owned(), first: true, last: true, bytes: frame::encode(self).into() }
    }
}

pub(crate) enum Founding {
    /// The first peer of a network, and so the directory's only member.
    Network(PeerId),
    /// A peer that joins by way of this one.
    Peer(Contact),
}

/// Writes a new peer's data to an empty disk.
pub(crate) fn prepare(disk: &mut dyn Disk, founding: Founding) -> Result<(), Fatal> {
    let mut memory = Memory::default();
    match founding {
        Founding::Network(id) => found_directory(disk, id)?,
        Founding::Peer(contact) => memory.contacts.push(contact),
    }
    memory.save().perform(disk)?;
    Ok(())
}

/// Whether [`prepare`] may have written this file.
pub(crate) fn is_prepared_file(file: &str) -> bool {
    file.strip_suffix(DRAFT_SUFFIX).unwrap_or(file) == FILE || file == wal::first_file()
}

fn found_directory(disk: &mut dyn Disk, id: PeerId) -> Result<(), Fatal> {
    let (mut wal, _) = Wal::open(disk, u64::MAX)?;
    // No copy came before this one, and all later tokens are random.
    let founder = Member { contact: Contact { id, incarnation: 0, address: "".into() }, token: Token(0) };
    let service = directory::service();
    let mut replica =
        Replica::create(service.virtual_peer(0), id, founder.token, codec::encode(&service).into(), &mut wal);
    replica.learn(Time::ZERO, 0, &[Entry::Stop(service.first_epoch(0, &[founder]).into())]);
    replica.advance(Time::ZERO, &|_| true, &mut wal, &mut Vec::new());
    wal.poll_commit().map(|commit| commit.perform(disk)).transpose()?;
    Ok(())
}

/// Clears away unfinished files, and durably takes the next run number.
pub(super) fn begin_run(disk: &mut dyn Disk) -> Result<Memory, Fatal> {
    for draft in disk.list()?.iter().filter(|file| file.ends_with(DRAFT_SUFFIX)) {
        disk.remove(draft)?;
    }
    let what = || format!("the file `{FILE}`");
    let bytes = match (Operation::ReadFrame { file: FILE.to_owned(), offset: 0 }).perform(disk) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            return Err(Fatal::damaged(what(), "it is missing"));
        }
        read => read?,
    };
    let mut memory: Memory = frame::decode(&bytes).map_err(|cause| Fatal::damaged(what(), cause))?;
    memory.incarnation = memory.incarnation.saturating_add(1);
    memory.save().perform(disk)?;
    Ok(memory)
}
