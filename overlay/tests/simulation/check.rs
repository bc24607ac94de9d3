//! Compares the peers' tables with the Skip Graph that their keys define.

use momonga_base::Contact;
use momonga_overlay::{KeyName, NameRange, check_tables};

use crate::{network::TestNetwork, only};

type HeldKey = (KeyName, Contact);

impl TestNetwork {
    /// Every key of `peers` in order.
    pub fn keys_of(&self, peers: &[usize]) -> Vec<HeldKey> {
        let peers = peers.iter().map(|&peer| &self.peers[peer]);
        let keys = peers.flat_map(|peer| peer.names.iter().map(|name| (name.clone(), peer.contact.clone())));
        let mut keys: Vec<HeldKey> = keys.collect();
        keys.sort();
        keys
    }

    pub fn keys_in(&self, range: &NameRange) -> Vec<HeldKey> {
        let mut keys = self.keys_of(&self.running());
        keys.retain(|(name, _)| range.first <= name && name <= &range.last);
        keys
    }

    pub fn holders(&self, range: &NameRange) -> Vec<usize> {
        let holds = |name: &KeyName| range.first <= name && name <= &range.last;
        self.running().into_iter().filter(|&peer| self.peers[peer].names.iter().any(holds)).collect()
    }

    /// Whether `peers` form one ideal graph among themselves.
    pub fn check(&self, peers: &[usize]) -> Result<(), String> {
        for &peer in peers {
            if !self.overlay(peer).links().map(|links| links.name).eq(self.peers[peer].names.iter().cloned())
            {
                return Err(format!("peer {peer} has other keys in the ring than it holds"));
            }
        }
        check_tables(&Vec::from_iter(peers.iter().map(|&peer| self.overlay(peer))))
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

#[test]
fn the_checker_notices_two_rings_a_dead_link_and_a_missing_key() {
    let apart = TestNetwork::apart(1, 2);
    assert!(apart.check(&[0]).is_ok());
    assert!(apart.check(&[0, 1]).is_err());

    let mut network = TestNetwork::joined(1, 8);
    network.crash(7);
    assert!(network.check(&network.running()).is_err());
    network.converge(10_000);
    network.peers[0].names.insert(crate::name("never inserted"));
    assert!(network.check(&network.running()).is_err());
}
