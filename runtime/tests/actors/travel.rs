//! Moving and forking, with native actors.

use std::{cell::Cell, time::Duration};

use momonga::{Client, Context, Deployment, Destination, ErrorCode, Forked, Kinds, Later, Outcome, simulate};
use serde::{Deserialize, Serialize};

use crate::{PATIENCE, seconds, seeds};

#[derive(Default, Serialize, Deserialize)]
struct Purse {
    coins: i64,
    notes: Vec<String>,
}

#[momonga::actor]
impl Purse {
    pub fn add(&mut self, coins: i64) -> i64 {
        self.coins += coins;
        self.coins
    }

    pub fn give(&mut self, context: &mut Context<Self>, to: String) -> Later<()> {
        self.coins -= 1;
        let later = context.later();
        context.call(context.actor(to).add(1), context.me().given(later));
        later
    }

    pub fn coins(&self) -> i64 {
        self.coins
    }

    pub fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }

    pub fn go(&mut self, context: &mut Context<Self>, to: Destination) {
        context.go(to, context.me().gone());
    }

    /// With a timer set, a group joined, and a call to the outside that is not answered.
    pub fn split(&mut self, context: &mut Context<Self>, copy: String) {
        context.after("later", seconds(100), context.me().add(7));
        let group = context.new_group();
        context.join(&group, context.me().add(100));
        context.call(context.service::<Self>("outside").actor("mute").stall(), context.me().gone());
        context.fork(&copy, context.me().forked());
    }

    pub fn stall(&mut self, context: &mut Context<Self>) -> Later<()> {
        self.coins += 1;
        context.later()
    }

    #[internal]
    fn given(&mut self, context: &mut Context<Self>, later: Later<()>, outcome: Outcome<i64>) {
        self.notes.extend(outcome.err().map(|error| error.to_string()));
        context.reply(later, Ok(()));
    }

    #[internal]
    fn gone(&mut self, outcome: Outcome<()>) {
        self.notes.push(outcome.map_or_else(|error| error.to_string(), |()| "arrived".to_owned()));
    }

    #[internal]
    fn forked(&mut self, outcome: Outcome<Forked>) {
        self.notes.push(format!("{outcome:?}"));
    }
}

fn kinds() -> Kinds {
    Kinds::new().with::<Purse>()
}

async fn members(client: &Client, name: &str) -> Vec<String> {
    let mut members = client.status(name).await.unwrap().virtual_peers.remove(0).members;
    members.sort();
    members
}

async fn strangers(client: &Client, name: &str) -> Vec<String> {
    let (members, peers) = (members(client, name).await, client.peers(None).await.unwrap().items);
    peers.into_iter().map(|peer| peer.id).filter(|peer| !members.contains(peer)).take(members.len()).collect()
}

#[test]
fn all_members_move_to_given_peers_with_no_failed_call_and_stay_there() {
    for (seed, replicas) in seeds().zip([3, 1, 2].into_iter().cycle()) {
        simulate(seed, kinds(), async |network| {
            let (client, is_done) = (network.client(), Cell::new(false));
            client
                .deploy(Deployment::new("s", "purse").with_replicas(replicas).with_shards(5))
                .await
                .unwrap();
            let load = async {
                for total in (1..).take_while(|_| !is_done.get()) {
                    let call = client.service::<Purse>("s").actor("k").add(1).timeout(seconds(1));
                    assert_eq!(call.await, Ok(total));
                    network.sleep(Duration::from_millis(20)).await;
                }
            };
            let moves = async {
                for _ in 0..2 {
                    let to = strangers(&client, "s").await;
                    client.move_service("s", None, Destination::Peers(to.clone())).await.unwrap();
                    assert_eq!(members(&client, "s").await, to);
                }
                is_done.set(true);
            };
            tokio::join!(load, moves);
            let before = members(&client, "s").await;
            network.sleep(seconds(30)).await;
            assert_eq!(members(&client, "s").await, before);
        });
    }
}

#[test]
fn an_actor_moves_itself_and_is_told_of_a_place_that_is_not_there() {
    simulate(0, kinds(), async |network| {
        let client = network.client();
        let purse = client.service::<Purse>("s").actor("k");
        client.service::<Purse>("s").deploy().await.unwrap();
        let to = strangers(&client, "s").await;
        for destination in [
            Destination::Peers(to.clone()),
            Destination::Zone("mars".into()),
            Destination::Peers(vec!["ff".into()]),
        ] {
            purse.go(destination).await.unwrap();
            network.sleep(seconds(10)).await;
        }
        let notes = purse.notes().await.unwrap();
        assert!(
            notes[0] == "arrived"
                && notes[1].contains("0 answer in the zone")
                && notes[2].contains("no peer with the id")
        );
        assert_eq!(members(&client, "s").await, to);
        let refusal = client.move_service("s", Some(1), Destination::Anywhere).await.unwrap_err();
        assert_eq!(refusal.code(), ErrorCode::BadRequest);
    });
}

#[test]
fn a_fork_under_load_and_faults_shows_all_shards_at_one_moment() {
    const KEYS: u64 = 8;
    for seed in seeds() {
        simulate(seed, kinds(), async |network| {
            let (client, is_done) = (network.client(), Cell::new(false));
            client.deploy(Deployment::new("s", "purse").with_shards(3)).await.unwrap();
            let purse = |service, key: String| client.service::<Purse>(service).actor(key);
            let give = async || {
                while !is_done.get() {
                    let [from, to] = [(); 2].map(|()| network.random(KEYS).to_string());
                    purse("s", from).give(to).timeout(PATIENCE).await.unwrap();
                }
            };
            // At any moment these counts fall from the first to the last, and by one at most.
            let count_round = async {
                for key in (0..KEYS).cycle().take_while(|_| !is_done.get()) {
                    purse("s", format!("round {key}")).add(1).timeout(PATIENCE).await.unwrap();
                }
            };
            let fork = async {
                (seed % 2 == 1).then(|| network.start_faults());
                for name in ["a", "b"] {
                    network.sleep(Duration::from_millis(300 + network.random(700))).await;
                    while client
                        .fork("s", name)
                        .await
                        .is_err_and(|error| !error.to_string().contains("and whole"))
                    {}
                }
                is_done.set(true);
                network.heal().await;
            };
            tokio::join!(give(), give(), count_round, fork);
            network.sleep(seconds(5)).await;
            for name in ["a", "b", "s"] {
                let (mut coins, mut rounds) = (0, Vec::new());
                for key in 0..KEYS {
                    coins += purse(name, key.to_string()).coins().await.unwrap();
                    assert!(purse(name, key.to_string()).notes().await.unwrap().is_empty());
                    rounds.push(purse(name, format!("round {key}")).coins().await.unwrap());
                }
                assert!(
                    coins == 0 && rounds.is_sorted_by(|a, b| a >= b) && rounds[0] - rounds[7] <= 1,
                    "{coins} {rounds:?}"
                );
            }
        });
    }
}

#[test]
fn a_fork_from_inside_goes_on_in_both_and_does_nothing_to_the_outside_twice() {
    for seed in seeds() {
        simulate(seed, kinds(), async |network| {
            let client = network.client();
            let [original, copy, outside] =
                ["s", "copy", "outside"].map(|name| client.service::<Purse>(name));
            original.deploy().await.unwrap();
            outside.deploy().await.unwrap();
            network.start_faults();
            original.actor("k").split("copy").timeout(PATIENCE).await.unwrap();
            network.sleep(seconds(10)).await;
            network.heal().await;
            network.sleep(seconds(150)).await;

            assert_eq!(original.actor("k").notes().await.unwrap(), ["Ok(Original)"]);
            let notes = copy.actor("k").notes().await.unwrap();
            assert_eq!(notes, ["interrupted", "Ok(Copy)"]);
            assert_eq!((original.actor("k").coins().await, copy.actor("k").coins().await), (Ok(7), Ok(107)));
            assert_eq!(outside.actor("mute").coins().await, Ok(1));
            for name in ["copy", "outside", "s"] {
                assert_eq!(client.fork("s", name).await.unwrap_err().code(), ErrorCode::Conflict);
            }
        });
    }
}
