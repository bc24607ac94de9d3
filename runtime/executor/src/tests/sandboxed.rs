//! What sandboxed actors may take of a shard.

use momonga_model::ErrorCode;

use crate::{
    settings::{ExecutorSettings, StateLimits},
    tests::harness::{TestShard, with_limits},
};

#[test]
fn an_idle_sandboxed_actor_is_stored_as_what_it_has_changed() {
    let mut tested = TestShard::sandboxed(ExecutorSettings::default());
    (0..10_000).for_each(|key| assert_eq!(tested.call_key(&key.to_string(), "bump").unwrap(), "1"));
    assert!(tested.reload() < 10_000 * 200);
    assert_eq!(tested.call_key("9999", "bump").unwrap(), "2");
}

#[test]
fn sandboxed_actors_stop_growing_at_their_shards_limit_also_after_a_snapshot() {
    let mut tested =
        TestShard::sandboxed(with_limits(StateLimits { sandboxed_bytes: 6 << 20, ..StateLimits::default() }));
    assert!(tested.call_key("a", "swell").is_ok() && tested.call_key("b", "swell").is_ok());
    tested.call_key("a", "bump").unwrap();
    tested.reload();
    for key in ["a", "c"] {
        assert_eq!(tested.call_key(key, "swell").unwrap_err().code(), ErrorCode::TooLarge);
    }
    assert_eq!([tested.call_key("a", "bump").unwrap(), tested.call_key("c", "bump").unwrap()], ["3", "1"]);
}

#[test]
fn a_sandboxed_actor_cannot_pile_up_timers_without_end() {
    let mut tested =
        TestShard::sandboxed(with_limits(StateLimits { sandboxed_bytes: 100_000, ..StateLimits::default() }));
    let refusal = (0..1000).find_map(|key| tested.call_key(&key.to_string(), "run").err()).unwrap();
    assert!(refusal.to_string().contains("too many timers"), "{refusal}");
    assert!(tested.call_key("0", "bump").is_ok());
}
