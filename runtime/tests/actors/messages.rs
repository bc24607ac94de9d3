//! Messages and calls between actors.

use std::{collections::BTreeMap, time::Duration};

use momonga::{CallError, Context, Deployment, ErrorCode, Kinds, Later, Outcome, Simulation, simulate};
use serde::{Deserialize, Serialize};

use crate::{PATIENCE, seconds, seeds};

#[derive(Default, Serialize, Deserialize)]
struct Node {
    sent: u32,
    heard: BTreeMap<String, Vec<u32>>,
    echoes: Vec<u32>,
    failures: Vec<ErrorCode>,
}

#[momonga::actor]
impl Node {
    /// Sends the next three numbers, one of them as a call.
    pub fn tell(&mut self, context: &mut Context<Self>, service: String, key: String) {
        let (other, me) = (context.service::<Self>(&service).actor(key), context.key().to_owned());
        context.send(other.hear(&me, self.sent));
        context.call(other.hear(&me, self.sent + 1), context.me().echoed());
        context.send(other.hear(&me, self.sent + 2));
        self.sent += 3;
    }

    pub fn hear(&mut self, from: String, number: u32) -> u32 {
        self.heard.entry(from).or_default().push(number);
        number
    }

    /// Calls along the path, and answers with its length.
    pub fn relay(&mut self, context: &mut Context<Self>, mut path: Vec<String>) -> Later<u32> {
        let reply = context.later();
        match path.pop() {
            Some(next) => context.call(context.actor(next).relay(path), context.me().relayed(reply)),
            None => context.reply(reply, Ok(0)),
        }
        reply
    }

    pub fn ask(&mut self, context: &mut Context<Self>, service: String) {
        let question = context.service::<Self>(&service).actor("any").send_then_reply(context.service_name());
        context.call(question, context.me().heard_back());
    }

    pub fn send_then_reply(&mut self, context: &mut Context<Self>, service: String) {
        context.send(context.service::<Self>(&service).actor("one").hear("any", 1));
    }

    #[internal]
    fn heard_back(&mut self, _outcome: Outcome<()>) {
        self.hear("any".to_owned(), 2);
    }

    pub fn ask_the_silent(&mut self, context: &mut Context<Self>, service: String) {
        context.call(context.service::<Self>(&service).actor("any").stay_silent(), context.me().echoed());
    }

    pub fn stay_silent(&mut self, context: &mut Context<Self>) -> Later<u32> {
        context.later()
    }

    pub fn whole(&self) -> Self {
        Self {
            heard: self.heard.clone(),
            echoes: self.echoes.clone(),
            failures: self.failures.clone(),
            ..*self
        }
    }

    #[internal]
    fn echoed(&mut self, outcome: Outcome<u32>) {
        match outcome {
            Ok(number) => self.echoes.push(number),
            Err(CallError::Failed(error)) => self.failures.push(error.code()),
            Err(other) => panic!("{other}"),
        }
    }

    #[internal]
    fn relayed(&mut self, context: &mut Context<Self>, reply: Later<u32>, outcome: Outcome<u32>) {
        context.reply(reply, Ok(outcome.unwrap() + 1));
    }
}

fn kinds() -> Kinds {
    Kinds::new().with::<Node>()
}

async fn deploy(network: &Simulation, name: &str) -> momonga::Service<Node> {
    network.client().deploy(Deployment::new(name, "node").with_shards(2)).await.unwrap();
    network.client().service(name)
}

#[test]
fn messages_arrive_once_and_in_order_whatever_fails() {
    for seed in seeds() {
        simulate(seed, kinds(), async |network| {
            let services = [deploy(&network, "left").await, deploy(&network, "right").await];
            network.start_faults();
            let talk = async |from: &str, side: usize| {
                let mut expected: BTreeMap<_, Vec<u32>> = BTreeMap::new();
                for first in (0..180).step_by(3) {
                    let to = (network.random(2) as usize, ["a", "b", "c"][network.random(3) as usize]);
                    services[side]
                        .actor(from)
                        .tell(["left", "right"][to.0], to.1)
                        .timeout(PATIENCE)
                        .await
                        .unwrap();
                    expected.entry(to).or_default().extend(first..first + 3);
                    network.sleep(Duration::from_millis(network.random(500))).await;
                }
                expected
            };
            let (of_a, of_b) = tokio::join!(talk("a", 0), talk("b", 1));
            network.heal().await;
            network.sleep(seconds(10)).await;

            for (from, side, expected) in [("a", 0, of_a), ("b", 1, of_b)] {
                for ((side, key), numbers) in expected {
                    assert_eq!(services[side].actor(key).whole().await.unwrap().heard[from], numbers);
                }
                let mut sender = services[side].actor(from).whole().await.unwrap();
                sender.echoes.sort();
                assert_eq!((sender.echoes, sender.failures), ((1..180).step_by(3).collect(), vec![]));
            }
        });
    }
}

#[test]
fn a_reply_does_not_overtake_a_send() {
    simulate(1, kinds(), async |network| {
        let caller = deploy(&network, "callers").await.actor("one");
        deploy(&network, "others").await;
        caller.ask("others").await.unwrap();
        network.sleep(seconds(1)).await;
        assert_eq!(caller.whole().await.unwrap().heard["any"], [1, 2]);
    });
}

#[test]
fn a_cycle_of_calls_does_not_deadlock() {
    simulate(1, kinds(), async |network| {
        let nodes = deploy(&network, "nodes").await;
        let path = || ["a", "b", "a", "a", "c", "b", "a"].map(String::from).to_vec();
        assert_eq!(
            tokio::join!(nodes.actor("a").relay(path()), nodes.actor("b").relay(path())),
            (Ok(7), Ok(7))
        );
    });
}

#[test]
fn a_missing_or_removed_service_is_an_error_and_its_successor_gets_nothing_old() {
    simulate(1, kinds(), async |network| {
        let caller = deploy(&network, "callers").await.actor("one");
        let failures = async || {
            network.sleep(seconds(15)).await;
            caller.whole().await.unwrap().failures
        };
        caller.tell("others", "x").await.unwrap();
        assert_eq!(failures().await, [ErrorCode::UnknownService]);

        let others = deploy(&network, "others").await;
        caller.ask_the_silent("others").await.unwrap();
        assert_eq!(failures().await.len(), 1);
        caller.tell("others", "x").await.unwrap();
        network.sleep(seconds(1)).await;
        network.client().remove("others").await.unwrap();
        caller.tell("others", "x").await.unwrap();
        assert_eq!(failures().await, [ErrorCode::UnknownService; 3]);

        deploy(&network, "others").await;
        caller.tell("others", "x").await.unwrap();
        assert_eq!(failures().await.len(), 3);
        assert_eq!(others.actor("x").whole().await.unwrap().heard["one"], [9, 10, 11]);
    });
}
