//! Topics between clients: what arrives, what is told, and what is sent.

use std::time::Duration;

use futures_util::future::join_all;
use momonga_model::{
    ErrorCode,
    method::to_json,
    topic::{Publication, TopicRequest, TopicStep},
};
use momonga_node::NodeRequest;
use serde::de::IgnoredAny;

use crate::{
    client::Subscription,
    kinds::Kinds,
    simulator::{
        lab::{Lab, Setup, laboratory},
        tests::helpers::seconds,
    },
};

const TOPIC: &str = "news";
const GAP: Option<u64> = None;

fn on_network(seed: u64, peers: usize, story: impl AsyncFnOnce(&Lab)) {
    let setup =
        Setup { seed, delay: Duration::from_millis(5), replace_after: seconds(10), coarse_tick: None };
    laboratory(setup, Kinds::new(), async |lab| {
        for peer in 0..peers {
            lab.add(["eu/paris", "us/east", "eu/rome"][peer % 3], peer.checked_sub(1).map(|_| 0));
        }
        lab.sleep(seconds(5)).await;
        story(&lab).await
    })
}

async fn subscribe(lab: &Lab, peer: usize) -> Subscription<u64> {
    lab.client_at(peer).subscribe(TOPIC).await.unwrap()
}

async fn publish(lab: &Lab, peer: usize, number: u64) -> bool {
    lab.client_at(peer).publish(TOPIC, &number).await.unwrap()
}

/// All that comes until there is a silence.
async fn drain<T: serde::de::DeserializeOwned>(
    lab: &Lab,
    subscription: &mut Subscription<T>,
) -> Vec<Option<T>> {
    let mut notices = Vec::new();
    loop {
        tokio::select! {
            biased;
            next = subscription.next() => notices.push(next.inspect_err(|it| assert_eq!(it.code(), ErrorCode::Gap)).ok()),
            () = lab.sleep(seconds(15)) => return notices,
        }
    }
}

fn numbers(range: std::ops::Range<u64>) -> Vec<Option<u64>> {
    range.map(Some).collect()
}

#[test]
fn each_message_after_the_subscription_comes_once_and_in_order_while_others_come_and_go() {
    for seed in 0..10 {
        on_network(seed, 24, async |lab| {
            let published = std::cell::Cell::new(0);
            let publisher = async {
                for number in 0..300 {
                    // Each through another peer, so that the order rests on the receipts.
                    publish(lab, lab.random(8) as usize * 3, number).await;
                    published.set(number + 1);
                    lab.sleep(Duration::from_millis(lab.random(20))).await;
                }
            };
            let subscriber = async |peer| {
                for _ in 0..lab.random(3) {
                    let passing = subscribe(lab, peer).await;
                    lab.sleep(Duration::from_millis(lab.random(1000))).await;
                    drop(passing);
                    lab.sleep(Duration::from_millis(lab.random(100))).await;
                }
                let mut subscription = subscribe(lab, peer).await;
                // The one that is under way may be missed.
                let owed = published.get() + 1;
                let notices = drain(lab, &mut subscription).await;
                let first = notices[0].unwrap();
                assert!(first <= owed, "seed {seed}: {first} came first, and {owed} is owed");
                assert_eq!(notices, numbers(first..300), "seed {seed}");
            };
            tokio::join!(biased; publisher, join_all((0..24).map(subscriber)));
        });
    }
}

#[test]
fn a_topic_is_silent_without_subscribers_and_wakes_with_the_first() {
    on_network(0, 9, async |lab| {
        let is_silent = async || {
            let before = lab.topic_messages();
            for number in 0..100 {
                assert!(!publish(lab, number as usize % 3, number).await);
                lab.sleep(seconds(1)).await;
            }
            lab.topic_messages() == before
        };
        assert!(is_silent().await);
        let mut subscription = subscribe(lab, 7).await;
        for peer in 0..3 {
            assert!(publish(lab, peer, peer as u64).await);
        }
        assert_eq!(drain(lab, &mut subscription).await, numbers(0..3));
        drop(subscription);
        lab.sleep(seconds(5)).await;
        assert!(is_silent().await);

        // A publisher that rests leaves the topic, which is no gap.
        let mut subscription = subscribe(lab, 8).await;
        for number in 0..3 {
            assert!(publish(lab, 0, number).await);
            lab.sleep(seconds(60)).await;
            let before = lab.topic_messages();
            lab.sleep(seconds(60)).await;
            assert_eq!(lab.topic_messages(), before);
        }
        assert_eq!(drain(lab, &mut subscription).await, numbers(0..3));
        drop(subscription);
        lab.sleep(seconds(5)).await;
        lab.check_tables(&lab.peers()).unwrap();
    });
}

#[test]
fn a_subscriber_that_does_not_read_is_told_of_the_gap_and_holds_up_nobody() {
    on_network(0, 3, async |lab| {
        let subscribe = async || lab.client_at(1).subscribe::<(u64, String)>(TOPIC).await.unwrap();
        let (mut idle, mut keen) = (subscribe().await, subscribe().await);
        for number in 0..200 {
            lab.client_at(0).publish(TOPIC, &(number, "x".repeat(100_000))).await.unwrap();
            assert_eq!(keen.next().await.unwrap().0, number);
        }
        // Waiting alone loses nothing more.
        lab.sleep(seconds(100)).await;
        let notices = Vec::from_iter(drain(lab, &mut idle).await.into_iter().map(|it| it.map(|it| it.0)));
        let resumed = notices[2].unwrap();
        assert!((100..120).contains(&resumed), "{notices:?}");
        assert_eq!(notices, [numbers(0..1), vec![GAP], numbers(resumed..200)].concat());
    });
}

#[test]
fn the_loss_of_any_subscriber_costs_the_others_nothing() {
    for (seed, victim) in (1..17).zip((1..9).cycle()) {
        on_network(seed, 9, async |lab| {
            let mut subscriptions = join_all((1..9).map(|peer| subscribe(lab, peer))).await;
            publish(lab, 0, 0).await;
            lab.unplug(victim);
            let mut waits = Vec::new();
            for number in 1..20 {
                let began = lab.elapsed();
                assert!(publish(lab, 0, number).await);
                waits.push((lab.elapsed() - began).as_millis());
            }
            // One waits for half a second. The others take a few hops at most.
            waits.sort();
            assert!(waits[17] < 150 && waits[18] < 600, "seed {seed}: {waits:?}");
            drop(subscriptions.remove(victim - 1));
            for notices in join_all(subscriptions.iter_mut().map(|it| drain(lab, it))).await {
                assert_eq!(notices, numbers(0..20));
            }
        });
    }
}

#[test]
fn a_topic_opens_and_keeps_its_order_on_very_slow_links() {
    on_network(0, 12, async |lab| {
        let _first = join_all((1..6).map(|peer| subscribe(lab, peer))).await;
        join_all((0..8).map(|peer| publish(lab, peer, 0))).await;
        let sites = Vec::from_iter((0..12).map(|peer| peer.to_string()));
        lab.spread_out(&sites, &[Duration::from_millis(200)]);
        let mut subscription = subscribe(lab, 11).await;
        for number in 1..50 {
            publish(lab, 0, number).await;
        }
        assert_eq!(drain(lab, &mut subscription).await, numbers(1..50));
    });
}

#[test]
fn a_message_that_its_author_has_overtaken_through_another_peer_is_followed_by_a_gap() {
    on_network(0, 3, async |lab| {
        let mut subscription = subscribe(lab, 2).await;
        let publish = async |peer, rank: u64| {
            let step = TopicStep::Publish(vec![Publication {
                id: rank,
                author: 7,
                rank: rank.into(),
                json: to_json(&rank),
            }]);
            let request = NodeRequest::Topic(TopicRequest { topic: TOPIC.into(), step, timeout: seconds(5) });
            lab.submit(peer, request).await.unwrap();
        };
        for (peer, rank) in [(0, 0), (1, 0), (1, 2), (0, 1)] {
            publish(peer, rank).await;
        }
        assert_eq!(drain(lab, &mut subscription).await, [Some(0), Some(2), Some(1), GAP]);
    });
}

#[test]
fn those_who_lag_most_lose_their_messages_once_a_peer_holds_too_much() {
    on_network(0, 1, async |lab| {
        let (client, message) = (lab.client_at(0), "x".repeat(1_000_000));
        let mut idle = Vec::new();
        for (topic, count) in [7; 50].into_iter().chain([3]).enumerate() {
            idle.push(client.subscribe::<IgnoredAny>(&topic.to_string()).await.unwrap());
            for _ in 0..count {
                client.publish(&topic.to_string(), &message).await.unwrap();
            }
        }
        lab.sleep(seconds(1)).await;
        let drained = join_all(idle.iter_mut().map(|it| drain(lab, it))).await;
        let whole = drained.iter().filter(|notices| !notices.contains(&None)).count();
        assert!((35..50).contains(&whole) && drained[50].len() == 3, "{whole}");
    });
}

#[test]
fn a_publisher_that_dies_with_its_last_message_leaves_a_gap() {
    on_network(0, 6, async |lab| {
        let mut subscription = subscribe(lab, 4).await;
        publish(lab, 5, 0).await;
        lab.cut_off(&[5]);
        publish(lab, 5, 1).await;
        lab.unplug(5);
        assert_eq!(drain(lab, &mut subscription).await, [Some(0), GAP]);
    });
}

#[test]
fn what_is_published_behind_a_cut_is_told_as_a_gap_when_it_ends() {
    for has_published_before in [false, true] {
        on_network(0, 6, async |lab| {
            let mut subscription = subscribe(lab, 4).await;
            if has_published_before {
                publish(lab, 0, 0).await;
            }
            lab.cut_off(&[3, 4, 5]);
            let during = drain(lab, &mut subscription).await;
            assert_eq!(during, if has_published_before { vec![Some(0), GAP] } else { Vec::new() });
            assert!(!publish(lab, 0, 1).await);
            lab.sleep(seconds(120)).await;
            lab.mend();
            assert_eq!(drain(lab, &mut subscription).await, [GAP]);
            assert!(publish(lab, 0, 2).await);
            assert_eq!(drain(lab, &mut subscription).await, [Some(2)]);
        });
    }
}
