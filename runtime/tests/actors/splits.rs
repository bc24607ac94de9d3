//! All that actors have under way carries over a split.

use std::{cell::Cell, collections::BTreeSet, io::Cursor, time::Duration};

use futures_util::future::join_all;
use momonga::{
    Attempt, Context, Deployment, Effect, EffectError, ErrorCode, Group, Kinds, Later, Outcome,
    RestoreOptions, Simulation, State, Worker, simulate,
};
use serde::{Deserialize, Serialize};

use crate::{PATIENCE, seconds, seeds};

const KEYS: [&str; 8] = ["0", "7", "Anna", "Max", "ida", "otto", "zoe", "élan"];

#[derive(Serialize, Deserialize)]
struct Echo(u64);

impl Effect for Echo {
    const NAME: &str = "echo";
    type Output = u64;
}

/// Fails until it is asked for the third time.
struct Slow;

impl Worker<Echo> for Slow {
    async fn perform(&self, Echo(number): Echo, attempt: Attempt) -> Result<u64, EffectError> {
        if attempt.number < 3 { Err(EffectError::retry("not yet")) } else { Ok(number) }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Cellar {
    /// Who or what each has come from, and its number.
    notes: Vec<(String, u64)>,
    sent: u64,
    waiting: Vec<Later<u64>>,
    ballast: String,
}

#[momonga::actor]
impl Cellar {
    pub fn note(&mut self, from: String, number: u64) -> u64 {
        self.notes.push((from, number));
        self.notes.len() as u64
    }

    pub fn notes(&self, from: String) -> Vec<u64> {
        self.notes.iter().filter(|(origin, _)| *origin == from).map(|(_, number)| *number).collect()
    }

    pub fn fill(&mut self, bytes: usize) {
        self.ballast = "x".repeat(bytes);
    }

    pub fn new_id(&mut self, context: &mut Context<Self>) -> String {
        context.new_id()
    }

    /// Sends a numbered message to every actor of a service, or else of its own, ten times a second. It also has an
    /// effect performed.
    pub fn chatter(&mut self, context: &mut Context<Self>, service: String, rounds: u64) {
        for key in KEYS {
            let name = if service.is_empty() { context.service_name() } else { &service };
            let message = context.service::<Self>(name).actor(key).note(context.key().to_owned(), self.sent);
            context.call(message, context.me().answered(key.to_owned(), self.sent));
        }
        context.perform(Echo(self.sent), context.me().heard("effect".to_owned()));
        self.sent += 1;
        if self.sent < rounds {
            context.after("chatter", Duration::from_millis(100), context.me().chatter(service, rounds));
        }
    }

    #[internal]
    fn answered(&mut self, by: String, number: u64, outcome: Outcome<u64>) {
        outcome.unwrap();
        self.notes.push((format!("answer of {by}"), number));
    }

    #[internal]
    fn heard(&mut self, from: String, outcome: Outcome<u64>) {
        self.notes.extend(outcome.ok().map(|number| (from, number)));
    }

    pub fn wait(&mut self, context: &mut Context<Self>) -> Later<u64> {
        let reply = context.later();
        self.waiting.push(reply);
        reply
    }

    pub fn wait_for(&mut self, context: &mut Context<Self>, key: String) {
        context.call(context.actor(key).wait(), context.me().heard("release".to_owned()));
    }

    pub fn release(&mut self, context: &mut Context<Self>) -> usize {
        let waiting = std::mem::take(&mut self.waiting);
        waiting.iter().for_each(|reply| context.reply(*reply, Ok(7)));
        waiting.len()
    }

    pub fn listen(&mut self, context: &mut Context<Self>) {
        context.subscribe("news", context.me().heard("news".to_owned()));
    }

    pub fn found(&mut self, context: &mut Context<Self>) -> Group {
        context.new_group()
    }

    pub fn enter(&mut self, context: &mut Context<Self>, group: Group, number: u64) {
        context.join(&group, context.me().note("failure".to_owned(), number));
    }

    pub fn vanish(&mut self, context: &mut Context<Self>) {
        context.delete();
    }
}

fn kinds() -> Kinds {
    Kinds::new().with::<Cellar>().with_worker::<Echo>(Slow)
}

/// Every other seed has an ordered service.
fn in_cellars(test: impl AsyncFn(&Simulation)) {
    for seed in seeds() {
        simulate(seed, kinds(), async |network| {
            let mut deployment = Deployment::new("cellars", "cellar");
            deployment.ordered = seed % 2 == 1;
            network.client().deploy(deployment).await.unwrap();
            test(&network).await;
        });
    }
}

fn cellar(network: &Simulation, service: &str, key: &str) -> CellarRef {
    network.client().service::<Cellar>(service).actor(key)
}

async fn notes(network: &Simulation, service: &str, key: &str, from: &str) -> Vec<u64> {
    cellar(network, service, key).notes(from.to_owned()).timeout(PATIENCE).await.unwrap()
}

/// Repeats it for as long as faults make it fail.
async fn scale(network: &Simulation, name: &str, shards: u32) {
    while let Err(error) = network.client().scale(name, Some(shards), None).await {
        use ErrorCode::*;
        assert!(matches!(error.code(), NoMajority | Deadline | Unreachable | Stopped), "{error}");
        network.sleep(seconds(1)).await;
    }
}

/// Fails unless every actor of `receivers` has had each message of each in `senders` once, and in order.
async fn assert_chattered(network: &Simulation, senders: &str, receivers: &str, rounds: u64) {
    let all = Vec::from_iter(0..rounds);
    for (sender, receiver) in KEYS.iter().flat_map(|sender| KEYS.map(|receiver| (sender, receiver))) {
        let began = network.elapsed();
        while notes(network, senders, sender, &format!("answer of {receiver}")).await.len() < all.len() {
            assert!(network.elapsed() - began < seconds(60), "{sender} lacks answers of {receiver}");
            network.sleep(seconds(1)).await;
        }
        assert_eq!(notes(network, receivers, receiver, sender).await, all, "{sender} to {receiver}");
        assert_eq!(notes(network, senders, sender, &format!("answer of {receiver}")).await, all);
    }
}

#[test]
fn messages_timers_and_effects_run_once_and_in_order_while_both_ends_split_under_faults() {
    in_cellars(async |network| {
        let receivers = ["cellars", "others"][network.random(2) as usize];
        network.client().deploy(Deployment::new("others", "cellar").with_shards(2)).await.unwrap();
        for key in KEYS {
            cellar(network, "cellars", key).chatter(receivers.to_owned(), 40).await.unwrap();
        }
        if network.random(3) > 0 {
            network.start_faults();
        }
        tokio::join!(scale(network, "cellars", 5), scale(network, "others", 5));
        network.heal().await;
        assert_chattered(network, "cellars", receivers, 40).await;
        network.sleep(seconds(5)).await;
        for key in KEYS {
            let mut performed = notes(network, "cellars", key, "effect").await;
            performed.sort_unstable();
            assert_eq!(performed, Vec::from_iter(0..40));
        }
    });
}

#[test]
fn no_call_fails_or_runs_twice_while_shards_and_members_are_scaled() {
    in_cellars(async |network| {
        let (client, is_done) = (network.client(), Cell::new(false));
        let count = async |key: &str| {
            let actor = client.service::<Cellar>("cellars").actor(key);
            let first = || actor.note("keyed".to_owned(), 0).idempotency_key("first");
            let mut notes = first().await.unwrap();
            while !is_done.get() {
                notes += 1;
                assert_eq!(actor.note("client".to_owned(), notes).await.unwrap(), notes);
                network.sleep(Duration::from_millis(40)).await;
            }
            assert_eq!(first().await.unwrap(), 1);
            actor.new_id().await.unwrap()
        };
        let scale = async {
            for (shards, replicas) in [(3, 5), (8, 3)] {
                let status = network.client().scale("cellars", Some(shards), Some(replicas)).await.unwrap();
                assert_eq!((status.virtual_peers.len(), status.replicas), (shards as usize, replicas));
                assert!(status.virtual_peers.iter().all(|it| it.members.len() == replicas as usize));
            }
            is_done.set(true);
        };
        let (ids, ()) = tokio::join!(join_all(KEYS.map(count)), scale);
        assert_eq!(BTreeSet::from_iter(ids).len(), KEYS.len());

        network.sleep(seconds(30)).await;
        let shards = client.status("cellars").await.unwrap().virtual_peers;
        assert!(shards.iter().all(|shard| shard.state == State::Healthy));
        assert!(BTreeSet::from_iter(shards.iter().flat_map(|shard| &shard.members)).len() > 3, "not spread");
    });
}

#[test]
fn waiting_callers_and_subscribers_are_served_by_either_half() {
    in_cellars(async |network| {
        for (key, next) in KEYS.iter().zip(KEYS.iter().cycle().skip(3)) {
            cellar(network, "cellars", key).listen().await.unwrap();
            cellar(network, "cellars", key).wait_for((*next).to_owned()).await.unwrap();
        }
        let wait = async |key| cellar(network, "cellars", key).wait().timeout(PATIENCE).await.unwrap();
        let release = async {
            network.sleep(seconds(1)).await;
            scale(network, "cellars", 4).await;
            for key in KEYS {
                assert_eq!(cellar(network, "cellars", key).release().await.unwrap(), 2);
            }
        };
        assert_eq!(tokio::join!(join_all(KEYS.map(wait)), release).0, [7; KEYS.len()]);

        network.sleep(seconds(20)).await;
        network.client().publish("news", &5).await.unwrap();
        network.sleep(seconds(2)).await;
        for key in KEYS {
            assert_eq!(notes(network, "cellars", key, "release").await, [7]);
            assert_eq!(notes(network, "cellars", key, "news").await, [5]);
        }
    });
}

#[test]
fn a_split_fails_no_group_and_every_member_still_hears_of_a_failure() {
    in_cellars(async |network| {
        network.client().deploy(Deployment::new("others", "cellar")).await.unwrap();
        let (client, mut memberships) = (network.client(), Vec::new());
        for (number, (service, founder)) in
            (0..).zip(KEYS.map(|key| ("cellars", key)).into_iter().chain([("others", "0")]))
        {
            let group = cellar(network, service, founder).found().await.unwrap();
            for key in ["7", "zoe"] {
                cellar(network, "cellars", key).enter(group.clone(), number).await.unwrap();
            }
            memberships.push(client.join(&group).await.unwrap());
        }
        scale(network, "cellars", 6).await;
        network.sleep(seconds(40)).await;
        assert_eq!(notes(network, "cellars", "zoe", "failure").await, [0; 0]);

        cellar(network, "cellars", "7").vanish().await.unwrap();
        let began = network.elapsed();
        join_all(memberships.iter().map(|membership| membership.failed())).await;
        assert!(network.elapsed() - began < seconds(5));
        network.sleep(seconds(5)).await;
        assert_eq!(BTreeSet::from_iter(notes(network, "cellars", "zoe", "failure").await), (0..9).collect());
    });
}

#[test]
fn a_fork_and_a_backup_have_the_shards_of_their_original_and_go_on_with_its_messages() {
    in_cellars(async |network| {
        let client = network.client();
        // The actors of a copy talk to those of the copy.
        join_all(KEYS.map(|key| cellar(network, "cellars", key).chatter(String::new(), 30).into_future()))
            .await;
        scale(network, "cellars", 3).await;
        let mut file = Vec::new();
        client.backup("cellars", &mut file).await.unwrap();
        let (fork, ()) = tokio::join!(client.fork("cellars", "fork"), scale(network, "cellars", 4));
        assert!(fork.unwrap().virtual_peers.len() >= 3);
        let restored =
            client.restore("restored", Cursor::new(file), RestoreOptions::default()).await.unwrap();
        assert_eq!(restored.virtual_peers.len(), 3);
        scale(network, "restored", 4).await;
        for name in ["cellars", "fork", "restored"] {
            assert_chattered(network, name, name, 30).await;
            client.remove(name).await.unwrap();
        }
        network.heal().await;
    });
}

#[test]
fn a_shard_splits_by_itself_into_halves_of_like_size_and_the_first_deployment_still_counts() {
    for ordered in [false, true] {
        simulate(1, kinds(), async |network| {
            let (client, mut deployment) =
                (network.client(), Deployment::new("cellars", "cellar").with_split_at(1 << 20));
            deployment.ordered = ordered;
            client.deploy(deployment.clone()).await.unwrap();
            for number in 0..300 {
                cellar(&network, "cellars", &format!("user-{number:03}")).fill(5000).await.unwrap();
            }
            network.sleep(seconds(20)).await;
            let status = client.deploy(deployment).await.unwrap().status;
            let sizes = Vec::from_iter(status.virtual_peers.iter().map(|shard| shard.bytes.unwrap()));
            assert!(
                sizes.len() == 2 && sizes.iter().all(|bytes| (400_000..1 << 20).contains(bytes)),
                "{sizes:?}"
            );
            assert!((1_500_000..1_600_000).contains(&sizes.iter().sum::<u64>()), "{sizes:?}");
            assert_eq!(
                status.virtual_peers[0].first_key.as_ref().map(|key| key.starts_with("user-1")),
                ordered.then_some(true)
            );
            assert_eq!(client.services(None).await.unwrap().items[1].shards, 2);
        });
    }
}

#[test]
fn one_large_actor_causes_no_split() {
    simulate(1, kinds(), async |network| {
        network.client().deploy(Deployment::new("cellars", "cellar").with_split_at(1 << 20)).await.unwrap();
        cellar(&network, "cellars", "giant").fill(1_100_000).await.unwrap();
        network.sleep(seconds(20)).await;
        assert_eq!(network.client().status("cellars").await.unwrap().virtual_peers.len(), 1);
    });
}

#[test]
fn what_cannot_be_done_is_refused_and_changes_nothing() {
    simulate(1, kinds(), async |network| {
        let client = network.client();
        let before = client.deploy(Deployment::new("cellars", "cellar").with_shards(2)).await.unwrap().status;
        for (name, shards, replicas, text) in [
            ("cellars", None, None, "say how many"),
            ("cellars", Some(1), Some(5), "never merged"),
            ("cellars", Some(4097), None, "use 1 to 4096"),
            ("cellars", Some(3), Some(0), "use 1 to 9"),
            ("cellars", Some(3), Some(7), "and 6 answer"),
            ("cellar", Some(3), None, "no service"),
            ("_directory", Some(2), None, "_"),
        ] {
            let error = client.scale(name, shards, replicas).await.unwrap_err();
            assert!(error.to_string().contains(text) && error.applied() == momonga::Applied::No, "{error}");
        }
        let after = client.status("cellars").await.unwrap();
        assert_eq!((after.replicas, after.virtual_peers.len()), (before.replicas, 2));
        let tiny = client.deploy(Deployment::new("tiny", "cellar").with_split_at(1)).await.unwrap_err();
        assert!(tiny.to_string().contains("1MiB"), "{tiny}");
    });
}
