//! From format 2, an error can be reworded without changing any state or outcome. In format 1 it cannot.

use momonga_base::Format;
use momonga_model::{
    Deployment,
    job::{Job, LeaderInput},
    shard_request::ShardOperation,
};
use serde_json::json;

use super::{
    puppet,
    recorder::{Recorder, keyed, other, own, request, service},
    replayer::{ReplayOptions, replay},
    stories::actions::{act, message, note, perform, send, skip},
};
use crate::StateLimits;

/// Whether the story has the same answers and states, texts aside, when its panics are longer.
fn survives_rewording(format: Format, story: fn(&mut Recorder)) -> bool {
    let mut log = Recorder::new(format);
    story(&mut log);
    log.confirm();
    replay(&log.records, ReplayOptions { rewords: true, ..ReplayOptions::default() }) == log.replayer.lines
}

#[test]
fn a_longer_text_does_not_move_the_edge_of_a_limit() {
    let story = |log: &mut Recorder| {
        log.edge("the backlog", 0..4096, |log, pad| {
            log.open(own(), StateLimits { backlog_bytes: 4096, ..StateLimits::default() });
            log.deliver(1, [request("a", "run", json!({"end": {"panic": 9}}), Some(1))]).ok();
            log.call("a", "run", json!({"act": [perform(skip("*"), note())], "pad": pad})).ok();
            log.call("a", "run", "{}").has_failed()
        })
    };
    assert_eq!(
        [Format::FIRST, Format::SECOND].map(|format| survives_rewording(format, story)),
        [false, true]
    );
}

/// A response reaches its callback through the log, so the callback is given the text that was logged.
#[test]
fn a_longer_text_changes_no_callback_and_no_cached_reply() {
    assert!(survives_rewording(Format::SECOND, |log| {
        log.open(own(), StateLimits::default());
        let panics = json!({"end": {"panic": 9}});
        assert!(log.submit([keyed(1, "run", &panics)]).has_failed());
        log.call("a", "run", act([send("own", "b", message("run", panics), note())])).ok();
        for _ in ["the request", "the response"] {
            let Some(Job::Deliver { batch, .. }) = log.replayer.jobs().pop() else { panic!("no message") };
            log.submit([ShardOperation::Deliver(batch)]).ok();
            log.check("a delivery");
        }
        assert!(log.call("a", "run", "{}").ok().starts_with(b"[3,1,"), "its callback has had an error");
        log.check("the end");
    }));
}

/// The executor's error for a removed service quotes the name, so another name stands for another wording.
#[test]
fn a_callback_does_not_see_the_executors_own_texts() {
    let state_after = |format, name: &str| {
        let mut log = Recorder::new(format);
        log.open(own(), StateLimits::default());
        log.call("a", "run", act([send("other", "b", note(), note())])).ok();
        log.input(LeaderInput::Bound { name: "other".into(), upto: 0, service: Some(other()) });
        log.input(LeaderInput::Removed(service(other().id, Deployment::new(name, puppet::KIND))));
        log.call("a", "look", "{}").ok().clone()
    };
    let is_alike = |format| state_after(format, "other") == state_after(format, "another");
    assert_eq!([Format::FIRST, Format::SECOND].map(is_alike), [false, true]);
}
