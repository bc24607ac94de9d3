//! How the node reaches other peers: by address, by multicast, and with an eye on who is alive.

pub mod clocks;
mod disks;
mod rollback_check;

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use clocks::Clocks;
use disks::Disks;
use momonga_base::{Contact, PeerId, QuickMap, Time, Zone, codec};
use momonga_migration::Detector;
use momonga_model::program::Program;
use momonga_model::query::PartialAnswer;
use momonga_overlay::{KeyName, NameRange, Overlay};
use rollback_check::RollbackCheck;

use crate::{
    event::NodeAction,
    keys,
    wire::{Message, SyncMark},
};

/// An address that has not been used for this long is dropped: a peer knows only whom it deals with.
const FORGET_AFTER: Duration = Duration::from_secs(60);

const MAX_URLS: usize = 16;

const WARN_INTERVAL: Duration = Duration::from_secs(1);
/// So often within [`FORGET_AFTER`], a peer has spoken right after a connection to it failed.
const ONE_WAY_WARNING_AT: u32 = 20;
/// A peer that asks the others for something hears from one within this.
const SILENCE: Duration = Duration::from_millis(1500);

/// What any component may ask of the network.
pub enum NetworkAction {
    /// Dropped, like any lost message, if the peer's address is not known.
    Send {
        to: PeerId,
        message: Message,
    },
    /// Note this peer's address.
    Meet(Contact),
    /// An encoded message, for all who hold a key in the range.
    Multicast {
        range: NameRange,
        payload: Bytes,
    },
    /// The same, for the holders of the least key in the range.
    MulticastFirst {
        range: NameRange,
        payload: Bytes,
    },
    /// Be found under this key in the overlay.
    HoldKey(KeyName),
    DropKey(KeyName),
}

pub struct Network {
    pub overlay: Overlay,
    pub detector: Detector,
    pub clocks: Clocks,
    pub disks: Disks,
    /// When any other peer last sent something.
    pub last_heard: Option<Time>,
    /// The peers that have many answers still waiting to be sent to them.
    pub congested: BTreeSet<PeerId>,
    me: Contact,
    /// This peer's own.
    pub program: Arc<Program>,
    addresses: QuickMap<PeerId, Address>,
    next_sweep: Time,
    loopback: VecDeque<Message>,
    sends: Vec<NodeAction>,
}

struct Address {
    contact: Contact,
    /// Of the run that was last heard from.
    program: Option<Arc<Program>>,
    used_since_sweep: bool,
    has_missed: bool,
    is_link_down: bool,
    one_way_count: u32,
    /// The digest of the fences that it was last sent.
    told: u32,
    rollback_check: RollbackCheck,
    next_warning: Time,
}

impl Address {
    fn count_one_way(&mut self) {
        if std::mem::take(&mut self.is_link_down) {
            self.one_way_count += 1;
            if self.one_way_count == ONE_WAY_WARNING_AT {
                let Contact { id: peer, address, .. } = &self.contact;
                tracing::warn!(%peer, %address, "a peer reaches this one, but cannot be reached; check its --advertise, and the firewall");
            }
        }
    }
}

impl Network {
    pub fn new(now: Time, me: Contact, program: Arc<Program>, seed: u64) -> Self {
        Self {
            overlay: Overlay::new(
                now,
                me.clone(),
                keys::peer(&me.zone, me.id),
                PartialAnswer::merge_encoded,
                seed,
            ),
            detector: Detector::default(),
            clocks: Clocks::default(),
            disks: Disks::default(),
            last_heard: None,
            congested: BTreeSet::new(),
            me,
            program,
            addresses: QuickMap::default(),
            next_sweep: now + FORGET_AFTER,
            loopback: VecDeque::new(),
            sends: Vec::new(),
        }
    }

    pub fn apply(&mut self, now: Time, action: NetworkAction) {
        match action {
            NetworkAction::Send { to, message } => self.send(to, message),
            NetworkAction::Meet(contact) => self.meet(&contact),
            NetworkAction::Multicast { range, payload } => self.overlay.multicast(now, range, payload),
            NetworkAction::MulticastFirst { range, payload } => {
                self.overlay.multicast_first(now, range, payload)
            }
            NetworkAction::HoldKey(key) => self.overlay.insert(now, key),
            NetworkAction::DropKey(key) => self.overlay.remove(now, &key),
        }
    }

    pub fn me(&self) -> &Contact {
        &self.me
    }

    pub fn contact(&self, peer: PeerId) -> Option<&Contact> {
        self.addresses.get(&peer).map(|address| &address.contact)
    }

    /// `None` if nothing has come from the peer over a link lately.
    pub fn program_of(&self, peer: PeerId) -> Option<&Arc<Program>> {
        if peer == self.me.id { Some(&self.program) } else { self.addresses.get(&peer)?.program.as_ref() }
    }

    /// Where some of the peers that this one has links with serve clients.
    pub fn urls(&self) -> Vec<(PeerId, Arc<str>)> {
        let reachable = self.addresses.iter().filter(|(_, address)| !address.is_link_down);
        reachable
            .filter_map(|(peer, address)| Some((*peer, address.program.as_ref()?.url.clone()?)))
            .take(MAX_URLS)
            .collect()
    }

    /// Where a peer is now, given an earlier contact.
    pub fn zone_of(&self, contact: &Contact) -> Zone {
        let known = if contact.id == self.me.id { Some(&self.me) } else { self.contact(contact.id) };
        known.filter(|known| known.incarnation >= contact.incarnation).unwrap_or(contact).zone.clone()
    }

    /// Notes an address, unless a later one is known.
    pub fn meet(&mut self, contact: &Contact) {
        let fresh = || Address {
            contact: contact.clone(),
            program: None,
            used_since_sweep: true,
            has_missed: false,
            is_link_down: false,
            one_way_count: 0,
            told: 0,
            rollback_check: RollbackCheck::default(),
            next_warning: Time::ZERO,
        };
        let address = self.addresses.entry(contact.id).or_insert_with(fresh);
        address.used_since_sweep = true;
        if contact.incarnation > address.contact.incarnation {
            // It has restarted, and what was on its way in either direction is gone.
            (address.contact, address.has_missed) = (contact.clone(), true);
        }
    }

    /// Whether another run of the sender has taken its place. If it still runs, it is told to stop.
    pub fn is_superseded(&mut self, now: Time, from: &Contact) -> bool {
        let is_later = |known: &&mut Address| {
            let Contact { incarnation, address, .. } = &known.contact;
            *incarnation > from.incarnation || *incarnation == from.incarnation && *address != from.address
        };
        let Some(known) = self.addresses.get_mut(&from.id).filter(is_later) else { return false };
        if now >= known.next_warning {
            known.next_warning = now + WARN_INTERVAL;
            self.sends.push(NodeAction::NotifySuperseded {
                address: from.address.clone(),
                later: known.contact.clone(),
            });
        }
        true
    }

    /// Whether a co-member's votes count. After a restart they wait for its first heartbeat.
    pub fn trusts(&self, from: &Contact) -> bool {
        self.addresses.get(&from.id).is_none_or(|it| it.rollback_check.trusts(from.incarnation))
            || !self.detector.is_watched(from.id)
    }

    /// Returns whether the peer's votes count from now on, and did not before.
    pub fn check_for_rollback(&mut self, from: &Contact, mark: SyncMark) -> bool {
        let Some(Address { rollback_check, .. }) = self.addresses.get_mut(&from.id) else { return false };
        let was_trusted = rollback_check.trusts(from.incarnation);
        match rollback_check.handle(from.incarnation, mark) {
            Err(of_run) => self.send(from.id, Message::LostWrites { incarnation: from.incarnation, of_run }),
            Ok(()) if was_trusted => {}
            Ok(()) => {
                self.send(from.id, Message::Recheck);
                return true;
            }
        }
        false
    }

    /// The co-members that the failure detector suspects.
    pub fn silent_peers(&self) -> impl Iterator<Item = PeerId> {
        self.detector.watched().filter(|peer| !self.detector.is_live(*peer))
    }

    pub fn hears_nobody(&self, now: Time) -> bool {
        self.last_heard.is_none_or(|heard| now - heard > SILENCE)
    }

    /// By how many milliseconds the clock of this peer or a co-member is ahead, if it is far off.
    pub fn clock_error(&self, peer: PeerId) -> Option<i64> {
        if peer == self.me.id { self.clocks.own_error() } else { self.clocks.error_of(peer) }
    }

    pub fn link_down(&mut self, now: Time, peer: PeerId) {
        self.note_loss(peer);
        self.addresses.entry(peer).and_modify(|address| address.is_link_down = true);
        self.detector.link_down(peer);
        self.overlay.link_down(now, peer);
    }

    pub fn note_loss(&mut self, peer: PeerId) {
        self.addresses.entry(peer).and_modify(|address| address.has_missed = true);
    }

    /// Returns whether the peer has missed messages of ours, and tells it so.
    ///
    /// Idle virtual peers repeat nothing by themselves, so both ends must learn of every loss.
    pub fn heard(&mut self, now: Time, from: &Contact, program: Arc<Program>) -> bool {
        self.meet(from);
        self.detector.heard(now, from.id);
        self.last_heard = Some(now);
        let has_missed = self.addresses.get_mut(&from.id).is_some_and(|address| {
            address.program = Some(program);
            address.count_one_way();
            std::mem::take(&mut address.has_missed)
        });
        if has_missed {
            self.send(from.id, Message::Recheck);
            self.note_told(from.id, 0);
        }
        has_missed
    }

    /// Returns whether the peer had been told of other fences before.
    pub fn note_told(&mut self, peer: PeerId, digest: u32) -> bool {
        self.addresses.get_mut(&peer).is_some_and(|it| std::mem::replace(&mut it.told, digest) != digest)
    }

    /// Dropped, like any lost message, if the peer's address is not known.
    pub fn send(&mut self, to: PeerId, message: Message) {
        if to == self.me.id {
            self.loopback.push_back(message);
        } else if let Some(address) = self.addresses.get_mut(&to) {
            address.used_since_sweep = true;
            self.sends.push(NodeAction::Send { to: address.contact.clone(), lane: message.lane(), message });
        }
    }

    /// `action` keeps its place among the sends.
    pub fn break_links(&mut self, action: NodeAction) {
        self.sends.push(action);
    }

    pub fn multicast(&mut self, now: Time, range: NameRange, message: &Message) {
        self.overlay.multicast(now, range, codec::encode(message).into());
    }

    pub fn tick(&mut self, now: Time) {
        self.overlay.tick(now);
        self.detector.tick(now);
        self.disks.forget_old(now, self.me.id);
        if now >= self.next_sweep {
            self.next_sweep = now + FORGET_AFTER;
            self.addresses.retain(|_, address| std::mem::take(&mut address.used_since_sweep));
            self.addresses.values_mut().for_each(|address| address.one_way_count = 0);
        }
    }

    pub fn poll_loopback(&mut self) -> Option<Message> {
        self.loopback.pop_front()
    }

    pub fn take_sends(&mut self) -> Vec<NodeAction> {
        std::mem::take(&mut self.sends)
    }
}
