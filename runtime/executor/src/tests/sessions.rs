//! Calls run once, and the table that sees to that stays small.

use momonga_base::PeerId;
use momonga_model::{
    call::{CallerId, ClientOrigin},
    shard_request::CallResult,
};

use crate::{
    settings::ExecutorSettings,
    tests::{code::counter, harness::TestShard},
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
