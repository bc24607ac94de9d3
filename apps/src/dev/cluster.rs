//! The peers of `momonga dev`: injects faults into them, and keeps the view of them that the dashboard shows.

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

use super::reply_counts::ReplyCounts;
use crate::{
    Failure,
    arguments::fault::{FaultCommand, Switch, TargetPeers},
    local::{self, LatestClient, LocalNetwork, LocalOptions, ProcessState},
};

const MAX_PEERS: usize = 16;
const ZONES: &[&str] = &["asia", "europe", "america"];
const MAX_REMEMBERED: usize = 100;
const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct DevCluster {
    network: Mutex<LocalNetwork>,
    pub latest_client: LatestClient,
    view: watch::Sender<ClusterView>,
    pub churns: AtomicBool,
    pub is_loaded: AtomicBool,
    pub reply_counts: ReplyCounts,
}

#[derive(Default, Serialize)]
pub(super) struct ClusterView {
    pub peers: Vec<DevPeer>,
    /// The ids and names of peers that were wiped.
    former: VecDeque<(String, String)>,
    /// What was done to the peers, in words, each with its time in milliseconds since 1970.
    #[serde(rename = "deeds")]
    events: VecDeque<(u64, String)>,
    /// Why the churn has skipped its last turn.
    churn_waits_for: Option<String>,
}

#[derive(Clone, Default, Serialize)]
pub(super) struct DevPeer {
    pub name: String,
    pub id: String,
    zone: &'static str,
    pub address: String,
    pub url: String,
    pub condition: ProcessState,
    pub is_slow: bool,
    pub is_cut_off: bool,
    #[serde(skip)]
    wipes: u32,
}

/// The faults that are done to one peer at a time.
#[derive(Clone, Copy, PartialEq)]
enum PeerChange {
    Kill,
    Freeze,
    Slow,
    CutOff,
    Wipe,
    Heal,
}

impl DevPeer {
    pub fn is_healthy(&self) -> bool {
        self.condition == ProcessState::Running && !self.is_slow && !self.is_cut_off
    }
}

impl ClusterView {
    /// Peers that are cut off still reach each other, and so may be the ones that work.
    pub fn is_larger_side_cut_off(&self) -> bool {
        let running = self.peers.iter().filter(|it| it.condition == ProcessState::Running);
        running.map(|it| if it.is_cut_off { 1 } else { -1 }).sum::<i32>() > 0
    }
}

impl DevCluster {
    pub fn new(relay: SocketAddr) -> Result<Self, Failure> {
        let network = LocalNetwork::new(LocalOptions {
            purpose: "dev",
            replace_after: "2s",
            zones: ZONES,
            relay: Some(relay),
        })?;
        Ok(Self {
            latest_client: network.latest_client(),
            network: Mutex::new(network),
            view: watch::Sender::default(),
            churns: false.into(),
            is_loaded: true.into(),
            reply_counts: ReplyCounts::default(),
        })
    }

    pub async fn start_peers(&self, peers: usize) -> Result<(), Failure> {
        let mut network = self.network.lock().await;
        for _ in 0..peers {
            network.add().await?;
            self.refresh(&network);
        }
        Ok(())
    }

    pub fn watch(&self) -> watch::Receiver<ClusterView> {
        self.view.subscribe()
    }

    pub fn set_churn_waiting(&self, cause: Option<String>) {
        self.view.send_modify(|view| view.churn_waits_for = cause);
    }

    pub fn show(&self) -> Value {
        let mut state = json!(*self.view.borrow());
        state["churn"] = self.churns.load(Relaxed).into();
        state["load"] = self.is_loaded.load(Relaxed).into();
        state["calls"] = json!(self.reply_counts);
        state
    }

    /// Returns what was done, in words.
    pub async fn apply(&self, fault: &FaultCommand) -> Result<Value, Failure> {
        let flip = |flag: &AtomicBool, what: &str, to: Switch| {
            flag.store(to == Switch::On, Relaxed);
            format!("{what} is {}.", if to == Switch::On { "on" } else { "off" })
        };
        let done = match fault {
            FaultCommand::Show => return Ok(self.show()),
            FaultCommand::Churn { to } => flip(&self.churns, "Churn", *to),
            FaultCommand::Load { to } => flip(&self.is_loaded, "The load", *to),
            FaultCommand::Add => self.add().await?,
            FaultCommand::Heal { peers } => self.change_peers(PeerChange::Heal, "Healed", peers).await?,
            FaultCommand::Kill(TargetPeers { peers }) => {
                self.change_peers(PeerChange::Kill, "Killed", peers).await?
            }
            FaultCommand::Freeze(TargetPeers { peers }) => {
                self.change_peers(PeerChange::Freeze, "Froze", peers).await?
            }
            FaultCommand::Slow(TargetPeers { peers }) => {
                self.change_peers(PeerChange::Slow, "Slowed", peers).await?
            }
            FaultCommand::Partition(TargetPeers { peers }) => {
                self.change_peers(PeerChange::CutOff, "Cut off", peers).await?
            }
            FaultCommand::Wipe(TargetPeers { peers }) => {
                self.change_peers(PeerChange::Wipe, "Wiped", peers).await?
            }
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

    async fn change_peers(
        &self,
        change: PeerChange,
        verb: &str,
        names: &[String],
    ) -> Result<String, Failure> {
        let mut peers = Vec::new();
        for name in names {
            peers.push(self.resolve(name.trim()).await?);
        }
        let mut network = self.network.lock().await;
        let dev_peers = self.view.borrow().peers.clone();
        if names.is_empty() && change == PeerChange::Heal {
            peers.extend((0..dev_peers.len()).filter(|peer| !dev_peers[*peer].is_healthy()));
        }
        peers.sort_unstable();
        peers.dedup();
        if peers.is_empty() {
            return Ok("There was nothing to do.".to_owned());
        }
        let began = now();
        for peer in &peers {
            let outcome = self.change_peer(&mut network, change, *peer).await;
            self.refresh(&network);
            outcome?;
        }
        let names: Vec<_> = peers.iter().map(|peer| dev_peers[*peer].name.as_str()).collect();
        Ok(self.note_at(began, format!("{verb} {}.", names.join(", "))))
    }

    async fn change_peer(
        &self,
        network: &mut LocalNetwork,
        change: PeerChange,
        peer: usize,
    ) -> Result<(), Failure> {
        let DevPeer { name, id, condition, .. } = self.view.borrow().peers[peer].clone();
        let update = |update: fn(&mut DevPeer)| self.view.send_modify(|view| update(&mut view.peers[peer]));
        let is_dead = matches!(condition, ProcessState::Killed | ProcessState::Wiped);
        match change {
            PeerChange::Kill | PeerChange::Freeze if is_dead => {
                return Err(format!("{name} is dead; heal it first").into());
            }
            PeerChange::Kill => network.kill(peer).await?,
            PeerChange::Freeze => network.freeze(peer)?,
            PeerChange::Slow => update(|dev_peer| dev_peer.is_slow = true),
            PeerChange::CutOff => update(|dev_peer| dev_peer.is_cut_off = true),
            PeerChange::Wipe => {
                let sponsor = self.sponsor(peer)?;
                network.wipe(peer).await?;
                update(|dev_peer| *dev_peer = DevPeer { wipes: dev_peer.wipes + 1, ..DevPeer::default() });
                self.view.send_modify(|view| remember(&mut view.former, (id, name)));
                self.refresh(network);
                network.start(peer, Some(sponsor)).await?;
            }
            PeerChange::Heal => {
                update(|dev_peer| (dev_peer.is_slow, dev_peer.is_cut_off) = (false, false));
                match condition {
                    ProcessState::Running => {}
                    ProcessState::Frozen => network.thaw(peer)?,
                    ProcessState::Killed | ProcessState::Wiped => {
                        network.start(peer, self.sponsor(peer).ok()).await?
                    }
                }
            }
        }
        Ok(())
    }

    /// Another peer to join through.
    fn sponsor(&self, joining: usize) -> Result<usize, Failure> {
        let view = self.view.borrow();
        let fits = |(peer, dev_peer): &(usize, &DevPeer)| {
            *peer != joining && dev_peer.condition == ProcessState::Running
        };
        let sponsor =
            view.peers.iter().enumerate().filter(fits).min_by_key(|(_, dev_peer)| dev_peer.is_cut_off);
        Ok(sponsor.ok_or("a new peer needs another that runs; heal or add one first")?.0)
    }

    async fn resolve(&self, name: &str) -> Result<usize, Failure> {
        let mut wanted = name.to_owned();
        if let Some(service) = name.strip_prefix("leader:") {
            let leader = self
                .latest_client
                .get()?
                .status(service)
                .await?
                .virtual_peers
                .into_iter()
                .find_map(|it| it.leader);
            wanted = leader.ok_or_else(|| format!("{service:?} has no leader now"))?;
        }
        let view = self.view.borrow();
        let is_wanted = |(peer, dev_peer): (usize, &DevPeer)| {
            [&dev_peer.name, &dev_peer.id, &local::name(peer).to_string()]
                .iter()
                .any(|it| it.eq_ignore_ascii_case(&wanted))
        };
        view.peers.iter().enumerate().position(is_wanted).ok_or_else(|| {
            let names: Vec<_> = view.peers.iter().map(|dev_peer| dev_peer.name.as_str()).collect();
            format!("there is no peer {name:?}; use leader:SERVICE or one of {}", names.join(", ")).into()
        })
    }

    fn refresh(&self, network: &LocalNetwork) {
        self.view.send_modify(|view| {
            view.peers.resize_with(network.conditions().count(), DevPeer::default);
            for ((peer, dev_peer), condition) in view.peers.iter_mut().enumerate().zip(network.conditions()) {
                let generation =
                    if dev_peer.wipes == 0 { String::new() } else { (dev_peer.wipes + 1).to_string() };
                dev_peer.name = format!("{}{generation}", local::name(peer));
                (dev_peer.zone, dev_peer.condition) = (network.zone(peer).unwrap_or_default(), condition);
                [dev_peer.id, dev_peer.address, dev_peer.url] =
                    network.id_and_addresses(peer).map(str::to_owned);
            }
        });
    }

    fn note_at(&self, time: u64, event: String) -> String {
        self.view.send_modify(|view| remember(&mut view.events, (time, event.clone())));
        event
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_millis() as u64)
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() == MAX_REMEMBERED {
        list.pop_front();
    }
    list.push_back(item);
}
