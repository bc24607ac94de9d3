//! Messages between the actors of two services, and back pressure.

use momonga_base::codec;
use momonga_model::{
    ErrorCode,
    action::ActorAction,
    code::Code,
    job::{Job, LeaderInput},
    shard_request::{CallResult, ShardOperation},
};
use serde::{Deserialize, Serialize};

use crate::{
    settings::{ExecutorSettings, StateLimits},
    tests::{
        code::{CodeBuilder, method_call},
        harness::{TestShard, with_limits},
    },
};

#[derive(Serialize, Deserialize)]
struct Bounce {
    to: String,
    count: u32,
    hops: u32,
}

/// `bounce` sends `count` messages to another service, each of which goes back and forth `hops` times. It returns
/// how often it has been called.
fn bouncer() -> Code {
    CodeBuilder::<u64>::new()
        .method_with_context("bounce", |calls, turn, Bounce { to, count, hops }| {
            *calls += 1;
            let back = Bounce {
                to: turn.service().to_string(),
                count: u32::from(hops > 0),
                hops: hops.saturating_sub(1),
            };
            for _ in 0..count {
                let (service, message) = (to.as_str().into(), method_call("bounce", &back));
                turn.act(Ok(ActorAction::Send { service, key: "key".into(), message, callback: None }));
            }
            Ok(*calls)
        })
        .build()
}

/// Does the sender's jobs as its leader would. Returns whether any message arrived.
fn deliver(sender: &mut TestShard, receiver: &mut TestShard) -> bool {
    let mut any = false;
    for job in sender.shard.all_jobs().into_iter().filter_map(|(_, job)| job) {
        let input = match job {
            Job::Bind { name, upto } => {
                LeaderInput::Bound { name, upto, service: Some(receiver.service.clone()) }
            }
            Job::Deliver { to, batch, .. } => {
                let first = batch.messages[0].0;
                // Twice, as after a change of leader.
                receiver.apply(vec![], Some(ShardOperation::Deliver(batch.clone())));
                let Some(CallResult::Done(Ok(upto))) =
                    receiver.apply(vec![], Some(ShardOperation::Deliver(batch)))
                else {
                    panic!()
                };
                let upto = codec::decode(&upto).unwrap();
                if upto < first {
                    continue;
                }
                LeaderInput::Delivered { to: to.virtual_peer(0), upto }
            }
            other => panic!("{other:?}"),
        };
        sender.apply(vec![input], None);
        sender.reload();
        any = true;
    }
    any
}

#[test]
fn two_full_backlogs_refuse_clients_but_do_not_block_each_other() {
    let settings = with_limits(StateLimits { backlog_bytes: 4096, ..StateLimits::default() });
    let [mut one, mut two] = [1, 2].map(|id| TestShard::new([bouncer()], id, settings));
    let bounce = |tested: &mut TestShard, to: u64, count: u32| {
        tested.call("bounce", &format!(r#"{{"to": "{to}", "count": {count}, "hops": 4}}"#))
    };
    bounce(&mut one, 2, 100).unwrap();
    bounce(&mut two, 1, 100).unwrap();
    assert_eq!(bounce(&mut one, 2, 1).unwrap_err().code(), ErrorCode::Overloaded);
    while deliver(&mut one, &mut two) | deliver(&mut two, &mut one) {}
    assert_eq!(
        (bounce(&mut one, 2, 0).unwrap(), bounce(&mut two, 1, 0).unwrap()),
        ("502".into(), "502".into())
    );
}

#[test]
fn a_backlog_that_cannot_drain_holds_back_those_that_feed_it() {
    let settings = with_limits(StateLimits { backlog_bytes: 4096, ..StateLimits::default() });
    let [mut first, mut stuck] = [1, 2].map(|id| TestShard::new([bouncer()], id, settings));
    let accepted = (0..1000).take_while(|_| {
        deliver(&mut first, &mut stuck);
        first.call("bounce", r#"{"to": "2", "count": 1, "hops": 1}"#).is_ok()
    });
    assert!((50..100).contains(&accepted.count()));
}

#[test]
fn a_name_is_looked_up_again_after_idle_time_that_no_leader_counted() {
    let [mut sender, mut receiver] =
        [1, 2].map(|id| TestShard::new([bouncer()], id, ExecutorSettings::default()));
    sender.call("bounce", r#"{"to": "2", "count": 1, "hops": 0}"#).unwrap();
    while deliver(&mut sender, &mut receiver) {}
    sender.stamp = 60_000;
    sender.call("bounce", r#"{"to": "2", "count": 1, "hops": 0}"#).unwrap();
    assert!(matches!(sender.shard.all_jobs()[..], [(_, Some(Job::Bind { .. }))]));
}

#[test]
fn a_child_skips_the_messages_that_its_parent_has_taken() {
    let [mut sender, mut receiver] =
        [1, 2].map(|id| TestShard::new([bouncer()], id, ExecutorSettings::default()).in_format_2());
    let bounce = |to: &str, count| serde_json::to_string(&Bounce { to: to.into(), count, hops: 0 }).unwrap();
    sender.call("bounce", &bounce(receiver.service.name(), 3)).unwrap();
    let (name, service) = (receiver.service.name().into(), Some(receiver.service.clone()));
    sender.apply(vec![LeaderInput::Bound { name, upto: 3, service }], None);
    let batch = sender.shard.all_jobs().into_iter().find_map(|(_, job)| match job {
        Some(Job::Deliver { batch, .. }) => Some(batch),
        _ => None,
    });
    receiver.apply(vec![], batch.map(ShardOperation::Deliver));
    receiver.become_child();
    assert!(deliver(&mut sender, &mut receiver));
    assert_eq!(receiver.call("bounce", &bounce("nobody", 0)).unwrap(), "4");
}
