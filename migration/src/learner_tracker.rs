//! The leader's view of one learner, from the invitation until it is close enough to become a member.

use std::time::Duration;

use momonga_base::{Contact, PeerId, Time};

use crate::{
    env::{Action, MigrationEnv},
    message::Message,
    plan::MemberHealth,
};

const INVITE_INTERVAL: Duration = Duration::from_millis(250);
const SILENT_LEARNER: Duration = Duration::from_secs(2);
const STUCK_LEARNER: Duration = Duration::from_secs(60);
/// A learner this near the end of the log catches up within a round trip or two of the stop. The
/// distance doubles each time that it falls short, up to a limit, since a far one never gets this near.
const CLOSE_BYTES: u64 = 1 << 20;
const MAX_DOUBLINGS: u32 = 5;

#[derive(Clone, Copy)]
pub(crate) enum LearnerPurpose {
    Add,
    /// The failed member at this index.
    Replace(usize),
    /// The working member at this index. That is the leader only if it has no other to transfer the leadership to.
    Move {
        index: usize,
        peer: PeerId,
        max_replicas: Option<u32>,
    },
}

pub(crate) struct LearnerTracker {
    pub contact: Contact,
    pub purpose: LearnerPurpose,
    /// The epoch that the index in `purpose` refers to.
    epoch: u64,
    attempt: u64,
    invited: bool,
    next_invite: Time,
    last_heard: Time,
    pub fetched: u64,
    last_progress: Time,
    fell_short: u32,
}

impl LearnerTracker {
    pub fn new(env: &mut MigrationEnv, contact: Contact, purpose: LearnerPurpose) -> Self {
        Self {
            contact,
            purpose,
            epoch: env.replica.configuration().epoch,
            attempt: env.rng.u64(..),
            invited: false,
            next_invite: env.now,
            last_heard: env.now,
            fetched: 0,
            last_progress: env.now,
            fell_short: 0,
        }
    }

    pub fn replaces(&self) -> Option<usize> {
        match self.purpose {
            LearnerPurpose::Add => None,
            LearnerPurpose::Replace(index) | LearnerPurpose::Move { index, .. } => Some(index),
        }
    }

    pub fn is_for_move(&self) -> bool {
        matches!(self.purpose, LearnerPurpose::Move { .. })
    }

    pub fn has_caught_up_once(&self) -> bool {
        self.fell_short > 0
    }

    pub fn is_needed(&self, env: &MigrationEnv, members: &[MemberHealth]) -> bool {
        self.epoch == env.replica.configuration().epoch
            && match self.purpose {
                LearnerPurpose::Add => !members.contains(&MemberHealth::Failed),
                LearnerPurpose::Replace(index) => members[index] == MemberHealth::Failed,
                LearnerPurpose::Move { index, .. } => {
                    (members[index] == MemberHealth::InStep || members.len() == 1)
                        && members.iter().all(MemberHealth::works)
                }
            }
    }

    pub fn has_failed(&self, now: Time) -> bool {
        self.invited && (now - self.last_heard > SILENT_LEARNER || now - self.last_progress > STUCK_LEARNER)
    }

    /// Returns whether it is close enough.
    pub fn handle_progress(
        &mut self,
        env: &MigrationEnv,
        attempt: u64,
        fetched: u64,
        ready_at: Option<u64>,
    ) -> bool {
        if self.attempt != attempt {
            return false;
        }
        self.last_heard = env.now;
        if std::mem::replace(&mut self.fetched, fetched) != fetched {
            self.last_progress = env.now;
        }
        let is_close = ready_at.is_some_and(|position| {
            let log = env.replica.log();
            position >= log.start()
                && log.bytes_between(position, log.decided())
                    <= CLOSE_BYTES << self.fell_short.min(MAX_DOUBLINGS)
        });
        self.fell_short = self.fell_short.saturating_add(ready_at.is_some().into());
        is_close && self.epoch == env.replica.configuration().epoch
    }

    /// Returns when to be called again.
    pub fn invite(&mut self, env: &mut MigrationEnv, members: &[MemberHealth]) -> Option<Time> {
        let working = members.iter().filter(|health| health.works()).count();
        let margin = working.saturating_sub(env.replica.configuration().majority());
        if !env.pacer.request(env.replica.id(), margin) {
            return None;
        }
        if !std::mem::replace(&mut self.invited, true) {
            (self.last_heard, self.last_progress) = (env.now, env.now);
        }
        if env.now >= self.next_invite {
            self.next_invite = env.now + INVITE_INTERVAL;
            let max_replicas = if let LearnerPurpose::Move { peer, max_replicas, .. } = self.purpose {
                env.send(peer, Message::Replacing);
                max_replicas
            } else {
                None
            };
            env.actions.push(Action::Meet(self.contact.clone()));
            let label = env.replica.label().clone();
            env.send(self.contact.id, Message::Invite { attempt: self.attempt, label, max_replicas });
        }
        Some(self.next_invite)
    }
}
