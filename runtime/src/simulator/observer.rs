//! Watches every peer from outside: checks what must hold at all times, and counts rare events.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use momonga_base::{PeerId, VirtualPeerId};
use momonga_consensus::{Configuration, Entry, Era, Leader, Quarantine};
use momonga_executor::{ExecutorTask, Work};
use momonga_migration as migration;
use momonga_model::shard_request::CallResult;
use momonga_node::{Message, Node};

#[derive(Default)]
pub(super) struct Observer {
    /// Takes the memory of all the entries that there ever were.
    pub compares_logs: bool,
    pub marks: BTreeMap<&'static str, u64>,
    pub failure: Option<String>,
    /// A digest of every message and its time.
    pub trace: crc32fast::Hasher,
    pub virtual_peers: BTreeMap<VirtualPeerId, Lineage>,
    /// The peers that have just taken a step that is worth a fault, each with the chance to get one.
    pub delicate: Vec<(PeerId, f64)>,
    /// How many messages have been about some virtual peer, as opposed to upkeep between peers.
    pub virtual_peer_messages: u64,
    /// How many have been calls, their answers, or about tethers. Failure groups have no other means.
    pub group_messages: u64,
    pub topic_messages: u64,
    /// While it is set: from whom to whom publications have gone.
    pub topic_hops: Option<Vec<(PeerId, PeerId)>>,
    pub chunks_sent: u64,
    /// Who has answered each of these polls, once for each answer.
    pub polls: BTreeMap<u64, Vec<PeerId>>,
    chunks_wanted: BTreeMap<(PeerId, VirtualPeerId), u64>,
    /// The copies that belong to an earlier era than some other.
    void: BTreeSet<(PeerId, VirtualPeerId)>,
}

#[derive(Default)]
pub(super) struct Lineage {
    era: Era,
    decided: BTreeMap<u64, Entry>,
    pub leader: Option<Leader>,
    /// The member that this leader has last asked to take over.
    heir: Option<PeerId>,
    /// The epoch of the latest leader, and any proposed since.
    pub configurations: Vec<Arc<Configuration>>,
}

impl Observer {
    pub fn new() -> Self {
        Self { compares_logs: true, ..Self::default() }
    }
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

    pub fn see_task(&mut self, peer: PeerId, task: &ExecutorTask) {
        let (Work::Apply { from, entries, .. }, true) = (&task.work, self.compares_logs) else { return };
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
        match message {
            Message::Topic(message) => {
                self.topic_messages += 1;
                self.topic_hops
                    .iter_mut()
                    .filter(|_| message.carries_publications())
                    .for_each(|hops| hops.push((from, to)));
            }
            Message::Migration(_, _, migration::Message::Chunk { .. }) => {
                self.chunks_sent += 1;
                self.delicate.extend([(from, 0.01), (to, 0.01)]);
            }
            Message::Migration(id, _, migration::Message::WantChunk { offset, .. }) => {
                let previous = self.chunks_wanted.insert((from, *id), *offset);
                if previous == Some(*offset) && *offset > 0 {
                    self.mark("a transfer was resumed");
                }
            }
            Message::Migration(id, _, migration::Message::Fetch { .. }) => {
                let current = self.virtual_peers.get(id).and_then(|lineage| lineage.configurations.first());
                if current.is_some_and(|configuration| configuration.peers().any(|member| member == from)) {
                    self.mark("a member fetched within its epoch");
                }
            }
            Message::Migration(_, _, migration::Message::Offer(_)) => self.mark("a snapshot was offered"),
            Message::Migration(_, _, migration::Message::Progress { ready_at: Some(_), .. }) => {
                self.delicate.extend([(from, 0.05), (to, 0.05)]);
            }
            Message::Migration(_, _, migration::Message::Release { .. }) => {
                self.mark("a copy was released");
                self.delicate.push((from, 0.05));
            }
            Message::Consensus(id, envelope) if envelope.is_leadership_transfer() => {
                self.virtual_peers.entry(*id).or_default().heir = Some(to)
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

    /// `is_harmed`: its files have been tampered with.
    pub fn see_core(&mut self, core: &Node, is_harmed: bool) {
        for (_, replica) in core.replicas() {
            if !is_harmed && replica.quarantine() == Some(Quarantine::Lossy) {
                self.fail(format!(
                    "{} takes its sound copy of {} for a damaged one",
                    core.contact().id,
                    replica.id()
                ));
            }
            if !is_harmed && replica.is_member() && !core.holds_state(replica.id()) {
                self.fail(format!(
                    "{} votes in {} without holding its state",
                    core.contact().id,
                    replica.id()
                ));
            }
            let lineage = self.virtual_peers.entry(replica.id()).or_default();
            if replica.era() > lineage.era {
                *lineage = Lineage { era: replica.era(), ..Lineage::default() };
            }
            if replica.era() < lineage.era {
                self.void.insert((core.contact().id, replica.id()));
                continue;
            }
            self.void.remove(&(core.contact().id, replica.id()));
            let (log, current) = (replica.log(), replica.configuration());
            let proposed = log.entries(log.decided(), log.end()).last().and_then(|entry| match entry {
                Entry::Stop(next) => Some(next),
                Entry::Data(_) => None,
            });
            let led_epoch = lineage.leader.map_or(1, |leader| leader.epoch);
            for configuration in [&current].into_iter().chain(proposed).filter(|it| it.epoch >= led_epoch) {
                if !lineage.configurations.contains(configuration) {
                    lineage.configurations.push(configuration.clone());
                    self.delicate
                        .extend(current.peers().chain(configuration.peers()).map(|peer| (peer, 0.04)));
                }
            }
            if replica.is_leading() && replica.leader() > lineage.leader {
                lineage.leader = replica.leader();
                let rivals = lineage.configurations.iter().filter(|it| it.epoch == current.epoch).count() - 1;
                lineage.configurations.retain(|it| *it == current || it.epoch > current.epoch);
                let was_asked = lineage.heir.take() == Some(core.contact().id);
                self.mark(match was_asked {
                    _ if current.epoch > led_epoch => "a hand-over",
                    true => "the lead was passed on",
                    false => "an election",
                });
                (0..rivals).for_each(|_| self.mark("a stop was proposed and lost"));
            }
        }
    }
}
