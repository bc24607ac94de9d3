//! One peer's [`Migration`], fed one event at a time. Each step returns its actions as short texts.

mod fetching;
mod repair;
mod serving;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::{
    Contact, PeerId, ReplicaCount, SnapshotId, Time, VirtualPeerId,
    disk::{DRAFT_SUFFIX, DiskOperation, MemoryDisk},
};
use momonga_consensus::{
    Configuration, Entry, Envelope, Member, Replica, ReplicaId,
    wal::{CommitNumber, Wal},
};

use super::Migration;
use crate::{
    choice::Candidate,
    detector::Detector,
    env::{Action, DiskPurpose, MigrationEnv},
    message::Message,
    pacer::Pacer,
    probation::Probation,
};

const VIRTUAL_PEER: VirtualPeerId = VirtualPeerId { service: 1, shard: 0 };
const REPLACE_AFTER_MILLIS: u64 = 10_000;
const NOTHING: [&str; 0] = [];

struct TestPeer {
    now: Time,
    replica: Replica,
    migration: Migration,
    wal: Wal,
    is_wal_stalled: bool,
    /// How far the state in memory has come, if not to the end of what is decided.
    applied: Option<u64>,
    is_state_lost: bool,
    detector: Detector,
    pacer: Pacer,
    probation: Probation,
    recent_sample: Vec<Candidate>,
    rng: fastrand::Rng,
    disk: MemoryDisk,
    disk_queue: Vec<(DiskOperation, DiskPurpose)>,
    /// The snapshot that it last asked to have encoded.
    encoding: Option<SnapshotId>,
    sent: Vec<Message>,
    envelopes: Vec<(PeerId, Envelope)>,
}

fn contact(peer: u64) -> Contact {
    Contact { id: PeerId(peer), incarnation: 1, address: "".into(), zone: Default::default() }
}

fn first_epoch(peers: impl IntoIterator<Item = u64>) -> Arc<Configuration> {
    let member = |peer| Member { contact: contact(peer), replica_id: ReplicaId(peer) };
    Arc::new(Configuration { epoch: 1, members: peers.into_iter().map(member).collect() })
}

fn entry(bytes: usize) -> Entry {
    Entry::Data(vec![0; bytes].into())
}

fn describe_message(message: &Message) -> String {
    match message {
        Message::Invite { .. } => "Invite".to_owned(),
        Message::Progress { ready_at: None, .. } => "Progress".to_owned(),
        Message::Progress { ready_at: Some(position), .. } => format!("Ready({position})"),
        Message::Fetch { from } => format!("Fetch({from})"),
        Message::Entries { from, entries, more } => {
            format!("Entries({from}..{}{})", from + entries.len() as u64, if *more { ", more" } else { "" })
        }
        Message::Offer(snapshot) => format!("Offer({})", snapshot.position),
        Message::WantSnapshot { least } => format!("WantSnapshot({least})"),
        Message::WantChunk { offset, .. } => format!("WantChunk({offset})"),
        Message::Chunk { offset, .. } => format!("Chunk({offset})"),
        other => format!("{other:?}"),
    }
}

/// Leaves out the addresses, and the questions of a replica without a leader about whether it is still needed.
fn describe(action: &Action) -> Option<String> {
    Some(match action {
        Action::Meet(_) | Action::Multicast(Message::MayLeave { .. }) | Action::AskDirectory => return None,
        Action::CancelSnapshot => return None,
        Action::Send { to, message } => format!("{} to {}", describe_message(message), to.0),
        Action::BeginSnapshot { .. } | Action::ContinueSnapshot(_) => "Encode".to_owned(),
        Action::Disk { operation, .. } => match operation {
            DiskOperation::Draft { last: false, .. } => "Write".to_owned(),
            DiskOperation::Draft { last: true, .. } => "WriteLast".to_owned(),
            DiskOperation::ReadFrame { offset, .. } => format!("Read({offset})"),
            DiskOperation::Remove { file } if file.contains(".manifest") => return None,
            DiskOperation::Remove { file } if file.ends_with(DRAFT_SUFFIX) => "RemoveDraft".to_owned(),
            DiskOperation::Remove { .. } => "Remove".to_owned(),
            other => format!("{other:?}"),
        },
        other => format!("{other:?}"),
    })
}

impl TestPeer {
    /// With an empty replica, of a virtual peer that wants `ideal` members.
    fn new(peer: u64, ideal: usize) -> Self {
        let mut disk = MemoryDisk::default();
        let mut wal = Wal::open(&mut disk, u64::MAX, CommitNumber::default()).unwrap().wal;
        let identity = (Default::default(), ReplicaId(peer));
        Self {
            now: Time::ZERO,
            replica: Replica::create(
                Time::ZERO,
                VIRTUAL_PEER,
                PeerId(peer),
                identity,
                Bytes::new(),
                &mut wal,
            ),
            migration: Migration::new(ReplicaCount { ideal, fallback: ideal }, Default::default()),
            wal,
            is_wal_stalled: false,
            applied: None,
            is_state_lost: false,
            detector: Detector::default(),
            pacer: Pacer::default(),
            probation: Probation::default(),
            recent_sample: Vec::new(),
            rng: fastrand::Rng::with_seed(peer),
            disk,
            disk_queue: Vec::new(),
            encoding: None,
            sent: Vec::new(),
            envelopes: Vec::new(),
        }
    }

    /// One of the peers `0..members`, which make up the first epoch.
    fn member(peer: u64, members: u64, ideal: usize) -> Self {
        let mut member = Self::new(peer, ideal);
        member.replica.learn(Time::ZERO, 0, &[Entry::Stop(first_epoch(0..members))]);
        member
    }

    /// Handles an event and then advances, as the node does.
    fn step(&mut self, event: impl FnOnce(&mut Migration, &mut MigrationEnv)) -> Vec<String> {
        let mut actions = self.call(event);
        self.advance_replica();
        let applied = self.applied.unwrap_or(self.replica.log().decided());
        actions.extend(self.call(|migration, env| _ = migration.advance(env, applied)));
        if self.pacer.poll_start().is_some() {
            actions.extend(self.call(|migration, env| _ = migration.advance(env, applied)));
        }
        let texts = actions.iter().filter_map(describe).collect();
        for action in actions {
            match action {
                Action::Send { message, .. } => self.sent.push(message),
                Action::Disk { operation, purpose } => self.disk_queue.push((operation, purpose)),
                Action::BeginSnapshot { snapshot, .. } => self.encoding = Some(snapshot),
                _ => {}
            }
        }
        texts
    }

    fn call(&mut self, event: impl FnOnce(&mut Migration, &mut MigrationEnv)) -> Vec<Action> {
        let mut actions = Vec::new();
        let mut env = MigrationEnv {
            now: self.now,
            replace_after: Duration::from_millis(REPLACE_AFTER_MILLIS),
            is_state_lost: self.is_state_lost,
            code: Default::default(),
            replica: &mut self.replica,
            wal: &mut self.wal,
            store: &mut Default::default(),
            is_short_of_room: false,
            reserve_room: &mut |_| true,
            detector: &self.detector,
            zone_of: &|contact| contact.zone.clone(),
            contact_of: &|peer| Some(contact(peer.0)),
            pacer: &mut self.pacer,
            probation: &self.probation,
            recent_sample: &mut self.recent_sample,
            rng: &mut self.rng,
            actions: &mut actions,
        };
        event(&mut self.migration, &mut env);
        actions
    }

    fn advance_replica(&mut self) {
        loop {
            let is_live = |peer| self.detector.is_live(peer);
            self.replica.advance(self.now, &is_live, &mut self.wal, &mut self.envelopes);
            if self.is_wal_stalled || self.wal.poll_commit().is_none() {
                return;
            }
            self.wal.handle_committed();
        }
    }

    fn wait(&mut self, millis: u64) -> Vec<String> {
        self.now = self.now + Duration::from_millis(millis);
        self.step(|_, _| {})
    }

    fn receive(&mut self, from: u64, message: Message) -> Vec<String> {
        self.step(|migration, env| migration.handle(env, PeerId(from), message))
    }

    /// Performs the disk operations that are waiting, and reports them.
    fn finish_disk(&mut self) -> Vec<String> {
        let mut texts = Vec::new();
        for (operation, purpose) in std::mem::take(&mut self.disk_queue) {
            let bytes = operation.perform(&mut self.disk).unwrap();
            texts.extend(self.step(|migration, env| migration.handle_disk(env, purpose, bytes)));
        }
        texts
    }

    /// From now on, `peer` is silent.
    fn suspect(&mut self, peer: u64) {
        self.detector.watch(self.now, PeerId(peer));
        self.detector.link_down(PeerId(peer));
    }

    fn last_sent(&self) -> Message {
        self.sent.last().expect("it has sent something").clone()
    }
}
