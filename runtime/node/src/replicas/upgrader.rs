//! The leader's part in moving a virtual peer to the next version of its actor's code.
//!
//! Once every live member has that version, the leader tries the upgrade on its own state, while calls go on. It then
//! holds back writes, tries it on the actors that those have changed, and logs it only if all has worked.
//! So the log never has an upgrade that fails, and it means
//! the same to a later build whose upgrade code has been mended.

use std::{collections::BTreeSet, time::Duration};

use momonga_base::{PeerId, Time};
use momonga_consensus::Replica;
use momonga_executor::{Summary, TrialStep, Work};
use momonga_model::kinds::Kind;

use super::{action::ReplicaEnv, applier::Applier};
use crate::wire::Message;

const ASK_INTERVAL: Duration = Duration::from_millis(500);
/// The state that stopped an upgrade may be changed or deleted by later calls.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Upgrader {
    phase: UpgradePhase,
    /// The members that have said yes in the latest round.
    ready: BTreeSet<PeerId>,
    next_round: Time,
    pub failure: Option<String>,
}

#[derive(Default)]
enum UpgradePhase {
    #[default]
    Idle,
    Asking(u32),
    /// Ready for the next step of the trial. The last waits until no entry is under way.
    Ready(u32, TrialStep),
    /// With the end of the log when the step began.
    Trying(u32, TrialStep, u64),
    Proven(u64),
}

impl Upgrader {
    pub fn holds_writes(&self) -> bool {
        use {TrialStep::Last, UpgradePhase::*};
        matches!(self.phase, Ready(_, Last) | Trying(_, Last, _) | Proven(_))
    }

    pub fn handle_has_version(&mut self, from: PeerId, version: u32) {
        if matches!(self.phase, UpgradePhase::Asking(asked) if asked == version) {
            self.ready.insert(from);
        }
    }

    /// `result` says whether all actors have been tried.
    pub fn handle_tried(&mut self, now: Time, replica: &Replica, result: Result<bool, String>) {
        let UpgradePhase::Trying(version, step, position) = self.phase else { return };
        self.phase = match result {
            Ok(true) if step == TrialStep::Last => UpgradePhase::Proven(position),
            Ok(true) => UpgradePhase::Ready(version, TrialStep::Last),
            _ => UpgradePhase::Ready(version, TrialStep::Next),
        };
        // An earlier failure stands until the trial has got past it.
        if result != Ok(false) {
            self.failure = result.clone().err();
        }
        if let Err(failure) = result {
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
        let next = kind.and_then(|kind| kind.successor(applier.summary().version)).filter(|_| {
            let Summary { closed, converting_from, unready, .. } = applier.summary();
            // The rest of a state that is being uploaded would be of the earlier version.
            replica.is_open() && !closed && converting_from.is_none() && unready.is_none()
        });
        let Some(version) = next else {
            // The answer to a trial is waited for even so, lest it be taken for that of the next.
            if !matches!(self.phase, UpgradePhase::Trying(..)) {
                self.phase = UpgradePhase::Idle;
            }
            return (None, None);
        };
        if !self.is_trying() && env.now >= self.next_round {
            self.next_round = env.now + ASK_INTERVAL;
            (self.phase, self.ready) = (UpgradePhase::Asking(version), BTreeSet::new());
            for peer in replica.configuration().peers() {
                env.send(peer, Message::AskVersion(replica.id(), version));
            }
        }
        if matches!(self.phase, UpgradePhase::Asking(asked) if asked == version)
            && all_live_are_ready(env, replica, &self.ready)
        {
            self.phase = UpgradePhase::Ready(version, TrialStep::First);
        }
        match self.phase {
            UpgradePhase::Ready(asked, _) if asked != version => self.phase = UpgradePhase::Idle,
            // A member may have come back meanwhile, without the version.
            UpgradePhase::Ready(_, TrialStep::Last) if !all_live_are_ready(env, replica, &self.ready) => {
                self.phase = UpgradePhase::Idle
            }
            UpgradePhase::Ready(_, step)
                if step != TrialStep::Last || is_drained && applier.applied() == end =>
            {
                self.phase = UpgradePhase::Trying(version, step, end);
                applier.execute(env, Work::TryUpgrade(version, step));
            }
            UpgradePhase::Proven(position) => {
                self.phase = UpgradePhase::Idle;
                return ((position == end).then_some(version), Some(self.next_round));
            }
            _ => {}
        }
        (None, (!self.is_trying()).then_some(self.next_round))
    }

    fn is_trying(&self) -> bool {
        !matches!(self.phase, UpgradePhase::Idle | UpgradePhase::Asking(_))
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
