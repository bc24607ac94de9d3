//! One copy of one virtual peer: its replica, its migration, the feed to its actors, and its desk.

pub mod checkpoints;
pub mod fast_path;
pub mod moving;
pub mod recovery;
pub mod serving;

use std::{sync::Arc, time::Duration};

use momonga_base::{Backoff, PeerId, Time, codec};
use momonga_consensus::{Configuration, Entry, Era, Replica, ReplicaId, wal::Wal};
use momonga_executor::Work;
use momonga_migration as migration;
use momonga_migration::{
    Action, Migration, MigrationEnv, Pacer, Probation, ReplacementRequest, snapshot::FoundSnapshots,
};
use momonga_model::{
    change::Placement,
    directory,
    kinds::Kind,
    service::{Founders, ServiceRecord},
    view::{EventKind, ReplicaView, TransferProgress},
};

use crate::{
    event::{DiskTag, Fatal, NodeAction},
    keys,
    node::Shared,
    replicas::{
        applier::Feed,
        balance::Balance,
        desk::Desk,
        divergence::Witness,
        hosted::fast_path::Calm,
        leader_jobs::Duties,
        samples::Samples,
        schedule::{Booking, News},
        upgrader::Upgrader,
    },
    tasks::background::Chore,
    wire::Message,
};

/// A copy drops new entries while this much waits for the disk, or for its actors. They are sent again.
const MAX_DISK_BACKLOG_BYTES: usize = 32 << 20;
const MAX_UNAPPLIED_BYTES: u64 = 64 << 20;
/// An empty copy whose service is still only claimed after this long gives the claim up.
const CLAIM_PATIENCE: Duration = Duration::from_secs(30);
const CLOSED_FIRST_AUDIT: Duration = Duration::from_secs(1);
const CLOSED_LONGEST_AUDIT: Duration = Duration::from_secs(8);

/// What all copies on a peer share.
pub struct Commons {
    pub wal: Wal,
    pub pacer: Pacer,
    pub probation: Probation,
    pub balance: Balance,
    pub samples: Samples,
}

impl Commons {
    pub fn new(wal: Wal) -> Self {
        let (pacer, probation, balance, samples) = Default::default();
        Self { wal, pacer, probation, balance, samples }
    }
}

pub struct VirtualPeerCopy {
    pub service: Arc<ServiceRecord>,
    pub replica: Replica,
    pub feed: Feed,
    migration: Migration,
    desk: Desk,
    pub duties: Duties,
    upgrader: Upgrader,
    witness: Witness,
    kind: Arc<Kind>,
    /// A snapshot is wanted at this position or later.
    wants_snapshot: u64,
    /// This program cannot run the state any further. The copy is kept, and acts as if it were not here.
    halted: bool,
    /// The epoch for which members are being watched and the overlay key is held.
    enrolled: Arc<Configuration>,
    is_seated: bool,
    /// Whether it is counted among this peer's seats, and among its leads.
    counted: (bool, bool),
    opened: Time,
    closed_audit: Option<Backoff>,
    /// As a leader on the move: in which epoch and for which placement it looks for peers, and how often.
    scouting: Option<(u64, Arc<Placement>, Backoff)>,
    released: bool,
    calm: Option<Calm>,
    pub booking: Booking,
}

impl VirtualPeerCopy {
    /// `None` if this peer lacks the service's kind of actor.
    pub fn create(
        shared: &mut Shared,
        wal: &mut Wal,
        service: Arc<ServiceRecord>,
        shard: u16,
        franchise: (Era, ReplicaId),
    ) -> Option<Self> {
        shared.settings.kinds.of(&service).ok()?;
        let (id, label) = (service.virtual_peer(shard), codec::encode(&service).into());
        let replica = Replica::create(shared.now, id, shared.network.me().id, franchise, label, wal);
        Self::new(shared, service, replica, FoundSnapshots::default()).ok()
    }

    pub fn recover(
        shared: &mut Shared,
        mut replica: Replica,
        snapshots: FoundSnapshots,
    ) -> Result<Self, Fatal> {
        let what = format!("the copy of virtual peer {}", replica.id());
        let service: Arc<ServiceRecord> =
            codec::decode(replica.label()).map_err(|cause| Fatal::damaged(what, cause))?;
        if let Some(snapshot) = &snapshots.sound {
            replica.install(shared.now, snapshot.id.position, &snapshot.configuration);
            replica.trim(snapshot.id.position);
        } else if let Some(damaged) = snapshots.damaged.first()
            && !shared.settings.kinds.can_begin(&service)
        {
            // The log may reach back to the start, but this program has dropped the version that wrote that.
            replica.trim(damaged.position);
        }
        let copy = Self::new(shared, service, replica, snapshots)?;
        copy.check_base(shared).map(|()| copy)
    }

    fn new(
        shared: &mut Shared,
        service: Arc<ServiceRecord>,
        replica: Replica,
        snapshots: FoundSnapshots,
    ) -> Result<Self, Fatal> {
        let actor = &service.deployment.actor;
        let unknown = |_| Fatal::UnknownActor { service: service.name().to_owned(), actor: actor.clone() };
        let kind = shared.settings.kinds.of(&service).map_err(unknown)?;
        Ok(Self {
            feed: Feed::new(shared, replica.id(), service.clone(), kind.clone()),
            migration: Migration::new(service.size(), snapshots),
            desk: Desk::new(service.clone(), kind.clone()),
            duties: Duties::default(),
            upgrader: Upgrader::default(),
            witness: Witness::new(kind.shape(shared.settings.build)),
            kind,
            wants_snapshot: 0,
            halted: false,
            scouting: None,
            service,
            replica,
            enrolled: Arc::default(),
            is_seated: false,
            counted: (false, false),
            opened: shared.now,
            closed_audit: None,
            released: false,
            calm: None,
            booking: Booking::default(),
        })
    }

    pub fn members(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.enrolled.peers()
    }

    pub fn is_colleague(&self, peer: PeerId) -> bool {
        self.members().any(|member| member == peer)
    }

    /// Returns whether this copy has business with the peer.
    pub fn recheck(&mut self, now: Time, peer: PeerId) -> bool {
        self.replica.recheck(peer);
        self.migration.recheck(now, peer) || self.is_colleague(peer)
    }

    /// The members that answer. A leader also knows which of them are not in step.
    pub fn working<'a>(&'a self, shared: &'a Shared) -> impl Iterator<Item = PeerId> + 'a {
        let is_in_step = |seat| !self.replica.is_leading() || self.replica.is_in_step(seat);
        let works =
            move |(seat, peer): &(usize, PeerId)| is_in_step(*seat) && shared.network.detector.is_live(*peer);
        self.members().enumerate().filter(works).map(|(_, peer)| peer)
    }

    /// Whether it has a leader and all its members, and nothing is being repaired.
    pub fn is_at_ease(&self, shared: &Shared) -> bool {
        self.replica.leader().is_some()
            && self.replica.quarantine().is_none()
            && !self.halted
            && !self.feed.summary().closed
            && !self.migration.has_learner()
            && self.working(shared).eq(self.members())
    }

    /// Only a leader can tell.
    pub fn is_degraded(&self, shared: &Shared) -> bool {
        let members = self.members().count();
        self.replica.is_leading()
            && (self.working(shared).count() < self.migration.wanted(members).max(members)
                || self.witness.divergence(&self.replica).is_some())
    }

    pub fn view(&self, shared: &Shared) -> ReplicaView {
        let snapshot_bytes = self.snapshot_bytes();
        ReplicaView {
            shard: self.replica.id().shard,
            era: self.replica.era(),
            epoch: self.enrolled.epoch,
            members: self.members().collect(),
            leader: self.replica.leader().map(|leader| leader.peer),
            decided: self.replica.log().decided(),
            is_degraded: self.is_degraded(shared),
            transfer: self.migration.transfer().map(|(to, fetched_bytes)| TransferProgress {
                to,
                fetched_bytes,
                snapshot_bytes,
            }),
        }
    }

    pub fn ask_relief(&self, shared: &mut Shared, relief: ReplacementRequest) {
        if let Some(leader) = self.replica.leader() {
            shared.network.send(leader.peer, self.wrap(migration::Message::RequestReplacement(relief)));
        }
    }

    fn wrap(&self, message: migration::Message) -> Message {
        Message::Migration(self.replica.id(), self.replica.era(), message)
    }

    pub fn has_learner(&self) -> bool {
        self.migration.has_learner()
    }

    pub fn is_halted(&self) -> bool {
        self.halted
    }

    pub fn is_released(&self) -> bool {
        self.released
    }

    pub fn is_swamped(&self, wal: &Wal) -> bool {
        let log = self.replica.log();
        wal.backlog_bytes() > MAX_DISK_BACKLOG_BYTES
            || log.bytes_between(self.feed.applied(), log.decided()) > MAX_UNAPPLIED_BYTES
    }

    pub fn awaits_commit(&self, wal: &Wal) -> bool {
        self.replica.awaits_disk(wal)
            || wal.is_committing() && (self.desk.has_writes() || !self.duties.inputs.is_empty())
    }

    /// Gives a reserved copy its first epoch.
    pub fn found(&mut self, shared: &Shared, founders: &Founders) {
        let first = founders.first_epoch(self.replica.id().shard);
        if !first.members.is_empty() && self.replica.era() == Era::default() {
            self.replica.learn(shared.now, 0, &[Entry::Stop(first.into())]);
        }
    }

    /// Returns when to be called again, short of an event.
    pub fn advance(&mut self, shared: &mut Shared, commons: &mut Commons, news: News) -> Option<Time> {
        let routine = if news == News::Routine { self.advance_routinely(shared, commons) } else { None };
        routine.or_else(|| {
            let wake = self.review(shared, commons);
            self.count(&mut commons.balance, (self.is_seated, self.replica.is_leading()));
            wake
        })
    }

    fn count(&mut self, balance: &mut Balance, (is_seated, is_leading): (bool, bool)) {
        let (was_seated, was_leading) = std::mem::replace(&mut self.counted, (is_seated, is_leading));
        balance.seats = balance.seats + u32::from(is_seated) - u32::from(was_seated);
        balance.leads = balance.leads + u32::from(is_leading) - u32::from(was_leading);
    }

    /// Advances all parts of the copy.
    fn review(&mut self, shared: &mut Shared, commons: &mut Commons) -> Option<Time> {
        self.calm = None;
        if self.replica.has_conflicting_log() {
            tracing::error!(service = self.service.name(), virtual_peer = %self.replica.id(), "this copy is from before its virtual peer had other members, and is deleted; any write that it took since it was put back is lost");
            self.released = true;
            return None;
        }
        let has_state = self.feed.has_state(&self.replica);
        self.replica.set_has_state(has_state);
        self.advance_replica(shared, commons);
        let applied = self.feed.applied();
        let migration_wake = self.migrate(shared, commons, |it, context| it.advance(context, applied));
        if self.halted {
            return migration_wake;
        }
        self.feed.advance(shared, &self.replica, self.migration.snapshot());
        if self.migration.damaged_file(&self.replica).is_some() && !self.owes_snapshot() {
            self.want_snapshot();
        }
        if self.owes_snapshot() && self.feed.has_reached(self.wants_snapshot) {
            self.checkpoint(shared, commons);
        }
        let serving_wake = self.serve(shared, commons);
        // Again, to write and send what was just proposed.
        let decided = self.replica.log().decided();
        self.advance_replica(shared, commons);
        if self.replica.log().decided() != decided {
            return Some(shared.now);
        }
        let upkeep_wake = migration_wake.into_iter().chain(self.audit_if_closed(shared)).min();
        self.calm = self.find_calm(shared.now).filter(|_| upkeep_wake.is_none());
        let moving_wake = self.advance_move(shared);
        [upkeep_wake, serving_wake, moving_wake, self.own_wake(shared.now, &commons.wal)]
            .into_iter()
            .flatten()
            .min()
    }

    /// For the replica, and for waiting calls unless a commit will wake them.
    fn own_wake(&self, now: Time, wal: &Wal) -> Option<Time> {
        if self.desk.is_waiting() && !self.awaits_commit(wal) {
            Some(now)
        } else {
            self.replica.next_wake(now)
        }
    }

    pub fn delete(mut self, shared: &mut Shared, commons: &mut Commons) {
        tracing::info!(service = self.service.name(), virtual_peer = %self.replica.id(), "deleted a copy that is not needed");

        self.enrol(shared, Arc::default());
        self.count(&mut commons.balance, (false, false));
        self.desk.close(shared, &self.replica);
        self.duties.resign(shared, self.replica.id());
        self.migrate(shared, commons, Migration::delete);
        self.feed.execute(shared, Work::Drop);
    }

    /// Runs one step of the migration, and carries out what it asks for.
    pub fn migrate<T>(
        &mut self,
        shared: &mut Shared,
        commons: &mut Commons,
        step: impl FnOnce(&mut Migration, &mut MigrationEnv) -> T,
    ) -> T {
        self.calm = None;
        let mut actions = Vec::new();
        let mut context = MigrationEnv {
            now: shared.now,
            replace_after: shared.settings.replace_after,
            is_state_lost: self.is_state_lost(),
            replica: &mut self.replica,
            wal: &mut commons.wal,
            detector: &shared.network.detector,
            zone_of: &|contact| shared.network.zone_of(contact),
            pacer: &mut commons.pacer,
            probation: &commons.probation,
            recent_sample: commons.samples.recent(shared.now, &self.desk.scope),
            rng: &mut shared.rng,
            actions: &mut actions,
        };
        let result = step(&mut self.migration, &mut context);
        actions.into_iter().for_each(|action| self.perform(shared, commons, action));
        result
    }

    fn perform(&mut self, shared: &mut Shared, commons: &mut Commons, action: Action) {
        let id = self.replica.id();
        match action {
            Action::Send { to, message } => shared.network.send(to, self.wrap(message)),
            Action::Meet(contact) => shared.network.meet(&contact),
            Action::Multicast(message) => {
                // The others may have moved to another zone, unknown to this copy.
                let message = self.wrap(message);
                for key in keys::held_by_member(self.scope(), &self.service, id.shard) {
                    shared.network.multicast(shared.now, keys::only(key), &message);
                }
            }
            Action::Disk { operation, purpose: job } => {
                shared.commands.push(NodeAction::Disk {
                    tag: DiskTag::Migration(id, self.replica.original_id(), job),
                    operation,
                });
            }
            Action::Sample => {
                commons.samples.want(self.scope().clone(), id);
                shared.chores.push(Chore::Sample(self.scope().clone()));
            }
            Action::Replacing => commons.balance.note_leaving(shared.now, id),
            Action::Checkpoint => _ = self.checkpoint(shared, commons),
            Action::Encode { snapshot, first } => self.feed.execute(shared, Work::Encode { snapshot, first }),
            Action::AskDirectory => self.audit(shared),
            Action::Delete => self.released = true,
        }
    }

    fn advance_replica(&mut self, shared: &mut Shared, commons: &mut Commons) {
        let mut envelopes = Vec::new();
        let detector = &shared.network.detector;
        self.replica.advance(
            shared.now,
            &|peer| !self.halted && detector.is_live(peer),
            &mut commons.wal,
            &mut envelopes,
        );
        envelopes.retain(|_| !self.halted);
        if self.replica.log().configuration().epoch != self.enrolled.epoch {
            let next = self.replica.configuration();
            // Every member keeps count, since any may come to lead.
            for peer in self.members().filter(|peer| next.peers().all(|staying| staying != *peer)) {
                let silence = shared.network.detector.silent_since(peer);
                silence.into_iter().for_each(|since| commons.probation.note_outage(shared.now, peer, since));
            }
            shared.metrics.member_changes += u64::from(self.enrolled.epoch > 0);
            if self.is_seated && self.replica.is_member() {
                let only_in = |one: &Configuration, other: &Configuration| {
                    one.members
                        .iter()
                        .filter(|it| other.member_index(it.contact.id, it.replica_id).is_none())
                        .map(|it| it.contact.id)
                        .collect()
                };
                let (joined, left) = (only_in(&next, &self.enrolled), only_in(&self.enrolled, &next));
                shared.note(&self.replica, EventKind::NewMembers { joined, left });
            }
            self.enrol(shared, next);
        }
        for (to, envelope) in envelopes {
            shared.network.send(to, Message::Consensus(self.replica.id(), envelope));
        }
    }

    /// A member watches the other members, and can be found under the virtual peer's key.
    fn enrol(&mut self, shared: &mut Shared, next: Arc<Configuration>) {
        let me = shared.network.me().id;
        let is_seated = next.includes(me, self.replica.replica_ids());
        let last = std::mem::replace(&mut self.enrolled, next.clone());
        if is_seated {
            for member in next.members.iter().filter(|member| member.contact.id != me) {
                shared.network.meet(&member.contact);
                shared.network.detector.watch(shared.now, member.contact.id);
            }
        }
        if std::mem::replace(&mut self.is_seated, is_seated) {
            last.peers().filter(|peer| *peer != me).for_each(|peer| shared.network.detector.unwatch(peer));
        }
        self.hold_keys(shared, true);
    }

    /// A lone member that has left may be the only one to know who follows it, and so stays to be found.
    fn hold_keys(&self, shared: &mut Shared, if_due: bool) {
        let holds = if_due && (self.is_seated || self.enrolled.members.len() == 1);
        for key in keys::held_by_member(self.scope(), &self.service, self.replica.id().shard) {
            match holds {
                true => shared.network.overlay.insert(shared.now, key),
                false => shared.network.overlay.remove(shared.now, &key),
            }
        }
    }

    /// A closed copy stays, so that a repeated removal finds it, until the directory has let go.
    fn audit_if_closed(&mut self, shared: &mut Shared) -> Option<Time> {
        if !self.feed.summary().closed {
            return None;
        }
        let fresh = Backoff::new(shared.now + CLOSED_FIRST_AUDIT, CLOSED_FIRST_AUDIT, CLOSED_LONGEST_AUDIT);
        if self.closed_audit.get_or_insert(fresh).fire(shared.now) {
            self.audit(shared);
        }
        self.closed_audit.map(|pace| pace.due())
    }

    fn audit(&self, shared: &mut Shared) {
        if self.service.id != directory::ID {
            let (name, id) = (self.service.name().to_owned(), self.service.id);
            shared.chores.push(Chore::Audit { name, id, abandon: shared.now - self.opened > CLAIM_PATIENCE });
        }
    }
}
