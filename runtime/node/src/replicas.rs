//! All the copies of virtual peers on this peer, and what they share: the log and the pacer.

pub mod applier;
pub mod balance;
pub mod desk;
pub mod disk_space;
pub mod divergence;
pub mod hosted;
pub mod leader_jobs;
pub mod leaving;
pub mod metrics;
pub mod ready_reads;
pub mod recovery;
pub mod samples;
pub mod schedule;
pub mod throttle;
pub mod upgrader;
pub mod view;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use momonga_base::{PeerId, Time, VirtualPeerId, Zone, codec};
use momonga_consensus::{
    Envelope, Era, Quarantine, Replica, ReplicaId,
    wal::{CommitNumber, Wal},
};
use momonga_executor::Finished;
use momonga_migration as migration;
use momonga_migration::{Candidate, snapshot::FoundSnapshots};
use momonga_model::{
    directory,
    job::LeaderInput,
    service::{Founders, ServiceRecord},
    shard_request::{CallResult, ShardRequests},
};

use crate::{
    event::{DiskTag, Fatal, NodeAction},
    node::Shared,
    replicas::{
        disk_space::Gauge,
        hosted::{Commons, VirtualPeerCopy},
        leaving::Departure,
        schedule::{News, Schedule},
    },
    wire::{Message, RouteQuery},
};

/// For each tick: how many snapshots may be under way, and how many idle copies may restate themselves.
const MAX_CHECKPOINTS: usize = 8;
const MAX_RESTATEMENTS: usize = 512;
const STALLED_AFTER: Duration = Duration::from_secs(2);

pub struct Host {
    copies: BTreeMap<VirtualPeerId, Box<VirtualPeerCopy>>,
    /// The numbers of the services that have copies here, by name.
    names: BTreeMap<String, Vec<u64>>,
    commons: Commons,
    schedule: Schedule,
    /// Replies to `Reserve`, each waiting for its batch.
    reservations: Vec<(CommitNumber, PeerId, Message)>,
    committing_since: Option<Time>,
    /// When this peer started, or was last alone.
    in_touch_since: Time,
    gauge: Gauge,
    departure: Departure,
    /// The era of the directory that has been told of the services here.
    registered_in: Era,
}

impl Host {
    pub fn open(
        shared: &mut Shared,
        wal: Wal,
        replicas: Vec<Replica>,
        mut snapshots: BTreeMap<VirtualPeerId, FoundSnapshots>,
    ) -> Result<Self, Fatal> {
        let mut host = Self {
            copies: BTreeMap::new(),
            names: BTreeMap::new(),
            commons: Commons::new(wal),
            schedule: Schedule::default(),
            reservations: Vec::new(),
            committing_since: None,
            in_touch_since: shared.now,
            gauge: Gauge::default(),
            departure: Departure::default(),
            registered_in: Era::default(),
        };
        for replica in replicas {
            let found = snapshots.remove(&replica.id()).unwrap_or_default();
            host.insert(VirtualPeerCopy::recover(shared, replica, found)?);
        }
        let ids: Vec<_> = host.copies.keys().copied().collect();
        ids.into_iter().chain([directory::VIRTUAL_PEER]).for_each(|id| host.heed_fence(shared, id));
        Ok(host)
    }

    pub fn replicas(&self) -> impl Iterator<Item = (&ServiceRecord, &Replica)> {
        self.copies.values().map(|copy| (&*copy.service, &copy.replica))
    }

    pub fn holds_state(&self, id: VirtualPeerId) -> bool {
        self.copies.get(&id).is_some_and(|copy| !copy.is_state_lost())
    }

    pub fn durable(&self) -> CommitNumber {
        self.commons.wal.durable()
    }

    /// Stops the votes that lost writes may bear on. Returns the batch that makes this durable.
    pub fn handle_lost_writes(&mut self, shared: &mut Shared, were_doubted_since: bool) -> CommitNumber {
        let wal = &mut self.commons.wal;
        for (id, copy) in &mut self.copies {
            if were_doubted_since {
                copy.replica.confirm_quarantine(wal);
            } else {
                copy.replica.enter_quarantine(
                    shared.now,
                    Quarantine::Lossy,
                    ReplicaId(shared.rng.u64(..)),
                    wal,
                );
            }
            self.schedule.touch(*id, News::Any);
        }
        wal.written()
    }

    /// A peer whose log does not sync can neither vote nor lead, however well it talks.
    pub fn is_stalled(&self, now: Time) -> bool {
        self.committing_since.is_some_and(|since| now - since > STALLED_AFTER)
    }

    pub fn leads(&self, id: VirtualPeerId) -> bool {
        self.copies.get(&id).is_some_and(|copy| copy.replica.is_leading())
    }

    pub fn handle_consensus(
        &mut self,
        shared: &mut Shared,
        from: PeerId,
        id: VirtualPeerId,
        envelope: Envelope,
    ) {
        match self.touch_running(id, if envelope.is_routine() { News::Routine } else { News::Any }) {
            Some((copy, commons)) if envelope.carries_entries() && copy.is_swamped(&commons.wal) => {}
            Some((copy, _)) => copy.replica.handle(shared.now, from, envelope),
            None => envelope
                .bounce()
                .into_iter()
                .for_each(|bounce| shared.network.send(from, Message::Consensus(id, bounce))),
        }
    }

    pub fn handle_migration(
        &mut self,
        shared: &mut Shared,
        from: PeerId,
        (id, era): (VirtualPeerId, Era),
        message: migration::Message,
    ) {
        let is_invite = matches!(message, migration::Message::Invite { .. });
        if is_invite {
            shared.fences.raise(id, era);
            self.heed_fence(shared, id);
        }
        if era < shared.fences.of(id) || self.copies.get(&id).is_some_and(|copy| copy.replica.era() != era) {
            return;
        }
        if let migration::Message::Invite { label, max_replicas, .. } = &message
            && max_replicas.is_none_or(|most| self.copies.len() < most as usize)
            && !self.copies.contains_key(&id)
            && !self.departure.is_leaving()
            && let Ok(service) = codec::decode::<Arc<ServiceRecord>>(label)
            && service.id == id.service
        {
            let token = ReplicaId(shared.rng.u64(..));
            self.create(shared, &service, id.shard, (era, token));
        }
        match self.touch(id).filter(|(copy, _)| !(is_invite && copy.is_halted())) {
            Some((copy, commons))
                if matches!(message, migration::Message::Entries { .. }) && copy.is_swamped(&commons.wal) => {
            }
            Some((copy, _))
                if matches!(&message, migration::Message::RequestReplacement(relief)
                    if !copy.permits(from, relief)) => {}
            Some((copy, commons)) => {
                copy.migrate(shared, commons, |it, context| it.handle(context, from, message))
            }
            None => message
                .refusal()
                .into_iter()
                .for_each(|refusal| shared.network.send(from, Message::Migration(id, era, refusal))),
        }
    }

    pub fn handle_find(&mut self, shared: &mut Shared, from: PeerId, sought: &RouteQuery) {
        let id = match sought {
            RouteQuery::VirtualPeer(id) => Some(*id),
            // Any shard's word tells the caller how the service is divided, so the right one is only preferred.
            RouteQuery::Owner { name, hash } => {
                self.names.get(name).and_then(|ids| ids.iter().max()).and_then(|service| {
                    let (first, copy) = self.copies.range(VirtualPeerId::all_of(*service)).next()?;
                    let owner = copy.service.virtual_peer(copy.service.shard_of(*hash));
                    Some(if self.copies.contains_key(&owner) { owner } else { *first })
                })
            }
        };
        if let Some(copy) = id.and_then(|id| self.copies.get_mut(&id)).filter(|copy| !copy.is_halted()) {
            copy.handle_find(shared, from);
        }
    }

    pub fn handle_requests(&mut self, shared: &mut Shared, id: VirtualPeerId, requests: ShardRequests) {
        match self.touch_running(id, News::Routine) {
            Some((copy, _)) => copy.handle_requests(shared, requests),
            None => desk::send_answers(shared, id, 0, requests.answer_all(&CallResult::NotLeader)),
        }
    }

    pub fn handle_reserve(
        &mut self,
        shared: &mut Shared,
        from: PeerId,
        request_id: u64,
        service: Arc<ServiceRecord>,
        shards: &[u16],
    ) {
        let earlier = self
            .copies
            .range(VirtualPeerId::all_of(service.id))
            .next()
            .map(|(_, copy)| copy.replica.original_id());
        let token = earlier.or_else(|| {
            (shared.settings.kinds.can_begin(&service) && !self.departure.is_leaving()).then_some(())?;
            let token = ReplicaId(shared.rng.u64(..));
            shards
                .iter()
                .all(|shard| self.create(shared, &service, *shard, (Era::default(), token)))
                .then_some(token)
        });
        self.reservations.push((self.commons.wal.written(), from, Message::Reserved { request_id, token }));
    }

    pub fn handle_founded(&mut self, shared: &mut Shared, service: u64, founders: &Founders) {
        for (id, copy) in self.copies.range_mut(VirtualPeerId::all_of(service)) {
            copy.found(shared, founders);
            self.schedule.touch(*id, News::Any);
        }
    }

    /// The colleagues are told too. Else they might sleep on under a leader that is gone, or replace it as fast as it goes.
    pub fn handle_removed(&mut self, shared: &mut Shared, service: u64) {
        let copies = self.copies.range(VirtualPeerId::all_of(service));
        let mut members: BTreeSet<_> = copies.flat_map(|(_, copy)| copy.members()).collect();
        members.remove(&shared.network.me().id);
        members.into_iter().for_each(|peer| shared.network.send(peer, Message::Removed { service }));
        self.delete_where(shared, service, |_| true);
    }

    /// Deletes only copies that never ran. A directory that has lost its memory must not cost the others theirs.
    pub fn handle_unfounded(&mut self, shared: &mut Shared, service: u64) {
        self.delete_where(shared, service, |copy| copy.replica.configuration().epoch == 0);
        self.register(shared, Some(service));
    }

    pub fn handle_sample(&mut self, shared: &mut Shared, scope: &Zone, mut sample: Vec<Candidate>) {
        self.commons.probation.handle_sample(shared.now, &sample);
        for id in self.commons.samples.take_waiting(scope) {
            if let Some((copy, commons)) = self.touch(id) {
                copy.migrate(shared, commons, |it, context| it.handle_sample(context, &mut sample));
            }
        }
        self.commons.samples.keep(shared.now, scope.clone(), sample.clone());
        match self.departure.is_draining() {
            true => self.give_seats(shared, scope, sample),
            false => self.share_copies(shared, scope, sample),
        }
    }

    pub fn handle_scouted(&mut self, shared: &mut Shared, id: VirtualPeerId, peers: Vec<Candidate>) {
        self.commons.probation.handle_sample(shared.now, &peers);
        if let Some((copy, commons)) = self.touch_running(id, News::Any) {
            copy.handle_scouted(shared, commons, peers);
        }
    }

    pub fn handle_link_down(&mut self, shared: &mut Shared, peer: PeerId) {
        for id in self.commons.pacer.running().collect::<Vec<_>>() {
            if let Some((copy, commons)) = self.touch(id) {
                copy.migrate(shared, commons, |it, context| it.handle_link_down(context, peer));
            }
        }
    }

    /// Messages from this peer may have been lost.
    pub fn recheck(&mut self, now: Time, peer: PeerId) {
        for (id, copy) in &mut self.copies {
            if copy.recheck(now, peer) {
                self.schedule.touch(*id, News::Any);
            }
        }
    }

    pub fn wake_colleagues(&mut self, peer: PeerId) {
        self.copies
            .iter()
            .filter(|(_, copy)| copy.is_colleague(peer))
            .for_each(|(id, _)| self.schedule.touch(*id, News::Any));
    }

    pub fn handle_disk(&mut self, shared: &mut Shared, tag: DiskTag, bytes: Bytes) {
        match tag {
            DiskTag::Commit => {
                self.committing_since
                    .take()
                    .into_iter()
                    .for_each(|since| shared.metrics.syncs.add(shared.now - since));
                self.commons.wal.handle_committed();
                for id in self.schedule.take_awaiting_commit() {
                    let Some(copy) = self.copies.get_mut(&id) else { continue };
                    if copy.handle_commit(shared, &self.commons.wal) {
                        self.schedule.touch(id, News::Routine);
                    } else if copy.awaits_commit(&self.commons.wal) {
                        self.schedule.await_commit(id, &mut copy.booking);
                    }
                }
            }
            DiskTag::Migration(id, token, job) => {
                if let Some((copy, commons)) =
                    self.touch(id).filter(|(copy, _)| copy.replica.original_id() == token)
                {
                    copy.migrate(shared, commons, |it, context| it.handle_disk(context, job, bytes));
                }
            }
            DiskTag::Load { id, generation } => {
                if let Some((copy, commons)) = self.touch(id) {
                    copy.handle_loaded_frame(shared, commons, generation, &bytes);
                }
            }
            DiskTag::FreeBytes => self.gauge.handle_reading(shared.now, &bytes),
            DiskTag::Superseded | DiskTag::Unwatched => {}
        }
    }

    pub fn handle_executed(&mut self, shared: &mut Shared, finished: Finished) {
        if let Some(copy) = self.copies.get_mut(&finished.id) {
            let id = finished.id;
            self.schedule.touch(id, copy.handle_executed(shared, &mut self.commons, finished));
        }
    }

    pub fn handle_about_code(&mut self, shared: &mut Shared, from: PeerId, message: Message) {
        if let Message::AskVersion(id, _)
        | Message::HasVersion(id, _)
        | Message::Digests(id, _)
        | Message::Diverged(id, _) = message
            && let Some((copy, _)) = self.touch_running(id, News::Routine)
        {
            copy.handle_about_code(shared, from, message);
        }
    }

    pub fn handle_input(&mut self, id: VirtualPeerId, input: LeaderInput) {
        if let Some((copy, _)) = self.touch(id) {
            copy.duties.handle_input(input);
        }
    }

    /// Gives away the leads, and takes snapshots, so that the next run has few calls to run again.
    pub fn tidy_up(&mut self) {
        self.begin_stopping();
        for (id, copy) in &mut self.copies {
            copy.want_snapshot();
            self.schedule.touch(*id, News::Any);
        }
    }

    pub fn is_ready_to_stop(&self) -> bool {
        !self.copies.values().any(|copy| copy.owes_snapshot())
    }

    pub fn tick(&mut self, shared: &mut Shared) {
        self.schedule.wake_due(shared.now);
        self.shorten_log(shared);
        self.gauge.tick(shared);
        if !shared.network.overlay.is_joined() {
            self.in_touch_since = shared.now;
        }
        match self.departure.is_leaving() {
            true => self.depart(shared),
            false => self.begin_round_if_due(shared),
        }
    }

    /// Advances the copies that something has happened to. Returns whether there were any.
    pub fn flush(&mut self, shared: &mut Shared) -> bool {
        while let Some(id) = self.commons.pacer.poll_start() {
            self.schedule.touch(id, News::Any);
        }
        let durable = self.commons.wal.durable();
        let mut any = false;
        for (_, to, reply) in self.reservations.extract_if(.., |(batch, ..)| *batch <= durable) {
            shared.network.send(to, reply);
            any = true;
        }
        for (id, news) in self.schedule.take_touched() {
            let Some(copy) = self.copies.get_mut(&id) else { continue };
            any = true;
            if let Some(due) = copy.advance(shared, &mut self.commons, news) {
                self.schedule.set_alarm(id, &mut copy.booking, due);
            }
            if copy.awaits_commit(&self.commons.wal) {
                self.schedule.await_commit(id, &mut copy.booking);
            }
            if copy.is_released() {
                self.delete(shared, id);
            }
        }
        any
    }

    pub fn flush_disk(&mut self, shared: &mut Shared) {
        if let Some(operation) = self.commons.wal.poll_commit() {
            self.committing_since = Some(shared.now);
            shared.commands.push(NodeAction::Disk { tag: DiskTag::Commit, operation });
        }
        while let Some(operation) = self.commons.wal.poll_removal() {
            shared.commands.push(NodeAction::Disk { tag: DiskTag::Unwatched, operation });
        }
    }

    /// Has the copies that hold on to the oldest segment of an overgrown log take snapshots.
    fn shorten_log(&mut self, shared: &mut Shared) {
        let least = shared.settings.storage.log_bytes;
        if self.commons.wal.replicas_to_checkpoint(least).next().is_none() {
            return;
        }
        // Shortening the log must free more than it writes, or it could go on for ever.
        let snapshots: u64 = self.copies.values().map(|copy| copy.snapshot_bytes()).sum();
        let restatements: u64 = self.copies.values().map(|copy| copy.checkpoint_record_bytes()).sum();
        // A start reads it all into memory, so it must also stay well below the size of the state.
        let budget = (snapshots / 2).max(least) + 2 * restatements;
        let mut under_way = 0;
        for id in self.commons.wal.replicas_to_checkpoint(budget).take(MAX_RESTATEMENTS).collect::<Vec<_>>() {
            let Some((copy, commons)) = self.touch(id).filter(|_| under_way < MAX_CHECKPOINTS) else {
                continue;
            };
            under_way += usize::from(copy.checkpoint(shared, commons));
        }
    }

    fn touch(&mut self, id: VirtualPeerId) -> Option<(&mut VirtualPeerCopy, &mut Commons)> {
        let copy = self.copies.get_mut(&id)?;
        self.schedule.touch(id, News::Any);
        Some((copy, &mut self.commons))
    }

    fn touch_running(
        &mut self,
        id: VirtualPeerId,
        news: News,
    ) -> Option<(&mut VirtualPeerCopy, &mut Commons)> {
        let copy = self.copies.get_mut(&id).filter(|copy| !copy.is_halted())?;
        self.schedule.touch(id, news);
        Some((copy, &mut self.commons))
    }

    /// Returns whether this peer can run the service.
    fn create(
        &mut self,
        shared: &mut Shared,
        service: &Arc<ServiceRecord>,
        shard: u16,
        franchise: (Era, ReplicaId),
    ) -> bool {
        if shard >= service.shards() || self.copies.contains_key(&service.virtual_peer(shard)) {
            return false;
        }
        let copy = VirtualPeerCopy::create(shared, &mut self.commons.wal, service.clone(), shard, franchise);
        copy.map(|copy| self.insert(copy)).is_some()
    }

    fn insert(&mut self, copy: VirtualPeerCopy) {
        let id = copy.replica.id();
        if self.copies.range(VirtualPeerId::all_of(id.service)).next().is_none() {
            self.names.entry(copy.service.name().to_owned()).or_default().push(id.service);
        }
        self.copies.insert(id, Box::new(copy));
        self.schedule.touch(id, News::Any);
    }

    fn delete_where(&mut self, shared: &mut Shared, service: u64, goes: fn(&VirtualPeerCopy) -> bool) {
        let copies = self.copies.range(VirtualPeerId::all_of(service));
        let ids: Vec<_> = copies.filter(|(_, copy)| goes(copy)).map(|(id, _)| *id).collect();
        ids.into_iter().for_each(|id| self.delete(shared, id));
    }

    fn delete(&mut self, shared: &mut Shared, id: VirtualPeerId) {
        let Some(copy) = self.copies.remove(&id) else { return };
        let service = copy.service.clone();
        copy.delete(shared, &mut self.commons);
        if self.copies.range(VirtualPeerId::all_of(id.service)).next().is_none()
            && let Some(ids) = self.names.get_mut(service.name())
        {
            ids.retain(|other| *other != id.service);
            if ids.is_empty() {
                self.names.remove(service.name());
            }
        }
    }
}
