//! Compares the peers' tables with the Skip Graph that their keys define.

use std::collections::BTreeSet;

use momonga_base::Contact;
use momonga_overlay::{Links, Name, Range, shared_digits};

use crate::{network::Network, only};

type Key = (Name, Contact);

impl Network {
    /// Every key of `peers` in order.
    pub fn keys_of(&self, peers: &[usize]) -> Vec<Key> {
        let peers = peers.iter().map(|&peer| &self.peers[peer]);
        let keys = peers.flat_map(|peer| peer.names.iter().map(|name| (name.clone(), peer.contact.clone())));
        let mut keys: Vec<Key> = keys.collect();
        keys.sort();
        keys
    }

    pub fn keys_in(&self, range: &Range) -> Vec<Key> {
        let mut keys = self.keys_of(&self.running());
        keys.retain(|(name, _)| range.first <= name && name <= &range.last);
        keys
    }

    pub fn holders(&self, range: &Range) -> Vec<usize> {
        let holds = |name: &Name| range.first <= name && name <= &range.last;
        self.running().into_iter().filter(|&peer| self.peers[peer].names.iter().any(holds)).collect()
    }

    /// Whether `peers` form one ideal graph among themselves.
    pub fn check(&self, peers: &[usize]) -> Result<(), String> {
        let keys = self.keys_of(peers);
        let contacts: BTreeSet<&Contact> = peers.iter().map(|&peer| &self.peers[peer].contact).collect();
        for &index in peers {
            let (peer, overlay) = (&self.peers[index], self.overlay(index));
            if !overlay.links().map(|links| links.name).eq(peer.names.iter().cloned()) {
                return Err(format!("peer {index} has other keys in the ring than it holds"));
            }
            for links in overlay.links() {
                let at = keys.binary_search(&(links.name.clone(), peer.contact.clone())).expect("a held key");
                let ideal = ideal_links(&keys, at);
                if links != ideal {
                    return Err(format!("peer {index} has\n{links:?}\ninstead of\n{ideal:?}"));
                }
            }
            if let Some(stranger) = overlay.neighbours().iter().find(|other| !contacts.contains(other)) {
                return Err(format!("peer {index} still counts on {stranger:?}"));
            }
            if overlay.is_joined() != (peers.len() > 1) {
                return Err(format!("peer {index} is wrong about being joined"));
            }
        }
        Ok(())
    }

    /// Runs until the running peers form the ideal graph, and returns how long that took.
    pub fn converge(&mut self, patience: u64) -> u64 {
        let start = self.now;
        while let Err(flaw) = self.check(&self.running()) {
            assert!(self.now - start < patience, "after {patience} ms, {flaw}");
            self.run(200);
        }
        self.now - start
    }

    /// Looks up `count` random keys from random peers, and returns the mean time to the answer.
    pub fn assert_lookups(&mut self, count: usize, patience: u64) -> f64 {
        let (keys, start) = (self.keys_of(&self.running()), self.now);
        let mut lookups = Vec::new();
        for _ in 0..count {
            let (origin, name) = (self.any_running(), &keys[self.rng.usize(..keys.len())].0);
            let least = &keys[keys.partition_point(|key| key.0 < name)];
            lookups.push((self.start_scan(origin, only(name), 1), least));
        }
        self.run(patience);
        let times = lookups.into_iter().map(|(tag, key)| {
            let (when, found) = self.scanned.get(&tag).unwrap_or_else(|| panic!("no answer for {key:?}"));
            assert_eq!(found, std::slice::from_ref(key));
            when - start
        });
        times.sum::<u64>() as f64 / count as f64
    }
}

fn ideal_links(keys: &[Key], at: usize) -> Links {
    let side = |on_ring: &Key, outwards: &mut dyn Iterator<Item = &Key>| {
        let me = keys[at].1.id;
        let mut links = Vec::new();
        let mut level = 0;
        for key in outwards.take_while(|key| key.1.id != me) {
            if shared_digits(me, key.1.id) >= level {
                level = shared_digits(me, key.1.id) + 1;
                links.push(key.clone());
            }
        }
        if links.is_empty() { vec![on_ring.clone()] } else { links }
    };
    Links {
        name: keys[at].0.clone(),
        left: side(&keys[(at + keys.len() - 1) % keys.len()], &mut keys[..at].iter().rev()),
        right: side(&keys[(at + 1) % keys.len()], &mut keys[at + 1..].iter()),
    }
}

#[test]
fn the_checker_notices_two_rings_a_dead_link_and_a_missing_key() {
    let apart = Network::apart(1, 2);
    assert!(apart.check(&[0]).is_ok());
    assert!(apart.check(&[0, 1]).is_err());

    let mut network = Network::joined(1, 8);
    network.crash(7);
    assert!(network.check(&network.running()).is_err());
    network.converge(10_000);
    network.peers[0].names.insert(crate::name("never inserted"));
    assert!(network.check(&network.running()).is_err());
}
