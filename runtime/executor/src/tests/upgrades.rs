//! Upgrades of native actors, and the timers that were set before them.

use momonga_model::{code::Code, job::LeaderInput};
use serde::Deserialize;

use crate::{
    settings::ExecutorSettings,
    tests::{
        code::{CodeBuilder, NoArguments, counter},
        harness::TestShard,
    },
    work::TrialStep,
};

fn try_upgrade(tested: &mut TestShard) -> Result<(), String> {
    let mut step = TrialStep::First;
    while !tested.shard.try_upgrade(2, step)? {
        step = TrialStep::Next;
    }
    Ok(())
}

/// A second version of the counter, which can be reached only from a count of one.
fn adds_ten() -> Code {
    let code = CodeBuilder::<u64>::new().method("add", |count, NoArguments {}| {
        *count += 10;
        *count
    });
    let upgrade = |state: &[u8]| match rmp_serde::from_slice(state) {
        Ok(1_u64) => Ok(state.to_vec()),
        _ => Err("not the state that was tried".to_owned()),
    };
    Code { upgrade: Some(upgrade), ..code.build() }
}

#[derive(Deserialize)]
struct Amount {
    amount: u64,
}

/// A second version of the counter, whose `add` has a new argument.
fn needs_an_amount() -> Code {
    let code = CodeBuilder::<u64>::new().method("add", |count, Amount { amount }| *count += amount);
    Code { upgrade: Some(|state| Ok(state.to_vec())), ..code.build() }
}

#[test]
fn a_timer_that_falls_due_during_the_trial_fires_on_the_new_version() {
    let mut tested = TestShard::new([counter(), adds_ten()], 1, ExecutorSettings::default());
    tested.call("add", "").unwrap();
    tested.call("start", "").unwrap();
    assert!(try_upgrade(&mut tested).is_ok());
    tested.stamp = 1000;
    tested.apply(vec![LeaderInput::Upgrade(2)], None);
    assert_eq!(tested.call("add", "").unwrap(), "21");
}

#[test]
fn a_timer_whose_arguments_would_not_fit_stops_the_upgrade() {
    let mut tested = TestShard::new([counter(), needs_an_amount()], 1, ExecutorSettings::default());
    assert!(try_upgrade(&mut tested).is_ok());
    tested.call("start", "").unwrap();
    assert!(try_upgrade(&mut tested).unwrap_err().contains(r#""add" that version 2 cannot take"#));
}

#[test]
fn each_actor_is_converted_once_whether_a_call_or_a_later_entry_comes_to_it_first() {
    let tens = CodeBuilder::<u64>::new().method("get", |count, NoArguments {}| *count).build();
    let upgrade =
        |state: &[u8]| Ok(rmp_serde::to_vec(&(10 * rmp_serde::from_slice::<u64>(state).unwrap())).unwrap());
    let versions = [counter(), Code { upgrade: Some(upgrade), ..tens }];
    let mut tested = TestShard::new(versions, 1, ExecutorSettings::default()).in_format_2();
    (1000..3000).for_each(|key| _ = tested.call_key(&key.to_string(), "add").unwrap());
    tested.reload();
    try_upgrade(&mut tested).unwrap();
    tested.apply(vec![LeaderInput::Upgrade(2)], None);
    for key in [2999, 1000, 2999, 2000] {
        assert_eq!(tested.shard.summary().converting_from, Some(1));
        assert_eq!(tested.call_key(&key.to_string(), "get").unwrap(), "10");
        tested.reload();
    }
    assert!((1000..3000).all(|key| tested.call_key(&key.to_string(), "get").unwrap() == "10"));
    assert_eq!(tested.shard.summary().converting_from, None);
}
