//! Notices an actor that does not do the same on every member, while the state is of format 1.
//!
//! The leader sends the others a digest of each turn: its reply, what it asked of its context, and
//! the state that it left. A member whose own digest differs names the actor. From format 2 the digests are in the
//! log instead, where they also protect against changed code.

use std::{collections::VecDeque, time::Duration};

use momonga_base::{PeerId, Time};
use momonga_consensus::Replica;
use momonga_executor::{TurnDigest, TurnTrace};

use super::action::ReplicaEnv;
use crate::wire::{Digests, Message};

/// The leader sends its digests after this long, or once it has so many.
const SEND_AFTER: Duration = Duration::from_millis(500);
const SEND_AT: usize = 4096;
/// Turns that find no counterpart within these bounds go uncompared.
const KEEP_FOR: Duration = Duration::from_secs(5);
const MAX_KEPT: usize = 32_768;

pub struct DivergenceCheck {
    /// Digests are compared only between runs of one executable, since others may differ with good reason.
    shape: u32,
    own: VecDeque<TurnTrace>,
    leaders: VecDeque<(u64, TurnDigest)>,
    /// When the oldest of those came.
    since: Option<Time>,
    finding: Option<String>,
    /// As leader: what a follower has found, and in which epoch.
    reported: Option<(u64, String)>,
}

impl DivergenceCheck {
    pub fn new(shape: u32) -> Self {
        Self {
            shape,
            own: VecDeque::new(),
            leaders: VecDeque::new(),
            since: None,
            finding: None,
            reported: None,
        }
    }

    pub fn finding(&self, replica: &Replica) -> Option<&String> {
        let reported = self.reported.as_ref().filter(|(epoch, _)| *epoch == replica.configuration().epoch);
        self.finding.as_ref().or(reported.map(|(_, finding)| finding))
    }

    pub fn handle_traces(&mut self, env: &mut ReplicaEnv, replica: &Replica, traces: Vec<TurnTrace>) {
        self.own.extend(traces);
        if self.own.len() >= SEND_AT && replica.is_leading() {
            self.send(env, replica);
        }
        self.own.drain(..self.own.len().saturating_sub(MAX_KEPT));
        self.compare(env, replica);
    }

    pub fn handle_digests(
        &mut self,
        env: &mut ReplicaEnv,
        replica: &Replica,
        from: PeerId,
        digests: Digests,
    ) {
        if let Some(finding) = &self.finding {
            env.send(from, Message::Diverged(replica.id(), finding.clone()));
        } else if digests.shape == self.shape {
            self.leaders.extend((digests.first..u64::MAX).zip(digests.digests));
            self.leaders.drain(..self.leaders.len().saturating_sub(MAX_KEPT));
            self.compare(env, replica);
        }
    }

    pub fn handle_diverged(&mut self, replica: &Replica, finding: String) {
        if self.finding(replica).is_none() {
            tracing::error!(virtual_peer = %replica.id(), "{finding}");
            self.reported = Some((replica.configuration().epoch, finding));
        }
    }

    /// Returns when to be called again.
    pub fn advance(&mut self, env: &mut ReplicaEnv, replica: &Replica) -> Option<Time> {
        if self.own.is_empty() && self.leaders.is_empty() {
            self.since = None;
            return None;
        }
        let due =
            *self.since.get_or_insert(env.now) + if replica.is_leading() { SEND_AFTER } else { KEEP_FOR };
        if env.now < due {
            return Some(due);
        }
        if replica.is_leading() {
            self.send(env, replica);
        }
        (self.own, self.leaders, self.since) = Default::default();
        None
    }

    fn send(&mut self, env: &mut ReplicaEnv, replica: &Replica) {
        // The turns are numbered without gaps, unless a snapshot has skipped some.
        let first = self.own.back().map_or(0, |last| (last.serial + 1).saturating_sub(self.own.len() as u64));
        let is_whole = self.own.front().is_some_and(|trace| trace.serial == first);
        let digests = Digests {
            shape: self.shape,
            first,
            digests: self.own.drain(..).map(|trace| trace.digest).collect(),
        };
        let me = env.me().id;
        for peer in replica.configuration().peers().filter(|peer| is_whole && *peer != me) {
            env.send(peer, Message::Digests(replica.id(), digests.clone()));
        }
    }

    fn compare(&mut self, env: &mut ReplicaEnv, replica: &Replica) {
        while let (Some(own), Some(&(serial, digest))) = (self.own.front(), self.leaders.front()) {
            if own.serial == serial && own.digest.contradicts(digest) && self.finding.is_none() {
                let finding = format!(
                    "the actor {:?} is not deterministic: its method {:?} did something else on peer {} than on the leader; \
                     take time and randomness only from the context, and do not iterate over hash maps",
                    own.key,
                    own.method,
                    env.me().id
                );
                tracing::error!(virtual_peer = %replica.id(), "{finding}");
                if let Some(leader) = replica.leader() {
                    env.send(leader.peer, Message::Diverged(replica.id(), finding.clone()));
                }
                self.finding = Some(finding);
            }
            let lower = own.serial.min(serial);
            self.own.pop_front_if(|own| own.serial == lower);
            self.leaders.pop_front_if(|(serial, _)| *serial == lower);
            self.since = None;
        }
    }
}
