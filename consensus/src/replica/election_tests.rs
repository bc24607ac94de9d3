//! Elections, one message at a time. Member `n` is peer `n`, and nothing travels until a test delivers it.

mod campaign;
mod pre_vote;
mod quarantine;
mod transfer;

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Time, VirtualPeerId, disk::MemoryDisk};

use super::Replica;
use crate::{
    configuration::{Configuration, Member, ReplicaId},
    log::{
        Entry,
        tests::{data, text},
    },
    message::{Envelope, EnvelopeBody},
    wal::{CommitNumber, Wal},
};

const NOTHING: [&str; 0] = [];

struct TestGroup {
    now: Time,
    replicas: Vec<Replica>,
    wals: Vec<Wal>,
    /// Who suspects whom.
    suspicions: BTreeSet<(usize, usize)>,
    /// They neither run nor receive.
    stopped: BTreeSet<usize>,
    /// From whom, and to whom.
    in_flight: Vec<(usize, usize, Envelope)>,
}

fn member(index: usize) -> Member {
    let contact =
        Contact { id: PeerId(index as u64), incarnation: 1, address: "".into(), zone: Default::default() };
    Member { contact, replica_id: ReplicaId(index as u64) }
}

/// The name of the variant, and for the reply to a pre-vote also what it says.
fn describe(body: &EnvelopeBody) -> String {
    let debug = match body {
        EnvelopeBody::PreVoteReply { led: true, .. } => "HasLeader".to_owned(),
        EnvelopeBody::PreVoteReply { led: false, .. } => "NoLeader".to_owned(),
        EnvelopeBody::Paxos(message) => format!("{message:?}"),
        other => format!("{other:?}"),
    };
    debug.chars().take_while(char::is_ascii_alphabetic).collect()
}

impl TestGroup {
    /// One second old, and at rest under member 0.
    fn new(size: usize) -> Self {
        let first =
            [Entry::Stop(Configuration { epoch: 1, members: (0..size).map(member).collect() }.into())];
        let start = |index| {
            let mut wal =
                Wal::open(&mut MemoryDisk::default(), u64::MAX, CommitNumber::default()).unwrap().wal;
            let (id, Member { contact, replica_id }) =
                (VirtualPeerId { service: 1, shard: 0 }, member(index));
            let identity = (Default::default(), replica_id);
            let mut replica = Replica::create(Time::ZERO, id, contact.id, identity, Bytes::new(), &mut wal);
            replica.learn(Time::ZERO, 0, &first);
            (replica, wal)
        };
        let (replicas, wals) = (0..size).map(start).unzip();
        let (suspicions, stopped, in_flight) = Default::default();
        let mut group = Self { now: Time::ZERO, replicas, wals, suspicions, stopped, in_flight };
        group.run(1000);
        assert!((0..size).all(|index| group.leader_of(index) == Some(0)));
        group
    }

    /// Member 0 has crashed. All the others have noticed, and member 1 has sent its pre-vote.
    fn after_leader_crash(size: usize) -> Self {
        let mut group = Self::new(size);
        group.crash(0);
        (1..size).for_each(|index| _ = group.advance(index));
        group
    }

    /// Runs a member's timers and syncs its log. Returns what it sends.
    fn advance(&mut self, index: usize) -> Vec<String> {
        let (replica, wal, mut out) = (&mut self.replicas[index], &mut self.wals[index], Vec::new());
        let is_live = |peer: PeerId| !self.suspicions.contains(&(index, peer.0 as usize));
        replica.advance(self.now, &is_live, wal, &mut out);
        while wal.poll_commit().is_some() {
            wal.handle_committed();
            replica.advance(self.now, &is_live, wal, &mut out);
        }
        let sent =
            out.iter().map(|(to, envelope)| format!("{} to {}", describe(&envelope.body), to.0)).collect();
        self.in_flight.extend(out.into_iter().map(|(to, envelope)| (index, to.0 as usize, envelope)));
        sent
    }

    /// Takes messages off a link, to be lost or to be delivered later.
    fn intercept(&mut self, from: usize, to: usize) -> Vec<Envelope> {
        let taken = self.in_flight.extract_if(.., |it| (it.0, it.1) == (from, to));
        let envelopes: Vec<_> = taken.map(|(.., envelope)| envelope).collect();
        assert!(!envelopes.is_empty(), "nothing is on its way from {from} to {to}");
        envelopes
    }

    /// Returns what the receiver sends.
    fn receive(&mut self, from: usize, to: usize, envelopes: &[Envelope]) -> Vec<String> {
        for envelope in envelopes {
            self.replicas[to].handle(self.now, PeerId(from as u64), envelope.clone());
        }
        self.advance(to)
    }

    fn deliver(&mut self, from: usize, to: usize) -> Vec<String> {
        let envelopes = self.intercept(from, to);
        self.receive(from, to, &envelopes)
    }

    fn wait(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
    }

    /// Lets all members run and all messages arrive.
    fn run(&mut self, millis: u64) {
        for _ in 0..millis / 5 {
            self.wait(5);
            for (from, to, envelope) in std::mem::take(&mut self.in_flight) {
                if !self.stopped.contains(&to) {
                    self.replicas[to].handle(self.now, PeerId(from as u64), envelope);
                }
            }
            for index in 0..self.replicas.len() {
                if !self.stopped.contains(&index) {
                    self.advance(index);
                }
            }
        }
    }

    fn crash(&mut self, index: usize) {
        self.stopped.insert(index);
        self.suspicions.extend((0..self.replicas.len()).map(|other| (other, index)));
    }

    fn resume(&mut self, index: usize) {
        self.stopped.remove(&index);
        self.suspicions.retain(|(_, suspected)| *suspected != index);
    }

    fn propose(&mut self, leader: usize, letter: &str) -> Vec<String> {
        self.replicas[leader].propose(data(letter).remove(0));
        self.advance(leader)
    }

    fn leader_of(&self, index: usize) -> Option<u64> {
        self.replicas[index].leader().map(|leader| leader.peer.0)
    }

    /// Whom each of three members takes for the leader.
    fn leaders(&self) -> [Option<u64>; 3] {
        [0, 1, 2].map(|index| self.leader_of(index))
    }

    /// A letter for each decided entry, and `|` for a stop.
    fn decided(&self, index: usize) -> String {
        let log = self.replicas[index].log();
        text(&log)[..log.decided() as usize].to_owned()
    }
}
