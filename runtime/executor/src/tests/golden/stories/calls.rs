//! Clients' calls to a native actor: errors, sessions, keys, later replies, timers, sizes, upgrades and recoveries.

use momonga_base::{Contact, Format, PeerId};
use momonga_model::{
    ErrorCode::*,
    call::{ClientOrigin, Invocation},
    change::{Placement, ShardChange},
    job::LeaderInput,
    provenance::MethodList,
    shard_request::{CallResult, ShardOperation},
};
use serde_json::json;

use super::actions::*;
use crate::{
    StateLimits,
    tests::golden::{
        puppet,
        recorder::{Recorder, call, caller, invocation, keyed, own, request, requests},
    },
};

pub fn record(log: &mut Recorder) {
    for scene in [across_the_switch, errors, timers, later_replies, keys, sizes, upgrade, placement, close] {
        scene(log);
    }
    sessions(log);
    recovery(log);
    if log.format >= Format::SECOND {
        new_method(log);
    }
}

/// Leaves something of each sort pending, with errors among it, when the format changes.
fn across_the_switch(log: &mut Recorder) {
    log.open_in_format_1(own(), StateLimits::default());
    log.submit(["a", "b", "a"].map(|key| call(key, "run", "{}"))).ok();
    log.call("a", "look", "{}").ok();
    log.check("random numbers, and a logged read");
    log.call("a", "run", act([timer("t", 5, note()), perform(skip(""), note())])).ok();
    log.submit([keyed(1, "run", json!({"end": {"panic": 9}})), keyed(2, "wait", "{}")]).fails(ActorPanicked);
    log.deliver(1, [request("a", "run", json!({"end": {"panic": 9}}), Some(1))]).ok();
    log.call("large", "run", json!({"state_bytes": 5000})).ok();
    log.call("large", "run", "{}").ok();
    log.switch_format();
    log.check("pending work, at the switch of format if there is one");
    log.pass(5);
    log.perform_all(Ok("1".into()));
    log.submit([keyed(1, "run", json!({"end": {"panic": 9}}))]).fails(ActorPanicked);
    log.call("a", "run", act([reply(1, json!({"value": 2}))])).ok();
    log.call("large", "run", "{}").ok();
    log.check("that work ends");
}

fn errors(log: &mut Recorder) {
    let name = |bytes| "n".repeat(bytes);
    for (method, arguments, code) in [
        ("missing", json!({}), UnknownMethod),
        ("note", json!({}), UnknownMethod),
        ("run", json!({"pad": "text"}), BadArguments),
        ("run", json!({"pad": name(400)}), BadArguments),
        ("run", json!({"act": [timer("undone", 1, note())], "end": {"refuse": 5}}), ActorError),
        ("run", json!({"end": {"panic": 5}}), ActorPanicked),
        ("run", json!({"end": {"panic": 301}}), ActorPanicked),
        ("run", json!({"flaw": "unstorable"}), ActorPanicked),
        ("run", json!({"flaw": "unloadable"}), ActorPanicked),
        ("run", json!({"end": {"reply": (1 << 20) + 1}}), TooLarge),
        ("run", json!({"end": {"refuse": (1 << 20) + 1}}), TooLarge),
        ("run", json!({"end": {"nested": 65}}), TooLarge),
        ("run", act([timer("", 1, note())]), BadRequest),
        ("run", act([timer(&name(1025), 1, note())]), BadRequest),
        ("run", act([send("_reserved", "k", note(), json!(null))]), BadRequest),
        ("run", act([send("", "k", note(), json!(null))]), BadRequest),
        ("run", act([send("other", "", note(), json!(null))]), BadRequest),
        ("run", act([publish("", "m", json!(null))]), BadRequest),
        ("run", act([subscribe("", note())]), BadRequest),
    ] {
        log.call("a", method, arguments).fails(code);
        log.check(format_args!("an error: {code:?}"));
    }
    log.call("a", "run", json!({"end": {"reply": 1 << 20}})).ok();
    log.call("a", "run", json!({"act": [timer(&name(1024), 0, note())], "end": {"nested": 64}})).ok();
    log.check("the longest reply and name, and the deepest reply");
}

fn timers(log: &mut Recorder) {
    let every = |name, delay| json!({"set_timer": {"name": name, "delay": delay, "repeats": true, "message": note()}});
    let fails = message("note", json!({"end": {"panic": 1}}));
    log.call("b", "run", act([every("fast", 0), every("slow", 25), timer("fails", 10, fails)])).ok();
    log.call(
        "c",
        "run",
        act([timer("x", 5, note()), timer("x", 10, note()), timer("never", u64::MAX, note())]),
    )
    .ok();
    for millis in [0, 1, 8, 1, 15, 1000] {
        log.pass(millis);
        log.check(format_args!("timers, {millis} ms on"));
    }
    log.stamp -= 500;
    log.call("b", "run", act([json!({"cancel_timer": "fast"}), timer("behind", 3, note())])).ok();
    log.check("a stamp that is behind");
    log.pass(503);
    log.call("b", "run", act([json!("delete"), timer("late", 1, note())])).ok();
    log.check("a deleted actor has no timers");
}

fn later_replies(log: &mut Recorder) {
    let fault = json!({"fault": {"code": "bad_request", "detail": "no"}});
    for ending in [json!({"value": [1]}), json!({"error": "no"}), fault] {
        log.call("a", "wait", "{}").are(&[]);
        assert_eq!(
            log.call("a", "run", act([reply(1, ending.clone()), reply(1, json!({"value": 0}))])).0.len(),
            2
        );
        assert_eq!(log.call("a", "run", json!({"act": [reply(8, ending)], "end": {"later": 8}})).0.len(), 1);
    }
    log.check("later replies");
    log.call("gone", "wait", "{}").are(&[]);
    log.call("gone", "run", json!({"act": ["delete"], "end": {"later": 2}})).fails(ActorDeleted);
    log.check("an actor deletes itself while it owes replies");
    let waiting = [requests(5, 1, 0, [keyed(3, "wait", "{}")])];
    log.entry(Vec::new(), &waiting).are(&[]);
    log.deliver(1, [request("a", "wait", "{}", Some(2))]).ok();
    log.pass(899_999).are(&[]);
    log.entry(Vec::new(), &waiting).are(&[]);
    log.check("a repeat keeps its deadline");
    log.pass(1).fails(Deadline);
    log.submit([keyed(3, "wait", "{}")]).fails(Deadline);
    log.check("a client's wait expires, and an actor's does not");
}

fn keys(log: &mut Recorder) {
    let first = log.submit([keyed(10, "run", "{}")]);
    log.submit([keyed(10, "quiet", "{}")]).fails(IdempotencyMismatch);
    log.submit([keyed(11, "run", json!({"pad": "text"})), keyed(11, "run", "{}")]).ok();
    log.submit([keyed(12, "missing", "{}"), keyed(12, "run", "{}")]).ok();
    log.submit([keyed(13, "run", json!({"end": {"refuse": 5}})), keyed(13, "run", "{}")])
        .fails(IdempotencyMismatch);
    log.check("idempotency keys, and the errors that leave one free");
    log.pass(900_000);
    log.submit([keyed(10, "run", "{}")]).are(&first.0);
    log.check("a key's last millisecond");
    log.pass(1);
    assert_ne!(log.submit([keyed(10, "run", "{}")]).0, first.0);
    log.check("a key expires");
}

fn sizes(log: &mut Recorder) {
    for bytes in [2048, 2049] {
        log.call(&format!("of {bytes}"), "run", json!({"state_bytes": bytes})).ok();
    }
    log.check("the largest small actor, and the smallest large one");
    // With its overhead and its method's name, such a call weighs 131 more than its arguments.
    for bytes in [2868, 2869] {
        let key = format!("after {bytes}");
        log.call(&key, "run", json!({"state_bytes": 3000})).ok();
        log.call(&key, "run", format_args!("{{{}}}", " ".repeat(bytes - 2))).ok();
    }
    log.check("a large actor is encoded when its calls weigh as much as it does");
    log.call("large", "run", act([perform(skip(""), note())])).ok();
    log.call("large", "run", json!({"state_bytes": 9000, "end": {"panic": 1}})).fails(ActorPanicked);
    log.perform_all(Ok("[1]".into()));
    log.call("large", "look", "{}").ok();
    log.check("a large actor is rebuilt after a failure");
    log.call("after 2868", "run", json!({"state_bytes": 400})).ok();
    log.call("flawed", "run", json!({"state_bytes": 3000})).ok();
    log.call("flawed", "run", json!({"flaw": "unstorable"})).ok();
    log.check("a large actor shrinks, and another cannot be stored");
    log.call("flawed", "run", "{}").ok();
}

fn upgrade(log: &mut Recorder) {
    log.call("a", "run", act([timer("due at the upgrade", 1, note())])).ok();
    log.stamp += 1;
    for version in [2, 2, 1] {
        log.input(LeaderInput::Upgrade(version));
        log.call("large", "run", "{}").ok();
        log.check(format_args!("an upgrade to version {version}"));
    }
}

fn placement(log: &mut Recorder) {
    let peer = Contact {
        id: PeerId(4),
        incarnation: 5,
        address: "host:1".into(),
        zone: ["eu"].into_iter().collect(),
    };
    for (zone, effect) in [("eu", Some(5)), ("us", Some(5)), ("asia", None), ("us", Some(6))] {
        let placement = Placement { zone: [zone].into_iter().collect(), peers: vec![peer.clone()], effect };
        log.change(ShardChange::Place(placement.into())).ok();
        log.check(format_args!("a move to {zone}, by the effect {effect:?}"));
    }
}

fn close(log: &mut Recorder) {
    log.call("a", "run", act([timer("t", 1, note()), perform(skip(""), note())])).ok();
    let before = [requests(6, 1, 0, [call("a", "wait", "{}"), call("a", "run", "{}")])];
    log.entry(Vec::new(), &before).ok();
    log.submit([ShardOperation::Close]).ok();
    log.entry(Vec::new(), &before).ok();
    log.pass(1);
    log.input(LeaderInput::Delivered { to: own().virtual_peer(0), upto: 1 });
    log.call("a", "run", "{}").are(&[CallResult::Closed]);
    log.deliver(1, [request("a", "run", "{}", None)]).are(&[CallResult::Closed]);
    log.change(ShardChange::Begin { upload: None, is_state: false }).are(&[CallResult::Closed]);
    log.check("a closed shard");
}

fn sessions(log: &mut Recorder) {
    log.open(own(), StateLimits { remembered_callers: 3, ..StateLimits::default() });
    let begin = || ShardOperation::Change(ShardChange::Begin { upload: None, is_state: false }.into());
    let from = |run, first, since| [requests(run, first, since, [call("a", "run", "{}"), begin()])];
    let first = log.entry(Vec::new(), &from(1, 1, 0));
    log.entry(Vec::new(), &from(1, 1, 0)).are(&first.0);
    log.entry(Vec::new(), &from(1, 3, 0)).ok();
    log.entry(Vec::new(), &from(1, 1, 0)).are(&[]);
    log.check("repeats of a call and a change");
    let horizon = log.replayer.position;
    for run in 2..5 {
        log.entry(Vec::new(), &from(run, 1, 0)).ok();
        log.check(format_args!("{run} callers, of which 3 are remembered"));
    }
    log.entry(Vec::new(), &from(1, 3, horizon - 1)).are(&[CallResult::Forgotten, CallResult::Forgotten]);
    log.entry(Vec::new(), &from(1, 5, horizon)).ok();
    log.check("a dropped session");
    let since = log.replayer.position;
    let numbered = |service| {
        let origin = Some(ClientOrigin { client: caller(99), service, call: 1, finished: 1, since });
        [ShardOperation::Invoke(Invocation { origin, ..invocation("a", "run", "{}") }.into())]
    };
    let first = log.submit(numbered(1));
    log.entry(Vec::new(), &[requests(7, 1, 0, numbered(1))]).are(&first.0);
    log.submit(numbered(2)).fails(UnknownService);
    log.check("a client that numbers its own calls");
}

fn recovery(log: &mut Recorder) {
    log.open(own(), StateLimits::default());
    for (empty_in, millis) in [(Some(2), 0), (None, 0), (None, 1 << 49)] {
        log.stamp += millis;
        log.input(LeaderInput::Recovered { empty_in });
        log.call("a", "run", act([perform(skip(""), note())])).ok();
        log.check(format_args!("a new era, {millis} ms on"));
    }
}

fn new_method(log: &mut Recorder) {
    log.open_in_format_1(own(), StateLimits::default());
    let mut methods = MethodList::clone(puppet::kind(false).methods(1).unwrap());
    methods.fingerprints.remove("quiet");
    log.switch_methods(Some(methods.into()));
    log.call("a", "quiet", "{}").fails(UnknownMethod);
    log.deliver(1, [request("a", "quiet", "{}", Some(1))]).ok();
    log.check("a method that the log does not name");
    log.switch_format();
    log.call("a", "quiet", "{}").ok();
    log.check("the log names it");
}
