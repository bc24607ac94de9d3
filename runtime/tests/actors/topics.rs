//! Topics, as actors publish and subscribe to them.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use momonga::{
    CallError, Context, Deployment, Destination, ErrorCode, Forked, Kinds, Later, Outcome, Simulation,
    simulate,
};
use serde::{Deserialize, Serialize};

use crate::{PATIENCE, seconds, seeds};

const GAP: Option<u64> = None;

#[derive(Default, Serialize, Deserialize)]
struct Radio {
    received: Vec<Option<u64>>,
    heard: Vec<(u64, bool)>,
}

#[momonga::actor]
impl Radio {
    pub fn tune(&mut self, context: &mut Context<Self>, topic: String) {
        context.subscribe(&topic, context.me().receive());
    }

    pub fn tune_and_reply_later(&mut self, context: &mut Context<Self>, topic: String) -> Later<()> {
        let reply = context.later();
        self.tune(context, topic);
        context.reply(reply, Ok(()));
        reply
    }

    pub fn say_everywhere(&mut self, context: &mut Context<Self>, count: u64) {
        (0..count).for_each(|topic| self.say(context, topic.to_string(), topic, 1));
    }

    pub fn fork(&mut self, context: &mut Context<Self>, name: String) {
        context.fork(&name, context.me().forked());
    }

    #[internal]
    fn forked(&mut self, outcome: Outcome<Forked>) {
        self.heard.push((0, outcome.is_ok()));
    }

    pub fn tune_many(&mut self, context: &mut Context<Self>, count: u32) {
        (0..count).for_each(|topic| context.subscribe(&topic.to_string(), context.me().receive()));
    }

    pub fn switch_off(&mut self, context: &mut Context<Self>, topic: String) {
        context.unsubscribe(&topic);
    }

    pub fn scrap(&mut self, context: &mut Context<Self>) {
        context.delete();
    }

    pub fn say(&mut self, context: &mut Context<Self>, topic: String, first: u64, count: u64) {
        for number in first..first + count {
            context.publish_then(&topic, &number, context.me().said(number));
        }
    }

    pub fn say_and_fail(&mut self, context: &mut Context<Self>, topic: String) -> Result<(), String> {
        context.publish(&topic, &u64::MAX);
        Err("no".into())
    }

    pub fn received(&self) -> Vec<Option<u64>> {
        self.received.clone()
    }

    pub fn heard(&self) -> Vec<(u64, bool)> {
        self.heard.clone()
    }

    #[internal]
    fn receive(&mut self, message: Outcome<u64>) {
        assert!(!matches!(&message, Err(CallError::Failed(error)) if error.code() != ErrorCode::Gap));
        self.received.push(message.ok());
    }

    #[internal]
    fn said(&mut self, number: u64, is_heard: Outcome<bool>) {
        self.heard.push((number, is_heard.unwrap()));
    }
}

fn on_air(seed: u64, test: impl AsyncFnOnce(&Simulation)) {
    simulate(seed, Kinds::new().with::<Radio>(), async |network| {
        for name in ["senders", "receivers"] {
            network.client().deploy(Deployment::new(name, "radio")).await.unwrap();
        }
        test(&network).await
    })
}

fn radio(network: &Simulation, service: &str, key: &str) -> RadioRef {
    network.client().service::<Radio>(service).actor(key)
}

fn numbers(range: std::ops::Range<u64>) -> Vec<Option<u64>> {
    range.map(Some).collect()
}

#[test]
fn actors_hear_each_message_once_and_in_order_and_a_publisher_learns_that_nobody_does() {
    on_air(0, async |network| {
        let (sender, [a, b]) =
            (radio(network, "senders", "s"), ["a", "b"].map(|it| radio(network, "receivers", it)));
        let is_heard = async |number| {
            sender.say("news", number, 1).await.unwrap();
            network.sleep(seconds(2)).await;
            sender.heard().await.unwrap().pop() == Some((number, true))
        };
        assert!(!is_heard(7).await);
        a.tune("news").await.unwrap();
        assert!(network.client().publish("news", &0).await.unwrap());
        network.sleep(seconds(1)).await;
        b.tune("news").await.unwrap();
        sender.say_and_fail("news").await.unwrap_err();
        sender.say("news", 1, 2999).await.unwrap();
        assert!(is_heard(3000).await);
        // Time for leaderships to be shared out, and for the idle publisher to leave the topic.
        network.sleep(seconds(120)).await;
        a.switch_off("news").await.unwrap();
        assert!(is_heard(3001).await);
        assert_eq!(a.received().await.unwrap(), numbers(0..3001));
        assert_eq!(b.received().await.unwrap(), numbers(1..3002));
        b.scrap().await.unwrap();
        assert!(!is_heard(3002).await);

        for refused in [a.tune(String::new()), a.tune_many(4097)] {
            let Err(CallError::Failed(error)) = refused.await else { panic!() };
            assert!(matches!(error.code(), ErrorCode::BadRequest | ErrorCode::TooLarge));
        }
    });
}

#[test]
fn an_actor_publishes_to_thousands_of_topics_in_turn_and_cannot_take_a_reserved_name() {
    on_air(0, async |network| {
        let (sender, receiver) = (radio(network, "senders", "s"), radio(network, "receivers", "r"));
        assert!(!network.client().publish("999", &0).await.unwrap());
        receiver.tune_and_reply_later("999").await.unwrap();
        assert!(network.client().publish("999", &1).await.unwrap());
        sender.say_everywhere(2500).await.unwrap();
        receiver.fork("_tracker").await.unwrap();
        network.sleep(seconds(10)).await;
        let heard = sender.heard().await.unwrap();
        assert_eq!((heard.len(), heard.into_iter().filter(|it| it.1).collect()), (2500, vec![(999, true)]));
        assert_eq!(receiver.received().await.unwrap(), [Some(1), Some(999)]);
        assert_eq!(receiver.heard().await.unwrap(), [(0, false)]);
    });
}

#[test]
fn a_subscription_follows_its_actor_to_other_peers_and_into_a_fork() {
    on_air(0, async |network| {
        let (client, receiver) = (network.client(), radio(network, "receivers", "a"));
        receiver.tune("news").await.unwrap();
        client.publish("news", &0).await.unwrap();
        let members = client.status("receivers").await.unwrap().virtual_peers.remove(0).members;
        let others = client.peers(None).await.unwrap().items.into_iter().map(|peer| peer.id);
        let others = Destination::Peers(others.filter(|peer| !members.contains(peer)).collect());
        client.move_service("receivers", None, others).await.unwrap();
        network.sleep(seconds(2)).await;
        client.publish("news", &1).await.unwrap();
        client.fork("receivers", "copy").await.unwrap();
        network.sleep(seconds(2)).await;
        client.publish("news", &2).await.unwrap();
        network.sleep(seconds(2)).await;
        assert_eq!(receiver.received().await.unwrap(), [Some(0), GAP, Some(1), Some(2)]);
        assert_eq!(
            radio(network, "copy", "a").received().await.unwrap(),
            [Some(0), GAP, Some(1), GAP, Some(2)]
        );
    });
}

/// `owed` has each number that was heard, and how many notices had come before it was published.
fn check(notices: &[Option<u64>], owed: &[(u64, usize)]) -> Result<(), String> {
    let is_gap_after = |index: usize| notices[index..].contains(&GAP);
    for (index, number) in notices.iter().enumerate().filter_map(|(index, it)| Some((index, (*it)?))) {
        // Across a gap, even a repeat is possible.
        let overtaker = notices[..index].iter().rposition(|earlier| *earlier >= Some(number));
        if overtaker.is_some_and(|overtaker| !is_gap_after(overtaker)) && owed.iter().any(|it| it.0 == number)
        {
            return Err(format!("{number} came twice or late: {notices:?}"));
        }
    }
    match owed.iter().find(|(number, before)| !notices.contains(&Some(*number)) && !is_gap_after(*before)) {
        Some((number, _)) => Err(format!("{number} was dropped silently: {notices:?}")),
        None => Ok(()),
    }
}

#[test]
fn the_check_fails_on_a_silent_loss_a_repeat_or_a_swap() {
    let owed = [(0, 0), (1, 1)];
    assert!(check(&[Some(0), Some(1)], &owed).is_ok() && check(&[Some(0), GAP], &owed).is_ok());
    for notices in [&[GAP, Some(0)][..], &[Some(0), Some(1), Some(1)], &[Some(1), Some(0)]] {
        assert!(check(notices, &owed).is_err(), "{notices:?}");
    }
}

#[test]
fn under_faults_no_message_is_dropped_silently() {
    for seed in seeds() {
        on_air(seed, async |network| {
            let (client, is_over) = (network.client(), Cell::new(false));
            let (sender, receiver) = (radio(network, "senders", "s"), radio(network, "receivers", "r"));
            receiver.tune("to an actor").await.unwrap();
            let mut subscription = network.client().subscribe::<u64>("to a client").await.unwrap();
            let (notices, mut to_client, mut to_actor) = (RefCell::new(Vec::new()), Vec::new(), Vec::new());
            let pause = async || network.sleep(Duration::from_millis(network.random(300))).await;
            let as_actor = async {
                for number in (0..).take_while(|_| !is_over.get()) {
                    to_client.push((number, notices.borrow().len()));
                    sender.say("to a client", number, 1).timeout(PATIENCE).await.unwrap();
                    pause().await;
                }
            };
            let as_client = async {
                for number in (0..).take_while(|_| !is_over.get()) {
                    let before = receiver.received().timeout(PATIENCE).await.unwrap().len();
                    to_actor.extend(
                        (client.publish("to an actor", &number).await == Ok(true))
                            .then_some((number, before)),
                    );
                    pause().await;
                }
            };
            let faults = async {
                network.start_faults();
                network.sleep(seconds(25)).await;
                // The last messages are from the midst of the faults.
                is_over.set(true);
                network.heal().await;
                network.sleep(seconds(30)).await;
            };
            let listening = async {
                loop {
                    let next =
                        subscription.next().await.inspect_err(|it| assert_eq!(it.code(), ErrorCode::Gap));
                    notices.borrow_mut().push(next.ok());
                }
            };
            tokio::select! {
                biased;
                _ = async { tokio::join!(biased; as_actor, as_client, faults) } => {}
                () = listening => {}
            }
            let heard = sender.heard().await.unwrap();
            assert!(heard.iter().map(|it| it.0).eq(0..to_client.len() as u64));
            to_client.retain(|(number, _)| heard[*number as usize].1);
            check(&notices.borrow(), &to_client).unwrap();
            check(&receiver.received().await.unwrap(), &to_actor).unwrap();

            assert!(client.publish("to an actor", &u64::MAX).await.unwrap());
            network.sleep(seconds(1)).await;
            assert_eq!(receiver.received().await.unwrap().last(), Some(&Some(u64::MAX)));
        });
    }
}
