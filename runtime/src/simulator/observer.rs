//! Watches every peer from outside: checks what must hold at all times, and counts rare events.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use momonga_base::{Format, PeerId, VirtualPeerId};
use momonga_consensus::{Configuration, Entry, Era, Leader, Quarantine, Replica};
use momonga_executor::{ExecutorTask, Work};
use momonga_migration as migration;
use momonga_model::shard_request::CallResult;
use momonga_node::{Message, Node};

use crate::simulator::formats;

#[derive(Default)]
pub(super) struct Observer {
    /// Whether to check that members apply the same entries. That keeps every entry in memory.
    pub compares_logs: bool,
    /// How often each rare event has happened.
    pub marks: BTreeMap<&'static str, u64>,
    pub failure: Option<String>,
    /// A digest of every message and its time.
    pub trace: crc32fast::Hasher,
    pub virtual_peers: BTreeMap<VirtualPeerId, VirtualPeerHistory>,
    /// The machines whose clocks have ever been wrong, and whether those could have moved a shard's time.
    pub wrong_clocks: BTreeSet<usize>,
    pub may_time_run_ahead: bool,
    /// The peers that have just taken a step that is worth a fault, each with the chance to get one.
    pub fault_targets: Vec<(PeerId, f64)>,
    /// How many messages have been about some virtual peer, as opposed to upkeep between peers.
    pub virtual_peer_messages: u64,
    /// How many have been calls, their answers, or about liveness paths. Failure groups send no others.
    pub group_messages: u64,
    pub topic_messages: u64,
    pub query_messages: u64,
    pub summary_messages: u64,
    /// While it is set: from whom to whom publications have gone.
    pub topic_hops: Option<Vec<(PeerId, PeerId)>>,
    pub chunks_sent: u64,
    pub record_bytes_sent: usize,
    /// Who has answered each of these polls, once for each answer.
    pub polls: BTreeMap<u64, Vec<PeerId>>,
    chunks_wanted: BTreeMap<(PeerId, VirtualPeerId), u64>,
    /// The replicas that belong to an earlier era than some other.
    void: BTreeSet<(PeerId, VirtualPeerId)>,
}

/// What has been seen of one virtual peer, in its latest era.
#[derive(Default)]
pub(super) struct VirtualPeerHistory {
    era: Era,
    decided: BTreeMap<u64, Entry>,
    pub leader: Option<Leader>,
    /// The member that this leader has last asked to take over.
    transfer_target: Option<PeerId>,
    /// The epoch of the latest leader, and any proposed since.
    pub configurations: Vec<Arc<Configuration>>,
}

impl VirtualPeerHistory {
    fn led_epoch(&self) -> u64 {
        self.leader.map_or(1, |leader| leader.epoch)
    }
}

impl Observer {
    pub fn new() -> Self {
        Self { compares_logs: true, ..Self::default() }
    }

    /// Counts and logs a rare event. The command `simulate` matches these texts.
    pub fn mark(&mut self, mark: &'static str) {
        tracing::debug!("{mark}");
        *self.marks.entry(mark).or_default() += 1;
    }

    pub fn fail(&mut self, failure: String) {
        if self.failure.is_none() {
            tracing::error!("{failure}");
            self.failure = Some(failure);
        }
    }

    pub fn see_executor_task(&mut self, peer: PeerId, folder: Format, task: &ExecutorTask) {
        let (Work::Apply { from, entries, .. }, true) = (&task.work, self.compares_logs) else { return };
        if folder == Format::FIRST && entries.iter().any(formats::is_later_entry) {
            self.fail(format!("{peer} applies an entry of format 2 in {} before its upgrade", task.id));
        }
        if self.void.contains(&(peer, task.id)) {
            return;
        }
        for (position, entry) in (*from..).zip(entries) {
            let decided = &mut self.virtual_peers.entry(task.id).or_default().decided;
            if decided.entry(position).or_insert_with(|| entry.clone()) != entry {
                self.fail(format!("{peer} and another member of {} disagree on entry {position}", task.id));
            }
        }
    }

    pub fn see_message(&mut self, from: PeerId, to: PeerId, message: &Message) {
        self.virtual_peer_messages +=
            u64::from(matches!(message, Message::Consensus(..) | Message::Migration(..)));
        if let Message::Migration(.., migration::Message::Records(_, batch)) = message {
            self.record_bytes_sent += batch.bytes();
        }
        self.query_messages +=
            u64::from(matches!(message, Message::Gather { .. } | Message::Gathered { .. }));
        match message {
            Message::Topic(message) => {
                self.topic_messages += 1;
                self.topic_hops
                    .iter_mut()
                    .filter(|_| message.carries_publications())
                    .for_each(|hops| hops.push((from, to)));
            }
            Message::Migration(_, _, migration::Message::Chunk { .. } | migration::Message::Records(..)) => {
                self.chunks_sent += 1;
                self.fault_targets.extend([(from, 0.01), (to, 0.01)]);
            }
            Message::Migration(id, _, migration::Message::WantChunk { offset, .. }) => {
                let previous = self.chunks_wanted.insert((from, *id), *offset);
                if previous == Some(*offset) && *offset > 0 {
                    self.mark("a transfer was resumed");
                }
            }
            Message::Migration(id, _, migration::Message::Fetch { .. }) => {
                let current = self.virtual_peers.get(id).and_then(|history| history.configurations.first());
                if current.is_some_and(|configuration| configuration.peers().any(|member| member == from)) {
                    self.mark("a member fetched within its epoch");
                }
            }
            Message::Migration(_, _, migration::Message::Offer(_)) => self.mark("a snapshot was offered"),
            Message::Migration(_, _, migration::Message::WantRecords(_, request)) => {
                self.mark(match request.is_for_all() {
                    true => "all records of a range were asked for",
                    false => "only changed records were asked for",
                })
            }
            Message::Migration(_, _, migration::Message::Progress { ready_at: Some(_), .. }) => {
                self.fault_targets.extend([(from, 0.05), (to, 0.05)]);
            }
            Message::Migration(_, _, migration::Message::Release { .. }) => {
                self.mark("a copy was released");
                self.fault_targets.push((from, 0.05));
            }
            Message::Consensus(id, envelope) if envelope.is_leadership_transfer() => {
                self.virtual_peers.entry(*id).or_default().transfer_target = Some(to)
            }
            Message::Stats { request_id, .. } => {
                _ = self.polls.entry(*request_id).and_modify(|peers| peers.push(from))
            }
            Message::Migration(_, _, migration::Message::Replacing) => {
                self.mark("a working member was being relieved")
            }
            Message::Diverged(_, finding) => self.fail(finding.clone()),
            Message::Answers(answers)
                if answers.answers.iter().any(|it| it.result == CallResult::Forgotten) =>
            {
                self.mark("a caller was forgotten");
            }
            _ => {}
        }
    }

    /// `is_damaged`: its files have been tampered with.
    pub fn see_node(&mut self, node: &Node, is_damaged: bool) {
        let peer = node.contact().id;
        if let Some(finding) = node.nondeterminism() {
            self.fail(finding);
        }
        for (_, replica) in node.replicas() {
            if !is_damaged {
                self.check_undamaged(node, replica);
            }
            if node.program().folder == Format::FIRST {
                self.check_first_format(peer, replica);
            }
            if self.track_era(peer, replica) {
                self.track_configurations(replica);
                self.track_leader(peer, replica);
            }
        }
    }

    fn check_undamaged(&mut self, node: &Node, replica: &Replica) {
        let (peer, id) = (node.contact().id, replica.id());
        if replica.quarantine() == Some(Quarantine::Lossy) {
            self.fail(format!("{peer} takes its sound copy of {id} for a damaged one"));
        }
        if replica.is_member() && !node.holds_state(id) {
            self.fail(format!("{peer} votes in {id} without holding its state"));
        }
    }

    /// The decided entries are checked when they are applied.
    fn check_first_format(&mut self, peer: PeerId, replica: &Replica) {
        let log = replica.log();
        if log.entries(log.decided(), log.end()).last().is_some_and(formats::is_later_entry) {
            self.fail(format!("{peer} logs an entry of format 2 in {} before its upgrade", replica.id()));
        }
    }

    /// A forced recovery starts the history again. Returns whether the replica is of the latest era.
    fn track_era(&mut self, peer: PeerId, replica: &Replica) -> bool {
        let history = self.virtual_peers.entry(replica.id()).or_default();
        if replica.era() > history.era {
            *history = VirtualPeerHistory { era: replica.era(), ..VirtualPeerHistory::default() };
        }
        if replica.era() < history.era {
            self.void.insert((peer, replica.id()));
            return false;
        }
        self.void.remove(&(peer, replica.id()));
        true
    }

    fn track_configurations(&mut self, replica: &Replica) {
        let history = self.virtual_peers.entry(replica.id()).or_default();
        let (log, current) = (replica.log(), replica.configuration());
        let proposed = log.entries(log.decided(), log.end()).last().and_then(|entry| match entry {
            Entry::Stop(next) => Some(next),
            Entry::Data(_) => None,
        });
        let led_epoch = history.led_epoch();
        for configuration in [&current].into_iter().chain(proposed).filter(|it| it.epoch >= led_epoch) {
            if !history.configurations.contains(configuration) {
                history.configurations.push(configuration.clone());
                self.fault_targets
                    .extend(current.peers().chain(configuration.peers()).map(|peer| (peer, 0.04)));
            }
        }
    }

    /// Marks how a new leader came to lead, and forgets the configurations that it rules out.
    fn track_leader(&mut self, peer: PeerId, replica: &Replica) {
        let history = self.virtual_peers.entry(replica.id()).or_default();
        if replica.is_leading() && replica.leader() > history.leader {
            let (current, led_epoch) = (replica.configuration(), history.led_epoch());
            history.leader = replica.leader();
            let rivals = history.configurations.iter().filter(|it| it.epoch == current.epoch).count() - 1;
            history.configurations.retain(|it| *it == current || it.epoch > current.epoch);
            let was_asked = history.transfer_target.take() == Some(peer);
            self.mark(match was_asked {
                _ if current.epoch > led_epoch => "a hand-over",
                true => "the lead was passed on",
                false => "an election",
            });
            (0..rivals).for_each(|_| self.mark("a stop was proposed and lost"));
        }
    }
}
