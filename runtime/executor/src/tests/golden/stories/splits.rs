//! What a parent keeps of its state at a split, and how soon it prunes the rest.

use std::sync::Arc;

use momonga_model::{
    Deployment,
    job::LeaderInput,
    shard_map::{ShardKey, ShardMap, ShardRange},
    shard_request::CallResult,
    split::{Split, SplitPlan},
};
use serde_json::json;

use super::actions::*;
use crate::{
    StateLimits,
    tests::golden::{
        puppet,
        recorder::{Recorder, call, service},
    },
};

const ACTORS: usize = 1200;

pub fn record(log: &mut Recorder) {
    for (ordered, end) in [(false, "8000000000000000"), (true, "5")] {
        let mut deployment = Deployment::new("own", puppet::KIND);
        deployment.ordered = ordered;
        log.open(service(1, deployment), StateLimits::default());
        split(log, ShardRange { start: String::new(), end: Some(end.to_owned()) });
    }
}

fn split(log: &mut Recorder, range: ShardRange) {
    let keys = Vec::from_iter((0..ACTORS).map(|key| key.to_string()));
    log.submit(keys.iter().map(|key| call(key, "run", act([timer("t", 5000, note())]))));
    let under_way =
        act([send("own", "7", note(), note()), send("other", "x", note(), note()), subscribe("t", note())]);
    log.submit(keys[..8].iter().map(|key| call(key, "run", &under_way)));
    log.submit(keys[..8].iter().map(|key| call(key, "run", json!({"end": {"later": 3}}))));

    let plan = SplitPlan { parent: 0, child: 1, range };
    let (child, era, founders) =
        (plan.born_at(log.replayer.position + 1), Default::default(), Arc::default());
    log.input(LeaderInput::Split(Arc::new(Split { plan, era, founders })));
    log.check("a split begins");
    log.input(LeaderInput::SplitDone(1));
    log.check("it ends, and callers that wait for the child's actors are sent there");

    let map = ShardMap { service: log.replayer.service.clone(), children: vec![child.clone()].into() };
    let moved = keys.iter().find(|key| map.owner(ShardKey::Actor(key)) == 1).unwrap();
    log.call(moved, "run", "{}").are(&[CallResult::Moved(child)]);
    while log.replayer.summary.splits.is_splitting() {
        log.pass(1);
        log.check("some of the child's actors or timers are pruned");
    }
    log.pass(5000);
    log.check("only the parent's timers fire");
}
