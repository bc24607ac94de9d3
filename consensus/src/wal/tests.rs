//! The write-ahead log through crashes, damage and the reclaiming of segments.

use momonga_base::disk::{MemoryDisk, SECTOR_BYTES};

use super::*;
use crate::log::{
    Entry,
    tests::{data, text},
};

const BUSY: VirtualPeerId = VirtualPeerId { service: 1, shard: 0 };
const IDLE: VirtualPeerId = VirtualPeerId { service: 2, shard: 0 };

struct TestLog {
    disk: MemoryDisk,
    wal: Wal,
    log: Log,
}

fn open(disk: &mut MemoryDisk, segment_bytes: u64) -> OpenedWal {
    Wal::open(disk, segment_bytes, CommitNumber::default()).unwrap()
}

impl TestLog {
    fn new(segment_bytes: u64) -> Self {
        let mut disk = MemoryDisk::default();
        let wal = open(&mut disk, segment_bytes).wal;
        let mut test = Self { disk, wal, log: Log::default() };
        test.checkpoint(BUSY);
        test
    }

    fn checkpoint(&mut self, id: VirtualPeerId) {
        let change =
            if id == BUSY { self.log.checkpoint_record(0) } else { Log::default().checkpoint_record(0) };
        let batch = self.wal.write_checkpoint_record(
            id,
            VoterIdentity::new(crate::configuration::ReplicaId(7)),
            &Bytes::new(),
            change,
        );
        self.wal.pin(id, batch);
    }

    fn append(&mut self, letters: &str) {
        let change = LogChange::Append { from: self.log.end(), entries: data(letters) };
        self.log.apply(&change).unwrap();
        self.wal.write(BUSY, change);
    }

    fn commit_each(&mut self, letters: &str) {
        for letter in letters.chars() {
            self.append(&letter.to_string());
            self.commit();
        }
    }

    fn commit(&mut self) {
        self.wal.poll_commit().unwrap().perform(&mut self.disk).unwrap();
        self.wal.handle_committed();
        while let Some(removal) = self.wal.poll_removal() {
            removal.perform(&mut self.disk).unwrap();
        }
    }

    /// Without the zeros that follow the last batch.
    fn used(&mut self, file: &str) -> usize {
        self.disk.bytes_mut(file).unwrap().iter().rposition(|byte| *byte != 0).unwrap() + 1
    }

    /// Fails with what could be saved, if the log is damaged.
    fn reopened(&self) -> Result<String, String> {
        let opened = open(&mut self.disk.clone(), 1);
        let letters = opened.replicas.get(&BUSY).map(|busy| text(&busy.log)).unwrap_or_default();
        if opened.damage.is_none() { Ok(letters) } else { Err(letters) }
    }
}

#[test]
fn writes_made_during_a_sync_share_the_next_one() {
    let mut test = TestLog::new(1 << 20);
    let first = test.wal.poll_commit().unwrap();
    test.append("a");
    test.append("b");
    assert!(test.wal.poll_commit().is_none());
    first.perform(&mut test.disk).unwrap();
    test.wal.handle_committed();
    test.commit();
    assert_eq!((test.wal.durable(), test.reopened().unwrap().as_str()), (CommitNumber(2), "ab"));
}

#[test]
fn a_torn_batch_is_dropped_whole_and_the_log_goes_on() {
    let mut test = TestLog::new(1 << 20);
    test.commit_each("a");
    let file = segment_file(CommitNumber(1));
    let whole = test.used(&file);
    test.append("b");
    test.append("c");
    test.commit();
    for length in whole..test.used(&file) {
        let mut disk = test.disk.clone();
        disk.bytes_mut(&file).unwrap().truncate(length);
        let OpenedWal { wal, mut replicas, .. } = open(&mut disk, 1 << 20);
        let mut again = TestLog { disk, wal, log: replicas.remove(&BUSY).unwrap().log };
        again.commit_each("d");
        assert_eq!(again.reopened().unwrap(), "ad", "cut at {length}");
    }
}

#[test]
fn a_last_batch_with_any_sector_unwritten_is_torn() {
    let mut test = TestLog::new(1 << 20);
    test.commit_each("a");
    let file = segment_file(CommitNumber(1));
    let start = test.used(&file);
    test.append(&"b".repeat(1000));
    test.commit();
    let whole = test.disk.bytes_mut(&file).unwrap().clone();
    for sector in (0..test.used(&file)).step_by(SECTOR_BYTES) {
        let bytes = test.disk.bytes_mut(&file).unwrap();
        bytes.clone_from(&whole);
        bytes[sector.max(start)..whole.len().min(sector + SECTOR_BYTES)].fill(0);
        assert_eq!(test.reopened().unwrap(), "a", "sector at {sector}");
    }
}

#[test]
fn no_power_cut_during_a_commit_is_taken_for_damage() {
    let (mut test, mut rng) = (TestLog::new(4 << 10), fastrand::Rng::with_seed(1));
    test.commit();
    for _ in 0..200 {
        let before = text(&test.log);
        test.append(&"a".repeat([1, 1, 1, 100, 300][rng.usize(..5)]));
        let commit = test.wal.poll_commit().unwrap();
        for _ in 0..20 {
            let mut disk = test.disk.clone();
            disk.fail_after(Some(rng.u32(..3)));
            _ = commit.perform(&mut disk);
            disk.fail_after(None);
            disk.cut_power(|most| rng.usize(..=most));
            let OpenedWal { damage, replicas, .. } = open(&mut disk, 1);
            assert!(damage.is_none(), "{damage:?}");
            assert!([&before, &text(&test.log)].contains(&&text(&replicas[&BUSY].log)));
        }
        commit.perform(&mut test.disk).unwrap();
        test.wal.handle_committed();
    }
}

#[test]
fn no_flipped_bit_is_taken_for_a_torn_write_and_no_gap_is_papered_over() {
    for segment_bytes in [1, 16 << 10] {
        let mut test = TestLog::new(segment_bytes);
        test.commit_each("abcd");
        for file in test.disk.list().unwrap() {
            for bit in 0..test.used(&file) * 8 {
                test.disk.bytes_mut(&file).unwrap()[bit / 8] ^= 1 << (bit % 8);
                assert!(test.reopened().is_err_and(|saved| "abc".starts_with(&saved)), "{file} bit {bit}");
                test.disk.bytes_mut(&file).unwrap()[bit / 8] ^= 1 << (bit % 8);
            }
        }
    }
}

#[test]
fn zeros_in_the_last_batch_do_not_make_damage_look_like_a_torn_write() {
    for (lead, zeros) in [(1, 512), (300, 1023), (77, 5000)] {
        let (mut test, file) = (TestLog::new(1 << 20), segment_file(CommitNumber(1)));
        test.wal.raise_format(Format::SECOND);
        test.commit_each(&"a".repeat(lead));
        let (start, entry) = (test.used(&file), Entry::Data(vec![0; zeros].into()));
        test.wal.write(BUSY, LogChange::Append { from: test.log.end(), entries: vec![entry.clone()] });
        test.commit();
        let log = open(&mut test.disk, 1).replicas.remove(&BUSY).unwrap().log;
        assert!(log.entries(lead as u64, log.end()).eq([&entry]));
        for at in (start..test.used(&file)).step_by(7) {
            let mut disk = test.disk.clone();
            disk.bytes_mut(&file).unwrap()[at] ^= 4;
            assert!(open(&mut disk, 1).damage.is_some(), "byte {at} of {zeros} zeros");
        }
    }
}

#[test]
fn a_batch_that_is_read_after_its_sync_failed_is_stored_before_it_counts() {
    for letters in ["b", &"b".repeat(2000)] {
        let mut test = TestLog::new(4 << 10);
        test.commit_each("a");
        test.append(letters);
        test.disk.with_failing_sync(|disk| _ = test.wal.poll_commit().unwrap().perform(disk).unwrap_err());

        let OpenedWal { wal, mut replicas, .. } = open(&mut test.disk, 4 << 10);
        (test.wal, test.log) = (wal, replicas.remove(&BUSY).unwrap().log);
        test.commit_each("c");
        test.disk.cut_power(|_| 0);
        assert_eq!(test.reopened(), Ok(format!("a{letters}c")));
    }
}

#[test]
fn small_batches_overwrite_zeros_in_which_a_flipped_bit_loses_nothing() {
    let (mut test, file) = (TestLog::new(16 << 10), segment_file(CommitNumber(1)));
    test.commit_each("a");
    let size = test.disk.size(&file).unwrap() as usize;
    test.commit_each("bcd");
    assert_eq!(test.disk.size(&file).unwrap() as usize, size);
    for at in test.used(&file)..size {
        test.disk.bytes_mut(&file).unwrap()[at] = 1;
        let (Ok(letters) | Err(letters)) = test.reopened();
        assert_eq!(letters, "abcd", "byte {at}");
        test.disk.bytes_mut(&file).unwrap()[at] = 0;
    }
}

#[test]
fn whatever_is_done_to_the_files_only_an_earlier_state_comes_back() {
    let mut test = TestLog::new(100);
    for letters in ["abc", "defg", "hij"] {
        test.commit_each(letters);
        test.wal.write_checkpoint_record(
            BUSY,
            VoterIdentity::new(crate::configuration::ReplicaId(7)),
            &Bytes::new(),
            test.log.checkpoint_record(0),
        );
    }
    let (sound, mut rng) = (test.disk.clone(), fastrand::Rng::with_seed(1));
    for _ in 0..20_000 {
        test.disk = sound.clone();
        for _ in 0..rng.u8(1..4) {
            let [source, target] = [(); 2].map(|()| rng.choice(sound.clone().list().unwrap()).unwrap());
            let foreign =
                sound.clone().read(&source, rng.u64(..2) * rng.u64(..100), rng.usize(..200)).unwrap();
            let bytes = test.disk.bytes_mut(&target).unwrap();
            let from = rng.usize(..=bytes.len());
            let span = from..rng.usize(from..=bytes.len());
            match rng.u8(..3) {
                0 => bytes[span].fill(rng.u8(..2) * rng.u8(..)),
                1 => _ = bytes.drain(span),
                _ => _ = bytes.splice(span, foreign),
            }
        }
        let (Ok(letters) | Err(letters)) = test.reopened();
        assert!("abcdefghij".starts_with(&letters), "{letters}");
    }
}

#[test]
fn a_missing_segment_is_damage_and_a_checkpoint_record_behind_it_is_saved() {
    let mut test = TestLog::new(1);
    test.checkpoint(IDLE);
    test.commit_each("abc");
    test.disk.remove(&segment_file(CommitNumber(2))).unwrap();
    assert_eq!(test.reopened(), Err("a".to_owned()));
    test.checkpoint(BUSY);
    test.commit_each("d");
    assert_eq!(test.reopened(), Err("abcd".to_owned()));
}

#[test]
fn a_log_that_ends_before_a_batch_that_it_once_had_is_damaged() {
    let mut test = TestLog::new(1);
    test.commit_each("abc");
    let is_damaged = |disk: &mut MemoryDisk| Wal::open(disk, 1, CommitNumber(3)).unwrap().damage.is_some();
    assert!(!is_damaged(&mut test.disk));
    test.disk.remove(&segment_file(CommitNumber(3))).unwrap();
    assert!(is_damaged(&mut test.disk) && is_damaged(&mut MemoryDisk::default()));
}

#[test]
fn an_idle_replica_is_named_until_it_lets_go_of_the_oldest_segment() {
    let mut test = TestLog::new(1);
    test.checkpoint(IDLE);
    test.commit_each("abc");
    assert_eq!(test.wal.replicas_to_checkpoint(1 << 20).count(), 0);
    test.checkpoint(BUSY);
    test.commit();
    assert_eq!(test.wal.replicas_to_checkpoint(0).collect::<Vec<_>>(), [IDLE]);

    test.checkpoint(IDLE);
    assert!(test.wal.poll_removal().is_none(), "the checkpoint record is not yet durable");
    test.commit();
    assert_eq!(test.disk.list().unwrap(), [segment_file(CommitNumber(4)), segment_file(CommitNumber(5))]);
    assert_eq!(test.reopened().unwrap(), "abc");
}

#[test]
fn a_forgotten_replica_stays_gone() {
    let mut test = TestLog::new(1 << 20);
    test.checkpoint(IDLE);
    test.wal.forget(IDLE);
    test.commit();
    let replicas = open(&mut test.disk, 1).replicas;
    assert_eq!(replicas.into_keys().collect::<Vec<_>>(), [BUSY]);
}

#[test]
fn a_checkpoint_record_far_over_the_limit_on_decoding_is_read_back() {
    let mut test = TestLog::new(1 << 20);
    let entries = vec![crate::log::Entry::Data(vec![b'a'; 1 << 20].into()); 3 * (codec::MAX_BYTES >> 20)];
    test.log.apply(&LogChange::Append { from: 0, entries }).unwrap();
    test.checkpoint(BUSY);
    test.commit();
    assert_eq!(test.reopened().unwrap().len() as u64, test.log.end());
}

#[test]
fn records_keep_their_layout() {
    momonga_base::layout::check::<(CommitNumber, VirtualPeerId, WalRecord)>("log");
}
