//! Timers, by the clock of the log.

use crate::{
    settings::ExecutorSettings,
    tests::{code::counter, harness::TestShard},
};

#[test]
fn a_repeating_timer_fires_once_after_downtime_and_then_keeps_its_pace() {
    let mut tested = TestShard::new([counter()], 1, ExecutorSettings::default());
    tested.call("start", "").unwrap();
    tested.reload();
    for stamp in [999, 1010, 3_600_000, 3_600_001, 5, 3_600_999] {
        tested.stamp = stamp;
        tested.apply(vec![], None);
    }
    assert_eq!(
        (tested.call("add", "").unwrap(), tested.shard.summary().next_timer),
        ("3".into(), Some(3_601_000))
    );
}
