//! The leader's side of changing the members: find a substitute, wait until it has caught up, and
//! propose the stop that ends the epoch.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use momonga_base::{Backoff, Contact, PeerId, ReplicaCount, Time};
use momonga_consensus::{Configuration, Entry, Member, ReplicaId};

use crate::{
    Action, Candidate, LoadKind, MigrationEnv, ReplacementRequest,
    plan::{Health, Plan, failed_seat, plan},
    recruit::{LearnerPurpose, Recruit},
};

const SEARCH_FIRST_WAIT: Duration = Duration::from_millis(100);
const SEARCH_LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A peer that failed as a substitute is passed over for a moment, and then comes last for a while.
const SHUN_FOR: Duration = Duration::from_secs(3);
const DISTRUST_FOR: Duration = Duration::from_secs(60);
const MAX_SHUNNED: usize = 16;
/// One sample can miss peers, so a working member is removed only once several agree.
const SHRINK_AFTER: Duration = Duration::from_secs(2);

/// A sample is taken this long before a member counts as failed, since it can take longer than the transfer.
const FORESIGHT: Duration = Duration::from_secs(3);
/// A member that answers, but has not been in step for this long, counts as failed.
const LONGEST_LAG: Duration = Duration::from_secs(60);

pub(crate) struct Repair {
    size: ReplicaCount,
    /// As of the latest sample of peers, and since when it has been that.
    target: Option<(usize, Time)>,
    stage: Stage,
    /// With the time of each failure, oldest first.
    shunned: VecDeque<(PeerId, Time)>,
    lagging_since: BTreeMap<PeerId, Time>,
    sampled_ahead: Option<Time>,
}

enum Stage {
    Idle,
    Searching(Backoff),
    Recruiting(Box<Recruit>),
}

impl Repair {
    pub fn new(size: ReplicaCount) -> Self {
        Self {
            size,
            target: None,
            stage: Stage::Idle,
            shunned: VecDeque::new(),
            lagging_since: BTreeMap::new(),
            sampled_ahead: None,
        }
    }

    pub fn wanted(&self, members: usize) -> usize {
        self.target
            .filter(|_| members < self.size.ideal)
            .map_or(self.size.target(members), |(target, _)| target)
    }

    pub fn recruit(&self) -> Option<PeerId> {
        self.transfer().map(|(peer, _)| peer)
    }

    /// The substitute, and the bytes that it has fetched.
    pub fn transfer(&self) -> Option<(PeerId, u64)> {
        if let Stage::Recruiting(recruit) = &self.stage {
            Some((recruit.contact.id, recruit.fetched))
        } else {
            None
        }
    }

    /// Returns when to be called again.
    pub fn advance(&mut self, context: &mut MigrationEnv, state_bytes: u64) -> Option<Time> {
        if !context.replica.is_open() {
            self.stop(context);
            self.lagging_since.clear();
            return None;
        }
        let (members, next_failure) = self.examine(context);
        if let Stage::Recruiting(recruit) = &self.stage {
            if !recruit.is_needed(context, &members) {
                self.stop(context);
            } else if recruit.has_failed(context.now) {
                self.give_up_on(context, recruit.contact.id);
            }
        }
        let wanting = members.len() != self.size.ideal || members.contains(&Health::Failed);
        match &mut self.stage {
            Stage::Idle if wanting => {
                self.stage =
                    Stage::Searching(Backoff::new(context.now, SEARCH_FIRST_WAIT, SEARCH_LONGEST_WAIT));
                self.use_recent_sample(context, &members, state_bytes);
                self.advance(context, state_bytes)
            }
            Stage::Searching(pace) if wanting => {
                if pace.fire(context.now) {
                    context.actions.push(Action::Sample);
                }
                Some(pace.due())
            }
            Stage::Recruiting(recruit) => recruit.invite(context, &members),
            Stage::Idle | Stage::Searching(_) => {
                self.stage = Stage::Idle;
                next_failure.map(|failure| self.look_ahead(context, failure))
            }
        }
    }

    pub fn handle_sample(&mut self, context: &mut MigrationEnv, sample: &mut [Candidate], state_bytes: u64) {
        if !matches!(self.stage, Stage::Searching(_)) || !context.replica.is_open() {
            return;
        }
        let (members, _) = self.examine(context);
        let failed = failed_seat(&members);
        let (spares, target) = self.spares(context, &members, sample);
        let since = self.target.filter(|(last, _)| *last == target).map_or(context.now, |(_, since)| since);
        self.target = Some((target, since));
        let replaces = match plan(&members, target, !spares.is_empty()) {
            None => return,
            Some(Plan::Remove(seat)) if Some(seat) != failed && context.now - since < SHRINK_AFTER => return,
            Some(Plan::Remove(seat)) => return self.hand_over(context, Some(seat), None),
            Some(Plan::Swap(seat)) => Some(seat),
            Some(Plan::Add) => None,
        };
        self.recruit_best(context, spares, replaces, state_bytes);
    }

    /// A working member is replaced only while all work. A refusal goes unanswered.
    pub fn handle_relieve(&mut self, context: &mut MigrationEnv, peer: PeerId, relief: ReplacementRequest) {
        let (configuration, ReplacementRequest { epoch, successors, max_replicas, must_go }) =
            (context.replica.configuration(), relief);
        let Some(seat) = configuration.peers().position(|member| member == peer) else { return };
        if epoch != configuration.epoch || self.recruit().is_some() || !context.replica.is_open() {
            return;
        }
        let (members, _) = self.examine(context);
        if successors.is_empty() {
            let is_spare = members.len() > self.size.fallback && members[seat] == Health::InStep;
            if must_go && is_spare && members.iter().all(Health::works) {
                self.hand_over(context, Some(seat), None);
            }
            return;
        }
        let is_free = |it: &Contact| {
            configuration.peers().all(|member| member != it.id)
                && context.detector.is_live(it.id)
                && self.failure(context.now, it.id, SHUN_FOR).is_none()
        };
        let distrust =
            |it: &Contact| (self.failure(context.now, it.id, DISTRUST_FOR), !is_usable(context, it.id));
        let best = successors.into_iter().filter(is_free).min_by_key(distrust);
        let Some(best) = best.filter(|it| must_go || distrust(it) == (None, false)) else { return };
        let recruit = Recruit::new(context, best, LearnerPurpose::Move { seat, peer, max_replicas });
        if recruit.is_needed(context, &members) && context.pacer.admit_move(context.replica.id()) {
            self.stage = Stage::Recruiting(Box::new(recruit));
        }
    }

    pub fn handle_progress(
        &mut self,
        context: &mut MigrationEnv,
        attempt: u64,
        replica_id: ReplicaId,
        fetched: u64,
        ready_at: Option<u64>,
    ) {
        let Stage::Recruiting(recruit) = &mut self.stage else { return };
        if recruit.handle_progress(context, attempt, fetched, ready_at) && context.replica.is_open() {
            let (replaces, member) =
                (recruit.replaces(), Member { contact: recruit.contact.clone(), replica_id });
            self.hand_over(context, replaces, Some(member));
        }
    }

    pub fn give_up_on(&mut self, context: &mut MigrationEnv, peer: PeerId) {
        if self.recruit() == Some(peer) {
            tracing::debug!(virtual_peer = %context.replica.id(), %peer, "gave up on a substitute");
            if self.shunned.len() == MAX_SHUNNED {
                self.shunned.pop_front();
            }
            self.shunned.push_back((peer, context.now));
            self.stop(context);
        }
    }

    pub fn stop(&mut self, context: &mut MigrationEnv) {
        if let Stage::Recruiting(_) = std::mem::replace(&mut self.stage, Stage::Idle) {
            context.pacer.release(context.replica.id());
        }
    }

    /// Returns when to be called again.
    fn look_ahead(&mut self, context: &mut MigrationEnv, failure: Time) -> Time {
        let left = failure - context.now;
        if left > FORESIGHT {
            return context.now + (left - FORESIGHT);
        }
        if self.sampled_ahead.is_none_or(|at| context.now - at > FORESIGHT) {
            self.sampled_ahead = Some(context.now);
            context.actions.push(Action::Sample);
        }
        failure
    }

    /// Only to fill a seat: the number of members does not change on old news.
    fn use_recent_sample(&mut self, context: &mut MigrationEnv, members: &[Health], state_bytes: u64) {
        let sample = std::mem::take(&mut context.recent_sample);
        let (mut spares, target) = self.spares(context, members, sample);
        spares.retain(|spare| spare.stats.is_some());
        if let Some(Plan::Swap(seat)) = plan(members, target, !spares.is_empty()) {
            self.recruit_best(context, spares, Some(seat), state_bytes);
            // In case the one chosen has gone since.
            context.actions.push(Action::Sample);
        }
    }

    /// The peers that could be invited now, and the number of members that the sample allows for.
    fn spares<'a>(
        &self,
        context: &MigrationEnv,
        members: &[Health],
        sample: &'a mut [Candidate],
    ) -> (Vec<&'a mut Candidate>, usize) {
        let (configuration, failed) = (context.replica.configuration(), failed_seat(members));
        // A peer that lost its copy may take its own seat again, as a newcomer.
        let is_free =
            |peer| configuration.peers().position(|it| it == peer).is_none_or(|seat| Some(seat) == failed);
        let is_spare =
            |peer: &&mut Candidate| is_usable(context, peer.contact.id) && is_free(peer.contact.id);
        let mut spares: Vec<_> = sample.iter_mut().filter(is_spare).collect();
        // A shunned peer still counts, or the target would swing each time that it is tried.
        let target = self
            .size
            .target(members.iter().filter(|health| **health != Health::Failed).count() + spares.len());
        spares.retain(|spare| self.failure(context.now, spare.contact.id, SHUN_FOR).is_none());
        (spares, target)
    }

    fn recruit_best(
        &mut self,
        context: &mut MigrationEnv,
        spares: Vec<&mut Candidate>,
        replaces: Option<usize>,
        state_bytes: u64,
    ) {
        let configuration = context.replica.configuration();
        let staying = configuration.members.iter().enumerate().filter(|(seat, _)| Some(*seat) != replaces);
        let zones: Vec<_> = staying.map(|(_, member)| (context.zone_of)(&member.contact)).collect();
        let rank = |spare: &&mut Candidate| {
            (self.failure(context.now, spare.contact.id, DISTRUST_FOR), spare.rank(&zones, state_bytes))
        };
        if let Some(best) = spares.into_iter().min_by_key(rank) {
            best.add(LoadKind::Replicas, 1);
            let purpose = replaces.map_or(LearnerPurpose::Add, LearnerPurpose::Replace);
            self.stage = Stage::Recruiting(Box::new(Recruit::new(context, best.contact.clone(), purpose)));
        }
    }

    /// When the peer last failed as a substitute, if that was within `span`.
    fn failure(&self, now: Time, peer: PeerId, span: Duration) -> Option<Time> {
        self.shunned.iter().rfind(|(other, at)| *other == peer && now - *at < span).map(|(_, at)| *at)
    }

    /// The health of each member, and when the next doubtful one will count as failed.
    fn examine(&mut self, context: &MigrationEnv) -> (Vec<Health>, Option<Time>) {
        let leader = context.replica.leader().map(|leader| leader.peer);
        let (mut next_failure, mut was_lagging) = (None::<Time>, std::mem::take(&mut self.lagging_since));
        let health = |(seat, peer)| {
            let failure = match context.detector.silent_since(peer) {
                _ if Some(peer) == leader => return Health::Leading,
                _ if context.replica.is_lost(seat) => return Health::Failed,
                Some(since) => since + context.replace_after,
                None if context.replica.is_in_step(seat) => return Health::InStep,
                None => {
                    let since = was_lagging.remove(&peer).unwrap_or(context.now);
                    self.lagging_since.insert(peer, since);
                    since + LONGEST_LAG.max(context.replace_after)
                }
            };
            if failure <= context.now {
                return Health::Failed;
            }
            next_failure = Some(next_failure.map_or(failure, |other| other.min(failure)));
            Health::Doubtful
        };
        let members = context.replica.configuration().peers().enumerate().map(health).collect();
        (members, next_failure)
    }

    fn hand_over(&mut self, context: &mut MigrationEnv, remove: Option<usize>, add: Option<Member>) {
        let current = context.replica.configuration();
        let mut next = Configuration { epoch: current.epoch + 1, members: current.members.clone() };
        let leaving = remove.map(|seat| next.members.remove(seat).contact.id);

        let joining = add.as_ref().map(|member| member.contact.id);
        next.members.extend(add);
        tracing::info!(
            virtual_peer = %context.replica.id(),
            epoch = next.epoch,
            leaving = leaving.map(tracing::field::display),
            joining = joining.map(tracing::field::display),
            "changing members"
        );
        context.replica.propose(Entry::Stop(Arc::new(next)));
        self.stop(context);
    }
}

fn is_usable(context: &MigrationEnv, peer: PeerId) -> bool {
    context.detector.is_live(peer) && context.probation.allows(context.now, peer, context.replace_after)
}
