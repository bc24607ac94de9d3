//! The peers of `momonga dev`, what has been done to them, and the doing of it.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use serde::Serialize;
use serde_json::{Value, json};
use tokio::{
    sync::{Mutex, watch},
    time::sleep,
};

use super::{
    fault::{Fault, Switch, Victims},
    load::Tally,
};
use crate::{
    Failure,
    local::{self, Clients, Condition, Network, Setup},
};

const MAX_PEERS: usize = 16;
const ZONES: &[&str] = &["asia", "europe", "america"];
const REMEMBERED: usize = 100;
const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Stage {
    network: Mutex<Network>,
    pub clients: Clients,
    scene: watch::Sender<Scene>,
    pub churns: AtomicBool,
    pub is_loaded: AtomicBool,
    pub tally: Tally,
}

#[derive(Default, Serialize)]
pub(super) struct Scene {
    pub peers: Vec<Slot>,
    /// The ids and names of peers that were wiped.
    former: VecDeque<(String, String)>,
    /// With their times, in milliseconds since 1970.
    deeds: VecDeque<(u64, String)>,
}

#[derive(Clone, Default, Serialize)]
pub(super) struct Slot {
    pub name: String,
    pub id: String,
    zone: &'static str,
    pub address: String,
    pub url: String,
    pub condition: Condition,
    pub is_slow: bool,
    pub is_cut_off: bool,
    #[serde(skip)]
    wipes: u32,
}

/// The faults that are done to one peer at a time.
#[derive(Clone, Copy, PartialEq)]
enum Treatment {
    Kill,
    Freeze,
    Slow,
    CutOff,
    Wipe,
    Heal,
}

impl Slot {
    pub fn is_well(&self) -> bool {
        self.condition == Condition::Running && !self.is_slow && !self.is_cut_off
    }
}

impl Stage {
    pub fn new(relay: SocketAddr) -> Result<Self, Failure> {
        let network =
            Network::new(Setup { purpose: "dev", replace_after: "2s", zones: ZONES, relay: Some(relay) })?;
        Ok(Self {
            clients: network.clients(),
            network: Mutex::new(network),
            scene: watch::Sender::default(),
            churns: false.into(),
            is_loaded: true.into(),
            tally: Tally::default(),
        })
    }

    pub async fn begin(&self, peers: usize) -> Result<(), Failure> {
        let mut network = self.network.lock().await;
        for _ in 0..peers {
            network.add().await?;
            self.refresh(&network);
        }
        Ok(())
    }

    pub fn watch(&self) -> watch::Receiver<Scene> {
        self.scene.subscribe()
    }

    pub fn show(&self) -> Value {
        let mut state = json!(*self.scene.borrow());
        state["churn"] = self.churns.load(Relaxed).into();
        state["load"] = self.is_loaded.load(Relaxed).into();
        state["calls"] = json!(self.tally);
        state
    }

    /// Returns what was done, in words.
    pub async fn inflict(&self, fault: &Fault) -> Result<Value, Failure> {
        let flip = |flag: &AtomicBool, what: &str, to: Switch| {
            flag.store(to == Switch::On, Relaxed);
            format!("{what} is {}.", if to == Switch::On { "on" } else { "off" })
        };
        let done = match fault {
            Fault::Show => return Ok(self.show()),
            Fault::Churn { to } => flip(&self.churns, "Churn", *to),
            Fault::Load { to } => flip(&self.is_loaded, "The load", *to),
            Fault::Add => self.add().await?,
            Fault::Heal { peers } => self.treat(Treatment::Heal, "Healed", peers).await?,
            Fault::Kill(Victims { peers }) => self.treat(Treatment::Kill, "Killed", peers).await?,
            Fault::Freeze(Victims { peers }) => self.treat(Treatment::Freeze, "Froze", peers).await?,
            Fault::Slow(Victims { peers }) => self.treat(Treatment::Slow, "Slowed", peers).await?,
            Fault::Partition(Victims { peers }) => self.treat(Treatment::CutOff, "Cut off", peers).await?,
            Fault::Wipe(Victims { peers }) => self.treat(Treatment::Wipe, "Wiped", peers).await?,
        };
        Ok(done.into())
    }

    pub async fn notice_exits(&self) {
        loop {
            sleep(EXIT_POLL_INTERVAL).await;
            let mut network = self.network.lock().await;
            if network.notice_exits() {
                self.refresh(&network);
            }
        }
    }

    pub async fn shut_down(&self) {
        self.network.lock().await.shut_down().await;
    }

    async fn add(&self) -> Result<String, Failure> {
        let mut network = self.network.lock().await;
        let peer = network.conditions().count();
        if peer == MAX_PEERS {
            return Err(format!("`dev` runs at most {MAX_PEERS} peers").into());
        }
        let began = now();
        let outcome = network.start(peer, Some(self.sponsor(peer)?)).await;
        self.refresh(&network);
        outcome.map(|()| self.note_at(began, format!("Added {}.", local::name(peer))))
    }

    async fn treat(&self, treatment: Treatment, verb: &str, names: &[String]) -> Result<String, Failure> {
        let mut peers = Vec::new();
        for name in names {
            peers.push(self.resolve(name.trim()).await?);
        }
        let mut network = self.network.lock().await;
        let slots = self.scene.borrow().peers.clone();
        if names.is_empty() && treatment == Treatment::Heal {
            peers.extend((0..slots.len()).filter(|peer| !slots[*peer].is_well()));
        }
        peers.sort_unstable();
        peers.dedup();
        if peers.is_empty() {
            return Ok("There was nothing to do.".to_owned());
        }
        let began = now();
        for peer in &peers {
            let outcome = self.treat_one(&mut network, treatment, *peer).await;
            self.refresh(&network);
            outcome?;
        }
        let names: Vec<_> = peers.iter().map(|peer| slots[*peer].name.as_str()).collect();
        Ok(self.note_at(began, format!("{verb} {}.", names.join(", "))))
    }

    async fn treat_one(
        &self,
        network: &mut Network,
        treatment: Treatment,
        peer: usize,
    ) -> Result<(), Failure> {
        let Slot { name, id, condition, .. } = self.scene.borrow().peers[peer].clone();
        let change = |change: fn(&mut Slot)| self.scene.send_modify(|scene| change(&mut scene.peers[peer]));
        let is_dead = matches!(condition, Condition::Killed | Condition::Wiped);
        match treatment {
            Treatment::Kill | Treatment::Freeze if is_dead => {
                return Err(format!("{name} is dead; heal it first").into());
            }
            Treatment::Kill => network.kill(peer).await?,
            Treatment::Freeze => network.freeze(peer)?,
            Treatment::Slow => change(|slot| slot.is_slow = true),
            Treatment::CutOff => change(|slot| slot.is_cut_off = true),
            Treatment::Wipe => {
                let sponsor = self.sponsor(peer)?;
                network.wipe(peer).await?;
                change(|slot| *slot = Slot { wipes: slot.wipes + 1, ..Slot::default() });
                self.scene.send_modify(|scene| remember(&mut scene.former, (id, name)));
                self.refresh(network);
                network.start(peer, Some(sponsor)).await?;
            }
            Treatment::Heal => {
                change(|slot| (slot.is_slow, slot.is_cut_off) = (false, false));
                match condition {
                    Condition::Running => {}
                    Condition::Frozen => network.thaw(peer)?,
                    Condition::Killed | Condition::Wiped => {
                        network.start(peer, self.sponsor(peer).ok()).await?
                    }
                }
            }
        }
        Ok(())
    }

    /// Another peer to join through.
    fn sponsor(&self, joining: usize) -> Result<usize, Failure> {
        let scene = self.scene.borrow();
        let fits = |(peer, slot): &(usize, &Slot)| *peer != joining && slot.condition == Condition::Running;
        let sponsor = scene.peers.iter().enumerate().filter(fits).min_by_key(|(_, slot)| slot.is_cut_off);
        Ok(sponsor.ok_or("a new peer needs another that runs; heal or add one first")?.0)
    }

    async fn resolve(&self, name: &str) -> Result<usize, Failure> {
        let mut wanted = name.to_owned();
        if let Some(service) = name.strip_prefix("leader:") {
            let leader = self
                .clients
                .latest()?
                .status(service)
                .await?
                .virtual_peers
                .into_iter()
                .find_map(|it| it.leader);
            wanted = leader.ok_or_else(|| format!("{service:?} has no leader now"))?;
        }
        let scene = self.scene.borrow();
        let is_wanted = |(peer, slot): (usize, &Slot)| {
            [&slot.name, &slot.id, &local::name(peer).to_string()]
                .iter()
                .any(|it| it.eq_ignore_ascii_case(&wanted))
        };
        scene.peers.iter().enumerate().position(is_wanted).ok_or_else(|| {
            let names: Vec<_> = scene.peers.iter().map(|slot| slot.name.as_str()).collect();
            format!("there is no peer {name:?}; use leader:SERVICE or one of {}", names.join(", ")).into()
        })
    }

    fn refresh(&self, network: &Network) {
        self.scene.send_modify(|scene| {
            scene.peers.resize_with(network.conditions().count(), Slot::default);
            for ((peer, slot), condition) in scene.peers.iter_mut().enumerate().zip(network.conditions()) {
                let generation = if slot.wipes == 0 { String::new() } else { (slot.wipes + 1).to_string() };
                slot.name = format!("{}{generation}", local::name(peer));
                (slot.zone, slot.condition) = (network.zone(peer).unwrap_or_default(), condition);
                [slot.id, slot.address, slot.url] = network.whereabouts(peer).map(str::to_owned);
            }
        });
    }

    fn note_at(&self, time: u64, deed: String) -> String {
        self.scene.send_modify(|scene| remember(&mut scene.deeds, (time, deed.clone())));
        deed
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_millis() as u64)
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() == REMEMBERED {
        list.pop_front();
    }
    list.push_back(item);
}
