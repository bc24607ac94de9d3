//! Judges one shard from what its members say, and from which of them answer.

use std::{cmp::Reverse, collections::BTreeSet};

use momonga_base::PeerId;
use momonga_model::{
    State,
    shard_map::ShardMap,
    view::{ReplicaView, Trouble},
};
use serde::Serialize;
use serde_json::{Value, json};

/// Which peers have answered.
pub(super) struct Attendance {
    pub answering: BTreeSet<PeerId>,
    /// Not all peers were asked, so one that is missing may be well.
    pub is_partial: bool,
}

impl Attendance {
    pub fn is_silent(&self, peer: PeerId) -> bool {
        !self.is_partial && !self.answering.contains(&peer)
    }
}

/// Why a shard is unavailable, the worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Outage {
    NoMember,
    NoMajority,
    /// Its leader takes no calls, and says why.
    Waiting,
    NoLeader,
}

pub(super) struct ShardSummary<'a> {
    pub service: ShardMap,
    pub number: u16,
    attendance: &'a Attendance,
    replicas: Vec<(PeerId, &'a ReplicaView)>,
    troubles: Vec<(PeerId, &'a Trouble)>,
}

impl<'a> ShardSummary<'a> {
    pub fn new(service: ShardMap, number: u16, attendance: &'a Attendance) -> Self {
        Self { service, number, attendance, replicas: Vec::new(), troubles: Vec::new() }
    }

    /// Keeps the latest epoch first, and in that the leader.
    pub fn add_replica(&mut self, holder: PeerId, replica: &'a ReplicaView) {
        self.replicas.push((holder, replica));
        self.replicas.sort_by_key(|(holder, it)| {
            Reverse((it.era, it.epoch, it.leader == Some(*holder), it.leader.is_some(), it.decided))
        });
    }

    pub fn add_trouble(&mut self, leader: PeerId, trouble: &'a Trouble) {
        self.troubles.push((leader, trouble));
    }

    fn best(&self) -> Option<&ReplicaView> {
        self.replicas.first().map(|(_, replica)| *replica)
    }

    pub fn members(&self) -> &[PeerId] {
        self.best().map_or(&[], |best| &best.members)
    }

    pub fn silent_members(&self) -> impl Iterator<Item = PeerId> {
        self.members().iter().copied().filter(|member| self.attendance.is_silent(*member))
    }

    /// Members go on naming a leader for a moment after it has died, or has lost its majority.
    pub fn leader(&self) -> Option<PeerId> {
        self.best()?.leader.filter(|leader| !self.attendance.is_silent(*leader) && self.has_majority())
    }

    fn has_majority(&self) -> bool {
        2 * self.silent_members().count() < self.members().len()
    }

    fn trouble(&self) -> Option<&Trouble> {
        self.troubles.iter().find(|(peer, _)| Some(*peer) == self.leader()).map(|(_, trouble)| *trouble)
    }

    pub fn warning(&self) -> Option<&str> {
        self.trouble()?.warning.as_deref()
    }

    pub fn outage(&self) -> Option<Outage> {
        match self.leader() {
            None if self.replicas.is_empty() => Some(Outage::NoMember),
            None if !self.has_majority() => Some(Outage::NoMajority),
            None => Some(Outage::NoLeader),
            Some(_) => self.trouble().filter(|it| it.state == State::Unavailable).map(|_| Outage::Waiting),
        }
    }

    pub fn state(&self) -> State {
        if self.outage().is_some() {
            State::Unavailable
        } else if self.best().is_some_and(|best| best.is_degraded) || self.silent_members().next().is_some() {
            State::Degraded
        } else {
            State::Healthy
        }
    }

    /// The entries that the slowest answering member lacks.
    pub fn lag(&self) -> Option<u64> {
        let best = self.best()?;
        let members = self.replicas.iter().filter(|(holder, _)| best.members.contains(holder));
        members.map(|(_, own)| best.decided.saturating_sub(own.decided)).max()
    }

    pub fn title(&self) -> Value {
        json!({"service": self.service.name(), "number": (self.service.shard_count() > 1 || self.number > 0).then_some(self.number)})
    }

    pub fn transfer(&self) -> Option<Value> {
        let (from, best) = self.replicas.first()?;
        let transfer = best.transfer?;
        Some(json!({
            "shard": self.title(),
            "from": from.to_string(),
            "to": transfer.to.to_string(),
            "bytes": transfer.fetched_bytes,
            "of": transfer.snapshot_bytes,
        }))
    }

    pub fn row(&self) -> Value {
        let member = |peer: &PeerId| member_cell(*peer, self.leader() == Some(*peer), self.attendance);
        json!({
            "id": self.service.virtual_peer(self.number).to_string(),
            "title": self.title(),
            "hash": self.service.first_range(self.number).last_hash().to_string(),
            "state": self.state(),
            "epoch": self.best().map(|it| it.epoch),
            "members": self.members().iter().map(member).collect::<Vec<_>>(),
            "lag": self.lag(),
        })
    }
}

pub(super) fn member_cell(peer: PeerId, leads: bool, attendance: &Attendance) -> Value {
    json!({"id": peer.to_string(), "leads": leads, "isSilent": attendance.is_silent(peer)})
}

#[cfg(test)]
mod tests {
    use momonga_model::directory;

    use super::*;

    /// Of peers 1 to 3, of which all that answer believe in the leader 1.
    fn judge(answering: &[u64], trouble: Option<State>) -> (State, Option<Outage>) {
        let answering = BTreeSet::from_iter(answering.iter().map(|id| PeerId(*id)));
        let (service, attendance) = (directory::service(), Attendance { answering, is_partial: false });
        let replica = ReplicaView {
            shard: 0,
            era: Default::default(),
            epoch: 1,
            members: [1, 2, 3].map(PeerId).into(),
            leader: Some(PeerId(1)),
            decided: 0,
            is_degraded: false,
            transfer: None,
        };
        let trouble = trouble.map(|state| Trouble { id: directory::VIRTUAL_PEER, state, warning: None });
        let mut shard = ShardSummary::new(service.into(), 0, &attendance);
        attendance.answering.iter().for_each(|peer| shard.add_replica(*peer, &replica));
        trouble.iter().for_each(|trouble| shard.add_trouble(PeerId(1), trouble));
        (shard.state(), shard.outage())
    }

    #[test]
    fn what_members_believe_does_not_outweigh_who_is_silent() {
        assert!(judge(&[1, 2, 3], None) == (State::Healthy, None));
        assert!(judge(&[1, 2], None) == (State::Degraded, None));
        assert!(judge(&[2, 3], None) == (State::Unavailable, Some(Outage::NoLeader)));
        assert!(judge(&[1], None) == (State::Unavailable, Some(Outage::NoMajority)));
        assert!(judge(&[], None) == (State::Unavailable, Some(Outage::NoMember)));
    }

    #[test]
    fn a_shard_whose_leader_takes_no_calls_is_unavailable() {
        assert!(judge(&[1, 2, 3], Some(State::Unavailable)) == (State::Unavailable, Some(Outage::Waiting)));
    }
}
