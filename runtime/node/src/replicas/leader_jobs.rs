//! What a leader does unasked: it runs the state's jobs, logs their results, and makes timers fire.

use std::{collections::VecDeque, time::Duration};

use momonga_base::{Time, VirtualPeerId};
use momonga_consensus::{Leader, Replica};
use momonga_executor::{Jobs, Work};
use momonga_model::job::LeaderInput;

use crate::{node::Shared, replicas::applier::Feed, tasks::jobs::Assignment};

/// The wall clock may jump, so a distant timer is looked at again after this.
const LONGEST_NAP: Duration = Duration::from_secs(10);
/// A bid in the next epoch that takes longer has found no majority.
const LONGEST_HAND_OVER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Duties {
    term: Option<Term>,
    /// Results to log. If the lead is lost first, the next leader does those jobs again.
    pub inputs: VecDeque<LeaderInput>,
}

struct Term {
    leader: Leader,
    /// The end of the log when the lead was taken, until the state has got there and listed its jobs.
    starts_at: Option<u64>,
    ended: Option<Time>,
}

impl Duties {
    pub fn handle_jobs(&self, shared: &mut Shared, id: VirtualPeerId, jobs: Jobs) {
        let Some(term) = &self.term else { return };
        // New jobs are in the list that is yet to come. Those that end may be running from the epoch before.
        let jobs = jobs.into_iter().filter(|(_, job)| term.starts_at.is_none() || job.is_none());
        shared.assignments.extend(jobs.map(|(job_id, job)| Assignment::Set(id, job_id, job)));
    }

    pub fn handle_input(&mut self, input: LeaderInput) {
        self.inputs.extend(self.term.is_some().then_some(input));
    }

    pub fn advance(&mut self, shared: &mut Shared, replica: &Replica, feed: &Feed) {
        let leader = replica.own_leadership();
        let last = self.term.as_ref().map(|term| term.leader);
        if last != leader {
            // A leader that takes its virtual peer into the next epoch keeps its jobs running meanwhile.
            let stays = self.term.as_mut().is_some_and(|term| {
                term.leader.epoch + 1 == replica.configuration().epoch
                    && shared.now - *term.ended.get_or_insert(shared.now) < LONGEST_HAND_OVER
            });
            if !(stays && (leader.is_some() || replica.is_campaigning())) {
                self.resign(shared, replica.id());
            }
            if let Some(leader) = leader {
                self.term = Some(Term { leader, starts_at: Some(replica.log().end()), ended: None });
            }
        }
        if self
            .term
            .as_mut()
            .and_then(|term| term.starts_at.take_if(|position| feed.has_reached(*position)))
            .is_some()
        {
            feed.execute(shared, Work::Lead);
        }
    }

    pub fn resign(&mut self, shared: &mut Shared, id: VirtualPeerId) {
        self.inputs.clear();
        shared.assignments.extend(self.term.take().map(|_| Assignment::Clear(id)));
    }

    /// When an entry is needed for a timer's sake. Any entry that is under way will do as well.
    pub fn timer_due(&self, shared: &Shared, replica: &Replica, feed: &Feed) -> Option<Time> {
        let due = feed
            .summary()
            .next_timer
            .filter(|_| self.term.is_some() && feed.applied() == replica.log().end())?;
        Some(shared.now + Duration::from_millis(due.saturating_sub(shared.unix_millis)).min(LONGEST_NAP))
    }
}
