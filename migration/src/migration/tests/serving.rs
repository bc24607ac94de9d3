//! A lone member, peer 0, serves its log and its snapshots. The tests speak for those that fetch.

use bytes::Bytes;
use momonga_base::{SnapshotId, disk::Disk};

use super::{NOTHING, TestPeer, entry};
use crate::message::Message;

/// Too long for a log that is replayed from its start.
const LONG_BYTES: usize = 8 << 10;

impl TestPeer {
    /// Its log has the first stop, and then an entry of each size.
    fn source(sizes: &[usize]) -> Self {
        let mut source = Self::member(0, 1, 1);
        source.wait(0);
        sizes.iter().for_each(|bytes| source.append(*bytes));
        source
    }

    fn append(&mut self, bytes: usize) {
        self.replica.propose(entry(bytes));
        self.wait(0);
    }

    /// Writes a snapshot of two chunks. Also returns the actions that follow the second.
    fn checkpoint(&mut self) -> (SnapshotId, Vec<String>) {
        let (position, configuration) = (self.replica.log().decided(), self.replica.configuration());
        assert_eq!(
            self.step(|migration, env| migration.begin_checkpoint(
                env,
                crate::CheckpointRequest { position, configuration, frees_log: true, frees_memory: false }
            )),
            ["Encode"]
        );
        let snapshot = self.encoding.unwrap();
        let [_, after_last] = [false, true].map(|last| {
            self.step(|migration, env| migration.handle_encoded(env, snapshot, Bytes::from("state"), last));
            self.finish_disk()
        });
        (snapshot, after_last)
    }

    fn fetch(&mut self, peer: u64, from: u64) -> Vec<String> {
        self.receive(peer, Message::Fetch { from })
    }

    fn want_first_chunk(&mut self, snapshot: SnapshotId) -> Vec<String> {
        self.receive(5, Message::WantChunk { snapshot, offset: 0 })
    }
}

#[test]
fn a_short_log_is_sent_whole_with_no_snapshot() {
    assert_eq!(TestPeer::source(&[1, 1]).fetch(5, 0), ["Entries(0..3) to 5"]);
}

#[test]
fn a_long_log_is_sent_about_a_megabyte_at_a_time() {
    let mut source = TestPeer::source(&[600 << 10; 3]);
    assert_eq!(source.fetch(5, 1), ["Entries(1..3, more) to 5"]);
    assert_eq!(source.fetch(5, 3), ["Entries(3..4) to 5"]);
}

#[test]
fn an_entry_that_is_not_decided_is_not_sent() {
    let mut source = TestPeer::source(&[1]);
    source.is_wal_stalled = true;
    source.append(1);
    assert_eq!(source.fetch(5, 1), ["Entries(1..2) to 5"]);
}

#[test]
fn a_fetch_from_beyond_the_end_gets_no_entries() {
    assert_eq!(TestPeer::source(&[1]).fetch(5, 99), ["Entries(99..99) to 5"]);
}

#[test]
fn newcomers_to_a_long_log_wait_for_a_checkpoint_and_are_each_offered_it_once() {
    let mut source = TestPeer::source(&[LONG_BYTES]);
    for peer in [5, 5, 6] {
        assert_eq!(source.fetch(peer, 0), ["Checkpoint"]);
    }
    assert_eq!(source.checkpoint().1, ["Offer(2) to 5", "Offer(2) to 6"]);
}

#[test]
fn a_snapshot_is_offered_only_while_the_log_after_it_is_no_longer_than_itself() {
    let mut source = TestPeer::source(&[1]);
    source.checkpoint();
    assert_eq!(source.fetch(5, 0), ["Offer(2) to 5"]);
    source.append(LONG_BYTES);
    assert_eq!(source.fetch(6, 0), ["Checkpoint"]);
    assert_eq!(source.fetch(5, 0), ["Offer(2) to 5"], "this one has begun on it");
}

#[test]
fn a_chunk_is_sent_as_often_as_it_is_asked_for() {
    let mut source = TestPeer::source(&[1]);
    let (snapshot, _) = source.checkpoint();
    for _ in 0..2 {
        assert_eq!(source.want_first_chunk(snapshot), ["Read(0)"]);
        assert_eq!(source.finish_disk(), ["Chunk(0) to 5"]);
    }
}

#[test]
fn a_chunk_of_an_unknown_snapshot_is_unavailable() {
    let mut source = TestPeer::source(&[1]);
    let (snapshot, _) = source.checkpoint();
    assert_eq!(
        source.want_first_chunk(SnapshotId { serial: !snapshot.serial, ..snapshot }),
        ["Unavailable to 5"]
    );
}

#[test]
fn a_chunk_that_the_disk_has_damaged_is_not_sent_and_its_snapshot_is_no_longer_offered() {
    let mut source = TestPeer::source(&[LONG_BYTES]);
    let (snapshot, _) = source.checkpoint();
    let [file] = source.disk.list().unwrap().try_into().unwrap();
    source.disk.bytes_mut(&file).unwrap()[20] ^= 1;
    source.want_first_chunk(snapshot);
    assert_eq!(source.finish_disk(), ["Unavailable to 5"]);
    assert_eq!(source.migration.damaged_file(&source.replica), Some(file));
    assert_eq!(source.fetch(5, 0), ["Checkpoint"]);
}

#[test]
fn the_log_is_trimmed_a_second_after_a_snapshot_which_is_then_offered_in_its_place() {
    let mut source = TestPeer::source(&[1, 1]);
    source.checkpoint();
    source.wait(999);
    assert_eq!(source.replica.log().start(), 0);
    source.wait(1);
    assert_eq!(source.fetch(5, 1), ["Offer(3) to 5"]);
}

#[test]
fn an_old_snapshot_and_the_log_after_it_are_kept_until_the_learner_that_fetches_them_falls_silent() {
    let mut source = TestPeer::source(&[1]);
    let (old, _) = source.checkpoint();
    source.fetch(5, 0);
    source.append(1);
    assert_eq!(source.checkpoint().1, NOTHING);
    source.wait(10_000);
    assert_eq!(source.want_first_chunk(old), ["Read(0)"]);
    assert_eq!((source.wait(14_999).len(), source.replica.log().start()), (0, 2));
    assert_eq!(source.wait(1), ["Remove"]);
    assert_eq!(source.replica.log().start(), 3);
    assert_eq!(source.want_first_chunk(old), ["Unavailable to 5"]);
}

#[test]
fn no_snapshot_is_offered_from_beyond_the_log_or_without_the_state() {
    let mut source = TestPeer::source(&[1]);
    assert_eq!(source.receive(5, Message::WantSnapshot { least: 3 }), ["Unavailable to 5"]);
    assert_eq!(source.receive(5, Message::WantSnapshot { least: 2 }), ["Checkpoint"]);
    source.is_state_lost = true;
    assert_eq!(source.receive(5, Message::WantSnapshot { least: 2 }), ["Unavailable to 5"]);
}

#[test]
fn only_so_many_peers_are_served_at_once() {
    let mut source = TestPeer::source(&[1]);
    (1..=32).for_each(|peer| _ = source.fetch(peer, 0));
    assert_eq!(source.fetch(33, 0), ["Unavailable to 33"]);
    assert_eq!(source.fetch(32, 0), ["Entries(0..2) to 32"]);
}

#[test]
fn a_real_learner_catches_up_though_the_first_try_at_each_step_is_lost() {
    let (mut source, mut learner) = (TestPeer::source(&[LONG_BYTES]), TestPeer::new(5, 1));
    let (snapshot, _) = source.checkpoint();
    source.append(1);
    learner.receive(0, Message::Invite { attempt: 1, label: Bytes::new(), max_replicas: None });
    // The offer, two chunks, and the entry after them.
    for _ in 0..4 {
        learner.sent.clear();
        learner.wait(2000);
        source.receive(5, learner.last_sent());
        source.finish_disk();
        learner.receive(0, source.last_sent());
        learner.finish_disk();
    }
    assert!(matches!(learner.last_sent(), Message::Progress { ready_at: Some(3), .. }));
    assert_eq!(learner.migration.snapshot().map(|it| it.id), Some(snapshot));
}
