//! An actor's state: undoing a failed call, and states that cannot be read back.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use momonga_model::{Error, ErrorCode, code::Code, error::ErrorExt};
use serde::{Deserialize, Serialize, Serializer};

use crate::{
    settings::ExecutorSettings,
    tests::{code::CodeBuilder, harness::TestShard},
};

/// How often a [`CountedList`] has been encoded. Only one test may use that actor.
static ENCODINGS: AtomicUsize = AtomicUsize::new(0);

#[derive(Default, Serialize, Deserialize)]
struct CountedList {
    #[serde(serialize_with = "counted")]
    items: Vec<u64>,
}

fn counted<S: Serializer>(items: &[u64], serializer: S) -> Result<S::Ok, S::Error> {
    ENCODINGS.fetch_add(1, Relaxed);
    items.serialize(serializer)
}

#[derive(Deserialize)]
struct Grow {
    by: usize,
    then: String,
}

/// `grow` adds random items, and then panics, fails or returns a checksum.
fn list() -> Code {
    CodeBuilder::<CountedList>::new()
        .method_with_context("grow", |list, turn, Grow { by, then }| {
            list.items.extend((0..by).map(|_| turn.draw() as u64));
            assert_ne!(then, "panic", "a planted panic");
            if then == "fail" {
                return Err(Error::from_actor("null".to_owned()));
            }
            Ok(list.items.iter().fold(0, |sum, item| sum ^ item))
        })
        .build()
}

#[test]
fn a_failed_call_is_undone_at_any_size_without_a_copy_for_each_call() {
    let grow = |tested: &mut TestShard, by: usize, then: &str| {
        tested.call("grow", &format!(r#"{{"by": {by}, "then": "{then}"}}"#))
    };
    let mut tested =
        TestShard::new([list()], 1, ExecutorSettings { chunk_bytes: 1000, ..ExecutorSettings::default() });
    for by in [1, 20_000] {
        grow(&mut tested, by, "").unwrap();
        for (then, code) in [("panic", ErrorCode::ActorPanicked), ("fail", ErrorCode::ActorError)] {
            let before = grow(&mut tested, 3, "").unwrap();
            assert_eq!(grow(&mut tested, 5, then).unwrap_err().code(), code);
            assert_eq!(grow(&mut tested, 0, "").unwrap(), before);
            tested.reload();
            assert_eq!(grow(&mut tested, 0, "").unwrap(), before);
        }
    }
    let before = ENCODINGS.load(Relaxed);
    (0..3000).for_each(|_| _ = grow(&mut tested, 1, "").unwrap());
    // Three encodings, and the digests that a budget of 1 MiB allows, since no time passes.
    assert!(ENCODINGS.load(Relaxed) - before <= 2 * 3 + (1 << 20) / 20_000);
}

/// With no items, it is encoded without a field that decoding needs.
#[derive(Default, Serialize, Deserialize)]
struct OneWay {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    items: Vec<u8>,
    writes: u8,
}

#[derive(Deserialize)]
struct SetItems {
    items: Vec<u8>,
}

pub fn one_way() -> Code {
    CodeBuilder::<OneWay>::new()
        .method("set", |state, SetItems { items }| {
            (state.items, state.writes) = (items, state.writes + 1);
            state.writes
        })
        .build()
}

#[test]
fn a_state_that_cannot_be_read_back_is_never_acknowledged() {
    let mut tested = TestShard::new([one_way()], 1, ExecutorSettings::default());
    assert_eq!(tested.call("set", r#"{"items": []}"#).unwrap_err().code(), ErrorCode::ActorPanicked);
    assert_eq!(tested.call("set", r#"{"items": [1]}"#).unwrap(), "1");
}

#[test]
fn a_large_actor_that_cannot_be_read_back_survives_a_snapshot_as_its_last_calls() {
    let mut tested = TestShard::new([one_way()], 1, ExecutorSettings::default());
    tested.call("set", &format!(r#"{{"items": {:?}}}"#, [1; 5000])).unwrap();
    tested.call("set", r#"{"items": []}"#).unwrap();
    tested.reload();
    assert_eq!(tested.call("set", r#"{"items": [1]}"#).unwrap(), "3");
}
