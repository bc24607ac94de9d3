//! A leader and one follower, with a disk that can stall and a link that can be cut.

use std::time::Duration;

use momonga_base::{Contact, disk::MemoryDisk};

use super::*;
use crate::{configuration::Member, log::tests::data};

/// Two members of three. The third is dead.
struct TwoReplicas {
    now: Time,
    peers: [(Replica, Wal); 2],
    has_stalled_disk: [bool; 2],
}

impl TwoReplicas {
    fn new() -> Self {
        let member = |index| Member {
            contact: Contact {
                id: PeerId(index),
                incarnation: 1,
                address: "".into(),
                zone: Default::default(),
            },
            replica_id: ReplicaId(index),
        };
        let first = [Entry::Stop(Configuration { epoch: 1, members: (0..3).map(member).collect() }.into())];
        let peers = [0, 1].map(|index| {
            let mut wal =
                Wal::open(&mut MemoryDisk::default(), u64::MAX, CommitNumber::default()).unwrap().wal;
            let id = VirtualPeerId { service: 1, shard: 0 };
            let mut replica = Replica::create(
                Time::ZERO,
                id,
                PeerId(index),
                (Default::default(), ReplicaId(index)),
                Bytes::new(),
                &mut wal,
            );
            replica.learn(Time::ZERO, 0, &first);
            (replica, wal)
        });
        Self { now: Time::ZERO, peers, has_stalled_disk: [false; 2] }
    }

    fn run_a_second(&mut self, is_linked: bool) {
        for sender in (0..2).cycle().take(200) {
            self.now = self.now + Duration::from_millis(5);
            let ((replica, wal), mut out) = (&mut self.peers[sender], Vec::new());
            wal.poll_commit();
            if !self.has_stalled_disk[sender] {
                wal.handle_committed();
            }
            replica.advance(self.now, &|peer| peer.0 < 2, wal, &mut out);
            for (_, envelope) in out.into_iter().filter(|(to, _)| is_linked && to.0 < 2) {
                self.peers[1 - sender].0.handle(self.now, PeerId(sender as u64), envelope);
            }
        }
    }
}

#[test]
fn a_leader_sends_an_entry_before_its_own_sync_and_decides_it_only_after() {
    let mut pair = TwoReplicas::new();
    pair.run_a_second(true);
    let progress =
        |pair: &TwoReplicas| pair.peers.each_ref().map(|(it, _)| (it.log().end(), it.log().decided()));
    pair.has_stalled_disk[0] = true;
    pair.peers[0].0.propose(data("a").remove(0));
    pair.run_a_second(true);
    assert_eq!(progress(&pair), [(2, 1); 2]);
    pair.has_stalled_disk[0] = false;
    pair.run_a_second(true);
    assert_eq!(progress(&pair), [(2, 2); 2]);
}

#[test]
fn a_leader_makes_way_for_fetching_when_its_only_follower_has_fetched_more_than_it_has_decided() {
    let mut pair = TwoReplicas::new();
    pair.run_a_second(true);
    pair.peers[0].0.propose(data("a").remove(0));
    pair.run_a_second(false);
    assert!(pair.peers[0].0.is_leading());

    pair.peers[1].0.learn(pair.now, 1, &data("a"));
    let mut has_made_way = false;
    for _ in 0..3 {
        pair.run_a_second(true);
        has_made_way |= !pair.peers[0].0.is_leading();
    }
    assert!(has_made_way && pair.peers[0].0.take_peer_ahead() == Some(PeerId(1)));
}
