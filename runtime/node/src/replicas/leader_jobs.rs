//! What a leader does unasked: it runs the state's jobs, logs their results, and makes timers fire.

use std::{collections::VecDeque, time::Duration};

use momonga_base::{Time, VirtualPeerId};
use momonga_consensus::{Leader, Replica};
use momonga_executor::{Jobs, Work};
use momonga_model::job::LeaderInput;

use super::{
    action::{ReplicaAction, ReplicaEnv},
    applier::Applier,
};

/// The wall clock may jump, so a distant timer is looked at again after this.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
/// A campaign in the next epoch that takes longer has found no majority.
const LONGEST_HAND_OVER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct LeaderJobs {
    leadership: Option<LeadingSince>,
    /// Results to log. If the leadership is lost first, the next leader does those jobs again.
    pub inputs: VecDeque<LeaderInput>,
}

struct LeadingSince {
    leader: Leader,
    /// The end of the log when it began to lead, until the state has got there and listed its jobs.
    starts_at: Option<u64>,
    ended: Option<Time>,
}

impl LeaderJobs {
    pub fn handle_jobs(&self, env: &mut ReplicaEnv, id: VirtualPeerId, jobs: Jobs) {
        let Some(leadership) = &self.leadership else { return };
        // New jobs are in the list that is yet to come. Those that end may be running from the epoch before.
        let jobs = jobs.into_iter().filter(|(_, job)| leadership.starts_at.is_none() || job.is_none());
        jobs.for_each(|(job_id, job)| env.emit(ReplicaAction::SetJob(id, job_id, job)));
    }

    pub fn handle_input(&mut self, input: LeaderInput) {
        self.inputs.extend(self.leadership.is_some().then_some(input));
    }

    /// `may_start`: this leader's state is known to be the true one.
    pub fn advance(&mut self, env: &mut ReplicaEnv, replica: &Replica, applier: &Applier, may_start: bool) {
        let leader = replica.own_leadership();
        let last = self.leadership.as_ref().map(|leadership| leadership.leader);
        if last != leader {
            // A leader that takes its virtual peer into the next epoch keeps its jobs running meanwhile.
            let stays = self.leadership.as_mut().is_some_and(|leadership| {
                leadership.leader.epoch + 1 == replica.configuration().epoch
                    && env.now - *leadership.ended.get_or_insert(env.now) < LONGEST_HAND_OVER
            });
            if !(stays && (leader.is_some() || replica.is_campaigning())) {
                self.resign(env, replica.id());
            }
            if let Some(leader) = leader {
                self.leadership =
                    Some(LeadingSince { leader, starts_at: Some(replica.log().end()), ended: None });
            }
        }
        if let Some(leadership) = &mut self.leadership
            && leadership.starts_at.take_if(|position| may_start && applier.has_reached(*position)).is_some()
        {
            applier.execute(env, Work::Lead);
        }
    }

    pub fn resign(&mut self, env: &mut ReplicaEnv, id: VirtualPeerId) {
        self.inputs.clear();
        if self.leadership.take().is_some() {
            env.emit(ReplicaAction::ClearJobs(id));
        }
    }

    /// When an entry is needed for a timer's sake. Any entry that is under way will do as well.
    pub fn timer_due(&self, env: &ReplicaEnv, replica: &Replica, applier: &Applier) -> Option<Time> {
        let due = applier
            .summary()
            .next_timer
            .filter(|_| self.leadership.is_some() && applier.applied() == replica.log().end())?;
        Some(env.now + Duration::from_millis(due.saturating_sub(env.unix_millis)).min(LONGEST_SLEEP))
    }
}
