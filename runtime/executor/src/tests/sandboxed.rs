//! What sandboxed actors may take of a shard, and how they get a new module.

use momonga_base::{Format, codec};
use momonga_model::{
    Error, ErrorCode,
    change::{InstallOptions, InstallStage, ShardChange},
    entry::EntryData,
    program::Build,
    provenance::{Author, Control, EntryTrailer},
};

use crate::{
    ApplyOutput, Runner,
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

/// 1,000 actors at a count of one, and the upload of a module that counts by tens.
fn before_an_upgrade() -> TestShard {
    let mut tested = TestShard::sandboxed(ExecutorSettings::default()).in_format_2();
    (1000..2000).for_each(|key| _ = tested.call_key(&key.to_string(), "bump").unwrap());
    let text = include_str!("../../../tests/actors/guest.wat");
    let text = text.replace("(global.get $count) (i32.const 1)", "(global.get $count) (i32.const 10)");
    tested.change(ShardChange::Begin { upload: None, is_state: false }).unwrap();
    tested
        .change(ShardChange::Chunk { upload: 2, index: 0, bytes: wat::parse_str(text).unwrap().into() })
        .unwrap();
    tested
}

/// One step, after which the shard goes on from a snapshot.
fn install(tested: &mut TestShard, interrupt: bool) -> Result<(u64, Option<InstallStage>), Error> {
    let options = InstallOptions { interrupt, allow_fork: false };
    let reply = tested.change(ShardChange::Install { upload: 2, options, is_trial: false });
    tested.reload();
    Ok(codec::decode_with_trailer(&reply?).unwrap())
}

#[test]
fn a_new_module_is_tried_and_taken_on_in_steps_while_calls_go_on() {
    let (mut tested, mut count) = (before_an_upgrade(), 1);
    let mut stages = Vec::new();
    while let (_, Some(stage)) = install(&mut tested, false).unwrap() {
        stages.push(stage);
        count += if stage == InstallStage::Trying { 1 } else { 10 };
        for key in ["1000", "1999"] {
            assert_eq!(tested.call_key(key, "bump").unwrap(), count.to_string());
        }
    }
    assert_eq!(stages.iter().filter(|stage| **stage == InstallStage::Trying).count(), 1000 / 64);
    assert!(stages.ends_with(&[InstallStage::Converting; 3]));
    assert!((1001..1999).all(|key| tested.call_key(&key.to_string(), "bump").unwrap() == "11"));
}

#[test]
fn a_method_that_is_suspended_behind_the_trial_still_stops_the_upgrade() {
    for grow in ["bump", "swell"] {
        let mut tested = before_an_upgrade();
        tested.call_key("1000", grow).unwrap();
        install(&mut tested, false).unwrap();
        tested.call_key("1000", "run").unwrap();
        let refusal = (0..20).find_map(|_| install(&mut tested, false).err()).unwrap();
        assert!(refusal.to_string().contains(r#"the actor "1000" is suspended"#), "{refusal}");
        assert_eq!(tested.call_key("1001", "bump").unwrap(), "2");
    }
}

#[test]
fn what_an_interrupted_method_has_waited_for_never_reaches_the_new_module() {
    let mut tested = before_an_upgrade();
    tested.call_key("1999", "run").unwrap();
    while install(&mut tested, true).unwrap().1 == Some(InstallStage::Trying) {}
    // Its timer fires before the conversion has got that far.
    tested.stamp = 1000;
    assert_eq!(install(&mut tested, true).unwrap(), (1, Some(InstallStage::Converting)));
    while install(&mut tested, true).unwrap() != (1, None) {}
    assert_eq!(tested.call_key("1999", "count").unwrap(), "1");
}

#[test]
fn no_instance_of_format_1_outlasts_the_switch() {
    let mut tested =
        TestShard::sandboxed(with_limits(StateLimits { actors_per_step: 1, ..StateLimits::default() }));
    for (key, method) in [("a", "bump"), ("b", "bump"), ("z", "swell")] {
        tested.call_key(key, method).unwrap();
    }
    assert!(tested.shard.has_decoded_actors());
    let (build, control) = (Build(1), Some(Control::Switch { format: Format::SECOND, methods: None }));
    let trailer = EntryTrailer { author: Author { build, acknowledger: None }, digests: Vec::new(), control };
    let data = EntryData { stamp: 0, elapsed: 0, inputs: Vec::new(), writes: Vec::new() };
    let runner = Runner { build, run: None, replay_end: 0, accepts_below: 0 };
    tested.shard.apply_logged(100, (data, Some(trailer)), runner, &mut ApplyOutput::default()).unwrap();
    assert!(!tested.shard.has_decoded_actors());
}
