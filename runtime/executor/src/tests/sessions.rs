//! Calls run once, and the table that sees to that stays small.

use momonga_base::PeerId;
use momonga_model::{
    batch::{BatchOrigin, BatchResult, BatchedCall, ClientBatch, read_results},
    call::{CallerId, ClientOrigin},
    shard_request::{CallResult, ShardOperation},
};

use crate::{
    settings::ExecutorSettings,
    tests::{
        code::{CodeBuilder, NoArguments, counter},
        harness::TestShard,
    },
};

#[test]
fn a_million_one_shot_clients_leave_a_bounded_table_and_a_very_late_retry_is_refused() {
    let mut tested = TestShard::new([counter()], 1, ExecutorSettings::default());
    let origin = |run, since| {
        Some(ClientOrigin {
            client: CallerId { peer: PeerId(1), run },
            service: 1,
            call: 1,
            finished: 1,
            since,
        })
    };
    let mut sizes = Vec::new();
    for run in 1..=1_000_000 {
        assert_eq!(
            tested.call_from(origin(run, run), "add", ""),
            Some(CallResult::Done(Ok(run.to_string().into())))
        );
        if run % 250_000 == 0 {
            sizes.push(tested.reload());
        }
    }
    assert!(sizes.iter().all(|bytes| *bytes < 500_000), "{sizes:?}");
    assert_eq!(
        tested.call_from(origin(995_000, 995_000), "add", ""),
        Some(CallResult::Done(Ok("995000".into())))
    );
    assert_eq!(tested.call_from(origin(1, 1), "add", ""), Some(CallResult::Forgotten));
    assert_eq!(tested.call("add", "").unwrap(), "1000001");
}

#[test]
fn the_batches_of_one_entry_stop_once_their_replies_are_large() {
    let code = CodeBuilder::<u64>::new().method("shout", |_, NoArguments {}| "a".repeat(1_000_000)).build();
    let mut tested = TestShard::new([code], 1, ExecutorSettings::default()).in_format_2();
    let origin =
        BatchOrigin { client: CallerId { peer: PeerId(1), run: 1 }, service: 1, finished: 1, since: 0 };
    let mut count_replies = |numbers: std::ops::Range<u64>| {
        let batches = numbers.map(|number| {
            let call =
                BatchedCall { number, key: "key", method: "shout", idempotency: b"", arguments: b"{}" };
            ShardOperation::Batch(ClientBatch::of("1", origin, [call]).check().unwrap().into())
        });
        let has_reply = |answer: &CallResult| matches!(answer, CallResult::Done(Ok(results)) if matches!(read_results(results).next(), Some(BatchResult::Done(Ok(_)))));
        tested.apply_all(Vec::new(), batches).into_iter().filter(has_reply).count()
    };
    assert_eq!([count_replies(1..21), count_replies(18..21)], [17, 3]);
}
