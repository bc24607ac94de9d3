//! A learner catches up. The tests speak for its source, peer 0.

use bytes::Bytes;
use momonga_base::{PeerId, SnapshotId, disk::Disk, frame};
use momonga_consensus::Entry;

use super::{NOTHING, TestPeer, VIRTUAL_PEER, entry, first_epoch};
use crate::{message::Message, snapshot::SnapshotChunk};

const SNAPSHOT: SnapshotId = SnapshotId { position: 10, serial: 1 };
const OTHER_SNAPSHOT: SnapshotId = SnapshotId { serial: 2, ..SNAPSHOT };

fn invite() -> Message {
    Message::Invite { attempt: 1, label: Bytes::new(), max_replicas: None }
}

fn entries(from: u64, to: u64, more: bool) -> Message {
    let at = |position| if position == 0 { Entry::Stop(first_epoch(0..3)) } else { entry(1) };
    Message::Entries { from, entries: (from..to).map(at).collect(), more }
}

/// Of a snapshot of three chunks.
fn frame_of(snapshot: SnapshotId, number: u8) -> Vec<u8> {
    let (offset, configuration, data) = (offset_of(number), first_epoch(0..3), vec![number].into());
    frame::encode(&SnapshotChunk {
        has_files: false,
        virtual_peer: VIRTUAL_PEER,
        snapshot,
        offset,
        configuration,
        last: number == 2,
        data,
    })
}

fn offset_of(number: u8) -> u64 {
    (0..number).map(|earlier| frame_of(SNAPSHOT, earlier).len() as u64).sum()
}

fn chunk_with(number: u8, frame: Vec<u8>) -> Message {
    Message::Chunk { snapshot: SNAPSHOT, offset: offset_of(number), frame: frame.into() }
}

fn chunk(number: u8) -> Message {
    chunk_with(number, frame_of(SNAPSHOT, number))
}

fn want_chunk(number: u8, source: u64) -> [String; 1] {
    [format!("WantChunk({}) to {source}", offset_of(number))]
}

fn invited() -> TestPeer {
    let mut learner = TestPeer::new(5, 3);
    assert_eq!(learner.receive(0, invite()), ["Progress to 0", "Fetch(0) to 0"]);
    learner
}

/// It has stored the first chunk, and asked for the second.
fn mid_snapshot() -> TestPeer {
    let mut learner = invited();
    assert_eq!(learner.receive(0, Message::Offer(SNAPSHOT)), want_chunk(0, 0));
    assert_eq!(learner.receive(0, chunk(0)), ["Write"]);
    assert_eq!(learner.finish_disk(), want_chunk(1, 0));
    learner
}

/// Sends the last two chunks. The file must then hold each of the three once, and nothing else.
fn assert_completes(mut learner: TestPeer, source: u64) {
    assert_eq!(learner.receive(source, chunk(1)), ["Write"]);
    assert_eq!(learner.finish_disk(), want_chunk(2, source));
    assert_eq!(learner.receive(source, chunk(2)), ["WriteLast"]);
    assert_eq!(learner.replica.log().decided(), 0, "the snapshot is not yet durable");
    assert_eq!(learner.finish_disk(), [format!("Fetch(10) to {source}")]);
    assert_eq!(learner.migration.snapshot().map(|snapshot| snapshot.id), Some(SNAPSHOT));
    let [file] = learner.disk.list().unwrap().try_into().unwrap();
    assert_eq!(*learner.disk.bytes_mut(&file).unwrap(), [0, 1, 2].map(|at| frame_of(SNAPSHOT, at)).concat());
}

#[test]
fn a_learner_asks_for_entries_until_there_are_no_more_and_then_says_that_it_is_ready() {
    let mut learner = invited();
    assert_eq!(learner.receive(0, entries(0, 3, true)), ["Fetch(3) to 0"]);
    assert_eq!(learner.receive(0, entries(3, 5, false)), ["Ready(5) to 0"]);
    assert_eq!(learner.wait(60_000), NOTHING);
}

#[test]
fn a_learner_is_not_ready_until_its_log_is_synced() {
    let mut learner = invited();
    learner.is_wal_stalled = true;
    assert_eq!(learner.receive(0, entries(0, 3, false)), NOTHING);
    learner.is_wal_stalled = false;
    assert_eq!(learner.wait(0), ["Ready(3) to 0"]);
}

#[test]
fn a_learner_is_not_ready_until_its_log_is_applied() {
    let mut learner = invited();
    learner.applied = Some(2);
    assert_eq!(learner.receive(0, entries(0, 3, false)), NOTHING);
    learner.applied = Some(3);
    assert_eq!(learner.wait(0), ["Ready(3) to 0"]);
}

#[test]
fn a_repeated_invitation_is_answered_but_starts_no_second_fetch() {
    assert_eq!(invited().receive(0, invite()), ["Progress to 0"]);
}

#[test]
fn an_unanswered_fetch_is_sent_three_times_and_then_given_up() {
    let mut learner = invited();
    let repeated_at: Vec<_> = (1..=30).filter(|_| learner.wait(1000) == ["Fetch(0) to 0"]).collect();
    assert_eq!((repeated_at, learner.migration.is_fetching()), (vec![2, 6], false));
}

#[test]
fn a_known_loss_on_the_link_to_the_source_repeats_the_request_at_once() {
    let mut learner = mid_snapshot();
    assert_eq!(learner.step(|migration, env| assert!(!migration.recheck(env.now, PeerId(1)))), NOTHING);
    assert_eq!(
        learner.step(|migration, env| assert!(migration.recheck(env.now, PeerId(0)))),
        want_chunk(1, 0)
    );
}

#[test]
fn repeated_entries_ask_for_nothing_and_overlapping_ones_add_only_what_is_new() {
    let mut learner = invited();
    learner.receive(0, entries(0, 3, true));
    assert_eq!(learner.receive(0, entries(0, 3, true)), NOTHING);
    assert_eq!(learner.receive(0, entries(1, 4, true)), ["Fetch(4) to 0"]);
    assert_eq!(learner.replica.log().end(), 4);
}

#[test]
fn entries_beyond_a_gap_or_from_another_peer_are_ignored() {
    let mut learner = invited();
    assert_eq!(learner.receive(0, entries(1, 3, false)), NOTHING);
    assert_eq!(learner.receive(1, entries(0, 3, false)), NOTHING);
    assert_eq!((learner.replica.log().end(), learner.migration.is_fetching()), (0, true));
}

#[test]
fn a_snapshot_is_fetched_chunk_by_chunk_and_used_only_once_it_is_durable() {
    assert_completes(mid_snapshot(), 0);
}

#[test]
fn a_lost_chunk_is_asked_for_again() {
    let mut learner = mid_snapshot();
    assert_eq!(learner.wait(1999), NOTHING);
    assert_eq!(learner.wait(1), want_chunk(1, 0));
    assert_completes(learner, 0);
}

#[test]
fn a_repeated_chunk_and_an_early_one_are_not_written() {
    let mut learner = mid_snapshot();
    assert_eq!(learner.receive(0, chunk(0)), NOTHING);
    assert_eq!(learner.receive(0, chunk(2)), NOTHING);
    assert_completes(learner, 0);
}

#[test]
fn nothing_is_asked_for_or_taken_while_a_chunk_is_being_written() {
    let mut learner = invited();
    learner.receive(0, Message::Offer(SNAPSHOT));
    learner.receive(0, chunk(0));
    assert_eq!(learner.receive(0, chunk(1)), NOTHING);
    assert_eq!(learner.wait(60_000), NOTHING);
    assert_eq!(learner.finish_disk(), want_chunk(1, 0));
    assert_completes(learner, 0);
}

#[test]
fn a_damaged_cut_or_mislabelled_chunk_is_dropped_and_asked_for_again() {
    let sound = frame_of(SNAPSHOT, 1);
    let mut flipped = sound.clone();
    *flipped.last_mut().unwrap() ^= 1;
    let (cut, padded) = (sound[..sound.len() - 1].to_vec(), [&sound[..], &[0]].concat());
    for frame in [flipped, cut, padded, frame_of(SNAPSHOT, 2), frame_of(OTHER_SNAPSHOT, 1)] {
        let mut learner = mid_snapshot();
        assert_eq!(learner.receive(0, chunk_with(1, frame)), NOTHING);
        assert_eq!(learner.wait(2000), want_chunk(1, 0));
        assert_completes(learner, 0);
    }
}

#[test]
fn a_late_offer_or_chunk_of_another_snapshot_does_not_disturb_a_transfer() {
    let mut learner = mid_snapshot();
    let frame = frame_of(OTHER_SNAPSHOT, 1).into();
    assert_eq!(learner.receive(0, Message::Offer(OTHER_SNAPSHOT)), NOTHING);
    assert_eq!(
        learner.receive(0, Message::Chunk { snapshot: OTHER_SNAPSHOT, offset: offset_of(1), frame }),
        NOTHING
    );
    assert_completes(learner, 0);
}

#[test]
fn an_offer_from_another_peer_or_of_what_the_log_has_already_is_ignored() {
    let mut learner = invited();
    assert_eq!(learner.receive(1, Message::Offer(SNAPSHOT)), NOTHING);
    learner.receive(0, entries(0, SNAPSHOT.position, true));
    assert_eq!(learner.receive(0, Message::Offer(SNAPSHOT)), NOTHING);
}

#[test]
fn when_the_leader_dies_midway_the_next_one_resumes_the_same_snapshot() {
    let mut learner = mid_snapshot();
    assert_eq!(learner.receive(1, invite()), ["Progress to 1"]);
    learner.suspect(0);
    assert_eq!(learner.wait(0), ["Fetch(0) to 1"]);
    assert_eq!(learner.receive(1, Message::Offer(SNAPSHOT)), want_chunk(1, 1));
    assert_completes(learner, 1);
}

#[test]
fn when_the_snapshot_is_gone_another_source_starts_over_with_its_own() {
    let mut learner = mid_snapshot();
    learner.receive(1, invite());
    assert_eq!(learner.receive(2, Message::Unavailable), NOTHING);
    assert_eq!(learner.receive(0, Message::Unavailable), ["Fetch(0) to 1"]);
    assert_eq!(
        learner.receive(1, Message::Offer(OTHER_SNAPSHOT)),
        ["RemoveDraft", "Remove", "WantChunk(0) to 1"]
    );
}

#[test]
fn a_half_fetched_snapshot_is_discarded_once_the_log_has_passed_it() {
    let mut learner = mid_snapshot();
    assert_eq!(learner.receive(0, entries(0, 11, true)), ["RemoveDraft", "Remove", "Fetch(11) to 0"]);
    learner.finish_disk();
    assert_eq!(learner.disk.list().unwrap(), NOTHING);
}

#[test]
fn a_member_that_has_lost_its_state_keeps_asking_live_members_for_a_snapshot() {
    let mut member = TestPeer::member(2, 3, 3);
    member.is_state_lost = true;
    member.suspect(0);
    for _ in 0..10 {
        assert_eq!(member.wait(300), ["WantSnapshot(0) to 1"]);
        assert_eq!(member.receive(1, Message::Unavailable), NOTHING);
    }
}
