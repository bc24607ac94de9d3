//! What native actors have under way: messages, effects, failure groups and topics, and what a fork makes of them.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::PeerId;
use momonga_model::{
    Deployment, Error,
    ErrorCode::*,
    Group,
    change::ShardChange,
    error::ErrorExt,
    failure_group::{GroupMember, GroupRequest, decode_reply},
    job::{Job, LeaderInput},
    messaging::{ActorMessage, MessageBody},
    service::ServiceRecord,
    shard_request::ShardOperation,
    topic::{Cursor, Notice, NoticeBatch},
};
use serde_json::{Value, json};

use super::actions::*;
use crate::{
    StateLimits,
    tests::golden::{
        puppet,
        recorder::{Recorder, other, own, request, service},
    },
};

pub fn record(log: &mut Recorder) {
    for scene in [own_messages, other_services, effects, groups, topics, fork] {
        log.open(own(), StateLimits::default());
        scene(log);
    }
}

/// Delivers what the shard has sent to itself, twice, and what that causes.
fn deliver_own(log: &mut Recorder) {
    let id = log.replayer.service.id;
    let is_own = |job: &Job| matches!(job, Job::Deliver { to, .. } if to.id == id);
    while let Some(Job::Deliver { to, batch, .. }) = log.replayer.jobs().into_iter().find(is_own) {
        let upto = batch.messages.last().unwrap().0;
        log.submit([batch.clone(), batch].map(ShardOperation::Deliver)).ok();
        log.input(LeaderInput::Delivered { to: to.virtual_peer(0), upto });
    }
}

fn own_messages(log: &mut Recorder) {
    let ending = |end| send("own", "b", message("run", json!({"end": end})), note());
    let sends = act([
        send("_self", "a", note(), json!(null)),
        send("own", "b", note(), note()),
        ending(json!("report")),
        ending(json!({"refuse": 4})),
        ending(json!({"panic": 4})),
        ending(json!({"later": 3})),
    ]);
    log.call("a", "run", sends).ok();
    log.check("messages within a service are queued");
    deliver_own(log);
    log.check("they are delivered once, and their callbacks run");
    log.call("b", "run", act([reply(3, json!({"value": 1}))])).ok();
    log.call("c", "run", act([ending(json!("report")), json!("delete")])).ok();
    deliver_own(log);
    log.check("a later response, and one for a deleted actor");
}

fn other_services(log: &mut Recorder) {
    let to = |service, key| send(service, key, skip(""), note());
    let bound = |name: &str, upto, service| LeaderInput::Bound { name: name.into(), upto, service };
    log.call(
        "a",
        "run",
        act([to("other", "x"), to("other", "y"), to("other", "z"), to("nobody", "x"), to("nobody", "y")]),
    )
    .ok();
    log.deliver(1, [request("a", "run", "{}", Some(1)), request("a", "note", "{}", Some(2))]).ok();
    log.check("messages and responses wait for a name");
    log.entry(vec![bound("other", 0, Some(other())), bound("nobody", 8, None), bound("other", 0, None)], &[]);
    log.check("one name is bound, and another is unknown");
    let body =
        MessageBody::Response { service: 1, callback: 1, reply: Err(Error::new(ActorPanicked, "there")) };
    let response = ActorMessage { to: "a".into(), body, depth: 4 };
    log.deliver(4, [response.clone(), response]).ok();
    log.pass(1000);
    log.entry(
        (0..3).map(|shard| LeaderInput::Delivered { to: other().virtual_peer(shard), upto: 14 }).collect(),
        &[],
    );
    log.check("some are delivered, and one is answered");
    log.elapsed += 1;
    log.pass(4999);
    log.check("a binding's last millisecond");
    log.elapsed += 1;
    log.pass(0);
    log.check("a binding expires");
    log.input(LeaderInput::Removed(other()));
    log.check("a service is removed");
    log.call("a", "run", act([to("other", "x")])).ok();
    log.deliver(1, [request("a", "run", "{}", Some(3))]).ok();
    log.input(bound("other", 0, Some(service(3, Deployment::new("other", puppet::KIND)))));
    log.check("a response does not go to a new service of its caller's name");
}

fn effects(log: &mut Recorder) {
    for reply in [Ok("[1]".into()), Err(Error::new(EffectFailed, "it gave up"))] {
        log.call("a", "run", act([perform(skip("x"), note()), perform(skip("y"), note())])).ok();
        log.check("effects are under way");
        log.perform_all(reply);
        log.input(LeaderInput::Performed { id: 1, reply: Ok("2".into()) });
        log.check("each ends once");
    }
}

fn new_group(log: &mut Recorder, key: &str) -> Group {
    let report: Vec<Value> = serde_json::from_slice(log.call(key, "run", json!({"groups": 1})).ok()).unwrap();
    report[4].as_str().unwrap().parse().unwrap()
}

fn ask_host(log: &mut Recorder, request: GroupRequest) -> Option<Group> {
    decode_reply(log.submit([ShardOperation::Group(request.into())]).ok()).unwrap()
}

fn groups(log: &mut Recorder) {
    let created = ask_host(log, GroupRequest::Create { service: "own".into(), hash: 7, member: 1 }).unwrap();
    let [signalled, lost, orphaned] = ["a", "a", "founder"].map(|key| new_group(log, key));
    let [far_signalled, far_lost, far_ended] =
        ["000001", "000002", "000003"].map(|it| far_group(it).parse().unwrap());
    let all = [&created, &signalled, &lost, &orphaned, &far_signalled, &far_lost, &far_ended];
    let join_all = |log: &mut Recorder| {
        log.call("b", "run", act(all.map(|group| join(&group.to_string(), note())))).ok();
        ask_host(log, GroupRequest::Join(GroupMember { group: created.clone(), member: 2 }))
    };
    assert!(join_all(log).is_some() && join_all(log).is_some());
    log.check("groups are made and joined");
    ask_host(log, GroupRequest::Signal(created.clone()));
    log.call("a", "run", act([json!({"signal": signalled}), json!({"signal": far_signalled})])).ok();
    log.call("founder", "run", act([json!("delete")])).ok();
    log.entry(vec![LeaderInput::GroupLost(lost.clone()), LeaderInput::GroupLost(far_lost.clone())], &[]);
    log.input(LeaderInput::GroupEnded(far_ended.clone()));
    log.check("they fail in every way");
    assert!(join_all(log).is_none());
    log.input(LeaderInput::GroupEnded(far_signalled.clone()));
    log.check("failed groups are joined");
}

fn topics(log: &mut Recorder) {
    log.call("a", "run", act([subscribe("t", note()), subscribe("u", note())])).are(&[]);
    log.call("b", "run", json!({"act": [subscribe("t", note())], "end": {"later": 2}})).are(&[]);
    log.call("b", "run", act([reply(2, json!({"value": 1}))])).ok();
    log.check("replies wait for their subscriptions");
    assert_eq!(["t", "u"].map(|topic| log.input(heard(topic, None, Vec::new())).0.len()), [1, 1]);
    let news = heard("t", Some(0), vec![notice(1), Notice::Gap, Notice::Gap, notice(2)]);
    log.entry(vec![news.clone(), news], &[]);
    log.check("notices are heard once");
    let cursor = |subscriber| Cursor { peer: PeerId(9), subscriber, position: 0 };
    let anew = NoticeBatch { notices: vec![notice(1)], cursor: cursor(6) };
    log.input(LeaderInput::Heard { topic: "u".into(), after: Some(cursor(5)), heard: anew });
    log.call("a", "run", act([json!({"unsubscribe": "t"})])).ok();
    log.input(heard("t", Some(1), vec![notice(3)]));
    log.call("b", "run", act([json!("delete")])).ok();
    log.check("a new subscriber means a gap, and subscriptions end");
    log.call(
        "a",
        "run",
        act([publish("t", "1", note()), publish("t", "2", json!(null)), publish("t", "3", note())]),
    )
    .ok();
    let Some(Job::Publish(topic, waiting)) = log.replayer.jobs().into_iter().next() else { panic!("no job") };
    for (index, is_heard) in [(1, true), (1, true), (2, false)] {
        log.check("publications wait");
        log.input(LeaderInput::Published { topic: topic.clone(), last: waiting[index].id, is_heard });
    }
    log.check("all are published");
}

fn fork(log: &mut Recorder) {
    let group = new_group(log, "a").to_string();
    log.call("b", "run", act([subscribe("t", note())])).are(&[]);
    log.input(heard("t", None, Vec::new())).ok();
    log.call("c", "run", act([send("own", "a", message("wait", json!({})), note())])).ok();
    deliver_own(log);
    log.deliver(1, [request("a", "wait", "{}", Some(1))]).ok();
    let forks = || perform(message("_fork", json!("copy")), note());
    let sends = |service| send(service, "b", message("run", json!({})), note());
    let pending = [timer("t", 9, note()), join(&group, note()), publish("t", "1", note()), forks(), forks()];
    log.call("a", "run", json!({"act": pending, "state_bytes": 3000})).ok();
    log.call("a", "run", act([sends("own"), sends("other"), perform(skip(""), note())])).ok();
    let key = log.replayer.jobs().into_iter().find_map(|job| match job {
        Job::MoveOrFork { idempotency_key, .. } => Some(idempotency_key),
        _ => None,
    });
    log.check("the original of a fork");
    let state = log.state_for_fork();
    start_fork(log, state, key.unwrap());
}

fn start_fork(log: &mut Recorder, state: Vec<Bytes>, key: u128) {
    let copy = ServiceRecord::clone(&service(5, Deployment::new("copy", puppet::KIND)));
    let copy = Arc::new(ServiceRecord { source: Some(1), ..copy });
    log.open(copy.clone(), StateLimits::default());
    let begin = |upload, is_state| ShardChange::Begin { upload, is_state };
    let start = |upload| ShardChange::Start { upload, source: 1, key };
    log.call("a", "run", "{}").fails(NotReady);
    log.deliver(1, [request("a", "run", "{}", None)]).ok();
    log.change(begin(None, false)).fails(NotReady);
    log.change(begin(Some(3), true)).ok();
    log.change(begin(Some(2), true)).fails(Conflict);
    log.change(ShardChange::Chunk { upload: 2, index: 0, bytes: "x".into() }).fails(Conflict);
    log.change(ShardChange::Chunk { upload: 3, index: 0, bytes: "no state".into() }).ok();
    log.change(start(2)).fails(Conflict);
    log.change(start(3)).fails(BadBackup);
    log.check("a fork without its state");
    log.change(begin(Some(3), true)).ok();
    log.change(ShardChange::Chunk { upload: 3, index: 1, bytes: "x".into() }).fails(BadBackup);
    (0..)
        .zip(state)
        .for_each(|(index, bytes)| _ = log.change(ShardChange::Chunk { upload: 3, index, bytes }).ok());
    for change in [start(3), start(4), begin(None, true)] {
        log.change(change).ok();
    }
    log.check("it starts once");
    log.pass(9);
    log.call("a", "run", act([reply(1, json!({"value": 1}))])).ok();
    deliver_own(log);
    log.check("it goes on with what is its own");
    log.open(copy, StateLimits::default());
    log.input(LeaderInput::Recovered { empty_in: Some(1) });
    log.call("a", "run", "{}").ok();
    log.check("a fork that is recovered empty");
}
