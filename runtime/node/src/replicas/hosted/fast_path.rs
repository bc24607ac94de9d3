//! The short way for a copy that is only passing calls on.
//!
//! While a virtual peer keeps its leader and has nothing to repair, most parts of a copy are looked at
//! only in a review now and then. A follower also saves up entries, and applies them together.

use std::time::Duration;

use momonga_base::Time;
use momonga_consensus::{Leader, wal::Wal};

use crate::{
    node::Shared,
    replicas::hosted::{Commons, VirtualPeerCopy},
    wire::Message,
};

/// A review is due after this long, or after so many steps.
const REVIEW_AFTER: Duration = Duration::from_millis(500);
const STEPS_BETWEEN_REVIEWS: u32 = 256;
const SAVE_UP_BYTES: u64 = 32 << 10;

/// What the latest review found, if that was nothing to do.
#[derive(Clone, Copy)]
pub struct Calm {
    leader: Leader,
    until: Time,
    steps_left: u32,
}

impl VirtualPeerCopy {
    /// At the end of a review in which the migration has set no alarm.
    pub fn find_calm(&self, now: Time) -> Option<Calm> {
        let is_calm = self.migration.is_idle() && self.feed.has_state(&self.replica) && !self.owes_snapshot();
        let leader = self.replica.leader().filter(|_| is_calm)?;
        Some(Calm { leader, until: now + REVIEW_AFTER, steps_left: STEPS_BETWEEN_REVIEWS })
    }

    /// Returns when to be called again, or `None` if it is time for a review.
    pub fn advance_routinely(&mut self, shared: &mut Shared, commons: &mut Commons) -> Option<Time> {
        let holds = |calm: &&mut Calm| shared.now < calm.until && calm.steps_left > 0;
        let calm = self.calm.as_mut().filter(holds).filter(|_| !self.replica.has_conflicting_log())?;
        calm.steps_left -= 1;
        let Calm { leader, until, .. } = *calm;
        self.advance_replica(shared, commons);
        let (is_waited_for, end) = (self.desk.is_waiting(), self.replica.log().end());
        if self.replica.leader() != Some(leader) {
            return None;
        }
        if leader.peer != shared.network.me().id {
            if self.feed.unhanded_bytes(&self.replica) >= SAVE_UP_BYTES {
                self.feed.advance(shared, &self.replica, None);
            }
            return (!is_waited_for).then_some(until);
        }
        self.feed.advance(shared, &self.replica, None);
        let serving_wake = self.serve(shared, commons);
        if is_waited_for || self.replica.log().end() != end {
            self.advance_replica(shared, commons);
        }
        [Some(until), serving_wake, self.own_wake(shared.now, &commons.wal)].into_iter().flatten().min()
    }

    /// Returns whether the copy must be advanced, and not only send what was waiting for the sync.
    pub fn handle_commit(&mut self, shared: &mut Shared, wal: &Wal) -> bool {
        let id = self.replica.id();
        let send = |to, envelope| shared.network.send(to, Message::Consensus(id, envelope));
        self.calm.is_none()
            || self.desk.is_waiting()
            || !self.duties.inputs.is_empty()
            || !self.replica.only_send(wal, send)
    }
}
