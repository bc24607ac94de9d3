//! Each limit on native actors from both sides of its edge, with all the weights that count towards it.

use momonga_base::Format;
use momonga_model::{
    ErrorCode::*,
    failure_group::{GroupMember, GroupRequest, decode_reply},
    shard_request::{CallResult, ShardOperation},
    topic::Notice,
};
use serde_json::{Value, json};

use super::actions::*;
use crate::{
    StateLimits,
    tests::golden::recorder::{Recorder, call, keyed, own, request, requests},
};

const MIB: usize = 1 << 20;

pub fn record(log: &mut Recorder) {
    for scene in [backlog, turn, subscriptions, inbox, firings, cached_replies, waiters, groups] {
        scene(log);
    }
}

fn open(log: &mut Recorder, backlog_bytes: usize) {
    log.open(own(), StateLimits { backlog_bytes, ..StateLimits::default() });
}

/// Has the shard's backlog hold an effect with so much padding.
fn fill_backlog(log: &mut Recorder, pad: usize) {
    log.call("a", "run", json!({"act": [perform(skip("*"), note())], "pad": pad})).ok();
}

fn backlog(log: &mut Recorder) {
    log.edge("a backlog of every sort refuses clients", 0..4096, |log, pad| {
        open(log, 4096);
        let ends = [json!({"reply": 9}), json!({"refuse": 9}), json!({"panic": 9})];
        log.deliver(1, ends.map(|end| request("a", "run", json!({"end": end}), Some(1)))).ok();
        let sends = |service| send(service, "key", skip("x"), note());
        log.call("a", "run", act([sends("own"), sends("nobody"), publish("topic", "x", note())])).ok();
        fill_backlog(log, pad);
        log.call("a", "quiet", "{}").ok();
        log.submit([keyed(1, "run", "{}")]).has_failed()
    });
    if log.format >= Format::SECOND {
        log.edge("an error from before the switch is weighed anew", 0..4096, |log, pad| {
            log.open_in_format_1(own(), StateLimits { backlog_bytes: 4096, ..StateLimits::default() });
            log.deliver(1, [request("a", "run", json!({"end": {"panic": 9}}), Some(1))]).ok();
            log.switch_format();
            fill_backlog(log, pad);
            log.call("a", "run", "{}").has_failed()
        });
    }
    log.edge("callbacks refuse clients", 0..40_000, |log, pad| {
        open(log, 4096);
        log.call("a", "run", json!({"act": [perform(skip(""), skip("*"))], "pad": pad})).ok();
        log.call("a", "run", "{}").has_failed()
    });
    log.edge("a backlog holds back timers and notices, but not a group's failure", 0..10_000, |log, pad| {
        open(log, 4096);
        let group = far_group("000001");
        log.call("a", "run", act([timer("t", 1, note()), subscribe("t", note()), join(&group, note())]));
        fill_backlog(log, pad);
        log.call("a", "quiet", act([json!({"signal": group})])).ok();
        log.stamp += 1;
        log.input(heard("t", None, vec![notice(1)]));
        log.turns() == 4
    });
    for (label, deepest) in
        [("a backlog holds back messages", 0), ("it holds back those of a deeper queue", 1)]
    {
        log.edge(label, 0..200_000, |log, pad| {
            open(log, 4096);
            fill_backlog(log, pad);
            log.deliver(deepest, [request("a", "run", "{}", None)]).ok();
            log.turns() == 1
        });
    }
}

fn turn(log: &mut Recorder) {
    let group = far_group("000001");
    let fault = json!({"fault": {"code": "bad_request", "detail": "some text"}});
    let every_action = [
        send("other", "key", skip("x"), note()),
        perform(skip("x"), note()),
        timer("name", 1, note()),
        reply(5, json!({"value": 1})),
        reply(6, json!({"error": 1})),
        reply(7, fault),
        join(&group, note()),
        json!({"signal": group}),
        publish("topic", "x", note()),
        subscribe("topic", note()),
        json!({"unsubscribe": "topic"}),
        json!("delete"),
    ];
    log.edge("the actions of one turn, of every sort", 16 * MIB - 4096..16 * MIB, |log, weigh| {
        open(log, 4096);
        log.call("a", "run", json!({"act": every_action, "groups": 1, "weigh": weigh})).has_failed()
    });
}

fn subscriptions(log: &mut Recorder) {
    log.edge("subscribed topics", 4000..4200, |log, rounds| {
        open(log, MIB);
        log.call("a", "run", json!({"act": [subscribe("#", note())], "rounds": rounds})).has_failed()
    });
    log.edge("handlers and held replies", 0..40_000, |log, pad| {
        open(log, 4096);
        log.call("first", "run", json!({"act": [subscribe("topic", note())], "end": {"reply": 9}})).are(&[]);
        log.call("second", "run", json!({"act": [subscribe("topic", skip("*"))], "pad": pad})).has_failed()
    });
}

fn inbox(log: &mut Recorder) {
    for (label, backlog_bytes, filled, after) in [
        ("a full inbox makes a gap", 20_000, "t", 1),
        ("a light topic is still taken", 8192, "t", 1),
        ("even a light topic gets a gap", 8192, "u", 0),
    ] {
        log.edge(label, 0..40_000, |log, bytes| {
            open(log, backlog_bytes);
            log.call("a", "run", act([subscribe("t", note()), subscribe("u", skip(""))]));
            let mut inputs = vec![heard("t", None, Vec::new()), heard("u", None, vec![Notice::Gap])];
            inputs.extend([
                heard(filled, Some(0), vec![notice(bytes)]),
                heard("t", Some(after), vec![notice(1)]),
            ]);
            log.entry(inputs, &[]);
            let report: Vec<Value> = serde_json::from_slice(log.call("a", "run", "{}").ok()).unwrap();
            report[1] == 1
        });
    }
}

fn firings(log: &mut Recorder) {
    open(log, MIB);
    log.call("a", "run", json!({"act": [timer("#", 1, skip(""))], "rounds": 1025})).ok();
    log.submit(["a", "b", "c"].map(|key| call(key, "run", act([subscribe("t", skip(""))]))));
    log.stamp += 1;
    log.input(heard("t", None, vec![notice(1); 342]));
    assert_eq!(log.turns(), 4 + 2 * 1024);
    log.check("one entry runs 1,024 timers and 1,024 notices");
    log.pass(0);
    log.check("the next runs the rest");
}

/// Gives all that wait for `a` one reply that weighs 1 MiB, and so takes that memory only once.
fn reply_to_all(log: &mut Recorder) {
    log.call(
        "a",
        "run",
        json!({"act": [reply(1, json!({"value": "*"}))], "pad": MIB - 130, "end": {"later": 2}}),
    );
}

fn cached_replies(log: &mut Recorder) {
    let sized = |bytes| json!({"end": {"reply": bytes}});
    log.edge("the replies in sessions", MIB - 1024..MIB, |log, bytes| {
        open(log, MIB);
        let waiting = requests(1, 1, 0, vec![call("a", "wait", "{}"); 63]);
        log.entry(Vec::new(), &[waiting]);
        reply_to_all(log);
        log.entry(Vec::new(), &[requests(2, 1, 0, [call("b", "run", sized(bytes))])]).ok();
        // Format 1 drops the oldest session, and format 2 the oldest replies of the heaviest.
        let probe = if log.format >= Format::SECOND { 1 } else { 64 };
        log.entry(Vec::new(), &[requests(1, probe, 0, [call("b", "skip", "{}")])]).0
            == [CallResult::Forgotten]
    });
    open(log, MIB);
    log.submit((0..256).map(|key| keyed(key, "wait", "{}")));
    reply_to_all(log);
    // Format 1 would be full now.
    log.submit([keyed(256, "skip", "{}")]).ok();
}

fn waiters(log: &mut Recorder) {
    // In format 2 the digests of so many entries would fill a megabyte.
    log.open_in_format_1(own(), StateLimits::default());
    log.series(99_999, call("a", "wait", "{}")).are(&[]);
    log.switch_format();
    log.submit([keyed(1, "wait", "{}")]).are(&[]);
    for refused in
        [keyed(1, "wait", "{}"), keyed(2, "wait", "{}"), call("b", "run", act([subscribe("t", note())]))]
    {
        log.submit([refused]).fails(Overloaded);
    }
    log.deliver(1, [request("b", "wait", "{}", Some(1)), request("b", "wait", "{}", None)]).ok();
    log.call("b", "run", "{}").ok();
    log.check("100,000 calls wait for later replies");
}

fn groups(log: &mut Recorder) {
    let ask = |log: &mut Recorder, request: GroupRequest| log.submit([ShardOperation::Group(request.into())]);
    open(log, MIB);
    log.call("a", "run", json!({"groups": 49_998, "act": [join(&far_group("999999"), note())]})).ok();
    let created = ask(log, GroupRequest::Create { service: "own".into(), hash: 0, member: 0 });
    let group = decode_reply(created.ok()).unwrap().unwrap();
    let member = |member| GroupRequest::Join(GroupMember { group: group.clone(), member });
    ask(log, member(1)).ok();
    ask(log, member(2)).fails(Overloaded);
    ask(log, member(1)).ok();
    log.call("b", "run", json!({"groups": 1, "act": [join(&far_group("999998"), note())]})).ok();
    log.call("a", "run", json!({"act": [{"signal": far_group("#")}], "rounds": 100_000})).ok();
    log.check("100,000 items of groups, and as many signals");
}
