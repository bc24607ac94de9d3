//! The leader's part in moving a virtual peer to the next version of its actor's code.
//!
//! Once every live member has that version, the leader holds back writes, tries the upgrade on its
//! own state, and logs it only if it worked. So the log never has an upgrade that fails, and it means
//! the same to a later build whose upgrade code has been mended.

use std::{collections::BTreeSet, time::Duration};

use momonga_base::{PeerId, Time};
use momonga_consensus::Replica;
use momonga_executor::Work;
use momonga_model::kinds::Kind;

use crate::{node::Shared, replicas::applier::Feed, wire::Message};

const ASK_INTERVAL: Duration = Duration::from_millis(500);
/// The state that stopped an upgrade may be changed or deleted by later calls.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Upgrader {
    stage: Stage,
    next_round: Time,
    pub failure: Option<String>,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// With the members that have said yes in this round.
    Asking(u32, BTreeSet<PeerId>),
    Draining(u32),
    /// On the state at this position.
    Trying(u64),
    Proven(u64),
}

impl Upgrader {
    pub fn holds_writes(&self) -> bool {
        matches!(self.stage, Stage::Draining(_) | Stage::Trying(_) | Stage::Proven(_))
    }

    pub fn handle_has_version(&mut self, from: PeerId, version: u32) {
        if let Stage::Asking(asked, ready) = &mut self.stage
            && *asked == version
        {
            ready.insert(from);
        }
    }

    pub fn handle_tried(&mut self, now: Time, replica: &Replica, result: Result<(), String>) {
        let Stage::Trying(position) = self.stage else { return };
        self.failure = result.err();
        self.stage = Stage::Proven(position);
        if let Some(failure) = &self.failure {
            tracing::error!(virtual_peer = %replica.id(), ?failure, "an upgrade is stopped; the service goes on as it is");
            (self.stage, self.next_round) = (Stage::Idle, now + RETRY_INTERVAL);
        }
    }

    /// Returns the version to log now, if any, and when to be called again.
    pub fn advance(
        &mut self,
        shared: &mut Shared,
        replica: &Replica,
        feed: &Feed,
        kind: &Kind,
    ) -> (Option<u32>, Option<Time>) {
        let end = replica.log().end();
        let next =
            kind.successor(feed.summary().version).filter(|_| replica.is_open() && !feed.summary().closed);
        let Some(version) = next else {
            // The answer to a trial is waited for even so, lest it be taken for that of the next.
            if !matches!(self.stage, Stage::Trying(_)) {
                self.stage = Stage::Idle;
            }
            return (None, None);
        };
        if !self.holds_writes() && shared.now >= self.next_round {
            self.next_round = shared.now + ASK_INTERVAL;
            self.stage = Stage::Asking(version, BTreeSet::new());
            for peer in replica.configuration().peers() {
                shared.network.send(peer, Message::AskVersion(replica.id(), version));
            }
        }
        if matches!(&self.stage, Stage::Asking(asked, ready) if *asked == version && all_live_are_ready(shared, replica, ready))
        {
            self.stage = Stage::Draining(version);
        }
        match self.stage {
            Stage::Draining(asked) if asked != version => self.stage = Stage::Idle,
            Stage::Draining(_) if feed.applied() == end => {
                self.stage = Stage::Trying(end);
                feed.execute(shared, Work::TryUpgrade(version));
            }
            Stage::Proven(position) => {
                self.stage = Stage::Idle;
                return ((position == end).then_some(version), Some(self.next_round));
            }
            _ => {}
        }
        (None, (!self.holds_writes()).then_some(self.next_round))
    }
}

fn all_live_are_ready(shared: &Shared, replica: &Replica, ready: &BTreeSet<PeerId>) -> bool {
    let configuration = replica.configuration();
    let is_away = |seat, peer| replica.is_lost(seat) || !shared.network.detector.is_live(peer);
    configuration.peers().filter(|peer| ready.contains(peer)).count() >= configuration.majority()
        && configuration.peers().enumerate().all(|(seat, peer)| ready.contains(&peer) || is_away(seat, peer))
}
