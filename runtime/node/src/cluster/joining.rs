//! Finding the network, and finding it again: after a restart, new addresses or a split.
//!
//! The overlay merges whatever rings it is introduced to. This keeps introducing it to a few
//! remembered peers, and keeps that memory on disk. The memory is shared fairly between zones, so
//! however many peers come and go on one side of a cut, those on the other side stay in it.

use std::{sync::Arc, time::Duration};

use momonga_base::{Backoff, Contact, PeerId, Time};

use super::action::{ClusterAction, ClusterEnv};
use crate::{network::Network, storage::files::KnownPeers, wire::Message};

const MAX_REMEMBERED: usize = 32;
/// So that a newcomer finds the network even if the one peer that it knows dies at once.
const MAX_SHARED: usize = 8;
const FIRST_WAIT: Duration = Duration::from_millis(100);
const INTRODUCE_INTERVAL: Duration = Duration::from_secs(1);
const GREET_INTERVAL: Duration = Duration::from_secs(2);
/// One round of introductions in so many goes by address, since another peer may be there by now.
const ROUNDS_PER_GREETING: usize = 4;
/// Each peer is introduced to one other per interval. One that gets this many, as the peer in a
/// much-used ticket does, refers them to its neighbours.
const MAX_VISITS: u32 = 8;
/// A peer that has been greeted connects back within this.
const ANSWER_PATIENCE: Duration = Duration::from_secs(3);
/// It is greeted again within this, for as long as it runs.
const GREETING_HOLDS: Duration = Duration::from_secs(15);

pub struct Joining {
    known_peers: KnownPeers,
    /// Addresses given at the start.
    seeds: Vec<Arc<str>>,
    greeting: Backoff,
    introducing: Backoff,
    turn: usize,
    visits: u32,
    /// The runs that were in sight at the last look.
    in_sight: Vec<(PeerId, u64)>,
    /// Another peer has shared some of its contacts in this run.
    informed: bool,
    joined: bool,
    /// The first and the latest time that a peer has answered a greeting, since any last sent something.
    unanswered: Option<(Time, Time)>,
    has_warned: bool,
}

impl Joining {
    pub fn new(known_peers: KnownPeers, seeds: Vec<Arc<str>>) -> Self {
        let greeting = Backoff::new(Time::ZERO, FIRST_WAIT, GREET_INTERVAL);
        let introducing = Backoff::new(Time::ZERO, FIRST_WAIT, INTRODUCE_INTERVAL);
        Self {
            known_peers,
            seeds,
            greeting,
            introducing,
            turn: 0,
            visits: 0,
            in_sight: Vec::new(),
            informed: false,
            joined: false,
            unanswered: None,
            has_warned: false,
        }
    }

    pub fn handle_met(&mut self, env: &mut ClusterEnv, contact: Contact) {
        // From here on it is remembered like any other contact.
        self.seeds.retain(|seed| *seed != contact.address);
        self.known_peers.contacts.retain(|old| old.address != contact.address || old.id == contact.id);
        if contact.id != env.me().id {
            self.unanswered = Some((self.unanswered.map_or(env.now, |(first, _)| first), env.now));
            env.meet(&contact);
            self.remember(env, vec![contact.clone()]);
            env.emit(ClusterAction::Introduce(contact));
        }
    }

    pub fn handle_ask(&self, env: &mut ClusterEnv, from: PeerId) {
        let others = self.known_peers.contacts.iter().filter(|contact| contact.id != from);
        env.send(from, Message::Contacts(thin_out(others.cloned().collect(), MAX_SHARED)));
    }

    pub fn handle_remembering(&mut self, env: &mut ClusterEnv, from: PeerId) {
        self.visits = self.visits.saturating_add(1);
        if self.visits > MAX_VISITS {
            let mut neighbours = env.network.overlay.neighbours();
            neighbours.retain(|neighbour| neighbour.id != from && neighbour.zone == env.me().zone);
            if let Some(neighbour) = env.rng.choice(neighbours) {
                env.send(from, Message::Referral(neighbour));
            }
        }
    }

    pub fn handle_referral(&mut self, env: &mut ClusterEnv, from: PeerId, referred: Contact) {
        let contacts = &mut self.known_peers.contacts;
        if referred.id != env.me().id && contacts.iter().any(|contact| contact.id == from) {
            contacts.retain(|contact| contact.id != from && contact.id != referred.id);
            self.remember(env, vec![referred]);
        }
    }

    pub fn handle_contacts(&mut self, env: &mut ClusterEnv, mut contacts: Vec<Contact>) {
        if !std::mem::replace(&mut self.informed, true) {
            contacts.retain(|contact| contact.id != env.me().id);
            self.remember(env, contacts);
        }
    }

    pub fn has_joined(&self) -> bool {
        self.joined
    }

    /// Why others cannot connect to this peer, if it can connect to them and still hears nothing.
    pub fn unreachability(&self, now: Time, network: &Network) -> Option<String> {
        let (first, latest) = self.unanswered?;
        (now - first > ANSWER_PATIENCE && now - latest < GREETING_HOLDS).then(|| {
            let address = &network.me().address;
            format!("this peer reaches its network, but nobody reaches it at {address}; correct --advertise, or open that port")
        })
    }

    /// A peer that leads the directory has joined, even if it is alone.
    pub fn tick(&mut self, env: &mut ClusterEnv, leads_directory: bool) {
        let in_ring = env.network.overlay.is_joined();
        if !self.joined && (in_ring && self.informed || leads_directory) {
            self.joined = true;
            env.emit(ClusterAction::Joined);
        }
        self.unanswered.take_if(|(first, _)| env.network.last_heard >= Some(*first));
        let unreachability = self.unreachability(env.now, env.network);
        if let (false, Some(cause)) =
            (std::mem::replace(&mut self.has_warned, unreachability.is_some()), unreachability)
        {
            tracing::error!("{cause}");
        }
        if self.greeting.fire(env.now) {
            for address in &self.seeds {
                env.emit(ClusterAction::Greet { address: address.clone(), is_given: true });
            }
        }
        if self.introducing.fire(env.now) {
            self.visits = 0;
            let network = env.network;
            let mut current = network.overlay.neighbours();
            let co_members = network.detector.watched().filter(|peer| network.detector.is_live(*peer));
            current.extend(co_members.filter_map(|peer| network.contact(peer)).cloned());
            let in_sight: Vec<_> = current.iter().map(|contact| (contact.id, contact.incarnation)).collect();
            if std::mem::replace(&mut self.in_sight, in_sight) != self.in_sight {
                self.remember(env, current);
            }
            self.introduce(env, in_ring);
            for contact in self.known_peers.contacts.iter().filter(|_| !self.informed) {
                env.meet(contact);
                env.send(contact.id, Message::AskContacts);
            }
        }
    }

    /// All contacts while alone; else one at a time, in case it is on the far side of a healed split.
    fn introduce(&mut self, env: &mut ClusterEnv, in_ring: bool) {
        let contacts = &self.known_peers.contacts;
        let neighbours = env.network.overlay.neighbours();
        let strangers: Vec<_> = contacts.iter().filter(|contact| !neighbours.contains(contact)).collect();
        self.turn += 1;
        for (index, contact) in strangers.iter().enumerate() {
            if !in_ring || index == self.turn % strangers.len() {
                env.emit(ClusterAction::Introduce((*contact).clone()));
            }
            if index == self.turn % strangers.len() {
                env.meet(contact);
                env.send(contact.id, Message::Remembering);
                if (self.turn / strangers.len() + 1).is_multiple_of(ROUNDS_PER_GREETING) {
                    env.emit(ClusterAction::Greet { address: contact.address.clone(), is_given: false });
                }
            }
        }
    }

    fn remember(&mut self, env: &mut ClusterEnv, mut current: Vec<Contact>) {
        // Half of the memory stays for peers that are out of sight, since they are the way back.
        current.sort_by_key(|contact| (contact.id, u64::MAX - contact.incarnation));
        current.dedup_by_key(|contact| contact.id);
        let contacts = &mut self.known_peers.contacts;
        let is_known =
            |new: &Contact| contacts.iter().any(|old| old.id == new.id && old.incarnation >= new.incarnation);
        let (known, mut kept): (Vec<_>, Vec<_>) =
            thin_out(current, MAX_REMEMBERED / 2).into_iter().partition(is_known);
        if kept.is_empty() {
            return;
        }
        contacts.retain(|old| kept.iter().all(|new| new.id != old.id));
        kept.extend(contacts.extract_if(.., |old| known.iter().any(|it| it.id == old.id)));
        kept.extend(thin_out(std::mem::take(contacts), MAX_REMEMBERED - kept.len()));
        *contacts = kept;
        env.emit(ClusterAction::SaveKnownPeers(self.known_peers.save()));
    }
}

/// Keeps the first of each zone, then the second of each, and so on.
fn thin_out(mut contacts: Vec<Contact>, most: usize) -> Vec<Contact> {
    if contacts.len() > most && contacts.iter().any(|contact| contact.zone != contacts[0].zone) {
        let progress = |(index, contact): (usize, &Contact)| {
            let mut crowding = contact.zone.crowding(contacts[..index].iter().map(|earlier| &earlier.zone));
            crowding.reverse();
            (crowding, index)
        };
        let mut ranks: Vec<_> = contacts.iter().enumerate().map(progress).collect();
        ranks.sort_unstable();
        contacts = ranks.into_iter().map(|(_, index)| contacts[index].clone()).collect();
    }
    contacts.truncate(most);
    contacts
}
