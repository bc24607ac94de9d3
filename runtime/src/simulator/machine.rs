//! One simulated machine: a disk that outlives restarts, and the peer's process while it runs.

use std::{
    collections::VecDeque,
    pin::Pin,
    rc::Rc,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{
    Format, PeerId, Time, VirtualPeerId, Zone,
    disk::{Disk, DiskOperation, MemoryDisk},
};
use momonga_consensus::ReplicaId;
use momonga_executor::{Executor, ExecutorTask, OutcomeFile};
use momonga_model::{EffectError, program::Program};
use momonga_node::{DiskTag, Event, FileRole, JobTag, Node, OverlayBacklog};
use momonga_store::Job;

use crate::simulator::program::SimulatedProgram;

/// How a process is ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// As by SIGTERM.
    Graceful,
    Kill,
    PowerCut,
}

pub(super) struct Machine {
    pub id: PeerId,
    pub disk: MemoryDisk,
    pub address: String,
    pub zone: Zone,
    /// What its next start runs, whatever causes that.
    pub program: Rc<SimulatedProgram>,
    /// Changes whenever unsynced writes may have been lost. No two machines ever have the same.
    pub boot: u64,
    /// The latest format that has been synced to its log.
    pub durable_format: Format,
    /// What it has sent over all its restarts. Bytes are counted only while messages are encoded.
    pub messages_sent: u64,
    pub bytes_sent: u64,
    pub process: Option<SimulatedProcess>,
    /// Its disk is gone, and it never runs again.
    pub wiped: bool,
    /// Whether it has ever joined the network.
    pub joined: bool,
    /// Its data was damaged or copied, and not all of its replicas can be relied on again yet.
    pub is_damaged: bool,
    pub was_ever_damaged: bool,
    pub damaged_snapshots: Vec<String>,
    pub clock_error_millis: i64,
    pub disk_stalled_until: Time,
    /// As when others have filled it. Writes wait or fail, as the real server has them do.
    pub disk_full_until: Time,
    /// The next write fails part-way.
    pub disk_fails: bool,
    /// How many times longer than usual the disk and the actors take.
    pub disk_slowness: u32,
    pub actor_slowness: u32,
    /// What [`Machine::replica_ids`] was when it last ran.
    last_replica_ids: Vec<(VirtualPeerId, ReplicaId)>,
}

/// All that a peer loses when it stops.
pub(super) struct SimulatedProcess {
    /// Unique in the world, so that nothing meant for one process reaches the next.
    pub number: u64,
    pub started: Time,
    pub node: Node,
    /// What its links say of it. The node's own is ahead of this while the actions of an upgrade are carried out.
    pub program: Arc<Program>,
    /// Set during a graceful stop: when it ends, ready or not.
    pub stop_by: Option<Time>,
    /// Whether it is started again after that stop.
    pub restarts: bool,
    pub executor: Executor,
    /// The machine lends its disk to this while the executor runs.
    pub executor_disk: Arc<Mutex<MemoryDisk>>,
    pub outcome_file: OutcomeFile,
    pub inbox: Vec<Event>,
    pub overlay_backlog: OverlayBacklog,
    /// Messages, with their times of arrival, that wait for the node to wake for another reason.
    pub deferred: Vec<(Time, Event)>,
    /// Under coarse ticks: when its latest messages were sent, and when they arrive.
    pub last_sent: (Time, Time),
    pub frozen: bool,
    /// The log's commits, and all other operations. The head of each is under way.
    pub disk_queues: [VecDeque<DiskWork>; 2],
    pub tasks: VecDeque<ExecutorTask>,
    /// When the executor can take its next task.
    pub busy_until: Time,
    /// The effects that workers are doing, by request id.
    pub attempts: Vec<(u64, WorkerFuture)>,
}

pub(super) enum DiskWork {
    Operation(DiskTag, DiskOperation),
    Job(JobTag, Job),
}

impl DiskWork {
    pub fn writes(&self) -> bool {
        match self {
            Self::Operation(_, operation) => {
                matches!(operation, DiskOperation::Commit { .. } | DiskOperation::Draft { .. })
            }
            Self::Job(_, job) => job.writes(),
        }
    }

    /// For a disk that fails, when nobody will hear of the result.
    pub fn attempt(self, disk: &mut MemoryDisk) {
        match self {
            Self::Operation(_, operation) => _ = operation.perform(disk),
            Self::Job(_, job) => _ = job.perform(disk),
        }
    }
}

type WorkerFuture = Pin<Box<dyn Future<Output = Result<Bytes, EffectError>>>>;

impl Machine {
    pub fn new(
        index: usize,
        id: PeerId,
        disk: MemoryDisk,
        zone: Zone,
        program: Rc<SimulatedProgram>,
    ) -> Self {
        Self {
            id,
            disk,
            address: format!("machine-{index}"),
            zone,
            program,
            boot: (index as u64) << 32,
            durable_format: Format::FIRST,
            messages_sent: 0,
            bytes_sent: 0,
            process: None,
            wiped: false,
            joined: false,
            is_damaged: false,
            was_ever_damaged: false,
            damaged_snapshots: Vec::new(),
            clock_error_millis: 0,
            disk_stalled_until: Time::ZERO,
            disk_full_until: Time::ZERO,
            disk_fails: false,
            disk_slowness: 1,
            actor_slowness: 1,
            last_replica_ids: Vec::new(),
        }
    }

    /// The ids of its replicas, whether or not it runs.
    pub fn replica_ids(&self) -> Vec<(VirtualPeerId, ReplicaId)> {
        let Some(process) = &self.process else { return self.last_replica_ids.clone() };
        process
            .node
            .replicas()
            .flat_map(|(_, replica)| {
                replica.replica_ids().into_iter().map(|replica_id| (replica.id(), replica_id))
            })
            .collect()
    }

    /// The format of its folder, as its running node has it.
    pub fn folder(&self) -> Format {
        self.process.as_ref().unwrap().node.program().folder
    }

    /// Goes on from a copy of a folder, which may be an old one.
    pub fn replace_disk(&mut self, disk: MemoryDisk) {
        let capacity = self.disk.capacity;
        (self.disk, self.durable_format) = (disk, Format::FIRST);
        self.disk.capacity = capacity;
        self.boot += 1;
    }

    /// A job is taken to write `step_bytes`.
    pub fn has_room_for(&mut self, now: Time, work: &DiskWork, step_bytes: usize) -> bool {
        let growth = match work {
            DiskWork::Operation(_, DiskOperation::Commit { file, offset, bytes, .. }) => {
                (offset + bytes.len() as u64).saturating_sub(self.disk.size(file).unwrap_or(0))
            }
            DiskWork::Operation(_, DiskOperation::Draft { bytes, .. }) => bytes.len() as u64,
            DiskWork::Job(_, job) if job.writes() => step_bytes as u64,
            _ => return true,
        };
        now >= self.disk_full_until && self.disk.free_bytes().is_none_or(|free| free >= growth)
    }

    /// Leaves out temporary files.
    pub fn files(&mut self, prefix: &str) -> Vec<String> {
        let is_whole = |file: &String| file.starts_with(prefix) && !file.contains('.');
        self.disk.list().unwrap().into_iter().filter(is_whole).collect()
    }

    /// Snapshots, their manifests, and the files of the store.
    pub fn state_files(&mut self) -> Vec<String> {
        let holds_state = |file: &String| FileRole::of(file) == Some(FileRole::Snapshot);
        self.disk.list().unwrap().into_iter().filter(holds_state).collect()
    }

    /// Ends the process part-way through its disk operations. Without power, unsynced writes go too.
    pub fn crash(&mut self, rng: &mut Rng, power_cut: bool) {
        self.last_replica_ids = self.replica_ids();
        for work in self
            .process
            .take()
            .into_iter()
            .flat_map(|process| process.disk_queues)
            .filter_map(|mut it| it.pop_front())
        {
            self.disk.fail_after(Some(rng.u32(0..6)));
            work.attempt(&mut self.disk);
        }
        self.disk.fail_after(None);
        if power_cut {
            self.boot += 1;
            let thorough = rng.bool();
            self.disk.cut_power(|most| if thorough { 0 } else { rng.usize(..=most) });
        }
    }

    /// Clears `is_damaged` once the repair is on the disk, or sets it again: some damage shows only when a co-member
    /// points it out.
    pub fn check_for_recovery(&mut self) {
        self.was_ever_damaged |= self.is_damaged;
        let Some(process) = self
            .process
            .as_ref()
            .filter(|process| self.was_ever_damaged && process.disk_queues[0].is_empty())
        else {
            return;
        };
        self.damaged_snapshots.retain(|file| self.disk.size(file).is_ok());
        self.is_damaged = !self.damaged_snapshots.is_empty()
            || process.node.replicas().any(|(_, replica)| {
                replica.quarantine().is_some() || !process.node.holds_state(replica.id())
            });
    }
}
