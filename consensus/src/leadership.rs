//! What a leader knows of its followers.
//!
//! A probe travels behind everything sent before it, so its reply shows whether anything was lost,
//! with no time-out to guess. Probes also confirm the leadership for reads. They stop once every
//! follower has everything: the virtual peer is then asleep.

use std::time::Duration;

use momonga_base::{Backoff, PeerId, Time};
use serde::{Deserialize, Serialize};

use crate::{ballot::Ballot, message::ProbeReply, own_vote::OwnVote};

const PROBE_FIRST_WAIT: Duration = Duration::from_millis(100);
const PROBE_LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Who leads. Of two, the greater is the more recent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Leader {
    pub epoch: u64,
    pub round: u32,
    pub(crate) index: u8,
    pub peer: PeerId,
}

/// What a member keeps while it campaigns or leads under one ballot.
pub(crate) struct Leadership {
    pub ballot: Ballot,
    pub own_vote: OwnVote,
    /// By member index. The leader's own is never used.
    followers: Vec<Follower>,
    last_probe: u64,
    /// The latest probe that a read index waits for.
    wanted_probe: u64,
}

#[derive(Clone, Default)]
struct Follower {
    /// The latest probe that it answered while in step.
    confirmed_probe: u64,
    /// Its log's end and decided position then, or `None` if there is reason to ask again.
    confirmed: Option<(u64, u64)>,
    in_step: bool,
    lacks_state: bool,
    /// Replies up to this probe may have crossed our latest attempt to bring it into step.
    resynced_after: u64,
    pace: Option<Backoff>,
}

impl Leadership {
    pub fn new(ballot: Ballot, member_count: usize) -> Self {
        Self {
            ballot,
            own_vote: OwnVote::default(),
            followers: vec![Follower::default(); member_count],
            last_probe: 0,
            wanted_probe: 0,
        }
    }

    /// Asks for a probe of all followers, and returns its number.
    pub fn request_probe(&mut self) -> u64 {
        self.wanted_probe = self.last_probe + 1;
        self.wanted_probe
    }

    pub fn confirmations(&self, probe: u64) -> usize {
        self.followers.iter().filter(|follower| follower.confirmed_probe >= probe).count()
    }

    pub fn is_in_step(&self, index: usize) -> bool {
        self.followers[index].in_step && !self.followers[index].lacks_state
    }

    /// When this follower is to be probed, unless it has everything.
    pub fn next_probe(&self, index: usize, progress: (u64, u64)) -> Option<Time> {
        (!self.is_settled(index, progress))
            .then(|| self.followers[index].pace.map_or(Time::ZERO, |pace| pace.due()))
    }

    fn is_settled(&self, index: usize, progress: (u64, u64)) -> bool {
        let follower = &self.followers[index];
        follower.confirmed == Some(progress)
            && follower.confirmed_probe >= self.wanted_probe
            && !follower.lacks_state
    }

    /// Probes this follower at once.
    pub fn probe_soon(&mut self, index: usize) {
        let follower = &mut self.followers[index];
        follower.confirmed = None;
        follower.pace = Some(Backoff::new(Time::ZERO, PROBE_FIRST_WAIT, PROBE_LONGEST_WAIT));
    }

    pub fn note_vote(&mut self, index: usize) {
        let follower = &mut self.followers[index];
        follower.in_step = true;
        // While its votes keep coming, a probe would tell nothing new.
        if follower.confirmed.is_some()
            && follower.confirmed_probe >= self.wanted_probe
            && !follower.lacks_state
        {
            follower.pace = None;
        }
    }

    pub fn note_resync(&mut self, index: usize) {
        self.followers[index].resynced_after = self.last_probe;
    }

    /// Which of `indexes` to probe now, and the probe's number.
    pub fn poll_probe(&mut self, now: Time, progress: (u64, u64), indexes: &[usize]) -> (u64, Vec<usize>) {
        let urgent = self.wanted_probe > self.last_probe;
        let mut due = Vec::new();
        for &index in indexes {
            if !self.is_settled(index, progress) {
                let fresh = Backoff::new(now + PROBE_FIRST_WAIT, PROBE_FIRST_WAIT, PROBE_LONGEST_WAIT);
                if self.followers[index].pace.get_or_insert(fresh).fire(now) || urgent {
                    due.push(index);
                }
            }
        }
        if urgent || !due.is_empty() {
            self.last_probe += 1;
        }
        (self.last_probe, due)
    }

    /// Returns whether the follower missed something and must be prepared again.
    pub fn note_probe_reply(&mut self, index: usize, reply: &ProbeReply) -> bool {
        let follower = &mut self.followers[index];
        follower.pace = None;
        (follower.in_step, follower.lacks_state) = (reply.in_step, !reply.has_state);
        follower.confirmed = reply.in_step.then_some((reply.end, reply.decided));
        if reply.in_step {
            follower.confirmed_probe = follower.confirmed_probe.max(reply.number);
        }
        !reply.in_step && reply.number > follower.resynced_after
    }
}
