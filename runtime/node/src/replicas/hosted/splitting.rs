//! A leader's side of a split.
//!
//! ```text
//!   reserve a replica of the child      log          each member seeds     the child      log
//!   on every member, and flush     ->   `Split`  ->  its own replica   ->  elects    ->   `SplitDone`
//!                                       |<--------- no calls are logged, and no members change --------->|
//! ```
//! The child thus has a majority whenever the parent has.

use std::{sync::Arc, time::Duration};

use momonga_base::{Backoff, Format, PeerId, Time, codec};
use momonga_consensus::{Configuration, Member, ReplicaId};
use momonga_executor::Seed;
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    job::LeaderInput,
    shard_map::{ShardMap, ShardRange},
    shard_request::CallResult,
    split::{Split, SplitPlan, SplitReport},
};

use super::HostedReplica;
use crate::{
    replicas::{
        action::{ReplicaAction, ReplicaEnv},
        resources::ReplicaResources,
        splitter::{SplitAttempt, Splitter},
    },
    wire::Message,
};

const ATTEMPT_LAPSES_AFTER: Duration = Duration::from_secs(2);
const RESERVE_INTERVAL: Duration = Duration::from_millis(250);
/// The child's first snapshot has the memtables, and calls wait while that is written. So larger ones are flushed first.
const SMALL_MEMTABLE_BYTES: u64 = 256 << 10;
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);
/// A shard that has waited this long for its child counts as unavailable.
const CHILD_PATIENCE: Duration = Duration::from_secs(1);
const TOO_LARGE_FIRST_WAIT: Duration = Duration::from_secs(1);
const TOO_LARGE_LONGEST_WAIT: Duration = Duration::from_secs(60);

impl HostedReplica {
    /// As far as this state knows.
    pub fn map(&self) -> ShardMap {
        ShardMap { service: self.service.clone(), children: self.applier.summary().splits.children.clone() }
    }

    pub(super) fn own_range(&self) -> ShardRange {
        self.map().range(self.replica.id().shard)
    }

    pub(super) fn split_report(&self) -> SplitReport {
        let summary = self.applier.summary();
        SplitReport {
            children: summary.splits.children.clone(),
            bytes: summary.size.actor_bytes,
            is_splitting: summary.splits.is_splitting(),
            replicas: summary.splits.replicas,
        }
    }

    /// Whether it may neither log calls nor change its members.
    pub(super) fn holds_for_split(&self) -> bool {
        self.splitter.attempt.as_ref().is_some_and(|attempt| attempt.is_draining)
            || self.applier.applied() < self.splitter.logged_to
            || self.applier.summary().splits.awaited_child().is_some()
    }

    pub(super) fn is_busy_with_split(&self) -> bool {
        self.splitter.attempt.is_some() || self.holds_for_split()
    }

    /// Why it takes no writes, if a split is the reason.
    pub(super) fn split_outage(&self) -> Option<String> {
        let child = self.applier.summary().splits.awaited_child().filter(|_| self.splitter.is_overdue)?;
        Some(format!(
            "it is being split, and takes no writes until the new shard {} runs",
            self.service.virtual_peer(child)
        ))
    }

    /// Answers a [`momonga_model::shard_request::ShardOperation::Split`].
    pub(super) fn handle_split_request(&mut self, env: &mut ReplicaEnv, plan: &Arc<SplitPlan>) -> CallResult {
        let summary = self.applier.summary();
        if !self.replica.is_leading() {
            return CallResult::NotLeader;
        } else if summary.closed {
            return CallResult::Closed;
        }
        let child = summary.splits.children.get(plan.child).cloned();
        if child.is_none()
            && self.splitter.leader.is_some()
            && self.is_serving(env.network)
            && (self.splitter.attempt.is_some() || !self.holds_for_split())
        {
            if !plan.fits(&self.own_range()) {
                let detail =
                    format!("the split that is planned does not fit the keys of shard {}", self.replica.id());
                return CallResult::Done(Err(Error::new(ErrorCode::Conflict, detail)));
            }
            self.renew_attempt(env, plan);
        }
        let running =
            child.filter(|child| self.applier.summary().splits.awaited_child() != Some(child.number));
        CallResult::Done(Ok(codec::encode(&running).into()))
    }

    fn renew_attempt(&mut self, env: &mut ReplicaEnv, plan: &Arc<SplitPlan>) {
        self.fast_path = None;
        self.splitter.attempt.take_if(|attempt| attempt.plan != *plan);
        let attempt = self.splitter.attempt.get_or_insert_with(|| SplitAttempt {
            id: env.rng.u64(..),
            plan: plan.clone(),
            began: env.now,
            lapses: env.now,
            pace: Backoff::new(env.now, RESERVE_INTERVAL, RESERVE_INTERVAL),
            reserved: Default::default(),
            is_draining: false,
        });
        attempt.lapses = env.now + ATTEMPT_LAPSES_AFTER;
    }

    /// As a member that has been asked to reserve a child.
    pub fn prepare_split(&mut self) {
        if self.counted_memtable_bytes > SMALL_MEMTABLE_BYTES {
            self.want_flush();
        }
    }

    pub fn handle_child_reserved(&mut self, (from, attempt): (PeerId, u64), replica_id: ReplicaId) {
        if let Some(attempt) = self.splitter.attempt.as_mut().filter(|own| own.id == attempt) {
            attempt.reserved.insert(from, replica_id);
        }
    }

    pub fn handle_child_runs(&mut self, child: u16) {
        self.splitter.running_child = Some(child);
    }

    /// Returns when to be called again.
    pub(super) fn advance_split(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &ReplicaResources,
    ) -> Option<Time> {
        let leader = self.replica.own_leadership().filter(|_| env.network.program.folder >= Format::SECOND);
        if leader != self.splitter.leader {
            self.splitter = Splitter { leader, ..Splitter::default() };
        }
        leader?;
        let may_log = self.is_serving(env.network) && self.replica.is_open() && !resources.is_stopping();
        let waiting_due = self.await_child(env, may_log);
        self.splitter.attempt.take_if(|attempt| attempt.lapses <= env.now);
        [waiting_due, self.advance_attempt(env, may_log), self.ask_if_too_large(env)]
            .into_iter()
            .flatten()
            .min()
    }

    fn advance_attempt(&mut self, env: &mut ReplicaEnv, may_log: bool) -> Option<Time> {
        let (mut attempt, members) = (self.splitter.attempt.take()?, self.replica.configuration());
        let founder = |member: &Member| {
            Some(Member {
                replica_id: *attempt.reserved.get(&member.contact.id)?,
                contact: member.contact.clone(),
            })
        };
        let founders = members.members.iter().map(founder).collect::<Option<Vec<_>>>();
        attempt.is_draining = may_log && founders.is_some() && self.is_ready_to_split(env, &attempt);
        if let Some(mut members) =
            founders.filter(|_| attempt.is_draining && self.applier.applied() == self.replica.log().end())
        {
            // The first member is the first to campaign.
            members.sort_by_key(|member| member.contact.id != env.me().id);
            let (plan, founders) =
                (SplitPlan::clone(&attempt.plan), Arc::new(Configuration { epoch: 1, members }));
            tracing::info!(service = self.service.name(), virtual_peer = %self.replica.id(), child = plan.child, "splitting");
            self.log_alone(
                env,
                LeaderInput::Split(Arc::new(Split { plan, era: self.replica.era(), founders })),
            );
            return None;
        }
        if attempt.pace.fire(env.now) {
            let (parent, era) = (self.replica.id(), self.replica.era());
            for peer in members.peers().filter(|peer| !attempt.reserved.contains_key(peer)) {
                env.send(
                    peer,
                    Message::ReserveChild { parent, era, attempt: attempt.id, plan: attempt.plan.clone() },
                );
            }
        }
        Some(self.splitter.attempt.insert(attempt).pace.due())
    }

    fn is_ready_to_split(&self, env: &ReplicaEnv, attempt: &SplitAttempt) -> bool {
        let summary = self.applier.summary();
        let is_flushing =
            self.wants_flush || self.migration.is_checkpointing() || self.applier.awaits_manifest;
        summary.format >= Format::SECOND
            && !summary.splits.is_splitting()
            && self.applier.applied() >= self.splitter.logged_to
            && self.is_stable(env.network)
            && !self.upgrader.holds_writes()
            && !self.proposer.is_paused(env.now)
            && (attempt.is_draining || !is_flushing || env.now - attempt.began > FLUSH_PATIENCE)
    }

    fn await_child(&mut self, env: &mut ReplicaEnv, may_log: bool) -> Option<Time> {
        let Some(child) = self.applier.summary().splits.awaited_child() else {
            if self.splitter.waiting_since.take().is_some() {
                // The directory must hear of the child, even if whoever has asked for it is gone.
                self.ask_directory(env);
            }
            self.splitter.is_overdue = false;
            return None;
        };
        if may_log && self.splitter.running_child.take() == Some(child) {
            self.log_alone(env, LeaderInput::SplitDone(child));
        }
        let due = *self.splitter.waiting_since.get_or_insert(env.now) + CHILD_PATIENCE;
        self.splitter.is_overdue = env.now >= due;
        (env.now < due).then_some(due)
    }

    fn log_alone(&mut self, env: &ReplicaEnv, input: LeaderInput) {
        let trailer = self.outcome_log.trailer(&self.applier.unconfirmed, None);
        self.proposer.log(env, &mut self.replica, vec![input], Vec::new(), trailer);
        self.splitter.logged_to = self.replica.log().end();
    }

    fn ask_if_too_large(&mut self, env: &mut ReplicaEnv) -> Option<Time> {
        let (summary, split_at) = (self.applier.summary(), self.service.deployment.split_at);
        let is_free = !summary.closed && summary.unready.is_none() && !summary.splits.is_splitting();
        if split_at == 0 || summary.size.actor_bytes <= split_at || !is_free {
            self.splitter.too_large = None;
            return None;
        }
        let pace = self.splitter.too_large.get_or_insert(Backoff::new(
            env.now,
            TOO_LARGE_FIRST_WAIT,
            TOO_LARGE_LONGEST_WAIT,
        ));
        if pace.fire(env.now) {
            env.emit(ReplicaAction::SplitIfLarge(self.service.name().to_owned(), self.replica.id()));
        }
        Some(pace.due())
    }

    /// As the child.
    pub fn seed(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources, seed: Seed) {
        let Seed { split, born_at, chunks, manifest } = seed;
        let is_founder = split.founders.includes(env.me().id, self.replica.replica_ids());
        if is_founder && self.replica.configuration().epoch == 0 {
            self.migrate(env, resources, |it, cx| {
                it.seed(cx, (born_at, split.founders.clone()), chunks, manifest)
            });
        }
    }
}
