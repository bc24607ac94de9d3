//! Tells what the first release could not read.

use momonga_base::{
    Format, codec,
    disk::{Disk, DiskOperation, MemoryDisk},
    frame,
};
use momonga_consensus::Entry;
use momonga_migration as migration;
use momonga_model::entry::EntryData;
use momonga_node::Message;

/// How many variants these enums have in `layouts/v1`. Later ones are behind them.
const FIRST_MESSAGES: u8 = 34;
const FIRST_MIGRATION_MESSAGES: u8 = 14;
const FIRST_OPERATIONS: u8 = 9;
const FIRST_RESULTS: u8 = 6;
const FIRST_LEADER_INPUTS: u8 = 10;

pub(super) fn is_later_message(message: &Message) -> bool {
    match message {
        Message::Requests(_, it) => {
            it.requests.iter().any(|request| codec::encode(&request.operation)[0] >= FIRST_OPERATIONS)
        }
        Message::Answers(it) => it.answers.iter().any(|it| codec::encode(&it.result)[0] >= FIRST_RESULTS),
        Message::Migration(.., migration::Message::Chunk { frame, .. }) => is_later_frame(frame),
        Message::Migration(.., message) => codec::encode(message)[0] >= FIRST_MIGRATION_MESSAGES,
        // Its entries are checked in the sender's log.
        Message::Consensus(..) => false,
        _ => codec::encode(message)[0] >= FIRST_MESSAGES,
    }
}

pub(super) fn is_later_entry(entry: &Entry) -> bool {
    let Entry::Data(data) = entry else { return false };
    !codec::decode::<EntryData>(data)
        .is_ok_and(|data| data.inputs.iter().all(|input| codec::encode(input)[0] < FIRST_LEADER_INPUTS))
}

pub(super) fn is_later_write(operation: &DiskOperation) -> bool {
    match operation {
        DiskOperation::Commit { bytes, .. } | DiskOperation::Draft { bytes, .. } => is_later_frame(bytes),
        _ => false,
    }
}

/// A snapshot that begins with a later frame. Drafts, and files that were set aside as damaged, are never read again.
pub(super) fn find_later_snapshot(disk: &mut MemoryDisk) -> Option<String> {
    let files = disk.list().unwrap().into_iter();
    files
        .filter(|file| file.starts_with("snapshot-") && !file.contains('.'))
        .find(|file| is_later_frame(disk.bytes_mut(file).unwrap()))
}

fn is_later_frame(bytes: &[u8]) -> bool {
    frame::format(bytes).is_ok_and(|format| format > Format::FIRST)
}

#[cfg(test)]
mod tests {
    use momonga_model::{directory, job::LeaderInput};

    use super::*;

    #[test]
    fn the_last_message_of_the_first_format_is_counted() {
        let last = Message::Diverged(directory::VIRTUAL_PEER, String::new());
        assert_eq!(codec::encode(&last)[0] + 1, FIRST_MESSAGES);
        assert!(!is_later_message(&last));
    }

    #[test]
    fn an_entry_with_anything_behind_its_data_is_of_a_later_format() {
        let data =
            EntryData { stamp: 1, elapsed: 2, inputs: vec![LeaderInput::Upgrade(2)], writes: Vec::new() };
        assert!(!is_later_entry(&Entry::Data(codec::encode(&data).into())));
        assert!(is_later_entry(&Entry::Data(codec::encode(&(data, 0_u8)).into())));
    }

    #[test]
    fn a_write_has_the_format_of_its_frame() {
        for (format, is_later) in [(Format::FIRST, false), (Format::SECOND, true)] {
            let bytes = frame::encode_in(format, &0_u8).into();
            let write = DiskOperation::Draft { file: "snapshot-1".into(), first: true, last: true, bytes };
            let mut disk = MemoryDisk::default();
            write.perform(&mut disk).unwrap();
            assert_eq!(
                (is_later_write(&write), find_later_snapshot(&mut disk).is_some()),
                (is_later, is_later)
            );
        }
    }
}
