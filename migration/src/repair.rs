//! The leader's side of changing the members: find a learner, wait until it has caught up, and
//! propose the stop that ends the epoch.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use momonga_base::{Backoff, Contact, PeerId, ReplicaCount, Time};
use momonga_consensus::{Configuration, Entry, Member, ReplicaId};

use crate::{
    choice::{Candidate, LoadKind},
    env::{Action, MigrationEnv},
    learner_tracker::{LearnerPurpose, LearnerTracker},
    message::ReplacementRequest,
    plan::{MemberHealth, RepairPlan, first_failed, plan},
};

const SEARCH_FIRST_WAIT: Duration = Duration::from_millis(100);
const SEARCH_LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A peer that failed as a learner is passed over for a moment, and then comes last for a while.
const SKIP_FOR: Duration = Duration::from_secs(3);
const DISTRUST_FOR: Duration = Duration::from_secs(60);
const MAX_FAILED_LEARNERS: usize = 16;
/// One sample can miss peers, so a working member is removed only once several agree.
const SHRINK_AFTER: Duration = Duration::from_secs(2);

/// A former learner asks at least this often.
const FORMER_LEARNER_LAPSES_AFTER: Duration = Duration::from_secs(10);

/// So many batches of records take longer than a restart.
const FAR_STEPS: u64 = 64;
/// A sample is taken this long before a member counts as failed, since it can take longer than the transfer.
const SAMPLE_AHEAD: Duration = Duration::from_secs(3);
/// A member that answers, but has not been in step for this long, counts as failed.
const LONGEST_LAG: Duration = Duration::from_secs(60);

pub(crate) struct Repair {
    size: ReplicaCount,
    /// As of the latest sample of peers, and since when it has been that.
    target: Option<(usize, Time)>,
    phase: RepairPhase,
    /// With the time of each failure, oldest first.
    failed_learners: VecDeque<(PeerId, Time)>,
    /// A peer that has part of the state from an earlier transfer, and when it last said so.
    former_learner: Option<(PeerId, Time)>,
    lagging_since: BTreeMap<PeerId, Time>,
    sampled_ahead: Option<Time>,
}

enum RepairPhase {
    Idle,
    Searching(Backoff),
    CatchingUp(Box<LearnerTracker>),
}

impl Repair {
    pub fn new(size: ReplicaCount) -> Self {
        Self {
            size,
            target: None,
            phase: RepairPhase::Idle,
            failed_learners: VecDeque::new(),
            former_learner: None,
            lagging_since: BTreeMap::new(),
            sampled_ahead: None,
        }
    }

    pub fn set_size(&mut self, size: ReplicaCount) {
        if std::mem::replace(&mut self.size, size).ideal != size.ideal {
            self.target = None;
        }
    }

    pub fn wanted(&self, members: usize) -> usize {
        self.target
            .filter(|_| members < self.size.ideal)
            .map_or(self.size.target(members), |(target, _)| target)
    }

    pub fn learner(&self) -> Option<PeerId> {
        self.transfer().map(|(peer, _)| peer)
    }

    /// It may yet be wanted, and so must keep what it has.
    pub fn former_learner(&self, now: Time) -> Option<PeerId> {
        self.former_learner
            .filter(|(_, heard)| now - *heard < FORMER_LEARNER_LAPSES_AFTER)
            .map(|(peer, _)| peer)
    }

    /// While a member is lacking, this peer takes the place of a learner that has much less.
    pub fn handle_former_learner(&mut self, env: &mut MigrationEnv, peer: PeerId, copied_bytes: u64) {
        self.former_learner.take_if(|(former, _)| *former == peer);
        let is_member = env.replica.configuration().peers().any(|member| member == peer);
        let Some(contact) = (env.contact_of)(peer).filter(|_| env.replica.is_leading() && !is_member) else {
            return;
        };
        let (members, _) = self.member_health(env);
        // It has failed twice, so it is not only that it was restarted.
        let failures = self
            .failed_learners
            .iter()
            .filter(|(failed, at)| *failed == peer && env.now - *at < DISTRUST_FOR);
        if failures.count() > 1
            || members.len() >= self.wanted(members.len()) && members.iter().all(MemberHealth::works)
        {
            return;
        }
        match &self.phase {
            RepairPhase::CatchingUp(learner)
                if learner.is_for_move() || learner.fetched >= copied_bytes / 2 =>
            {
                return;
            }
            RepairPhase::CatchingUp(learner)
                if learner.contact.id != peer && learner.is_needed(env, &members) =>
            {
                let purpose = learner.purpose;
                self.phase = RepairPhase::CatchingUp(Box::new(LearnerTracker::new(env, contact, purpose)));
            }
            _ => {}
        }
        self.former_learner = Some((peer, env.now));
    }

    /// The learner that is to replace a member that works, and whether it has caught up once.
    pub fn successor(&self) -> Option<(PeerId, bool)> {
        let RepairPhase::CatchingUp(learner) = &self.phase else { return None };
        learner.is_for_move().then(|| (learner.contact.id, learner.has_caught_up_once()))
    }

    /// The learner, and the bytes that it has fetched.
    pub fn transfer(&self) -> Option<(PeerId, u64)> {
        if let RepairPhase::CatchingUp(learner) = &self.phase {
            Some((learner.contact.id, learner.fetched))
        } else {
            None
        }
    }

    /// Returns when to be called again.
    pub fn advance(&mut self, env: &mut MigrationEnv, state_bytes: u64) -> Option<Time> {
        if !env.replica.is_open() || env.code.holds_members {
            self.stop(env);
            self.lagging_since.clear();
            return None;
        }
        let (members, next_failure) = self.member_health(env);
        if let RepairPhase::CatchingUp(learner) = &self.phase {
            if !learner.is_needed(env, &members) {
                self.stop(env);
            } else if learner.has_failed(env.now) {
                self.give_up_on(env, learner.contact.id);
            }
        }
        let wanting = members.len() != self.size.ideal || members.contains(&MemberHealth::Failed);
        match &mut self.phase {
            RepairPhase::Idle if wanting => {
                self.phase =
                    RepairPhase::Searching(Backoff::new(env.now, SEARCH_FIRST_WAIT, SEARCH_LONGEST_WAIT));
                self.use_recent_sample(env, &members, state_bytes);
                self.advance(env, state_bytes)
            }
            RepairPhase::Searching(pace) if wanting => {
                if pace.fire(env.now) {
                    env.actions.push(Action::Sample);
                }
                Some(pace.due())
            }
            RepairPhase::CatchingUp(learner) => learner.invite(env, &members),
            RepairPhase::Idle | RepairPhase::Searching(_) => {
                self.phase = RepairPhase::Idle;
                next_failure.map(|failure| self.look_ahead(env, failure))
            }
        }
    }

    pub fn handle_sample(&mut self, env: &mut MigrationEnv, sample: &mut [Candidate], state_bytes: u64) {
        if !matches!(self.phase, RepairPhase::Searching(_))
            || !env.replica.is_open()
            || env.code.holds_members
        {
            return;
        }
        let (members, _) = self.member_health(env);
        let failed = first_failed(&members);
        let (spares, target) = self.spares(env, &members, sample);
        let since = self.target.filter(|(last, _)| *last == target).map_or(env.now, |(_, since)| since);
        self.target = Some((target, since));
        let replaces = match plan(&members, target, !spares.is_empty()) {
            None => return,
            Some(RepairPlan::Remove(index)) if Some(index) != failed && env.now - since < SHRINK_AFTER => {
                return;
            }
            Some(RepairPlan::Remove(index)) => return self.propose_stop(env, Some(index), None),
            Some(RepairPlan::Swap(index)) => Some(index),
            Some(RepairPlan::Add) => None,
        };
        self.invite_best(env, spares, replaces, state_bytes);
    }

    /// A working member is replaced only while all work. A refusal goes unanswered.
    pub fn handle_replacement_request(
        &mut self,
        env: &mut MigrationEnv,
        peer: PeerId,
        request: ReplacementRequest,
    ) {
        let (configuration, ReplacementRequest { epoch, successors, max_replicas, must_go }) =
            (env.replica.configuration(), request);
        let Some(index) = configuration.peers().position(|member| member == peer) else { return };
        if epoch != configuration.epoch
            || self.learner().is_some()
            || !env.replica.is_open()
            || env.code.holds_members
        {
            return;
        }
        let (members, _) = self.member_health(env);
        if successors.is_empty() {
            let is_spare = members.len() > self.size.fallback && members[index] == MemberHealth::InStep;
            if must_go && is_spare && members.iter().all(MemberHealth::works) {
                self.propose_stop(env, Some(index), None);
            }
            return;
        }
        let is_free = |it: &Contact| {
            configuration.peers().all(|member| member != it.id)
                && env.detector.is_live(it.id)
                && self.failure(env.now, it.id, SKIP_FOR).is_none()
        };
        let distrust = |it: &Contact| (self.failure(env.now, it.id, DISTRUST_FOR), !is_usable(env, it.id));
        let best = successors.into_iter().filter(is_free).min_by_key(distrust);
        let Some(best) = best.filter(|it| must_go || distrust(it) == (None, false)) else { return };
        let learner = LearnerTracker::new(env, best, LearnerPurpose::Move { index, peer, max_replicas });
        if learner.is_needed(env, &members) && env.pacer.admit_move(env.replica.id()) {
            self.phase = RepairPhase::CatchingUp(Box::new(learner));
        }
    }

    pub fn handle_progress(
        &mut self,
        env: &mut MigrationEnv,
        attempt: u64,
        replica_id: ReplicaId,
        fetched: u64,
        ready_at: Option<u64>,
    ) {
        let RepairPhase::CatchingUp(learner) = &mut self.phase else { return };
        if learner.handle_progress(env, attempt, fetched, ready_at)
            && env.replica.is_open()
            && !env.code.holds_learner
            && !env.code.holds_members
        {
            let (replaces, member) =
                (learner.replaces(), Member { contact: learner.contact.clone(), replica_id });
            self.propose_stop(env, replaces, Some(member));
        }
    }

    /// A learner that has come far gets until it counts as silent. It may only have been restarted.
    pub fn handle_link_down(&mut self, env: &mut MigrationEnv, peer: PeerId) {
        let far_bytes = FAR_STEPS * env.store.tuning.step_bytes as u64;
        if self.transfer().is_some_and(|(_, fetched)| fetched < far_bytes) {
            self.give_up_on(env, peer);
        }
    }

    pub fn give_up_on(&mut self, env: &mut MigrationEnv, peer: PeerId) {
        if self.learner() == Some(peer) {
            tracing::debug!(virtual_peer = %env.replica.id(), %peer, "gave up on a substitute");
            if self.failed_learners.len() == MAX_FAILED_LEARNERS {
                self.failed_learners.pop_front();
            }
            self.failed_learners.push_back((peer, env.now));
            self.stop(env);
        }
    }

    pub fn stop(&mut self, env: &mut MigrationEnv) {
        if let RepairPhase::CatchingUp(_) = std::mem::replace(&mut self.phase, RepairPhase::Idle) {
            env.pacer.release(env.replica.id());
        }
    }

    /// Returns when to be called again.
    fn look_ahead(&mut self, env: &mut MigrationEnv, failure: Time) -> Time {
        let left = failure - env.now;
        if left > SAMPLE_AHEAD {
            return env.now + (left - SAMPLE_AHEAD);
        }
        if self.sampled_ahead.is_none_or(|at| env.now - at > SAMPLE_AHEAD) {
            self.sampled_ahead = Some(env.now);
            env.actions.push(Action::Sample);
        }
        failure
    }

    /// Only to replace a failed member: the number of members does not change on old news.
    fn use_recent_sample(&mut self, env: &mut MigrationEnv, members: &[MemberHealth], state_bytes: u64) {
        let sample = std::mem::take(&mut env.recent_sample);
        let (mut spares, target) = self.spares(env, members, sample);
        spares.retain(|spare| spare.stats.is_some());
        if let Some(RepairPlan::Swap(index)) = plan(members, target, !spares.is_empty()) {
            self.invite_best(env, spares, Some(index), state_bytes);
            // In case the one chosen has gone since.
            env.actions.push(Action::Sample);
        }
    }

    /// The peers that could be invited now, and the number of members that the sample allows for.
    fn spares<'a>(
        &self,
        env: &MigrationEnv,
        members: &[MemberHealth],
        sample: &'a mut [Candidate],
    ) -> (Vec<&'a mut Candidate>, usize) {
        let (configuration, failed) = (env.replica.configuration(), first_failed(members));
        // A peer that lost its replica may replace itself, as a newcomer.
        let is_free =
            |peer| configuration.peers().position(|it| it == peer).is_none_or(|index| Some(index) == failed);
        let is_spare = |peer: &&mut Candidate| is_usable(env, peer.contact.id) && is_free(peer.contact.id);
        let mut spares: Vec<_> = sample.iter_mut().filter(is_spare).collect();
        // A peer that is being skipped still counts, or the target would swing each time that it is tried.
        let target = self
            .size
            .target(members.iter().filter(|health| **health != MemberHealth::Failed).count() + spares.len());
        spares.retain(|spare| self.failure(env.now, spare.contact.id, SKIP_FOR).is_none());
        (spares, target)
    }

    fn invite_best(
        &mut self,
        env: &mut MigrationEnv,
        spares: Vec<&mut Candidate>,
        replaces: Option<usize>,
        state_bytes: u64,
    ) {
        let configuration = env.replica.configuration();
        let staying = configuration.members.iter().enumerate().filter(|(index, _)| Some(*index) != replaces);
        let zones: Vec<_> = staying.map(|(_, member)| (env.zone_of)(&member.contact)).collect();
        let rank = |spare: &&mut Candidate| {
            let is_new = Some(spare.contact.id) != self.former_learner(env.now);
            (is_new, self.failure(env.now, spare.contact.id, DISTRUST_FOR), spare.rank(&zones, state_bytes))
        };
        if let Some(best) = spares.into_iter().min_by_key(rank) {
            best.add(LoadKind::Replicas, 1);
            let purpose = replaces.map_or(LearnerPurpose::Add, LearnerPurpose::Replace);
            self.phase =
                RepairPhase::CatchingUp(Box::new(LearnerTracker::new(env, best.contact.clone(), purpose)));
        }
    }

    /// When the peer last failed as a learner, if that was within `span`.
    fn failure(&self, now: Time, peer: PeerId, span: Duration) -> Option<Time> {
        self.failed_learners.iter().rfind(|(other, at)| *other == peer && now - *at < span).map(|(_, at)| *at)
    }

    /// The health of each member, and when the next uncertain one will count as failed.
    fn member_health(&mut self, env: &MigrationEnv) -> (Vec<MemberHealth>, Option<Time>) {
        let leader = env.replica.leader().map(|leader| leader.peer);
        let (mut next_failure, mut was_lagging) = (None::<Time>, std::mem::take(&mut self.lagging_since));
        let health = |(index, peer)| {
            let failure = match env.detector.silent_since(peer) {
                _ if Some(peer) == leader => return MemberHealth::Leading,
                _ if env.replica.is_lost(index) => return MemberHealth::Failed,
                Some(since) => since + env.replace_after,
                None if env.replica.is_in_step(index) => return MemberHealth::InStep,
                None => {
                    let since = was_lagging.remove(&peer).unwrap_or(env.now);
                    self.lagging_since.insert(peer, since);
                    since + LONGEST_LAG.max(env.replace_after)
                }
            };
            if failure <= env.now {
                return MemberHealth::Failed;
            }
            next_failure = Some(next_failure.map_or(failure, |other| other.min(failure)));
            MemberHealth::Uncertain
        };
        let members = env.replica.configuration().peers().enumerate().map(health).collect();
        (members, next_failure)
    }

    fn propose_stop(&mut self, env: &mut MigrationEnv, remove: Option<usize>, add: Option<Member>) {
        let current = env.replica.configuration();
        let mut next = Configuration { epoch: current.epoch + 1, members: current.members.clone() };
        let leaving = remove.map(|index| next.members.remove(index).contact.id);

        let joining = add.as_ref().map(|member| member.contact.id);
        next.members.extend(add);
        tracing::info!(
            virtual_peer = %env.replica.id(),
            epoch = next.epoch,
            leaving = leaving.map(tracing::field::display),
            joining = joining.map(tracing::field::display),
            "changing members"
        );
        env.replica.propose(Entry::Stop(Arc::new(next)));
        self.stop(env);
    }
}

fn is_usable(env: &MigrationEnv, peer: PeerId) -> bool {
    env.detector.is_live(peer) && env.probation.allows(env.now, peer, env.replace_after)
}
