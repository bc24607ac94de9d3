//! When a member without a leader may bid for the lead.
//!
//! It first canvasses the others, and bids only if a majority has no leader either. So a member
//! that is cut off, or wrong about the leader, disturbs nobody. None of this bears on safety.

use std::{collections::BTreeSet, time::Duration};

use momonga_base::{Backoff, Time};
use omnipaxos::ballot_leader_election::Ballot;

use crate::roll_call::RollCall;

/// How much later each member canvasses than the live member before it, so that few bids collide.
const STAGGER: Duration = Duration::from_millis(40);
const CANVASS_FIRST_WAIT: Duration = Duration::from_millis(15);
const CANVASS_LONGEST_WAIT: Duration = Duration::from_secs(1);
/// How long a candidate is given to finish. It doubles with each one that fails to.
const PATIENCE: Duration = Duration::from_millis(400);
const LONGEST_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Election {
    canvass: Option<Canvass>,
    /// The candidate that this member is waiting for, and until when.
    candidate: Option<(usize, Time)>,
    patience: Duration,
    spells: u64,
}

pub(crate) struct Canvass {
    pace: Backoff,
    /// The other members that have no leader, and may vote.
    pub supporters: BTreeSet<usize>,
    pub highest_promise: Ballot,
    /// The answers since the members were last asked.
    pub roll: RollCall,
}

impl Election {
    pub fn is_calm(&self) -> bool {
        self.canvass.is_none() && self.candidate.is_none()
    }

    /// When the candidate's time is up, or else when the members are to be asked again.
    pub fn next_step(&self) -> Option<Time> {
        self.candidate.map(|(_, until)| until).or(self.canvass.as_ref().map(|canvass| canvass.pace.due()))
    }

    /// There is a working leader.
    pub fn settle(&mut self) {
        *self = Self { spells: self.spells, ..Self::default() };
    }

    pub fn wait_for(&mut self, now: Time, candidate: usize) {
        self.patience = (self.patience * 2).clamp(PATIENCE, LONGEST_PATIENCE);
        self.candidate = Some((candidate, now + self.patience));
        self.canvass = None;
    }

    pub fn candidate(&self, now: Time) -> Option<usize> {
        self.candidate.filter(|(_, until)| now < *until).map(|(seat, _)| seat)
    }

    pub fn stop_waiting(&mut self) {
        self.candidate = None;
    }

    /// For a member without a leader: the spell to canvass for, if it is time to ask (again).
    pub fn poll_canvass(&mut self, now: Time, rank: usize) -> Option<u64> {
        self.candidate = None;
        let canvass = self.canvass.get_or_insert_with(|| {
            self.spells += 1;
            Canvass {
                pace: Backoff::new(now + STAGGER * rank as u32, CANVASS_FIRST_WAIT, CANVASS_LONGEST_WAIT),
                supporters: BTreeSet::new(),
                highest_promise: Ballot::default(),
                roll: RollCall::default(),
            }
        });
        canvass.pace.fire(now).then(|| {
            canvass.roll = RollCall::default();
            self.spells
        })
    }

    /// Forgets the answers so far and asks afresh, because who can be reached has changed.
    pub fn restart_canvass(&mut self) {
        self.canvass = None;
    }

    /// Takes one member's answer. Returns the canvass, unless the answer is to an earlier one.
    pub fn count(
        &mut self,
        spell: u64,
        seat: usize,
        promise: Ballot,
        supports: bool,
    ) -> Option<&mut Canvass> {
        let canvass = self.canvass.as_mut().filter(|_| spell == self.spells)?;
        canvass.highest_promise = canvass.highest_promise.max(promise);
        if supports {
            canvass.supporters.insert(seat);
        } else {
            canvass.supporters.remove(&seat);
        }
        Some(canvass)
    }
}
