//! Deleting a copy that is not needed, and only with proof of that.
//!
//! A copy that is no member, or finds no leader, asks by multicast whether it may leave. The leader
//! says yes only after a barrier: then a majority of the newest epoch holds the state, and no stop
//! that names the copy can still be decided.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Backoff, PeerId, Time, planted};
use momonga_consensus::{ReadIndex, ReadIndexState, ReplicaId};

use crate::{Action, Message, MigrationEnv};

const RETIRED_WAIT: Duration = Duration::from_millis(200);
/// For a member without a leader, and for a copy that may be about to become a member.
const UNSURE_WAIT: Duration = Duration::from_secs(2);
const ASK_FIRST_WAIT: Duration = Duration::from_millis(500);
const ASK_LONGEST_WAIT: Duration = Duration::from_secs(8);
/// The directory is spared until this many questions have gone unanswered.
const ASKS_BEFORE_AUDIT: u32 = 2;
const MAX_WAITING: usize = 32;

#[derive(Default)]
pub(crate) struct Departure {
    asking: Option<Asking>,
    /// Invited since it was last a member.
    expects_seat: bool,
    /// As leader: the copies that asked.
    waiting: BTreeMap<PeerId, (u64, ReadIndex)>,
}

struct Asking {
    request_id: u64,
    pace: Backoff,
    asks: u32,
}

impl Departure {
    pub fn is_idle(&self) -> bool {
        self.asking.is_none() && self.waiting.is_empty()
    }

    /// An invitation voids every earlier question, since the answer may now be wrong.
    pub fn handle_invite(&mut self) {
        self.asking = None;
        self.expects_seat = true;
    }

    pub fn handle_question(
        &mut self,
        context: &mut MigrationEnv,
        from: PeerId,
        replica_ids: &[ReplicaId],
        request_id: u64,
    ) {
        if context.replica.configuration().includes(from, replica_ids.iter().copied()) {
            return;
        }
        if planted("release-without-proof") {
            return context.send(from, Message::Release { request_id });
        }
        if self.waiting.len() < MAX_WAITING
            && let Some(read_index) = context.replica.request_read_index()
        {
            self.waiting.insert(from, (request_id, read_index));
        }
    }

    pub fn handle_release(&mut self, context: &mut MigrationEnv, request_id: u64) {
        if self.asking.as_ref().is_some_and(|asking| asking.request_id == request_id) {
            context.actions.push(Action::Delete);
        }
    }

    /// Returns when to be called again.
    pub fn advance(&mut self, context: &mut MigrationEnv, recruit: Option<PeerId>) -> Option<Time> {
        self.answer(context, recruit);
        if context.replica.leader().is_some() {
            (self.asking, self.expects_seat) = (None, false);
            return None;
        }
        let is_empty = context.replica.configuration().epoch == 0;
        let asking = self.asking.get_or_insert_with(|| {
            // A copy in doubt may be from long ago, and must hear so before it votes again.
            let is_voter = context.replica.is_member() && context.replica.quarantine().is_none();
            let unsure = is_voter || self.expects_seat || is_empty;
            let first = context.now + if unsure { UNSURE_WAIT } else { RETIRED_WAIT };
            Asking {
                request_id: context.rng.u64(..),
                pace: Backoff::new(first, ASK_FIRST_WAIT, ASK_LONGEST_WAIT),
                asks: 0,
            }
        });
        if asking.pace.fire(context.now) {
            let (replica_ids, epoch) = (context.replica.replica_ids(), context.replica.configuration().epoch);
            context.actions.push(Action::Multicast(Message::MayLeave {
                replica_ids,
                epoch,
                request_id: asking.request_id,
            }));
            if asking.asks >= ASKS_BEFORE_AUDIT || is_empty {
                context.actions.push(Action::AskDirectory);
            }
            asking.asks = asking.asks.saturating_add(1);
        }
        Some(asking.pace.due())
    }

    fn answer(&mut self, context: &mut MigrationEnv, recruit: Option<PeerId>) {
        self.waiting.retain(|&peer, (request_id, read_index)| {
            let state = context.replica.check_read_index(read_index);
            if state == ReadIndexState::Confirmed && context.replica.is_open() && recruit != Some(peer) {
                context.send(peer, Message::Release { request_id: *request_id });
            }
            state == ReadIndexState::Pending
        });
    }
}
