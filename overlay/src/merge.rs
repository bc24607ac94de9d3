//! Finds keys that are in different rings, or in different turns of one ring that winds round more
//! than once. One request to link joins them at one place; the ring's own repair merges the rest.

use momonga_base::Contact;

use crate::{
    env::OverlayEnv,
    key::{KeyPlace, Side},
    levels::Levels,
    message::{Note, RoutedRequest},
    ring::Ring,
};

const ROUNDS_PER_RING_CHECK: u64 = 4;
const ROUNDS_PER_JOIN_RETRY: u64 = 2;
/// All ring checks that go round the end of the ring pass the same few peers. So with each link that a peer has beyond
/// these, as it does in a larger network, it makes half as many.
const LINKS_IN_A_SMALL_RING: u32 = 4;

#[derive(Default)]
pub struct Merge {
    round: u64,
    /// The latest peer that we tried to enter a ring through.
    entry_peer: Option<Contact>,
    /// A peer whose ring lacked one of our keys, and so may lack more, and our neighbours' too.
    other_ring: Option<Contact>,
    merged_this_round: bool,
    last_checked: Option<KeyPlace>,
}

impl Merge {
    pub fn introduce(&mut self, contact: Contact, ring: &Ring, env: &mut OverlayEnv) {
        if contact.id == env.me.id {
            return;
        }
        if ring.is_newcomer() {
            self.meet(contact, ring, env);
        } else {
            // The other may be a newcomer, and it disturbs nothing only if it is the one to enter.
            env.send(&contact, Note::Meet(env.me.clone()));
        }
    }

    /// Has our home key linked into the ring of `contact`, which does nothing if it is there.
    pub fn meet(&mut self, contact: Contact, ring: &Ring, env: &mut OverlayEnv) {
        if contact.id != env.me.id {
            env.send(&contact, Note::Route(RoutedRequest::link(ring.home())));
            self.entry_peer = Some(contact);
        }
    }

    pub fn note_other_ring(&mut self, contact: &Contact, ring: &Ring, env: &mut OverlayEnv) {
        if contact.id != env.me.id {
            self.other_ring = Some(contact.clone());
            self.merge_with_other_ring(ring, env);
        }
    }

    /// Call once per round.
    pub fn upkeep(&mut self, ring: &Ring, levels: &Levels, env: &mut OverlayEnv) {
        self.round += 1;
        self.merged_this_round = false;
        self.merge_with_other_ring(ring, env);
        if ring.is_newcomer() {
            if let Some(entry_peer) =
                self.entry_peer.take_if(|_| self.round.is_multiple_of(ROUNDS_PER_JOIN_RETRY))
            {
                self.meet(entry_peer, ring, env);
            }
        } else if self.round.is_multiple_of(ROUNDS_PER_RING_CHECK) {
            self.ring_check(ring, levels, env);
        }
    }

    /// Starts the merge in many places at once. It spreads only as far as it finds keys to link.
    fn merge_with_other_ring(&mut self, ring: &Ring, env: &mut OverlayEnv) {
        let Some(other_ring) = self.other_ring.take_if(|_| !self.merged_this_round) else { return };
        self.merged_this_round = true;
        for node in ring.nodes().filter(|node| ring.is_wanted(&node.key.place)) {
            env.send(&other_ring, Note::Route(RoutedRequest::link(&node.key)));
        }
        let neighbours: Vec<Contact> = env.peers.neighbours().cloned().collect();
        for neighbour in neighbours.iter().filter(|neighbour| neighbour.id != other_ring.id) {
            env.send(neighbour, Note::Meet(other_ring.clone()));
        }
    }

    /// A ring check: seeks one of our keys, each in turn, rightwards from the one before it. Where the ring
    /// winds twice, or our keys are in two rings, every link looks sound but this ends elsewhere.
    fn ring_check(&mut self, ring: &Ring, levels: &Levels, env: &mut OverlayEnv) {
        let last = self.last_checked.as_ref().unwrap_or(&ring.home().place);
        let key = &ring.next_around(last, Side::Right).key;
        let links = Side::BOTH
            .map(|side| levels.level_links(&ring.home().place, side).count() as u32)
            .iter()
            .sum::<u32>();
        let odds = 1 << links.saturating_sub(LINKS_IN_A_SMALL_RING).min(20);
        if ring.is_wanted(&key.place) && (key.place > *last || env.rng.u32(..odds) == 0) {
            env.start(RoutedRequest { heading: Some(Side::Right), ..RoutedRequest::link(key) });
        }
        self.last_checked = Some(key.place.clone());
    }
}
