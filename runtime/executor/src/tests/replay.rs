//! What a stored log must yield in every later build. No value here may change within a format version.

use momonga_model::{
    JsonCall,
    call::ClientCall,
    code::Code,
    limits,
    shard_request::{AttemptId, ShardOperation, ShardRequest},
    weight::OVERHEAD_BYTES,
};
use serde::Deserialize;

use crate::{
    settings::{ExecutorSettings, StateLimits},
    tests::{
        code::{CodeBuilder, NoArguments},
        harness::TestShard,
    },
};

#[derive(Deserialize)]
struct Float {
    number: f64,
}

/// `throw` draws as `Context::random` and `Context::new_id` do.
fn dice() -> Code {
    CodeBuilder::<()>::new()
        .method_with_context("throw", |(), turn, NoArguments {}| {
            Ok((turn.draw() as u64, format!("{:032x}", turn.draw())))
        })
        .method("bits", |(), Float { number }| number.to_bits())
        .build()
}

#[test]
fn random_numbers_and_ids_are_drawn_alike() {
    let mut tested = TestShard::new([dice()], 1, ExecutorSettings::default());
    let throws = [(); 2].map(|()| tested.call("throw", "").unwrap());
    assert_eq!(
        throws,
        [
            r#"[4602127770263731110,"8cb4e0ea55633e87c03da25d6951b480"]"#,
            r#"[4471243701526614658,"e78f64cee688654e514bc6b1ff09665b"]"#
        ]
    );
}

#[test]
fn a_float_reaches_the_actor_exactly() {
    let mut tested = TestShard::new([dice()], 1, ExecutorSettings::default());
    let mut rng = fastrand::Rng::with_seed(1);
    for number in (0..1000).map(|_| rng.f64() * 1e3) {
        assert_eq!(
            tested.call("bits", &format!(r#"{{"number": {number}}}"#)).unwrap(),
            number.to_bits().to_string()
        );
    }
}

#[test]
fn fuel_is_burnt_alike() {
    let mut tested = TestShard::sandboxed(ExecutorSettings::default());
    let call = ClientCall::from(JsonCall::new("any", "k", "count", "")).into_invocation(None).unwrap();
    let operation = ShardOperation::Invoke(call.into());
    let request =
        ShardRequest { attempt: AttemptId { call: 0, count: 1 }, since: 0, as_read: true, operation };
    let mut fuel = limits::MAX_FUEL;
    tested.shard.read(&request, 0, &mut fuel).unwrap();
    let fuel_burnt = ["bump", "run", "swell"]
        .map(|method| tested.call_key("k", method).map(|_| tested.shard.fuel_burnt).unwrap());
    assert_eq!((limits::MAX_FUEL - fuel, fuel_burnt), (86, [172, 2544, 41136]));
}

#[test]
fn a_repeat_under_an_idempotency_key_is_known_alike() {
    let fingerprint = |arguments: &'static str| {
        let mut call = JsonCall::new("s", "k", "m", arguments);
        call.idempotency_key = Some("once".into());
        let idempotency = ClientCall::from(call).into_invocation(None).unwrap().idempotency.unwrap();
        (idempotency.key, idempotency.fingerprint)
    };
    let first = fingerprint(r#"{"a": [1.5, "é", null], "b": {"c": 100000000000000000001}}"#);
    assert_eq!(first, (274413471920786713485635720975149291031, 6219451534938201202));
    assert_eq!(first, fingerprint(r#"{"b":{"c":100000000000000000001},"a":[ 1.5,"\u00e9",null ]}"#));
    assert_ne!(first, fingerprint(r#"{"a": [1.5, "é", null], "b": {"c": 100000000000000000002}}"#));
    assert_ne!(fingerprint(r#"{"a": ["x", "y"]}"#), fingerprint(r#"{"a": ["x\",\"y"]}"#));
}

/// The golden logs run with smaller state limits, and reach the edge of every other limit.
#[test]
fn the_limits_keep_their_values() {
    let StateLimits { remembered_callers, backlog_bytes, sandboxed_bytes, actors_per_step } =
        ExecutorSettings::default().limits;
    assert_eq!(
        (remembered_callers, backlog_bytes, sandboxed_bytes, actors_per_step),
        (10_000, 8 << 20, 1 << 30, 256)
    );
    assert_eq!((limits::MAX_NAME_BYTES, limits::MAX_JSON_BYTES, limits::MAX_JSON_DEPTH), (1024, 1 << 20, 64));
    assert_eq!((limits::MAX_TURN_BYTES, limits::MIN_PERIOD_MILLIS, OVERHEAD_BYTES), (16 << 20, 10, 128));
    assert_eq!((limits::MAX_MODULE_BYTES, limits::MAX_MEMORY_BYTES), (16 << 20, 64 << 20));
    assert_eq!((limits::MAX_FUEL, limits::MAX_SHARDS), (250_000_000, 4096));
}
