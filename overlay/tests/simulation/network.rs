//! Peers joined by FIFO links with delay, loss and cuts. Times are in milliseconds.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    time::Duration,
};

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Time, codec};
use momonga_overlay::{KeyName, Message, NameRange, Overlay, OverlayOutput, PathId};

use crate::{name, summaries::add};

const TICK: u64 = 20;

pub struct OverlayPeer {
    pub contact: Contact,
    pub home: KeyName,
    /// What it has been told to hold, its home included.
    pub names: BTreeSet<KeyName>,
    /// Nothing while it is crashed.
    pub overlay: Option<Overlay>,
    /// While it is frozen: what waits in its sockets.
    backlog: Option<Vec<InFlight>>,
    last_arrival: BTreeMap<usize, u64>,
}

struct InFlight {
    source: usize,
    from: Contact,
    to: Contact,
    message: Message,
}

pub struct TestNetwork {
    pub rng: fastrand::Rng,
    pub now: u64,
    pub peers: Vec<OverlayPeer>,
    pub delay: RangeInclusive<u64>,
    /// How many messages in a hundred take ten times as long, and hold up those behind them.
    pub stall_percent: u32,
    pub loss_percent: u32,
    /// Pairs of sender and receiver between which nothing passes.
    pub cuts: BTreeSet<(usize, usize)>,
    /// Whether to put messages through the codec, and count their bytes.
    pub encode: bool,
    pub messages_sent: u64,
    pub bytes_sent: u64,
    pub summary_messages: u64,
    /// By tag: when the answer came, and what it was.
    pub scanned: BTreeMap<u64, (u64, Vec<(KeyName, Contact)>)>,
    /// By payload: the peers that it was delivered to.
    pub delivered: BTreeMap<Bytes, Vec<usize>>,
    /// The ends that hold: the path, and the peer.
    pub ends: BTreeSet<(PathId, usize)>,
    in_flight: BTreeMap<u64, Vec<InFlight>>,
    index_of: BTreeMap<PeerId, usize>,
    tags: u64,
}

impl TestNetwork {
    /// `count` peers, each a ring of its own.
    pub fn apart(seed: u64, count: usize) -> Self {
        let mut network = Self {
            rng: fastrand::Rng::with_seed(seed),
            now: 0,
            peers: Vec::new(),
            delay: 1..=20,
            stall_percent: 0,
            loss_percent: 0,
            cuts: BTreeSet::new(),
            encode: false,
            messages_sent: 0,
            bytes_sent: 0,
            summary_messages: 0,
            scanned: BTreeMap::new(),
            delivered: BTreeMap::new(),
            ends: BTreeSet::new(),
            in_flight: BTreeMap::new(),
            index_of: BTreeMap::new(),
            tags: 0,
        };
        for _ in 0..count {
            network.add_peer();
        }
        network
    }

    /// `count` peers in one ring at rest.
    pub fn joined(seed: u64, count: usize) -> Self {
        let mut network = Self::apart(seed, count);
        (1..count).for_each(|peer| network.introduce(peer, 0));
        network.converge(20_000);
        network
    }

    pub fn add_peer(&mut self) -> usize {
        let (index, id) = (self.peers.len(), PeerId(self.rng.u64(..)));
        self.index_of.insert(id, index);
        self.peers.push(OverlayPeer {
            contact: Contact { id, incarnation: 0, address: "first".into(), zone: Default::default() },
            home: name(format!("peer/{id}")),
            names: BTreeSet::new(),
            overlay: None,
            backlog: None,
            last_arrival: BTreeMap::new(),
        });
        self.restart(index);
        index
    }

    /// Starts a new run, at a new address half of the time, that holds only its home.
    pub fn restart(&mut self, index: usize) {
        let now = self.time();
        let peer = &mut self.peers[index];
        peer.contact.incarnation += 1;
        if self.rng.bool() {
            peer.contact.address = format!("moved {}", peer.contact.incarnation).into();
        }
        peer.names = BTreeSet::from([peer.home.clone()]);
        self.ends.retain(|(_, end)| *end != index);
        peer.backlog = None;
        peer.overlay =
            Some(Overlay::new(now, peer.contact.clone(), peer.home.clone(), add, self.rng.u64(..)));
    }

    pub fn crash(&mut self, peer: usize) {
        self.peers[peer].overlay = None;
        self.peers[peer].backlog = None;
    }

    pub fn freeze(&mut self, peer: usize) {
        self.peers[peer].backlog.get_or_insert_default();
    }

    pub fn thaw(&mut self, peer: usize) {
        let backlog = self.peers[peer].backlog.take();
        self.call(peer, Overlay::tick);
        backlog.into_iter().flatten().for_each(|packet| self.receive(packet));
    }

    /// Stops messages from the peers in `side` to all others, and those back if `both_ways`.
    pub fn cut(&mut self, side: &[usize], both_ways: bool) {
        for outside in (0..self.peers.len()).filter(|peer| !side.contains(peer)) {
            for &inside in side {
                self.cuts.insert((inside, outside));
                if both_ways {
                    self.cuts.insert((outside, inside));
                }
            }
        }
    }

    pub fn is_running(&self, peer: usize) -> bool {
        self.peers[peer].overlay.is_some() && self.peers[peer].backlog.is_none()
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.peers.len()).filter(|&peer| self.is_running(peer)).collect()
    }

    pub fn any_running(&mut self) -> usize {
        let running = self.running();
        self.rng.choice(running).expect("a peer is running")
    }

    pub fn overlay(&self, peer: usize) -> &Overlay {
        self.peers[peer].overlay.as_ref().expect("the peer has not crashed")
    }

    pub fn introduce(&mut self, peer: usize, to: usize) {
        let contact = self.peers[to].contact.clone();
        self.call(peer, |overlay, now| overlay.introduce(now, contact));
    }

    pub fn report_down(&mut self, peer: usize, down: usize) {
        let id = self.peers[down].contact.id;
        self.call(peer, |overlay, now| overlay.peer_down(now, id));
    }

    pub fn insert(&mut self, peer: usize, names: impl IntoIterator<Item = KeyName>) {
        let names: Vec<KeyName> = names.into_iter().collect();
        self.peers[peer].names.extend(names.iter().cloned());
        self.call(peer, |overlay, now| names.into_iter().for_each(|name| overlay.insert(now, name)));
    }

    pub fn remove(&mut self, peer: usize, names: impl IntoIterator<Item = KeyName>) {
        let names: Vec<KeyName> =
            names.into_iter().filter(|name| self.peers[peer].names.remove(name)).collect();
        self.call(peer, |overlay, now| names.iter().for_each(|name| overlay.remove(now, name)));
    }

    /// Returns the scan's tag.
    pub fn start_scan(&mut self, peer: usize, range: NameRange, limit: usize) -> u64 {
        self.tags += 1;
        let tag = self.tags;
        self.call(peer, |overlay, now| overlay.scan(now, range, limit, tag));
        tag
    }

    /// Returns the multicast's payload.
    pub fn start_multicast(&mut self, peer: usize, range: NameRange, least_only: bool) -> Bytes {
        self.tags += 1;
        let payload = Bytes::from(self.tags.to_string());
        let send = if least_only { Overlay::multicast_first } else { Overlay::multicast };
        self.call(peer, |overlay, now| send(overlay, now, range, payload.clone()));
        payload
    }

    pub fn open_path(&mut self, peer: usize, to: usize) -> PathId {
        self.tags += 1;
        let path = PathId { origin: self.peers[peer].contact.id, number: self.tags };
        let home = self.peers[to].home.clone();
        self.ends.insert((path, peer));
        self.call(peer, |overlay, now| overlay.open_path(now, home, path.number, Bytes::new()));
        path
    }

    /// The peers that a payload reached, sorted, once for each delivery.
    pub fn receivers(&self, payload: &Bytes) -> Vec<usize> {
        let mut receivers = self.delivered.get(payload).cloned().unwrap_or_default();
        receivers.sort();
        receivers
    }

    pub fn run(&mut self, span: u64) {
        for _ in 0..span {
            self.now += 1;
            let arrived = self.in_flight.remove(&self.now);
            arrived.into_iter().flatten().for_each(|packet| self.receive(packet));
            for peer in ((self.now % TICK) as usize..self.peers.len()).step_by(TICK as usize) {
                self.call(peer, Overlay::tick);
            }
        }
    }

    /// Does nothing unless the peer is running.
    pub fn call(&mut self, index: usize, action: impl FnOnce(&mut Overlay, Time)) {
        let now = self.time();
        let peer = &mut self.peers[index];
        let (Some(overlay), None) = (&mut peer.overlay, &peer.backlog) else { return };
        action(overlay, now);
        let outputs: Vec<OverlayOutput> = std::iter::from_fn(|| overlay.poll()).collect();
        for output in outputs {
            match output {
                OverlayOutput::Send { to, message } => self.transmit(index, to, message),
                OverlayOutput::Deliver { payload, .. } => {
                    self.delivered.entry(payload).or_default().push(index)
                }
                OverlayOutput::PathOpened { path, .. } => _ = self.ends.insert((path, index)),
                OverlayOutput::PathBroken(path) => assert!(self.ends.remove(&(path, index)), "broke twice"),
                OverlayOutput::Watched(_) => {}
                OverlayOutput::Scanned { tag, keys, .. } => {
                    self.scanned.insert(tag, (self.now, keys));
                }
            }
        }
    }

    fn time(&self) -> Time {
        Time::ZERO + Duration::from_millis(self.now)
    }

    fn transmit(&mut self, source: usize, to: Contact, mut message: Message) {
        let Some(&target) = self.index_of.get(&to.id) else { return };
        assert_ne!(source, target, "a peer wrote to itself");
        self.messages_sent += 1;
        self.summary_messages += u64::from(message.concerns_a_summary());
        if self.encode {
            let bytes = codec::encode(&message);
            self.bytes_sent += bytes.len() as u64;
            message = codec::decode(&bytes).expect("a message decodes");
        }
        if self.cuts.contains(&(source, target)) || self.rng.u32(..100) < self.loss_percent {
            return;
        }
        let is_stalled = self.stall_percent > 0 && self.rng.u32(..100) < self.stall_percent;
        let delay = self.rng.u64(self.delay.clone()) * if is_stalled { 10 } else { 1 };
        let arrival = self.peers[source].last_arrival.entry(target).or_default();
        *arrival = (*arrival).max(self.now + delay);
        let packets = self.in_flight.entry(*arrival).or_default();
        packets.push(InFlight { source, from: self.peers[source].contact.clone(), to, message });
    }

    fn receive(&mut self, packet: InFlight) {
        let target = self.index_of[&packet.to.id];
        let peer = &mut self.peers[target];
        if peer.contact.address != packet.to.address || self.cuts.contains(&(packet.source, target)) {
            return;
        }
        match &mut peer.backlog {
            Some(backlog) => backlog.push(packet),
            None => self.call(target, |overlay, now| overlay.handle(now, &packet.from, packet.message)),
        }
    }
}
