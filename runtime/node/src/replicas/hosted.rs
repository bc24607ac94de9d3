//! One replica of one virtual peer, with all that runs it on this peer.
//!
//! | Part | Job |
//! |---|---|
//! | `intake` | Sorts the calls that arrive into writes, reads and refusals. |
//! | `serving`, `results` | Log writes and run reads, and answer with the executor's results. |
//! | `switching` | A leader's decision whether its code may serve, and the hand-over to other code. |
//! | `verifying` | Finds out whether a new leader's state has every acknowledged outcome. |
//! | `member_code` | What a leader knows of its members' code, and their repair. |
//! | `standby` | A member's side of all that. |
//! | `advance` | The step that moves all parts on, in full or by the fast path. |
//! | `membership` | Follows the changes of members, and runs the `migration` crate. |
//! | `health` | Whether the virtual peer works, as `status` and the dashboard show it. |
//! | `room` | Which writes there is room for on the members' disks. |
//! | `files` | When the state is flushed to files, and what follows if one is damaged. |
//! | `splitting` | A leader's side of a split. |
//! | `checkpoints`, `moving`, `recovery` | Snapshots, moves to other peers, and forced recovery. |

mod advance;
mod checkpoints;
mod files;
mod health;
mod intake;
mod member_code;
mod membership;
mod moving;
mod recovery;
mod results;
mod room;
mod serving;
mod splitting;
mod standby;
mod switching;
mod verifying;

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{Backoff, ReplicaCount, SnapshotId, Time, Zone};
use momonga_consensus::{Configuration, Era, Leader, Replica, ReplicaId, wal::Wal};
use momonga_executor::{Acknowledged, Runner, Work};
use momonga_migration::{Migration, snapshot::FoundSnapshots};
use momonga_model::{
    change::Placement, directory, kinds::Kind, program::Build, provenance::PeerRun, service::ServiceRecord,
    shard_map::ShardRange,
};
use momonga_store::Damage;

use super::{
    action::ReplicaEnv, applier::Applier, audience::Audience, code_switch::CodeSwitch,
    divergence::DivergenceCheck, label::Label, leader_jobs::LeaderJobs, outcome_log::OutcomeLog,
    proposer::Proposer, read_index::ReadIndexQueue, ready_reads::ReadyReads, resources::ReplicaResources,
    schedule::ScheduleEntry, splitter::Splitter, standby_state::StandbyState, upgrader::Upgrader,
};
use crate::event::Fatal;

/// A replica drops new entries while this much waits for the disk, or for its actors. They are sent again.
const MAX_DISK_BACKLOG_BYTES: usize = 32 << 20;
const MAX_UNAPPLIED_BYTES: u64 = 64 << 20;
/// The same behind an obstacle. It asks for a later snapshot long before.
const MAX_STANDBY_BYTES: u64 = 256 << 20;

pub struct HostedReplica {
    pub service: Arc<ServiceRecord>,
    kind: Arc<Kind>,
    /// The keys that it began with.
    first_range: ShardRange,
    /// The zone that the members belong in.
    pub scope: Zone,
    /// Its log, and its part in consensus.
    pub replica: Replica,
    migration: Migration,

    // The path of a call.
    proposer: Proposer,
    reads: ReadIndexQueue,
    ready_reads: ReadyReads,
    pub applier: Applier,
    audience: Audience,
    /// Its own leadership, as the audience was last told of it.
    announced: Option<Leader>,

    // What a leader does unasked.
    pub jobs: LeaderJobs,
    upgrader: Upgrader,
    divergence: DivergenceCheck,
    outcome_log: OutcomeLog,
    switch: CodeSwitch,
    splitter: Splitter,
    /// On a move: in which epoch and for which placement it looks for peers, and how often.
    target_search: Option<(u64, Arc<Placement>, Backoff)>,

    standby: StandbyState,
    /// What this peer has acknowledged as leader, and has not seen confirmed.
    acknowledged: Acknowledged,
    /// The last chunk of a snapshot whose state has yet to be confirmed, and until when it waits.
    held_chunk: Option<(SnapshotId, Bytes, Time)>,
    /// A snapshot was given up, since the entry at this position was not confirmed in time.
    unconfirmable: Option<u64>,

    /// The epoch for which members are being watched and the overlay key is held.
    adopted: Arc<Configuration>,
    /// In that epoch.
    is_member: bool,
    /// Whether it is counted among this peer's memberships, and among its leaderships.
    counted: (bool, bool),
    /// A snapshot is wanted at this position or later.
    wants_snapshot: u64,
    /// The next snapshot is to flush all memtables, and to let go of the write-ahead log before it.
    wants_flush: bool,
    wants_log_freed: bool,
    /// What its memtables count for in the peer's total.
    counted_memtable_bytes: u64,
    /// What that was when the flush under way began.
    bytes_at_flush: Option<u64>,
    /// For a lone member: a damaged file that no call has needed yet.
    irreparable: Option<String>,
    /// The size of the state, as it was reckoned when this run last began a snapshot.
    bytes_at_snapshot: Option<u64>,
    /// Until then, a fork or a backup may come back for the copy that this leader has in memory.
    captured_until: Option<Time>,
    /// When a capture or a query last took a step. Each may hold on to files and memory, and no summary tells of one.
    last_long_read: Option<Time>,
    opened: Time,
    /// Once its service is being removed: when to ask the directory whether that is done.
    removal_check: Option<Backoff>,
    /// This program cannot run the state any further. The replica is kept, and acts as if it were not here.
    halted: bool,
    /// It has proof that it is not needed, and is about to be deleted.
    released: bool,
    fast_path: Option<FastPath>,
    pub scheduled: ScheduleEntry,
}

/// Set while the latest full step found nothing to do but to pass calls on.
#[derive(Clone, Copy)]
struct FastPath {
    leader: Leader,
    until: Time,
    steps_left: u32,
}

impl HostedReplica {
    /// `None` if this peer lacks the service's kind of actor.
    pub fn create(
        env: &mut ReplicaEnv,
        wal: &mut Wal,
        label: Label,
        shard: u16,
        identity: (Era, ReplicaId),
    ) -> Option<Self> {
        env.settings.kinds.of(&label.service).ok()?;
        let id = label.service.virtual_peer(shard);
        let replica = Replica::create(env.now, id, env.me().id, identity, label.encode(), wal);
        Self::new(env, label, replica, FoundSnapshots::default()).ok()
    }

    pub fn recover(
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        mut replica: Replica,
        mut snapshots: FoundSnapshots,
        acknowledged: Acknowledged,
    ) -> Result<Self, Fatal> {
        let what = format!("the copy of virtual peer {}", replica.id());
        let label = Label::decode(replica.label()).map_err(|cause| Fatal::damaged(what, cause))?;
        if let Some(snapshot) = &snapshots.sound {
            replica.install(env.now, snapshot.id.position, &snapshot.configuration);
            replica.trim(snapshot.id.position);
        } else if let Some(damaged) = snapshots.damaged.first()
            && !env.settings.kinds.can_begin(&label.service)
        {
            // The log may reach back to the start, but this program has dropped the version that wrote that.
            replica.trim(damaged.position);
        }
        let missing = std::mem::take(&mut snapshots.missing);
        let mut hosted = Self { acknowledged, ..Self::new(env, label, replica, snapshots)? };
        for file in missing {
            hosted.stop_using_file(env, resources, &Damage::missing(file));
        }
        hosted.check_state_is_obtainable(resources).map(|()| hosted)
    }

    fn new(
        env: &mut ReplicaEnv,
        Label { service, child_range }: Label,
        replica: Replica,
        snapshots: FoundSnapshots,
    ) -> Result<Self, Fatal> {
        let actor = &service.deployment.actor;
        let unknown = |_| Fatal::UnknownActor { service: service.name().to_owned(), actor: actor.clone() };
        let kind = env.settings.kinds.of(&service).map_err(unknown)?;
        let replay_end = replica.log().end();
        Ok(Self {
            scope: service.zone(),
            first_range: child_range.unwrap_or_else(|| service.original_range(replica.id().shard)),
            migration: Migration::new(service.size(None), snapshots),
            proposer: Proposer::new(service.clone()),
            reads: ReadIndexQueue::default(),
            ready_reads: ReadyReads::default(),
            applier: Applier::new(
                env,
                replica.id(),
                service.clone(),
                kind.clone(),
                runner(env, &service, replay_end),
            ),
            audience: Audience::default(),
            announced: None,
            jobs: LeaderJobs::default(),
            upgrader: Upgrader::default(),
            divergence: DivergenceCheck::new(kind.shape(env.settings.executable as u32)),
            outcome_log: OutcomeLog::default(),
            switch: CodeSwitch::default(),
            splitter: Splitter::default(),
            standby: StandbyState::default(),
            acknowledged: Acknowledged::default(),
            unconfirmable: None,
            held_chunk: None,
            target_search: None,
            adopted: Arc::default(),
            is_member: false,
            counted: (false, false),
            wants_snapshot: 0,
            wants_flush: false,
            wants_log_freed: false,
            counted_memtable_bytes: 0,
            bytes_at_flush: None,
            irreparable: None,
            bytes_at_snapshot: None,
            captured_until: None,
            last_long_read: None,
            opened: env.now,
            removal_check: None,
            halted: false,
            released: false,
            fast_path: None,
            scheduled: ScheduleEntry::default(),
            service,
            kind,
            replica,
        })
    }

    pub fn delete(mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) {
        tracing::info!(service = self.service.name(), virtual_peer = %self.replica.id(), "deleted a copy that is not needed");
        self.adopt(env, Arc::default());
        self.count_in(&mut resources.load, (false, false));
        resources.memtable_bytes -= self.counted_memtable_bytes;
        self.stop_serving(env);
        self.migrate(env, resources, Migration::delete);
        self.applier.execute(env, Work::Drop);
    }

    pub fn acknowledged(&self) -> Option<&Acknowledged> {
        Some(&self.acknowledged).filter(|it| !it.digests.is_empty())
    }

    pub fn size(&self) -> ReplicaCount {
        self.service.size(self.applier.summary().splits.replicas)
    }

    pub fn is_child(&self) -> bool {
        self.replica.id().shard >= self.service.original_shards()
    }

    pub fn is_halted(&self) -> bool {
        self.halted
    }

    pub fn is_released(&self) -> bool {
        self.released
    }

    pub fn unapplied_bytes(&self) -> u64 {
        let log = self.replica.log();
        log.bytes_between(self.applier.applied(), log.decided())
    }

    pub fn is_backlogged(&self, wal: &Wal) -> bool {
        let max_bytes =
            if self.applier.obstacle().is_some() { MAX_STANDBY_BYTES } else { MAX_UNAPPLIED_BYTES };
        wal.backlog_bytes() > MAX_DISK_BACKLOG_BYTES || self.unapplied_bytes() > max_bytes
    }

    /// A new leader would get all waiting calls again before it knew how few the actors get through, or would lack the
    /// copy that a fork or a backup is fetching.
    pub fn should_keep_leading(&self, now: Time) -> bool {
        self.proposer.is_overloaded(now) || Some(now) < self.captured_until
    }

    pub fn awaits_commit(&self, wal: &Wal) -> bool {
        self.replica.awaits_disk(wal)
            || wal.is_committing() && (self.proposer.has_writes() || !self.jobs.inputs.is_empty())
    }
}

/// The outcomes of a module and of the directory are fixed by the format, so every build runs those alike.
fn runner(env: &ReplicaEnv, service: &ServiceRecord, replay_end: u64) -> Runner {
    if service.deployment.wasm || service.id == directory::ID {
        return Runner { build: Build::ANY, run: None, replay_end, accepts_below: 0 };
    }
    let run = PeerRun { peer: env.me().id, incarnation: env.me().incarnation };
    Runner {
        build: env.network.program.build.unwrap_or_default(),
        run: Some(run),
        replay_end,
        accepts_below: 0,
    }
}
