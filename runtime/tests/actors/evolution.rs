//! Changing an actor's fields and methods, and upgrading its version.

use std::{io::Cursor, time::Duration};

use futures_util::future::try_join_all;
use momonga::{Deployment, Kinds, RestoreOptions, Simulation, State, VirtualPeerStatus, simulate};
use serde::{Deserialize, Serialize};

use crate::{PATIENCE, seconds, seeds};

#[derive(Default, Serialize, Deserialize)]
struct First {
    units: i64,
}

#[momonga::actor(kind = "meter")]
impl First {
    /// Returns the total and the version that added to it.
    pub fn add(&mut self, units: i64) -> (i64, u32) {
        self.units += units;
        (self.units, 1)
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Labelled {
    units: i64,
    #[serde(default)]
    label: String,
}

#[momonga::actor(kind = "meter")]
impl Labelled {
    pub fn add(&mut self, units: i64) -> (i64, u32) {
        self.units += units;
        (self.units, 1)
    }

    pub fn relabel(&mut self, label: String) -> String {
        std::mem::replace(&mut self.label, label)
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Second {
    thousandths: u64,
}

#[momonga::actor(kind = "meter", version = 2, upgrades = First)]
impl Second {
    pub fn add(&mut self, units: u64) -> (u64, u32) {
        self.thousandths += units * 1000;
        (self.thousandths / 1000, 2)
    }
}

impl TryFrom<First> for Second {
    type Error = &'static str;

    fn try_from(old: First) -> Result<Self, Self::Error> {
        Ok(Self { thousandths: u64::try_from(old.units).map_err(|_| "it is below zero")? * 1000 })
    }
}

#[derive(Default, Serialize, Deserialize)]
struct SecondAlone {
    thousandths: u64,
}

#[momonga::actor(kind = "meter", version = 2)]
impl SecondAlone {
    pub fn add(&mut self, units: u64) -> (u64, u32) {
        self.thousandths += units * 1000;
        (self.thousandths / 1000, 2)
    }
}

async fn deploy(network: &Simulation, shards: u32) -> momonga::Service<First> {
    network.client().deploy(Deployment::new("meters", "meter").with_shards(shards)).await.unwrap();
    network.client().service("meters")
}

async fn shard(network: &Simulation) -> VirtualPeerStatus {
    network.client().status("meters").await.unwrap().virtual_peers.remove(0)
}

#[test]
fn a_field_with_a_default_needs_nothing_else() {
    simulate(1, Kinds::new().with::<First>(), async |network| {
        let meter = deploy(&network, 1).await.actor("one");
        let load = async {
            for total in 1..=500 {
                assert_eq!(meter.add(1).await, Ok((total, 1)));
                network.sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::join!(load, network.restart_with(Kinds::new().with::<Labelled>()));
        let meter = network.client().service::<Labelled>("meters").actor("one");
        assert_eq!((meter.relabel("new").await.unwrap(), meter.add(1).await), (String::new(), Ok((501, 1))));
    });
}

#[test]
fn an_upgrade_under_load_and_faults_switches_once_and_loses_nothing() {
    for seed in seeds() {
        simulate(seed, Kinds::new().with::<First>(), async |network| {
            let meters = deploy(&network, 2).await;
            network.start_faults();
            let load = async |key: &str| {
                let mut versions = Vec::new();
                for expected in 1..=150 {
                    let (total, version) = meters.actor(key).add(1).timeout(PATIENCE).await.unwrap();
                    assert_eq!(total, expected);
                    versions.push(version);
                    network.sleep(Duration::from_millis(100)).await;
                }
                assert!(versions.is_sorted());
            };
            tokio::join!(
                load("a"),
                load("b"),
                load("c"),
                network.restart_with(Kinds::new().with::<Second>())
            );
            network.heal().await;
            network.sleep(seconds(5)).await;

            network.restart_with(Kinds::new().with::<SecondAlone>()).await;
            network.heal().await;
            for key in ["a", "b", "c"] {
                assert_eq!(meters.actor(key).add(1).await, Ok((151, 2)));
            }
        });
    }
}

#[test]
fn state_that_cannot_be_converted_stops_the_upgrade_and_not_the_service() {
    simulate(1, Kinds::new().with::<First>(), async |network| {
        let meters = deploy(&network, 1).await;
        meters.actor("good").add(1).await.unwrap();
        meters.actor("odd").add(-1).await.unwrap();
        network.restart_with(Kinds::new().with::<Second>()).await;
        network.sleep(seconds(2)).await;
        let stopped = shard(&network).await;
        assert_eq!((stopped.version, stopped.state), (Some(1), State::Healthy));
        assert!(stopped.warning.is_some_and(|it| it.contains(r#""odd""#) && it.contains("below zero")));
        assert_eq!(meters.actor("good").add(1).await, Ok((2, 1)));

        meters.actor("odd").add(5).await.unwrap();
        network.sleep(seconds(61)).await;
        assert_eq!((meters.actor("odd").add(1).await, shard(&network).await.warning), (Ok((5, 2)), None));
    });
}

#[test]
fn an_old_program_neither_runs_nor_harms_an_upgraded_service() {
    simulate(1, Kinds::new().with::<First>(), async |network| {
        let meter = deploy(&network, 1).await.actor("one");
        network.restart_with(Kinds::new().with::<Second>()).await;
        network.sleep(seconds(2)).await;
        assert_eq!(meter.add(1).await, Ok((1, 2)));

        network.restart_with(Kinds::new().with::<First>()).await;
        network.sleep(seconds(30)).await;
        assert_eq!(meter.add(1).await.unwrap_err().applied(), momonga::Applied::No);
        network.restart_with(Kinds::new().with::<Second>()).await;
        network.heal().await;
        assert_eq!(meter.add(1).await, Ok((2, 2)));
    });
}

#[derive(Default, Serialize, Deserialize)]
struct Shop {
    sold: u32,
    padding: String,
}

#[momonga::actor]
impl Shop {
    pub fn sell(&mut self) -> u32 {
        self.padding = "large".repeat(500);
        self.sold += 1;
        self.sold
    }

    pub fn peek(&self) -> u32 {
        self.sold
    }
}

#[derive(Default, Serialize, Deserialize)]
struct WiderShop {
    sold: u32,
    padding: String,
    /// Large enough to change after which calls the actor is encoded.
    #[serde(default)]
    shelves: [[u8; 32]; 8],
}

#[momonga::actor(kind = "shop")]
impl WiderShop {
    pub fn sell(&mut self) -> u32 {
        self.padding = "large".repeat(500);
        self.sold += 1;
        self.sold
    }
}

#[derive(Default, Serialize, Deserialize)]
struct OtherShop(u32);

#[momonga::actor(kind = "shop", version = 2, upgrades = Shop)]
impl OtherShop {
    pub fn peek(&mut self) -> u32 {
        self.0 += 1;
        self.0
    }
}

impl From<Shop> for OtherShop {
    fn from(old: Shop) -> Self {
        Self(old.sold)
    }
}

#[test]
fn a_field_added_to_a_large_actor_raises_no_alarm() {
    simulate(1, Kinds::new().with::<Shop>(), async |network| {
        let shops = network.client().service::<Shop>("shops");
        shops.deploy().await.unwrap();
        let load = async {
            for sold in 1..=3000 {
                assert_eq!(shops.actor("one").sell().await, Ok(sold));
            }
        };
        tokio::join!(load, network.restart_with(Kinds::new().with::<WiderShop>()));
        network.heal().await;
    });
}

#[test]
fn old_callers_are_told_the_truth_about_methods_that_an_upgrade_has_changed() {
    simulate(1, Kinds::new().with::<Shop>(), async |network| {
        let shops = network.client().service::<Shop>("shops");
        shops.deploy().await.unwrap();
        let sell = || shops.actor("one").sell().idempotency_key("once");
        assert_eq!(sell().await, Ok(1));
        network.restart_with(Kinds::new().with::<OtherShop>()).await;
        network.sleep(seconds(2)).await;

        assert_eq!(sell().await, Ok(1));
        assert!(shops.actor("one").peek().await.unwrap_err().to_string().contains("update this program"));
        assert_eq!(network.client().service::<OtherShop>("shops").actor("one").peek().await, Ok(2));
    });
}

#[test]
fn a_restore_that_new_code_overtakes_is_converted_once_it_is_whole() {
    simulate(1, Kinds::new().with::<First>(), async |network| {
        let (meters, client, mut file) = (deploy(&network, 1).await, network.client(), Vec::new());
        let keys = Vec::from_iter((0..1100).map(|key| format!("{key:01000}")));
        for keys in keys.chunks(100) {
            try_join_all(keys.iter().map(|key| meters.actor(key).add(7).into_future())).await.unwrap();
        }
        client.backup("meters", &mut file).await.unwrap();
        let restore = || client.restore("copy", Cursor::new(file.clone()), RestoreOptions::default());
        // It is cut short, with some of its actors uploaded.
        let has_begun = async {
            while !client.status("copy").await.is_ok_and(|it| it.virtual_peers[0].bytes > Some(0)) {}
        };
        tokio::select! { biased; () = has_begun => {}, _ = restore() => panic!("it was not cut short") }
        network.restart_with(Kinds::new().with::<Second>()).await;
        network.sleep(seconds(10)).await;
        assert_eq!(client.status("copy").await.unwrap().virtual_peers[0].version, Some(1));

        restore().await.unwrap();
        network.sleep(seconds(10)).await;
        for key in [&keys[0], &keys[1099]] {
            assert_eq!(client.service::<Second>("copy").actor(key).add(1).await, Ok((8, 2)));
        }
    });
}
