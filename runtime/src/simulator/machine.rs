//! One simulated machine: a disk that outlives the peer's runs, and the run under way.

use std::{collections::VecDeque, pin::Pin};

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{
    PeerId, Time, VirtualPeerId, Zone,
    disk::{Disk, DiskOperation, MemoryDisk},
};
use momonga_consensus::ReplicaId;
use momonga_executor::{Executor, ExecutorTask};
use momonga_model::EffectError;
use momonga_node::{DiskTag, Event, Node};

pub(super) struct Machine {
    pub id: PeerId,
    pub disk: MemoryDisk,
    pub address: String,
    pub zone: Zone,
    /// What it has sent in all its runs. Bytes are counted only while messages are encoded.
    pub messages_sent: u64,
    pub bytes_sent: u64,
    pub run: Option<Run>,
    /// Its disk is gone, and it never runs again.
    pub wiped: bool,
    /// In any run so far.
    pub joined: bool,
    /// Its data was damaged or copied, and not all of its copies can be relied on again yet.
    pub harmed: bool,
    pub was_ever_harmed: bool,
    pub damaged_snapshots: Vec<String>,
    pub clock_error_millis: u64,
    pub disk_stalled_until: Time,
    /// Writes wait, as the real shell has them do.
    pub disk_full_until: Time,
    /// The next write fails part-way.
    pub disk_fails: bool,
    /// How many times longer than usual the disk and the actors take.
    pub disk_slowness: u32,
    pub actor_slowness: u32,
    /// What [`Machine::tokens`] was when it last ran.
    last_tokens: Vec<(VirtualPeerId, ReplicaId)>,
}

pub(super) struct Run {
    /// Unique in the world, so that nothing meant for one run reaches the next.
    pub number: u64,
    pub started: Time,
    pub core: Node,
    pub executor: Executor,
    pub inbox: Vec<Event>,
    /// Messages, with their times of arrival, that wait for the core to wake for another reason.
    pub tray: Vec<(Time, Event)>,
    /// Under coarse ticks: when its latest messages were sent, and when they arrive.
    pub last_sent: (Time, Time),
    pub frozen: bool,
    /// The log's commits, and all other operations. The head of each is under way.
    pub disk_queues: [VecDeque<(DiskTag, DiskOperation)>; 2],
    pub tasks: VecDeque<ExecutorTask>,
    /// Of the actors.
    pub busy_until: Time,
    pub attempts: Vec<(u64, Attempt)>,
}

type Attempt = Pin<Box<dyn Future<Output = Result<Bytes, EffectError>>>>;

impl Machine {
    pub fn new(id: PeerId, disk: MemoryDisk, address: String, zone: Zone) -> Self {
        Self {
            id,
            disk,
            address,
            zone,
            messages_sent: 0,
            bytes_sent: 0,
            run: None,
            wiped: false,
            joined: false,
            harmed: false,
            was_ever_harmed: false,
            damaged_snapshots: Vec::new(),
            clock_error_millis: 0,
            disk_stalled_until: Time::ZERO,
            disk_full_until: Time::ZERO,
            disk_fails: false,
            disk_slowness: 1,
            actor_slowness: 1,
            last_tokens: Vec::new(),
        }
    }

    /// Those of its copies, whether or not it runs.
    pub fn tokens(&self) -> Vec<(VirtualPeerId, ReplicaId)> {
        let Some(run) = &self.run else { return self.last_tokens.clone() };
        run.core
            .replicas()
            .flat_map(|(_, copy)| copy.replica_ids().into_iter().map(|token| (copy.id(), token)))
            .collect()
    }

    pub fn files(&mut self, prefix: &str) -> Vec<String> {
        let is_whole = |file: &String| file.starts_with(prefix) && !file.contains('.');
        self.disk.list().unwrap().into_iter().filter(is_whole).collect()
    }

    /// Ends the run part-way through its disk operations. Without power, unsynced writes go too.
    pub fn crash(&mut self, rng: &mut Rng, power_cut: bool) {
        self.last_tokens = self.tokens();
        for (_, operation) in
            self.run.take().iter().flat_map(|run| &run.disk_queues).filter_map(VecDeque::front)
        {
            self.disk.fail_after(Some(rng.u32(0..6)));
            _ = operation.perform(&mut self.disk);
        }
        self.disk.fail_after(None);
        if power_cut {
            let thorough = rng.bool();
            self.disk.cut_power(|most| if thorough { 0 } else { rng.usize(..=most) });
        }
    }

    /// Notes the end of any harm, once that is on the disk. Some shows only when a colleague points it out.
    pub fn check_for_recovery(&mut self) {
        self.was_ever_harmed |= self.harmed;
        let Some(run) = self.run.as_ref().filter(|run| self.was_ever_harmed && run.disk_queues[0].is_empty())
        else {
            return;
        };
        self.damaged_snapshots.retain(|file| self.disk.size(file).is_ok());
        self.harmed = !self.damaged_snapshots.is_empty()
            || run
                .core
                .replicas()
                .any(|(_, copy)| copy.quarantine().is_some() || !run.core.holds_state(copy.id()));
    }
}
