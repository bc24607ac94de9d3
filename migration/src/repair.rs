//! The leader's side of changing the members: find a substitute, wait until it has caught up, and
//! propose the stop that ends the epoch.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use momonga_base::{Backoff, Contact, PeerId, Time};
use momonga_consensus::{Configuration, Entry, Member, Token};

use crate::{
    Action, Context, Message, Size,
    plan::{Health, Plan, plan},
};

const SEARCH_FIRST_WAIT: Duration = Duration::from_millis(100);
const SEARCH_LONGEST_WAIT: Duration = Duration::from_secs(1);
const INVITE_INTERVAL: Duration = Duration::from_millis(250);
const SILENT_SUBSTITUTE: Duration = Duration::from_secs(2);
const STUCK_SUBSTITUTE: Duration = Duration::from_secs(60);
/// How long a peer that failed as a substitute is passed over, and how many such are remembered.
const SHUN_FOR: Duration = Duration::from_secs(3);
const MAX_SHUNNED: usize = 16;
/// One sample can miss peers, so a working member is removed only once several agree.
const SHRINK_AFTER: Duration = Duration::from_secs(2);
/// A substitute this near the end of the log catches up within a round trip or two of the stop. The
/// distance doubles each time that it falls short, up to a limit, since a far one never gets this near.
const CLOSE_BYTES: u64 = 1 << 20;
const MAX_DOUBLINGS: u32 = 5;
/// A member that answers, but has not been in step for this long, counts as failed.
const LONGEST_LAG: Duration = Duration::from_secs(60);

pub(crate) struct Repair {
    size: Size,
    /// As of the latest sample of peers, and since when it has been that.
    target: Option<(usize, Time)>,
    stage: Stage,
    shunned: VecDeque<(PeerId, Time)>,
    lagging_since: BTreeMap<PeerId, Time>,
}

enum Stage {
    Idle,
    Searching(Backoff),
    Recruiting(Box<Recruit>),
}

struct Recruit {
    contact: Contact,
    /// The epoch whose seats `replaces` counts.
    epoch: u64,
    replaces: Option<usize>,
    attempt: u64,
    invited: bool,
    next_invite: Time,
    last_heard: Time,
    fetched: u64,
    last_progress: Time,
    fell_short: u32,
}

impl Repair {
    pub fn new(size: Size) -> Self {
        Self {
            size,
            target: None,
            stage: Stage::Idle,
            shunned: VecDeque::new(),
            lagging_since: BTreeMap::new(),
        }
    }

    pub fn wanted(&self, members: usize) -> usize {
        self.target
            .filter(|_| members < self.size.ideal)
            .map_or(self.size.target(members), |(target, _)| target)
    }

    pub fn recruit(&self) -> Option<PeerId> {
        if let Stage::Recruiting(recruit) = &self.stage { Some(recruit.contact.id) } else { None }
    }

    /// Returns when to be called again.
    pub fn advance(&mut self, context: &mut Context) -> Option<Time> {
        if !context.replica.is_open() {
            self.stop(context);
            self.lagging_since.clear();
            return None;
        }
        let (members, next_failure) = self.examine(context);
        if let Stage::Recruiting(recruit) = &self.stage {
            let now = context.now;
            let still_needed = recruit.epoch == context.replica.configuration().epoch
                && recruit
                    .replaces
                    .map_or(!members.contains(&Health::Failed), |seat| members[seat] == Health::Failed);
            if !still_needed {
                self.stop(context);
            } else if recruit.invited
                && (now - recruit.last_heard > SILENT_SUBSTITUTE
                    || now - recruit.last_progress > STUCK_SUBSTITUTE)
            {
                self.give_up_on(context, recruit.contact.id);
            }
        }
        let wanting = members.len() != self.size.ideal || members.contains(&Health::Failed);
        match &mut self.stage {
            Stage::Idle if wanting => {
                self.stage =
                    Stage::Searching(Backoff::new(context.now, SEARCH_FIRST_WAIT, SEARCH_LONGEST_WAIT));
                self.advance(context)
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
                next_failure
            }
        }
    }

    pub fn handle_sample(&mut self, context: &mut Context, sample: &[Contact]) {
        if !matches!(self.stage, Stage::Searching(_)) || !context.replica.is_open() {
            return;
        }
        let (configuration, (members, _)) = (context.replica.configuration(), self.examine(context));
        let failed = members.iter().position(|health| *health == Health::Failed);
        self.shunned.retain(|(_, until)| context.now < *until);
        let mut spares: Vec<&Contact> =
            sample.iter().filter(|spare| context.detector.is_live(spare.id)).collect();
        spares.retain(|spare| context.probation.allows(context.now, spare.id, context.replace_after));
        // A peer that lost its copy may take its own seat again, as a newcomer.
        spares.retain(|spare| {
            configuration.peers().position(|it| it == spare.id).is_none_or(|seat| Some(seat) == failed)
        });
        // A shunned peer still counts, or the target would swing each time that it is tried.
        let target = self
            .size
            .target(members.iter().filter(|health| **health != Health::Failed).count() + spares.len());
        spares.retain(|spare| self.shunned.iter().all(|(peer, _)| *peer != spare.id));
        let since = self.target.filter(|(last, _)| *last == target).map_or(context.now, |(_, since)| since);
        self.target = Some((target, since));
        let replaces = match plan(&members, target, !spares.is_empty()) {
            None => return,
            Some(Plan::Remove(seat)) if Some(seat) != failed && context.now - since < SHRINK_AFTER => return,
            Some(Plan::Remove(seat)) => return self.hand_over(context, Some(seat), None),
            Some(Plan::Swap(seat)) => Some(seat),
            Some(Plan::Add) => None,
        };
        let contact = spares[context.rng.usize(..spares.len())].clone();
        let now = context.now;
        self.stage = Stage::Recruiting(Box::new(Recruit {
            contact,
            epoch: configuration.epoch,
            replaces,
            attempt: context.rng.u64(..),
            invited: false,
            next_invite: now,
            last_heard: now,
            fetched: 0,
            last_progress: now,
            fell_short: 0,
        }));
    }

    pub fn handle_progress(
        &mut self,
        context: &mut Context,
        attempt: u64,
        token: Token,
        fetched: u64,
        ready_at: Option<u64>,
    ) {
        let Stage::Recruiting(recruit) = &mut self.stage else { return };
        if recruit.attempt != attempt || recruit.epoch != context.replica.configuration().epoch {
            return;
        }
        recruit.last_heard = context.now;
        if std::mem::replace(&mut recruit.fetched, fetched) != fetched {
            recruit.last_progress = context.now;
        }
        let is_close = ready_at.is_some_and(|position| {
            let log = context.replica.log();
            position >= log.start()
                && log.bytes_between(position, log.decided())
                    <= CLOSE_BYTES << recruit.fell_short.min(MAX_DOUBLINGS)
        });
        recruit.fell_short = recruit.fell_short.saturating_add(ready_at.is_some().into());
        if is_close && context.replica.is_open() {
            let (replaces, member) = (recruit.replaces, Member { contact: recruit.contact.clone(), token });
            self.hand_over(context, replaces, Some(member));
        }
    }

    pub fn give_up_on(&mut self, context: &mut Context, peer: PeerId) {
        if self.recruit() == Some(peer) {
            tracing::debug!(virtual_peer = %context.replica.id(), %peer, "gave up on a substitute");
            if self.shunned.len() == MAX_SHUNNED {
                self.shunned.pop_front();
            }
            self.shunned.push_back((peer, context.now + SHUN_FOR));
            self.stop(context);
        }
    }

    pub fn stop(&mut self, context: &mut Context) {
        if let Stage::Recruiting(_) = std::mem::replace(&mut self.stage, Stage::Idle) {
            context.pacer.release(context.replica.id());
        }
    }

    /// The health of each member, and when the next doubtful one will count as failed.
    fn examine(&mut self, context: &Context) -> (Vec<Health>, Option<Time>) {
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

    fn hand_over(&mut self, context: &mut Context, remove: Option<usize>, add: Option<Member>) {
        let current = context.replica.configuration();
        let mut next = Configuration { epoch: current.epoch + 1, members: current.members.clone() };
        let leaving = remove.map(|seat| next.members.remove(seat).contact.id);
        if let Some((peer, since)) = leaving.zip(leaving.and_then(|peer| context.detector.silent_since(peer)))
        {
            context.probation.note_outage(context.now, peer, since);
        }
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

impl Recruit {
    fn invite(&mut self, context: &mut Context, members: &[Health]) -> Option<Time> {
        let working =
            members.iter().filter(|health| matches!(health, Health::Leading | Health::InStep)).count();
        let margin = working.saturating_sub(context.replica.configuration().majority());
        if !context.pacer.request(context.replica.id(), margin) {
            return None;
        }
        if !std::mem::replace(&mut self.invited, true) {
            (self.last_heard, self.last_progress) = (context.now, context.now);
        }
        if context.now >= self.next_invite {
            self.next_invite = context.now + INVITE_INTERVAL;
            context.actions.push(Action::Meet(self.contact.clone()));
            let label = context.replica.label().clone();
            context.send(self.contact.id, Message::Invite { attempt: self.attempt, label });
        }
        Some(self.next_invite)
    }
}
