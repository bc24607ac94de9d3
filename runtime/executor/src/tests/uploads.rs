//! Capturing a state for a fork, and uploading a module or a state.

use momonga_model::{
    change::{Capture, ShardChange},
    shard_request::{AttemptId, CallResult, ShardOperation, ShardRequest},
};

use crate::{
    settings::ExecutorSettings,
    tests::{code::counter, harness::TestShard},
};

#[test]
fn a_capture_for_a_fork_answers_only_to_its_own_edition_and_is_not_confirmed_after_a_write() {
    let mut tested = TestShard::new([counter()], 1, ExecutorSettings::default());
    let is_done = |tested: &mut TestShard, step| {
        let operation = ShardOperation::Capture(7, step);
        let request =
            ShardRequest { attempt: AttemptId { call: 0, count: 2 }, since: 0, as_read: true, operation };
        matches!(tested.shard.read(&request, 0, &mut 0), Ok(CallResult::Done(Ok(_))))
    };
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
