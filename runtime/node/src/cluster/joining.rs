//! Finding the network, and finding it again: after a restart, new addresses or a split.
//!
//! The overlay merges whatever rings it is introduced to. This keeps introducing it to a few
//! remembered peers, and keeps that memory on disk. The memory is shared fairly between zones, so
//! however many peers come and go on one side of a cut, those on the other side stay in it.

use std::{sync::Arc, time::Duration};

use momonga_base::{Backoff, Contact, PeerId, Time};

use crate::{
    event::{DiskTag, NodeAction},
    node::Shared,
    storage::files::Memory,
    wire::Message,
};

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

pub struct Joining {
    memory: Memory,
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
}

impl Joining {
    pub fn new(memory: Memory, seeds: Vec<Arc<str>>) -> Self {
        let greeting = Backoff::new(Time::ZERO, FIRST_WAIT, GREET_INTERVAL);
        let introducing = Backoff::new(Time::ZERO, FIRST_WAIT, INTRODUCE_INTERVAL);
        Self {
            memory,
            seeds,
            greeting,
            introducing,
            turn: 0,
            visits: 0,
            in_sight: Vec::new(),
            informed: false,
            joined: false,
        }
    }

    pub fn handle_met(&mut self, shared: &mut Shared, contact: Contact) {
        // From here on it is remembered like any other contact.
        self.seeds.retain(|seed| *seed != contact.address);
        self.memory.contacts.retain(|old| old.address != contact.address || old.id == contact.id);
        if contact.id != shared.network.me().id {
            shared.network.meet(&contact);
            self.remember(shared, vec![contact.clone()]);
            shared.network.overlay.introduce(shared.now, contact);
        }
    }

    pub fn handle_ask(&self, shared: &mut Shared, from: PeerId) {
        let others = self.memory.contacts.iter().filter(|contact| contact.id != from);
        shared.network.send(from, Message::Contacts(thin_out(others.cloned().collect(), MAX_SHARED)));
    }

    pub fn handle_remembering(&mut self, shared: &mut Shared, from: PeerId) {
        self.visits = self.visits.saturating_add(1);
        if self.visits > MAX_VISITS {
            let mut neighbours = shared.network.overlay.neighbours();
            neighbours.retain(|neighbour| neighbour.id != from && neighbour.zone == shared.network.me().zone);
            shared
                .rng
                .choice(neighbours)
                .into_iter()
                .for_each(|it| shared.network.send(from, Message::Referral(it)));
        }
    }

    pub fn handle_referral(&mut self, shared: &mut Shared, from: PeerId, referred: Contact) {
        let contacts = &mut self.memory.contacts;
        if referred.id != shared.network.me().id && contacts.iter().any(|contact| contact.id == from) {
            contacts.retain(|contact| contact.id != from && contact.id != referred.id);
            self.remember(shared, vec![referred]);
        }
    }

    pub fn handle_contacts(&mut self, shared: &mut Shared, mut contacts: Vec<Contact>) {
        if !std::mem::replace(&mut self.informed, true) {
            contacts.retain(|contact| contact.id != shared.network.me().id);
            self.remember(shared, contacts);
        }
    }

    pub fn has_joined(&self) -> bool {
        self.joined
    }

    /// A peer that leads the directory has joined, even if it is alone.
    pub fn tick(&mut self, shared: &mut Shared, leads_directory: bool) {
        let in_ring = shared.network.overlay.is_joined();
        if !self.joined && (in_ring && self.informed || leads_directory) {
            self.joined = true;
            shared.commands.push(NodeAction::Joined);
        }
        if self.greeting.fire(shared.now) {
            shared.commands.extend(
                self.seeds.iter().cloned().map(|address| NodeAction::Greet { address, is_given: true }),
            );
        }
        if self.introducing.fire(shared.now) {
            self.visits = 0;
            let network = &shared.network;
            let mut current = network.overlay.neighbours();
            let colleagues = network.detector.watched().filter(|peer| network.detector.is_live(*peer));
            current.extend(colleagues.filter_map(|peer| network.contact(peer)).cloned());
            let in_sight: Vec<_> = current.iter().map(|contact| (contact.id, contact.incarnation)).collect();
            if std::mem::replace(&mut self.in_sight, in_sight) != self.in_sight {
                self.remember(shared, current);
            }
            self.introduce(shared, in_ring);
            for contact in self.memory.contacts.iter().filter(|_| !self.informed) {
                shared.network.meet(contact);
                shared.network.send(contact.id, Message::AskContacts);
            }
        }
    }

    /// All contacts while alone; else one at a time, in case it is on the far side of a healed split.
    fn introduce(&mut self, shared: &mut Shared, in_ring: bool) {
        let contacts = &self.memory.contacts;
        let neighbours = shared.network.overlay.neighbours();
        let strangers: Vec<_> = contacts.iter().filter(|contact| !neighbours.contains(contact)).collect();
        self.turn += 1;
        for (index, contact) in strangers.iter().enumerate() {
            if !in_ring || index == self.turn % strangers.len() {
                shared.network.overlay.introduce(shared.now, (*contact).clone());
            }
            if index == self.turn % strangers.len() {
                shared.network.meet(contact);
                shared.network.send(contact.id, Message::Remembering);
                if (self.turn / strangers.len() + 1).is_multiple_of(ROUNDS_PER_GREETING) {
                    shared
                        .commands
                        .push(NodeAction::Greet { address: contact.address.clone(), is_given: false });
                }
            }
        }
    }

    fn remember(&mut self, shared: &mut Shared, mut current: Vec<Contact>) {
        // Half of the memory stays for peers that are out of sight, since they are the way back.
        current.sort_by_key(|contact| (contact.id, u64::MAX - contact.incarnation));
        current.dedup_by_key(|contact| contact.id);
        let contacts = &mut self.memory.contacts;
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
        shared.commands.push(NodeAction::Disk { tag: DiskTag::Unwatched, operation: self.memory.save() });
    }
}

/// Keeps the first of each zone, then the second of each, and so on.
fn thin_out(mut contacts: Vec<Contact>, most: usize) -> Vec<Contact> {
    if contacts.len() > most && contacts.iter().any(|contact| contact.zone != contacts[0].zone) {
        let rank = |(index, contact): (usize, &Contact)| {
            let mut crowding = contact.zone.crowding(contacts[..index].iter().map(|earlier| &earlier.zone));
            crowding.reverse();
            (crowding, index)
        };
        let mut ranks: Vec<_> = contacts.iter().enumerate().map(rank).collect();
        ranks.sort_unstable();
        contacts = ranks.into_iter().map(|(_, index)| contacts[index].clone()).collect();
    }
    contacts.truncate(most);
    contacts
}
