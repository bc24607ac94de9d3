//! Deleting a replica that is not needed, and only with proof of that.
//!
//! A replica that is no member, or finds no leader, asks by multicast whether it may leave. The leader
//! says yes only after a confirmed read index: then a majority of the newest epoch holds the state, and no stop
//! that names the replica can still be decided.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Backoff, PeerId, Time, planted};
use momonga_consensus::{ReadIndex, ReadIndexState, ReplicaId};

use crate::{
    env::{Action, MigrationEnv},
    message::Message,
};

const RETIRED_WAIT: Duration = Duration::from_millis(200);
/// For a member without a leader, and for a replica that may be about to become a member.
const UNSURE_WAIT: Duration = Duration::from_secs(2);
const ASK_FIRST_WAIT: Duration = Duration::from_millis(500);
const ASK_LONGEST_WAIT: Duration = Duration::from_secs(8);
/// The directory is spared until this many questions have gone unanswered.
const ASKS_BEFORE_DIRECTORY: u32 = 2;
const MAX_WAITING: usize = 32;

#[derive(Default)]
pub(crate) struct Retirement {
    inquiry: Option<LeaveInquiry>,
    /// Invited since it was last a member.
    expects_membership: bool,
    /// As leader: the replicas that asked.
    waiting: BTreeMap<PeerId, (u64, ReadIndex)>,
}

struct LeaveInquiry {
    request_id: u64,
    pace: Backoff,
    asks: u32,
}

impl Retirement {
    pub fn is_idle(&self) -> bool {
        self.inquiry.is_none() && self.waiting.is_empty()
    }

    /// An invitation voids every earlier question, since the answer may now be wrong.
    pub fn handle_invite(&mut self) {
        self.inquiry = None;
        self.expects_membership = true;
    }

    pub fn handle_question(
        &mut self,
        env: &mut MigrationEnv,
        from: PeerId,
        replica_ids: &[ReplicaId],
        request_id: u64,
    ) {
        if env.replica.configuration().includes(from, replica_ids.iter().copied()) {
            return;
        }
        if planted("release-without-proof") {
            return env.send(from, Message::Release { request_id });
        }
        if self.waiting.len() < MAX_WAITING
            && let Some(read_index) = env.replica.request_read_index()
        {
            self.waiting.insert(from, (request_id, read_index));
        }
    }

    pub fn handle_release(&mut self, env: &mut MigrationEnv, request_id: u64) {
        if self.inquiry.as_ref().is_some_and(|inquiry| inquiry.request_id == request_id) {
            env.actions.push(Action::Delete);
        }
    }

    /// As leader, it releases none of the `learners`. `copied_bytes` are what a transfer to this replica has brought.
    /// Returns when to be called again.
    pub fn advance(
        &mut self,
        env: &mut MigrationEnv,
        learners: [Option<PeerId>; 2],
        copied_bytes: u64,
    ) -> Option<Time> {
        self.answer(env, learners);
        if env.replica.leader().is_some() {
            (self.inquiry, self.expects_membership) = (None, false);
            return None;
        }
        let is_empty = env.replica.configuration().epoch == 0;
        let inquiry = self.inquiry.get_or_insert_with(|| {
            // A quarantined replica may be from long ago, and must hear so before it votes again.
            let is_voter = env.replica.is_member() && env.replica.quarantine().is_none();
            // The sooner a former learner is heard of, the less another has fetched in its place.
            let unsure = is_voter || self.expects_membership || is_empty && copied_bytes == 0;
            let first = env.now + if unsure { UNSURE_WAIT } else { RETIRED_WAIT };
            LeaveInquiry {
                request_id: env.rng.u64(..),
                pace: Backoff::new(first, ASK_FIRST_WAIT, ASK_LONGEST_WAIT),
                asks: 0,
            }
        });
        if inquiry.pace.fire(env.now) {
            let (replica_ids, epoch) = (env.replica.replica_ids(), env.replica.configuration().epoch);
            let request_id = inquiry.request_id;
            env.actions.push(Action::Multicast(match copied_bytes {
                0 => Message::MayLeave { replica_ids, epoch, request_id },
                _ => Message::MayResume { replica_ids, epoch, request_id, copied_bytes },
            }));
            if inquiry.asks >= ASKS_BEFORE_DIRECTORY || is_empty {
                env.actions.push(Action::AskDirectory);
            }
            inquiry.asks = inquiry.asks.saturating_add(1);
        }
        Some(inquiry.pace.due())
    }

    fn answer(&mut self, env: &mut MigrationEnv, learners: [Option<PeerId>; 2]) {
        self.waiting.retain(|&peer, (request_id, read_index)| {
            let state = env.replica.check_read_index(read_index);
            if state == ReadIndexState::Confirmed && env.replica.is_open() && !learners.contains(&Some(peer))
            {
                env.send(peer, Message::Release { request_id: *request_id });
            }
            state == ReadIndexState::Pending
        });
    }
}
