//! Deleting a copy that is not needed, and only with proof of that.
//!
//! A copy that is no member, or finds no leader, asks by multicast whether it may leave. The leader
//! says yes only after a barrier: then a majority of the newest epoch holds the state, and no stop
//! that names the copy can still be decided.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Backoff, PeerId, Time, planted};
use momonga_consensus::{Barrier, BarrierState, Token};

use crate::{Action, Context, Message};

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
    waiting: BTreeMap<PeerId, (u64, Barrier)>,
}

struct Asking {
    request: u64,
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

    pub fn handle_question(&mut self, context: &mut Context, from: PeerId, tokens: &[Token], request: u64) {
        if context.replica.configuration().seats(from, tokens.iter().copied()) {
            return;
        }
        if planted("release-without-proof") {
            return context.send(from, Message::Release { request });
        }
        if self.waiting.len() < MAX_WAITING
            && let Some(barrier) = context.replica.raise_barrier()
        {
            self.waiting.insert(from, (request, barrier));
        }
    }

    pub fn handle_release(&mut self, context: &mut Context, request: u64) {
        if self.asking.as_ref().is_some_and(|asking| asking.request == request) {
            context.actions.push(Action::Delete);
        }
    }

    /// Returns when to be called again.
    pub fn advance(&mut self, context: &mut Context, recruit: Option<PeerId>) -> Option<Time> {
        self.answer(context, recruit);
        if context.replica.leader().is_some() {
            (self.asking, self.expects_seat) = (None, false);
            return None;
        }
        let is_empty = context.replica.configuration().epoch == 0;
        let asking = self.asking.get_or_insert_with(|| {
            // A copy in doubt may be from long ago, and must hear so before it votes again.
            let is_voter = context.replica.is_member() && context.replica.doubt().is_none();
            let unsure = is_voter || self.expects_seat || is_empty;
            let first = context.now + if unsure { UNSURE_WAIT } else { RETIRED_WAIT };
            Asking {
                request: context.rng.u64(..),
                pace: Backoff::new(first, ASK_FIRST_WAIT, ASK_LONGEST_WAIT),
                asks: 0,
            }
        });
        if asking.pace.fire(context.now) {
            let (tokens, epoch) = (context.replica.tokens(), context.replica.configuration().epoch);
            context.actions.push(Action::Multicast(Message::MayLeave {
                tokens,
                epoch,
                request: asking.request,
            }));
            if asking.asks >= ASKS_BEFORE_AUDIT || is_empty {
                context.actions.push(Action::Audit);
            }
            asking.asks = asking.asks.saturating_add(1);
        }
        Some(asking.pace.due())
    }

    fn answer(&mut self, context: &mut Context, recruit: Option<PeerId>) {
        self.waiting.retain(|&peer, (request, barrier)| {
            let state = context.replica.check_barrier(barrier);
            if state == BarrierState::Passed && context.replica.is_open() && recruit != Some(peer) {
                context.send(peer, Message::Release { request: *request });
            }
            state == BarrierState::Pending
        });
    }
}
