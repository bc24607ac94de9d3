//! The replicated state of one shard. Members that apply the same log hold the same state.
//!
//! The tables that it consists of know nothing of the shard. The modules below hold the steps that span several.

mod actions;
mod apply;
mod batches;
mod changes;
mod code;
mod commands;
mod deleted;
mod era;
mod eviction;
mod feeding;
mod files;
mod fork;
mod groups;
mod import;
mod indexing;
mod inspect;
mod install;
mod jobs;
mod provenance;
mod pruning;
mod query;
mod read;
mod replies;
mod snapshot;
mod split;
mod subscriptions;
mod time;
mod turn;
mod upgrade;
mod upload;

use std::sync::Arc;

use momonga_base::Format;
use momonga_model::{change::Placement, code::Code, hash::digest, kinds::Kind, service::ServiceRecord};

use crate::{
    actors::ActorTable,
    aggregation::Aggregations,
    captures::Captures,
    compaction::Compaction,
    decoded_cache::DecodedCache,
    digest_budget::DigestBudget,
    failures::Failures,
    groups::GroupTable,
    header::ShardHeader,
    idempotency::IdempotencyTable,
    imports::Imports,
    indexes::Indexes,
    installed::Installed,
    invoker::Invoker,
    method_fit::MethodFit,
    outbox::Outbox,
    output::{Halt, StateSize, Summary},
    pending_replies::PendingReplies,
    quota::HOLD_BACK_FACTOR,
    sessions::ClientSessions,
    settings::{ExecutorResources, StateLimits},
    snapshot_item::{Conversion, Fragments, Soundness},
    snapshot_progress::{Files, SnapshotProgress},
    split_state::SplitState,
    timers::{AT_ONCE, Timers},
    topics::TopicTable,
    unconfirmed::{RanEntry, Unconfirmed},
    upgrade_trial::Trial,
    upload::Upload,
};

pub(crate) struct Shard {
    identity: ShardIdentity,
    kind: Arc<Kind>,
    resources: ExecutorResources,
    limits: StateLimits,

    // What a snapshot holds.
    header: ShardHeader,
    actors: ActorTable,
    conversion: Option<Conversion>,
    highest_deleted: u64,
    sessions: ClientSessions,
    idempotency: IdempotencyTable,
    pending_replies: PendingReplies,
    timers: Timers,
    outbox: Outbox,
    groups: GroupTable,
    topics: TopicTable,
    installed: Option<Arc<Installed>>,
    placement: Option<Arc<Placement>>,
    upload: Upload,
    methods: MethodFit,
    unconfirmed: Unconfirmed,
    soundness: Soundness,
    splits: SplitState,
    indexes: Option<Box<Indexes>>,
    imports: Option<Box<Imports>>,
    failures: Failures,

    // What is only in this member's memory.
    captures: Captures,
    aggregations: Aggregations,
    /// The position of the latest entry that was not only a control entry.
    position: u64,
    /// The stamp of that entry.
    stamp: u64,
    /// The fuel that the latest entry has burnt.
    pub(crate) fuel_burnt: u64,
    /// The weight of the replies to that entry's batches.
    batch_reply_bytes: usize,
    /// The entry that is being applied has written to a large actor without encoding it.
    has_deferred_a_write: bool,
    files: Files,
    snapshot: Option<SnapshotProgress>,
    fragments: Fragments,
    trial: Option<Trial>,
    decoded: DecodedCache,
    compaction: Compaction,
    digest_budget: DigestBudget,
    /// The generation of the tasks that have met an obstacle.
    pub(crate) stopped_in: Option<u64>,
}

/// Which shard of which service this is, and by which rules it runs.
struct ShardIdentity {
    service: Arc<ServiceRecord>,
    shard: u16,
    /// The service's name, in the form that turns share.
    name: Arc<str>,
    /// The seed of random numbers and ids. It differs between any two shards, even of different networks.
    origin: u128,
    /// Those of the shards that it was split from, each with the serial of its last turn. A snapshot holds them.
    earlier_origins: Vec<(u64, u128)>,
    /// The format of the state. A snapshot holds it.
    format: Format,
}

fn origin_of(service: &ServiceRecord, shard: u16) -> u128 {
    digest(&[&service.nonce.to_le_bytes(), &service.id.to_le_bytes(), &shard.to_le_bytes()])
}

impl ShardIdentity {
    fn invoker<'a>(&'a self, code: &'a Code, key: &'a str) -> Invoker<'a> {
        let (service, origins) = (&self.name, (self.origin, &self.earlier_origins[..]));
        Invoker {
            code,
            service,
            key,
            origins,
            format: self.format,
            is_ordered: self.service.deployment.ordered,
        }
    }
}

impl Shard {
    pub fn new(
        service: Arc<ServiceRecord>,
        shard: u16,
        kind: Arc<Kind>,
        resources: ExecutorResources,
    ) -> Self {
        let origin = origin_of(&service, shard);
        Self {
            header: ShardHeader { version: service.version, ..ShardHeader::default() },
            identity: ShardIdentity {
                name: service.name().into(),
                service,
                shard,
                origin,
                earlier_origins: Vec::new(),
                format: Format::FIRST,
            },
            kind,
            limits: resources.settings.limits,
            actors: ActorTable::new(&resources.reader, resources.decoded.clone()),
            conversion: None,
            highest_deleted: 0,
            sessions: ClientSessions::default(),
            idempotency: IdempotencyTable::new(&resources.reader),
            pending_replies: PendingReplies::default(),
            timers: Timers::new(&resources.reader),
            outbox: Outbox::default(),
            groups: GroupTable::default(),
            topics: TopicTable::default(),
            installed: None,
            placement: None,
            upload: Upload::default(),
            methods: MethodFit::default(),
            unconfirmed: Unconfirmed::default(),
            soundness: Soundness::default(),
            splits: SplitState::default(),
            indexes: None,
            imports: None,
            failures: Failures::default(),
            captures: Captures::default(),
            aggregations: Aggregations::default(),
            position: 0,
            stamp: 0,
            fuel_burnt: 0,
            batch_reply_bytes: 0,
            has_deferred_a_write: false,
            files: Files::default(),
            snapshot: None,
            fragments: Fragments::default(),
            trial: None,
            decoded: DecodedCache::default(),
            compaction: Compaction::default(),
            digest_budget: DigestBudget::default(),
            stopped_in: None,
            resources,
        }
    }

    pub fn summary(&self) -> Summary {
        let ShardHeader { closed, version, time, .. } = self.header;
        Summary {
            closed,
            version,
            time,
            next_timer: self.next_timer(),
            installed: self.installed.clone(),
            placement: self.placement.clone(),
            unready: self.check_ready().err(),
            format: self.identity.format,
            methods: self.methods.logged().cloned(),
            confirmed: self.unconfirmed.confirmed,
            converting_from: self.conversion.as_ref().map(|conversion| conversion.from_version),
            splits: self.splits.clone(),
            horizon: self.sessions.horizon,
            size: self.size(),
            manifest: self.files.manifest.clone(),
            has_files_to_free: self.has_files_to_free(),
            needs_compaction: !self.compaction.keys.is_empty(),
            warning: self
                .compaction
                .failure
                .as_ref()
                .map(|(_, it)| it.clone())
                .or(self.idempotency.warning()),
        }
    }

    fn size(&self) -> StateSize {
        let pending = self.backlog_bytes() + self.outbox.callback_bytes() + self.topics.handler_bytes();
        let module = self.installed.as_ref().map_or(0, |installed| installed.module.bytes.len());
        let in_memory = (self.sessions.bytes() + pending + module + self.upload.bytes()) as u64;
        let live_bytes: u64 = self.tables().map(|table| table.live_bytes()).sum();
        let memtable_bytes: u64 = self.tables().map(|table| table.memtable_bytes() as u64).sum();
        let unflushed = live_bytes.min(memtable_bytes + self.actors.decoded_bytes() as u64 / 2);
        let actor_bytes = live_bytes - self.idempotency.table.live_bytes();
        StateSize {
            bytes: in_memory + live_bytes,
            actor_bytes,
            snapshot_bytes: in_memory + unflushed,
            memtable_bytes,
        }
    }

    /// Why nothing counts that this shard has done since the last call, if so.
    pub fn take_failure(&mut self) -> Option<Halt> {
        self.actors.failure.take()
    }

    /// A trial is of use only to a leader.
    pub fn stop_leading(&mut self) {
        self.trial = None;
    }

    pub fn unconfirmed(&self) -> Vec<RanEntry> {
        self.unconfirmed.iter().map(|(entry, _)| entry.clone()).collect()
    }

    /// When the leader should log an entry, so that a timer fires, a subscriber is notified, actors are converted,
    /// pruned or indexed, suffixes are sent, or idempotency keys expire. Zero means at once.
    fn next_timer(&self) -> Option<u64> {
        if self.splits.pending.is_some() {
            return None;
        }
        if self.topics.has_notices() && self.has_room_to_act()
            || self.conversion.is_some()
            || self.splits.pruning.is_some()
            || self.is_indexing()
        {
            return Some(0);
        }
        let expiry = self.idempotency.next_sweep().map(|millis| self.header.time.saturating_add(millis));
        let timer = self.timers.next_due().filter(|due| self.may_fire(*due));
        let due = [timer, expiry, self.next_feeding()].into_iter().flatten().min()?;
        // What is due by the log's time is due whatever the leader's clock says.
        Some(if due <= self.header.time { 0 } else { due })
    }

    /// A full backlog holds timers back, but not the news of a failure group: the backlog may be waiting for the very
    /// member that has failed. A fork's timers wait until it has all its state.
    fn may_fire(&self, due: u64) -> bool {
        !self.awaits_state() && (self.has_room_to_act() || !self.header.closed && due == AT_ONCE)
    }

    fn has_room_to_act(&self) -> bool {
        !self.header.closed && self.backlog_bytes() < self.limits.backlog_bytes * HOLD_BACK_FACTOR
    }

    /// The weight of the messages, effects and publications that have yet to leave the shard.
    fn backlog_bytes(&self) -> usize {
        self.outbox.backlog_bytes() + self.topics.unpublished_bytes()
    }
}
