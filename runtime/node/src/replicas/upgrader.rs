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

use super::{action::ReplicaEnv, applier::Applier};
use crate::wire::Message;

const ASK_INTERVAL: Duration = Duration::from_millis(500);
/// The state that stopped an upgrade may be changed or deleted by later calls.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Upgrader {
    phase: UpgradePhase,
    next_round: Time,
    pub failure: Option<String>,
}

#[derive(Default)]
enum UpgradePhase {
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
        matches!(self.phase, UpgradePhase::Draining(_) | UpgradePhase::Trying(_) | UpgradePhase::Proven(_))
    }

    pub fn handle_has_version(&mut self, from: PeerId, version: u32) {
        if let UpgradePhase::Asking(asked, ready) = &mut self.phase
            && *asked == version
        {
            ready.insert(from);
        }
    }

    pub fn handle_tried(&mut self, now: Time, replica: &Replica, result: Result<(), String>) {
        let UpgradePhase::Trying(position) = self.phase else { return };
        self.failure = result.err();
        self.phase = UpgradePhase::Proven(position);
        if let Some(failure) = &self.failure {
            tracing::error!(virtual_peer = %replica.id(), ?failure, "an upgrade is stopped; the service goes on as it is");
            (self.phase, self.next_round) = (UpgradePhase::Idle, now + RETRY_INTERVAL);
        }
    }

    /// The executor has dropped a trial, if there was one.
    pub fn abandon_trial(&mut self) {
        self.phase = UpgradePhase::Idle;
    }

    /// `kind` is `None` unless this is a leader that logs calls. `is_drained`: it has nothing of its own left to log.
    ///
    /// Returns the version to log now, if any, and when to be called again.
    pub fn advance(
        &mut self,
        env: &mut ReplicaEnv,
        replica: &Replica,
        applier: &Applier,
        kind: Option<&Kind>,
        is_drained: bool,
    ) -> (Option<u32>, Option<Time>) {
        let end = replica.log().end();
        let next = kind
            .and_then(|kind| kind.successor(applier.summary().version))
            .filter(|_| replica.is_open() && !applier.summary().closed);
        let Some(version) = next else {
            // The answer to a trial is waited for even so, lest it be taken for that of the next.
            if !matches!(self.phase, UpgradePhase::Trying(_)) {
                self.phase = UpgradePhase::Idle;
            }
            return (None, None);
        };
        if !self.holds_writes() && env.now >= self.next_round {
            self.next_round = env.now + ASK_INTERVAL;
            self.phase = UpgradePhase::Asking(version, BTreeSet::new());
            for peer in replica.configuration().peers() {
                env.send(peer, Message::AskVersion(replica.id(), version));
            }
        }
        if matches!(&self.phase, UpgradePhase::Asking(asked, ready) if *asked == version && all_live_are_ready(env, replica, ready))
        {
            self.phase = UpgradePhase::Draining(version);
        }
        match self.phase {
            UpgradePhase::Draining(asked) if asked != version => self.phase = UpgradePhase::Idle,
            UpgradePhase::Draining(_) if is_drained && applier.applied() == end => {
                self.phase = UpgradePhase::Trying(end);
                applier.execute(env, Work::TryUpgrade(version));
            }
            UpgradePhase::Proven(position) => {
                self.phase = UpgradePhase::Idle;
                return ((position == end).then_some(version), Some(self.next_round));
            }
            _ => {}
        }
        (None, (!self.holds_writes()).then_some(self.next_round))
    }
}

fn all_live_are_ready(env: &ReplicaEnv, replica: &Replica, ready: &BTreeSet<PeerId>) -> bool {
    let configuration = replica.configuration();
    let is_away = |index, peer| replica.is_lost(index) || !env.network.detector.is_live(peer);
    configuration.peers().filter(|peer| ready.contains(peer)).count() >= configuration.majority()
        && configuration
            .peers()
            .enumerate()
            .all(|(index, peer)| ready.contains(&peer) || is_away(index, peer))
}
