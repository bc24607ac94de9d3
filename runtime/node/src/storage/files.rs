//! The small files that a peer keeps beside its log and snapshots.

use std::io;

use momonga_base::{
    Contact,
    disk::{DRAFT_SUFFIX, Disk, DiskOperation},
    frame,
};
use momonga_consensus::wal::CommitNumber;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::event::Fatal;

pub const CONTACTS: &str = "contacts";
pub const RUN: &str = "run";

/// Where the network was last seen, most recent first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct KnownPeers {
    pub contacts: Vec<Contact>,
}

impl KnownPeers {
    pub fn load(disk: &mut dyn Disk) -> Result<Self, Fatal> {
        Ok(read(disk, CONTACTS)?.unwrap_or_default())
    }

    pub fn save(&self) -> DiskOperation {
        replacement(CONTACTS, self)
    }
}

/// The record of a peer's latest start. It is written anew at each, so no older copy of it passes for it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Run {
    pub incarnation: u64,
    /// The log had this commit at the start, and so has it for good.
    pub log_reached: CommitNumber,
    /// The latest run that began by putting all its replicas in quarantine.
    pub quarantined_in: u64,
    /// Of the very file that this was written to.
    file_id: Option<u64>,
}

impl Run {
    /// Also returns whether the folder is the very one that the run left, and not a copy.
    pub fn load(disk: &mut dyn Disk) -> Result<(Self, bool), Fatal> {
        let Some(run) = read::<Self>(disk, RUN)? else { return Ok((Self::default(), false)) };
        Ok((run, run.file_id == Some(disk.file_id(RUN)?) && !disk.has_restored_files(RUN)?))
    }

    /// Runs are numbered by the clock, so that one from an old copy of the folder still comes after those since.
    pub fn next_incarnation(&self, unix_millis: u64) -> u64 {
        self.incarnation.saturating_add(1).max(unix_millis)
    }

    pub fn save(self, disk: &mut dyn Disk) -> io::Result<()> {
        let draft = format!("{RUN}{DRAFT_SUFFIX}");
        disk.create(&draft)?;
        let bytes = frame::encode(&Self { file_id: Some(disk.file_id(&draft)?), ..self }).into();
        DiskOperation::Draft { file: RUN.to_owned(), first: false, last: true, bytes }.perform(disk).map(drop)
    }

    /// Another process has run as this peer. So the next run here is that of a copy, and comes after it.
    pub fn save_as_superseded(self, by: &Contact) -> DiskOperation {
        replacement(RUN, &Self { incarnation: by.incarnation, file_id: None, ..self })
    }
}

/// Whether this folder is a copy of the one that its peer last ran in.
pub fn is_copied_folder(disk: &mut dyn Disk) -> bool {
    Run::load(disk).is_ok_and(|(_, is_original)| !is_original)
}

pub fn replacement(file: &str, value: &impl Serialize) -> DiskOperation {
    DiskOperation::Draft {
        file: file.to_owned(),
        first: true,
        last: true,
        bytes: frame::encode(value).into(),
    }
}

/// `None` if the file is missing or damaged. A peer can do without any of these.
pub fn read<T: DeserializeOwned>(disk: &mut dyn Disk, file: &str) -> Result<Option<T>, Fatal> {
    match frame::decode(&DiskOperation::ReadFrame { file: file.to_owned(), offset: 0 }.perform(disk)?) {
        Ok(value) => Ok(Some(value)),
        Err(flaw @ frame::Error::Version(_)) => Err(Fatal::damaged(format!("the file `{file}`"), flaw)),
        Err(flaw) => {
            tracing::error!(%file, %flaw, "a file is damaged or missing, and will be written anew; check this disk");
            Ok(None)
        }
    }
}

pub fn remove_drafts(disk: &mut dyn Disk) -> io::Result<()> {
    disk.list()?.iter().filter(|file| file.ends_with(DRAFT_SUFFIX)).try_for_each(|draft| disk.remove(draft))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_numbered_upwards_whatever_the_clock_or_the_record_says() {
        let after = |incarnation, clock| Run { incarnation, ..Run::default() }.next_incarnation(clock);
        assert_eq!([after(5, 9), after(9, 5), after(u64::MAX, 5)], [9, 10, u64::MAX]);
    }

    #[test]
    fn files_keep_their_layout() {
        momonga_base::layout::check::<(Run, KnownPeers, crate::wire::Eras)>("folder");
    }
}
