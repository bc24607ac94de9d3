//! What a leader knows of how far its members can run the log, and which of them are to get its snapshot.
//!
//! It asks only while something is unsettled. Members of one build, none of which has met an obstacle, say nothing.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Backoff, PeerId, Time};

use crate::{network::Network, wire::standing::Standing};

const ASK_FIRST_WAIT: Duration = Duration::from_millis(100);
const ASK_LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A member that differs again and again must not cost a transfer for every call.
const REPAIR_FIRST_WAIT: Duration = Duration::from_secs(1);
const REPAIR_LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Standings {
    members: BTreeMap<PeerId, KnownStanding>,
    pace: Option<Backoff>,
}

pub enum Urgency {
    /// It needs a snapshot at just this position, at once.
    Exact,
    /// Any that is planned will do.
    Now,
    /// Unless it has just had one.
    Paced,
}

struct KnownStanding {
    incarnation: u64,
    received: Time,
    standing: Standing,
    /// It is to get a snapshot at this position or later.
    repair_at: Option<u64>,
    repair_pace: Backoff,
    /// The snapshot that it has last been offered.
    offered: Option<u64>,
}

impl Standings {
    pub fn handle(&mut self, now: Time, network: &Network, from: PeerId, standing: Standing) {
        let Some(incarnation) = network.contact(from).map(|contact| contact.incarnation) else { return };
        let last = self.members.remove(&from).filter(|last| last.incarnation == incarnation);
        let position = |standing: &Standing| standing.obstacle.as_ref().map(|obstacle| obstacle.position);
        let repair_at = last
            .as_ref()
            .filter(|it| position(&it.standing) == position(&standing))
            .and_then(|it| it.repair_at);
        let offered = last.as_ref().and_then(|it| it.offered);
        let repair_pace =
            last.map_or(Backoff::new(now, REPAIR_FIRST_WAIT, REPAIR_LONGEST_WAIT), |it| it.repair_pace);
        self.members.insert(
            from,
            KnownStanding { incarnation, received: now, standing, repair_at, repair_pace, offered },
        );
    }

    /// What the peer's present run has said.
    pub fn get(&self, network: &Network, peer: PeerId) -> Option<&Standing> {
        self.known(network, peer).map(|known| &known.standing)
    }

    pub fn uptime(&self, now: Time, network: &Network, peer: PeerId) -> Option<Duration> {
        self.known(network, peer).map(|known| known.standing.uptime.saturating_add(now - known.received))
    }

    /// Plans to give a member that has met an obstacle a snapshot at `position` or later.
    /// Returns the position that is planned.
    pub fn plan_repair(&mut self, now: Time, peer: PeerId, position: u64, urgency: Urgency) -> Option<u64> {
        let known = self.members.get_mut(&peer)?;
        known.standing.obstacle.as_ref().filter(|obstacle| obstacle.position < position)?;
        let is_due = match urgency {
            Urgency::Exact => true,
            Urgency::Now => known.repair_at.is_none(),
            Urgency::Paced => known.repair_at.is_none() && known.repair_pace.fire(now),
        };
        if is_due {
            known.repair_at = Some(position);
        }
        known.repair_at
    }

    /// The position of the leader's snapshot, if it is the one that the member is to get.
    pub fn offer(&self, peer: PeerId, snapshot_position: u64) -> Option<u64> {
        self.members
            .get(&peer)?
            .repair_at
            .filter(|least| *least <= snapshot_position)
            .map(|_| snapshot_position)
    }

    /// Returns whether that is news to the member.
    pub fn note_offer(&mut self, peer: PeerId, offer: Option<u64>) -> bool {
        let last = self.members.get_mut(&peer).and_then(|known| std::mem::replace(&mut known.offered, offer));
        offer.is_some() && offer != last
    }

    /// The question has changed.
    pub fn ask_at_once(&mut self) {
        self.pace = None;
    }

    /// Returns whether it is time to ask, and when it next will be.
    pub fn poll_ask(&mut self, now: Time) -> (bool, Time) {
        let pace = self.pace.get_or_insert(Backoff::new(now, ASK_FIRST_WAIT, ASK_LONGEST_WAIT));
        (pace.fire(now), pace.due())
    }

    fn known(&self, network: &Network, peer: PeerId) -> Option<&KnownStanding> {
        let incarnation = network.contact(peer)?.incarnation;
        self.members.get(&peer).filter(|known| known.incarnation == incarnation)
    }
}
