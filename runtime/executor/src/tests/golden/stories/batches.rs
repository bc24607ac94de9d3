//! Calls in batches: each runs as if it had come alone, and once only, however it comes again.

use momonga_model::{
    Deployment,
    batch::{BatchOrigin, BatchResult, BatchedCall, ClientBatch, read_results},
    call::{ClientOrigin, Invocation},
    shard_map::ShardKey,
    shard_request::ShardOperation,
};
use serde_json::{Value, json};

use super::actions::*;
use crate::{
    StateLimits,
    tests::golden::{
        puppet,
        recorder::{Recorder, caller, invocation, own, service},
    },
};

/// The key, the method, the idempotency key and the arguments.
type Call<'a> = (&'a str, &'a str, &'a str, Value);

pub fn record(log: &mut Recorder) {
    log.open(own(), StateLimits::default());
    let calls = [
        ("a", "run", "", json!({})),
        ("a", "run", "", json!({"end": {"refuse": 5}})),
        ("b", "missing", "", json!({})),
        ("a", "run", "order", json!({})),
        ("a", "run", "order", json!({})),
        ("a", "look", "", json!({})),
        ("b", "wait", "", json!({})),
    ];
    let first = submit(log, 1, &calls);
    assert_eq!(summary(&first), "value error error value value value ran");
    assert!(first[0] != first[3] && first[3] == first[4]);
    log.check("a batch with errors, a repeated key and a later reply");

    let turns = log.turns();
    assert_eq!(submit(log, 1, &calls)[0], first[0]);
    assert_eq!(BatchResult::Done(Ok(log.submit([alone(1, "a", "run")]).ok().clone())), first[0]);
    assert_eq!(log.turns(), turns);
    log.call("b", "run", act([reply(1, json!({"value": 2}))])).ok();
    assert_eq!(log.submit([alone(7, "b", "wait")]).ok(), "2");
    log.check("its calls come again, together and alone");

    let large = ("a", "run", "", json!({"end": {"reply": 600_000}}));
    assert_eq!(
        summary(&submit(log, 8, &[large.clone(), large.clone(), large.clone()])),
        "value value skipped"
    );
    assert_eq!(summary(&submit(log, 10, &[large])), "value");
    log.check("a call that the results have no room for");

    let two_shards = service(1, Deployment::new("own", puppet::KIND).with_shards(2));
    let key_of = |shard| {
        ["a", "b", "c", "d", "e", "f"]
            .into_iter()
            .find(|key| two_shards.original_owner(ShardKey::Actor(key)) == shard)
    };
    let calls = [0, 1, 0].map(|shard| (key_of(shard).unwrap(), "run", "", json!({})));
    log.open(two_shards, StateLimits::default());
    assert_eq!(summary(&submit(log, 1, &calls)), "value skipped value");
    log.check("a key of another shard");
}

/// The calls are numbered from `first`.
fn submit(log: &mut Recorder, first: u64, calls: &[Call]) -> Vec<BatchResult> {
    let arguments = Vec::from_iter(calls.iter().map(|call| call.3.to_string()));
    let batched =
        (first..).zip(calls).zip(&arguments).map(|((number, (key, method, idempotency, _)), arguments)| {
            BatchedCall {
                number,
                key,
                method,
                idempotency: idempotency.as_bytes(),
                arguments: arguments.as_bytes(),
            }
        });
    let batch =
        ClientBatch::of("own", BatchOrigin { client: caller(7), service: 1, finished: 1, since: 0 }, batched);
    let answers = log.submit([ShardOperation::Batch(batch.check().unwrap().into())]);
    read_results(answers.ok()).take(calls.len()).collect()
}

fn alone(call: u64, key: &str, method: &str) -> ShardOperation {
    let origin = Some(ClientOrigin { client: caller(7), service: 1, call, finished: 1, since: 0 });
    ShardOperation::Invoke(Invocation { origin, ..invocation(key, method, "{}") }.into())
}

fn summary(results: &[BatchResult]) -> String {
    let name = |result: &BatchResult| match result {
        BatchResult::Done(Ok(_)) => "value",
        BatchResult::Done(Err(_)) => "error",
        BatchResult::Ran => "ran",
        BatchResult::Skipped { .. } => "skipped",
    };
    Vec::from_iter(results.iter().map(name)).join(" ")
}
