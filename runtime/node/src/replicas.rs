//! All replicas on this peer: the side of a call that logs and answers it, and all that keeps their members working.
//!
//! | Part | Job |
//! |---|---|
//! | `hosted` | One replica, made of the parts below and of the `consensus` and `migration` crates. |
//! | `proposer`, `throttle` | Put waiting writes into log entries, and refuse more than the actors can get through. |
//! | `read_index`, `ready_reads` | Confirm the leadership for waiting reads, and hand those to the executor. |
//! | `applier` | Hands decided entries and snapshots to the executor. |
//! | `unconfirmed`, `outcome_log` | Hold results back until their digests are safe, and put those into entries. |
//! | `code_switch`, `standby_state` | How a leader, and a member, stand with the code that runs the shard. |
//! | `standings`, `successors`, `obstacles` | A leader's view of members with other code, its choice, and its words. |
//! | `leader_jobs`, `upgrader`, `splitter`, `divergence` | What a leader does unasked. |
//! | `table`, `schedule`, `resources` | The replicas by id, which of them need a step, and what they share. |
//! | `founding`, `label`, `recovery` | Create and delete replicas, and recover one by force. |
//! | `log_writing`, `disk_space`, `reclaiming` | Commit the shared log, watch the room on the disk, and free it. |
//! | `files` | Flush memtables, remove unused files of the store, and take note of damaged ones. |
//! | `balance`, `leaving` | Give memberships and leaderships to other peers. |

mod action;
mod answers;
mod applier;
mod audience;
mod balance;
mod code_switch;
mod disk_space;
mod divergence;
mod files;
mod founding;
mod hosted;
mod label;
mod leader_jobs;
mod leaving;
mod log_writing;
mod obstacles;
mod outcome_log;
mod placement;
mod proposer;
mod read_index;
mod ready_reads;
mod reclaiming;
mod recovery;
mod reports;
mod resources;
mod samples;
mod schedule;
mod splitter;
mod standby_state;
mod standings;
mod successors;
mod table;
mod throttle;
mod unconfirmed;
mod upgrader;

use std::collections::BTreeMap;

pub use action::{ReplicaAction, ReplicaEnv};
use answers::send_answers;
use balance::Balancer;
use bytes::Bytes;
use disk_space::Reclaimer;
use hosted::HostedReplica;
use leaving::Leaving;
use momonga_base::{Format, PeerId, Time, VirtualPeerId};
use momonga_consensus::{
    Envelope, Era, Quarantine, Replica, ReplicaId,
    wal::{CommitNumber, Wal},
};
use momonga_executor::{Finished, Halt, WorkResult};
use momonga_migration as migration;
use momonga_migration::{StoreResources, snapshot::FoundSnapshots};
use momonga_model::{
    directory,
    job::LeaderInput,
    service::ServiceRecord,
    shard_request::{CallResult, ShardRequests},
};
use resources::ReplicaResources;
use schedule::Wake;
use table::ReplicaTable;

use crate::{
    event::{DiskTag, Fatal},
    storage::outcomes::{AcknowledgedByShard, RunHistory},
    wire::{Message, RouteQuery},
};

pub struct Replicas {
    table: ReplicaTable,
    balancer: Balancer,
    leaving: Leaving,
    reclaimer: Reclaimer,
    /// Replies to `Reserve`, each waiting for its commit.
    reservations: Vec<(CommitNumber, PeerId, Message)>,
    committing_since: Option<Time>,
    /// When this peer started, or was last alone.
    in_touch_since: Time,
    /// The era of the directory that has been told of the services here.
    registered_in: Era,
    is_closing_outcomes: bool,
    next_file_sweep: Time,
}

impl Replicas {
    /// `began_alone`: this peer knows of no other.
    pub fn new(now: Time, wal: Wal, store: StoreResources, history: RunHistory, began_alone: bool) -> Self {
        Self {
            table: ReplicaTable::new(ReplicaResources::new(wal, store, history, began_alone)),
            balancer: Balancer::default(),
            leaving: Leaving::default(),
            reclaimer: Reclaimer::default(),
            reservations: Vec::new(),
            committing_since: None,
            in_touch_since: now,
            registered_in: Era::default(),
            is_closing_outcomes: false,
            next_file_sweep: now,
        }
    }

    /// Takes up the replicas that the data folder holds.
    pub fn recover(
        &mut self,
        env: &mut ReplicaEnv,
        replicas: Vec<Replica>,
        mut snapshots: BTreeMap<VirtualPeerId, FoundSnapshots>,
        mut acknowledged: AcknowledgedByShard,
    ) -> Result<(), Fatal> {
        for replica in replicas {
            let found = snapshots.remove(&replica.id()).unwrap_or_default();
            let acknowledged = acknowledged.remove(&replica.id()).unwrap_or_default();
            let hosted =
                HostedReplica::recover(env, &mut self.table.resources, replica, found, acknowledged)?;
            self.table.insert(hosted);
        }
        let ids: Vec<_> = self.table.replicas.keys().copied().collect();
        ids.into_iter().chain([directory::VIRTUAL_PEER]).for_each(|id| self.apply_fence(env, id));
        Ok(())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&ServiceRecord, &Replica)> {
        self.table.iter().map(|hosted| (&*hosted.service, &hosted.replica))
    }

    pub fn service_name(&self, service: u64) -> Option<&str> {
        self.table.of_service(service).next().map(|hosted| hosted.service.name())
    }

    pub fn holds_state(&self, id: VirtualPeerId) -> bool {
        self.table.get(id).is_some_and(|hosted| !hosted.is_state_lost())
    }

    pub fn nondeterminism(&self, me: PeerId) -> Option<String> {
        self.table.iter().find_map(|hosted| obstacles::nondeterminism(me, hosted.applier.obstacle()?))
    }

    pub fn leads(&self, id: VirtualPeerId) -> bool {
        self.table.leads(id)
    }

    pub fn handle_requests(&mut self, env: &mut ReplicaEnv, id: VirtualPeerId, requests: ShardRequests) {
        match self.table.touch_running(id, Wake::Routine) {
            Some((hosted, _)) => hosted.handle_requests(env, requests),
            None => send_answers(env, id, 0, requests.answer_all(&CallResult::NotLeader)),
        }
    }

    pub fn handle_consensus(
        &mut self,
        env: &mut ReplicaEnv,
        from: PeerId,
        id: VirtualPeerId,
        envelope: Envelope,
    ) {
        match self.table.touch_running(id, if envelope.is_routine() { Wake::Routine } else { Wake::Full }) {
            Some((hosted, resources))
                if envelope.carries_entries()
                    && (hosted.is_backlogged(&resources.wal) || hosted.sits_out(env.network)) => {}
            Some((hosted, _)) => hosted.replica.handle(env.now, from, envelope),
            None => {
                if let Some(bounce) = envelope.bounce() {
                    env.send(from, Message::Consensus(id, bounce));
                }
            }
        }
    }

    pub fn handle_executed(&mut self, env: &mut ReplicaEnv, finished: Finished) {
        let (id, table) = (finished.id, &mut self.table);
        let damage =
            if let Err(Halt::DamagedFile(damage)) = &finished.result { Some(damage.clone()) } else { None };
        let is_load = matches!(finished.result, Ok(WorkResult::Loaded(..)));
        if let Some(hosted) = table.replicas.get_mut(&id) {
            table.schedule.touch(id, hosted.handle_executed(env, &mut table.resources, finished));
            // Only the state knows the children.
            if is_load && !hosted.map().children.is_empty() {
                self.register(env, Some(id.service));
            }
        }
        self.seed_children(env, id);
        damage.iter().for_each(|damage| self.handle_damaged_file(env, damage));
    }

    /// For an invitation, the node has raised and applied the fence to its era.
    pub fn handle_migration(
        &mut self,
        env: &mut ReplicaEnv,
        from: PeerId,
        (id, era): (VirtualPeerId, Era),
        message: migration::Message,
    ) {
        if era < env.fences.of(id) || self.table.get(id).is_some_and(|hosted| hosted.replica.era() != era) {
            return;
        }
        self.create_if_invited(env, id, era, &message);
        let is_invite = matches!(message, migration::Message::Invite { .. });
        match self.table.touch(id).filter(|(hosted, _)| !(is_invite && hosted.is_halted())) {
            Some((hosted, resources)) if hosted.lacks_room_for(env, resources, &message) => {}
            Some((hosted, resources)) => hosted.handle_migration(env, resources, from, message),
            None => {
                if let Some(refusal) = message.refusal() {
                    env.send(from, Message::Migration(id, era, refusal));
                }
            }
        }
    }

    pub fn handle_find(&mut self, env: &mut ReplicaEnv, from: PeerId, query: &RouteQuery) {
        let id = match query {
            RouteQuery::VirtualPeer(id) => Some(*id),
            RouteQuery::Owner { name, hash } => self.table.best_for_name(name, *hash),
        };
        if let Some(hosted) = id.and_then(|id| self.table.replicas.get_mut(&id)).filter(|it| !it.is_halted())
        {
            hosted.handle_find(env, from);
        }
    }

    /// A message about an actor's code, or about its outcomes.
    pub fn handle_about_code(
        &mut self,
        env: &mut ReplicaEnv,
        from: PeerId,
        id: VirtualPeerId,
        message: Message,
    ) {
        let wake = if let Message::Digests(..) = message { Wake::Routine } else { Wake::Full };
        if let Some((hosted, resources)) = self.table.touch_running(id, wake) {
            hosted.handle_about_code(env, resources, from, message);
        }
    }

    /// The result of a job.
    pub fn handle_input(&mut self, id: VirtualPeerId, input: LeaderInput) {
        match (self.table.touch(id), input) {
            (Some((hosted, _)), LeaderInput::SplitDone(child)) => hosted.handle_child_runs(child),
            (Some((hosted, _)), input) => hosted.jobs.handle_input(input),
            (None, _) => {}
        }
    }

    pub fn handle_disk(&mut self, env: &mut ReplicaEnv, tag: DiskTag, bytes: Bytes) {
        match tag {
            DiskTag::Commit => self.handle_committed(env),
            DiskTag::Migration(id, original_id, purpose) => {
                if let Some((hosted, resources)) = self.table.touch_original(id, original_id) {
                    hosted.migrate(env, resources, |it, cx| it.handle_disk(cx, purpose, bytes));
                }
            }
            DiskTag::Load { id, generation } => {
                if let Some((hosted, resources)) = self.table.touch(id) {
                    hosted.handle_loaded_frame(env, resources, generation, &bytes);
                }
            }
            DiskTag::FreeBytes => self.handle_free_bytes(env, &bytes),
            DiskTag::ClosingOutcomes => self.is_closing_outcomes = false,
            DiskTag::Superseded | DiskTag::Unwatched => {}
        }
    }

    pub fn handle_link_down(&mut self, env: &mut ReplicaEnv, peer: PeerId) {
        for id in self.table.resources.pacer.running().collect::<Vec<_>>() {
            if let Some((hosted, resources)) = self.table.touch(id) {
                hosted.migrate(env, resources, |it, cx| it.handle_link_down(cx, peer));
            }
        }
    }

    /// This peer's folder has moved to a later format.
    pub fn handle_upgraded(&mut self, env: &mut ReplicaEnv) {
        self.table.resources.wal.raise_format(env.network.program.folder);
        self.save_outcomes(env, DiskTag::Unwatched);
        self.table.touch_where(|_| true);
    }

    /// Messages from this peer may have been lost.
    pub fn recheck(&mut self, now: Time, peer: PeerId) {
        self.table.touch_where(|hosted| hosted.recheck(now, peer));
    }

    pub fn wake_those_with_member(&mut self, peer: PeerId) {
        self.table.touch_where(|hosted| hosted.has_member(peer));
    }

    /// Stops the votes that lost writes may bear on. Returns the commit that makes this durable.
    ///
    /// `is_covered`: a later start has put all replicas in quarantine, so only those still in it are at risk.
    pub fn quarantine_all(&mut self, env: &mut ReplicaEnv, is_covered: bool) -> CommitNumber {
        let wal = &mut self.table.resources.wal;
        for (id, hosted) in &mut self.table.replicas {
            if is_covered {
                hosted.replica.confirm_quarantine(wal);
            } else {
                hosted.replica.enter_quarantine(env.now, Quarantine::Lossy, ReplicaId(env.rng.u64(..)), wal);
            }
            self.table.schedule.touch(*id, Wake::Full);
        }
        wal.written()
    }

    /// Logs no more calls, gives away the leaderships, and takes snapshots. So the next run, whatever its code, has no
    /// call to run again that only this one has acknowledged.
    pub fn begin_stopping(&mut self, env: &mut ReplicaEnv) {
        self.table.resources.history.is_closed = true;
        self.leaving.begin_stopping(env, &mut self.table);
        for id in Vec::from_iter(self.table.replicas.keys().copied()) {
            if let Some((hosted, resources)) = self.table.touch(id) {
                hosted.want_last_snapshot(env, resources);
            }
        }
        if env.network.program.folder >= Format::SECOND {
            self.save_outcomes(env, DiskTag::ClosingOutcomes);
            self.is_closing_outcomes = true;
        }
    }

    fn save_outcomes(&self, env: &mut ReplicaEnv, tag: DiskTag) {
        let shards = self.table.iter().filter_map(|it| Some((it.replica.id(), it.acknowledged()?.clone())));
        let operation = self.table.resources.history.save(&shards.collect());
        env.emit(ReplicaAction::Disk { tag, operation });
    }

    pub fn has_taken_last_snapshots(&self) -> bool {
        !self.table.iter().any(HostedReplica::owes_last_snapshot)
    }

    /// Nothing is lost if this is cut short.
    pub fn has_work_before_stopping(&self) -> bool {
        self.is_closing_outcomes || self.leaving.has_leaderships_to_give(&self.table)
    }

    pub fn tick(&mut self, env: &mut ReplicaEnv) {
        self.table.schedule.wake_due(env.now);
        self.reclaim_space(env);
        self.reclaim_memory(env);
        self.remove_unused_files(env.now);
        self.table.resources.disk_space.tick(env);
        if !env.network.overlay.is_joined() {
            self.in_touch_since = env.now;
        }
        match self.leaving.is_leaving() {
            true => self.leaving.tick(env, &mut self.table),
            false => self.balancer.tick(env, &self.table),
        }
    }

    /// Advances the replicas that something has happened to. Returns whether there was anything to do.
    pub fn flush(&mut self, env: &mut ReplicaEnv) -> bool {
        self.confirm_reservations(env) | self.table.advance_touched(env)
    }
}
