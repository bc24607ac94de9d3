//! Watches every peer from outside: checks what must hold at all times, and counts rare events.

use std::{collections::BTreeMap, sync::Arc};

use momonga_base::{PeerId, VirtualPeerId};
use momonga_consensus::{Configuration, Entry, Leader};
use momonga_migration as migration;

use crate::{
    call::Verdict,
    core::{Core, Message},
    executor::{Task, Work},
};

#[derive(Default)]
pub(super) struct Observer {
    pub marks: BTreeMap<&'static str, u64>,
    pub failure: Option<String>,
    /// A digest of every message and its time.
    pub trace: crc32fast::Hasher,
    pub virtual_peers: BTreeMap<VirtualPeerId, Lineage>,
    /// The peers that have just taken a step that is worth a fault, each with the chance to get one.
    pub delicate: Vec<(PeerId, f64)>,
    /// How many messages have been about some virtual peer, as opposed to upkeep between peers.
    pub virtual_peer_messages: u64,
    chunks_wanted: BTreeMap<(PeerId, VirtualPeerId), u64>,
}

#[derive(Default)]
pub(super) struct Lineage {
    decided: BTreeMap<u64, Entry>,
    pub leader: Option<Leader>,
    /// The epoch of the latest leader, and any proposed since.
    pub configurations: Vec<Arc<Configuration>>,
}

impl Observer {
    pub fn mark(&mut self, mark: &'static str) {
        *self.marks.entry(mark).or_default() += 1;
    }

    pub fn fail(&mut self, failure: String) {
        self.failure.get_or_insert(failure);
    }

    pub fn see_task(&mut self, peer: PeerId, task: &Task) {
        let Work::Apply { from, entries, .. } = &task.work else { return };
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
            Message::Migration(_, migration::Message::Chunk { .. }) => {
                self.mark("snapshot chunk sent");
                self.delicate.extend([(from, 0.01), (to, 0.01)]);
            }
            Message::Migration(id, migration::Message::WantChunk { offset, .. }) => {
                let previous = self.chunks_wanted.insert((from, *id), *offset);
                if previous == Some(*offset) && *offset > 0 {
                    self.mark("transfer resumed");
                }
            }
            Message::Migration(id, migration::Message::Fetch { .. }) => {
                let current = self.virtual_peers.get(id).and_then(|lineage| lineage.configurations.first());
                if current.is_some_and(|configuration| configuration.peers().any(|member| member == from)) {
                    self.mark("member fetched within its epoch");
                }
            }
            Message::Migration(_, migration::Message::Release { .. }) => self.mark("copy released"),
            Message::Diverged(_, finding) => self.fail(finding.clone()),
            Message::Answers(answers)
                if answers.answers.iter().any(|it| it.verdict == Verdict::Forgotten) =>
            {
                self.mark("caller forgotten");
            }
            _ => {}
        }
    }

    pub fn see_core(&mut self, core: &Core) {
        for (_, replica) in core.copies() {
            let lineage = self.virtual_peers.entry(replica.id()).or_default();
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
                self.mark(if current.epoch > led_epoch { "hand-over" } else { "election" });
                (0..rivals).for_each(|_| self.mark("stop proposed and lost"));
            }
        }
    }
}
