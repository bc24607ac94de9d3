//! Capturing a state for a fork, and uploading a module or a state.

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    ErrorCode,
    change::{Capture, ShardChange},
    method::Reply,
    shard_request::{AttemptId, CallResult, ShardOperation, ShardRequest},
};

use crate::{
    settings::ExecutorSettings,
    snapshot_item::SnapshotItem,
    tests::{code::counter, harness::TestShard, state::one_way},
};

fn capture(tested: &mut TestShard, step: Capture) -> Reply {
    capture_at(tested, step, 0)
}

fn capture_at(tested: &mut TestShard, step: Capture, unix_millis: u64) -> Reply {
    let operation = ShardOperation::Capture(7, step);
    let request =
        ShardRequest { attempt: AttemptId { call: 0, count: 2 }, since: 0, as_read: true, operation };
    let Ok(CallResult::Done(reply)) = tested.shard.read(&request, unix_millis, &mut 0) else {
        panic!("no answer")
    };
    reply
}

fn actor_at_seven(key: &str) -> Bytes {
    // In MessagePack.
    let last_fragment = Bytes::from_static(&[7]);
    codec::encode(&SnapshotItem::Actor { key: key.into(), last_fragment, credit: 0, memory_bytes: 0 }).into()
}

#[test]
fn a_capture_holds_no_later_write() {
    let mut tested = TestShard::new([counter()], 1, ExecutorSettings::default());
    tested.call_key("a", "add").unwrap();
    capture(&mut tested, Capture::Freeze { hold: false }).unwrap();
    ["a", "b"].iter().for_each(|key| _ = tested.call_key(key, "add").unwrap());
    let mut copy = TestShard::new([counter()], 2, ExecutorSettings::default());
    copy.shard.load(&capture(&mut tested, Capture::Chunk { edition: 2, index: 0 }).unwrap()).unwrap();
    assert_eq!(["a", "b"].map(|key| copy.call_key(key, "add").unwrap()), ["2", "1"]);
}

#[test]
fn a_capture_never_goes_on_without_an_actor_that_cannot_be_stored() {
    let mut tested = TestShard::new([one_way()], 1, ExecutorSettings::default());
    tested.call("set", &format!(r#"{{"items": {:?}}}"#, [1; 5000])).unwrap();
    tested.call("set", r#"{"items": []}"#).unwrap();
    capture(&mut tested, Capture::Freeze { hold: false }).unwrap();
    for code in [ErrorCode::ActorPanicked, ErrorCode::Overloaded] {
        assert_eq!(capture(&mut tested, Capture::Chunk { edition: 2, index: 0 }).unwrap_err().code(), code);
    }
}

#[test]
fn a_capture_for_a_fork_answers_only_to_its_own_edition_and_is_not_confirmed_after_a_write() {
    let mut tested = TestShard::new([counter()], 1, ExecutorSettings::default());
    let is_done = |tested: &mut TestShard, step| capture(tested, step).is_ok();
    assert!(
        is_done(&mut tested, Capture::Freeze { hold: true })
            && is_done(&mut tested, Capture::Confirm { edition: 2 })
    );
    assert!(!is_done(&mut tested, Capture::Chunk { edition: 1, index: 0 }));
    tested.call("add", "").unwrap();
    assert!(!is_done(&mut tested, Capture::Confirm { edition: 2 }));
    assert!(is_done(&mut tested, Capture::Chunk { edition: 2, index: 0 }));
}

#[test]
fn an_upload_that_has_been_overtaken_cannot_be_added_to_or_installed() {
    let mut tested = TestShard::sandboxed(ExecutorSettings::default());
    let mut is_taken = |change: ShardChange| {
        matches!(
            tested.apply(vec![], Some(ShardOperation::Change(change.into()))),
            Some(CallResult::Done(Ok(_)))
        )
    };
    assert!(is_taken(ShardChange::Begin { upload: Some(3), is_state: false }));
    assert!(!is_taken(ShardChange::Begin { upload: Some(2), is_state: false }));
    assert!(!is_taken(ShardChange::Chunk { upload: 2, index: 0, bytes: "x".into() }));
    assert!(is_taken(ShardChange::Chunk { upload: 3, index: 0, bytes: "x".into() }));
    assert!(!is_taken(ShardChange::Install { upload: 3, options: Default::default(), is_trial: false }));
    assert_eq!(tested.call("bump", "").unwrap(), "1");
}

#[test]
fn a_fork_starts_from_the_chunks_that_count_although_others_were_loaded_in_their_place() {
    let actor = actor_at_seven;
    let chunks = [(0, actor("a")), (1, actor("b")), (2, "\x7f".into()), (1, actor("c")), (1, actor("d"))];
    for reloaded_after in 0..=chunks.len() {
        let mut fork = TestShard::new([counter()], 1, ExecutorSettings::default()).fork();
        let chunks = chunks.clone().map(|(index, bytes)| ShardChange::Chunk { upload: 1, index, bytes });
        let begin = ShardChange::Begin { upload: None, is_state: true };
        let start = ShardChange::Start { upload: 1, source: 1, key: 0 };
        for (step, change) in [begin].into_iter().chain(chunks).chain([start]).enumerate() {
            let result = fork.apply(vec![], Some(ShardOperation::Change(change.into())));
            assert!(matches!(result, Some(CallResult::Done(Ok(_)))));
            if step == reloaded_after {
                fork.reload();
            }
        }
        let counts = ["a", "b", "c", "d"].map(|key| fork.call_key(key, "add").unwrap());
        assert_eq!(counts, ["8", "1", "1", "8"]);
    }
}

/// Else the start would be one step that grows with the state, and would hold up other services.
#[test]
fn a_fork_takes_in_each_actor_with_its_chunk_and_leaves_none_for_its_start() {
    let mut fork = TestShard::new([counter()], 1, ExecutorSettings::default()).fork().in_format_2();
    let change = |fork: &mut TestShard, change: ShardChange| {
        let result = fork.apply(vec![], Some(ShardOperation::Change(change.into())));
        assert!(matches!(result, Some(CallResult::Done(Ok(_)))));
    };
    change(&mut fork, ShardChange::Begin { upload: None, is_state: true });
    for index in 0..20 {
        let bytes = Bytes::from_iter((0..500).flat_map(|key| actor_at_seven(&format!("{index} {key}"))));
        change(&mut fork, ShardChange::Chunk { upload: 1, index, bytes });
        assert!(fork.reload() < 1000, "the actors are not in files");
    }
    change(&mut fork, ShardChange::Start { upload: 1, source: 1, key: 0 });
    assert_eq!(fork.shard.summary().size.memtable_bytes, 0);
    assert_eq!(["0 0", "19 499"].map(|key| fork.call_key(key, "add").unwrap()), ["8", "8"]);
}

#[test]
fn an_abandoned_capture_lets_go_of_its_files_whichever_way_the_clock_has_gone() {
    for (frozen_at, now, is_kept) in [(0, 34_000, true), (0, 35_000, false), (1 << 40, 0, false)] {
        let mut tested = TestShard::new([counter()], 1, ExecutorSettings::default());
        capture_at(&mut tested, Capture::Freeze { hold: false }, frozen_at).unwrap();
        tested.shard.compact(now).unwrap();
        assert_eq!(capture_at(&mut tested, Capture::Keep, frozen_at).is_ok(), is_kept);
    }
}
