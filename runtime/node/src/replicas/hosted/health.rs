//! Whether a virtual peer works, as far as one replica can tell.

use momonga_base::{Format, PeerId};
use momonga_executor::Summary;
use momonga_model::{
    State,
    report::{CodeReport, ShardReport},
    view::{ReplicaView, TransferProgress},
};

use super::{HostedReplica, moving::is_in_place};
use crate::{
    network::Network,
    replicas::code_switch::{CodeHealth, Phase},
};

impl HostedReplica {
    /// The members that answer. A leader also knows which of them are not in step.
    pub fn working<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = PeerId> + 'a {
        let is_in_step = |index| !self.replica.is_leading() || self.replica.is_in_step(index);
        let works =
            move |(index, peer): &(usize, PeerId)| is_in_step(*index) && network.detector.is_live(*peer);
        self.members().enumerate().filter(works).map(|(_, peer)| peer)
    }

    /// Whether it has a leader and all its members, and nothing is being repaired.
    pub fn is_stable(&self, network: &Network) -> bool {
        self.replica.leader().is_some()
            && self.replica.quarantine().is_none()
            && !self.halted
            && !self.switch.is_under_way()
            && !self.applier.summary().closed
            && !self.migration.has_learner()
            && self.working(network).eq(self.members())
    }

    /// Only a leader can tell.
    pub fn is_degraded(&self, network: &Network) -> bool {
        let members = self.members().count();
        self.replica.is_leading()
            && (self.working(network).count() < self.migration.wanted(members).max(members)
                || self.divergence.finding(&self.replica).is_some()
                || self.switch.health.is_degraded)
    }

    /// For the dashboard.
    pub fn view(&self, network: &Network) -> ReplicaView {
        let snapshot_bytes = self.snapshot_bytes();
        let transfer = self.migration.transfer();
        ReplicaView {
            shard: self.replica.id().shard,
            era: self.replica.era(),
            epoch: self.adopted.epoch,
            members: self.members().collect(),
            leader: self.replica.leader().map(|leader| leader.peer),
            decided: self.replica.log().decided(),
            is_degraded: self.is_degraded(network),
            transfer: transfer.map(|(to, fetched_bytes)| TransferProgress {
                to,
                fetched_bytes,
                snapshot_bytes,
            }),
        }
    }

    /// For `status`, from a leader that a majority has just confirmed, or one that cannot serve.
    pub(super) fn report(&self, network: &Network) -> ShardReport {
        let (configuration, is_degraded) = (self.replica.configuration(), self.is_degraded(network));
        let Summary { version, installed, placement, unready, .. } = self.applier.summary();
        let is_failing = |member: &PeerId| is_degraded && self.working(network).all(|it| it != *member);
        let failing: Vec<_> = self.members().filter(is_failing).map(|it| it.to_string()).collect();
        let CodeHealth { standby, switch, difference, finding, .. } = &self.switch.health;
        let outage = match &self.switch.phase {
            _ if self.may_read(network) => None,
            Phase::Waiting(cause) => Some(cause.clone()),
            _ if self.switch.is_verified => None,
            _ => {
                Some("its leader is still running the log, or asking its members about their code".to_owned())
            }
        };
        let state = match outage {
            Some(_) => State::Unavailable,
            None if is_degraded => State::Degraded,
            None => State::Healthy,
        };
        let code = (network.program.folder >= Format::SECOND).then(|| CodeReport {
            format: self.applier.summary().format,
            standby: standby.clone(),
            switch: switch.clone(),
            is_waiting: matches!(self.switch.phase, Phase::Waiting(_)),
        });
        let warnings = [
            outage,
            finding
                .as_ref()
                .map(|(finding, _)| finding)
                .or(difference.as_ref().map(|(text, _)| text))
                .cloned(),
            self.divergence.finding(&self.replica).or(self.upgrader.failure.as_ref()).cloned(),
            unready.as_ref().map(ToString::to_string),
            (!failing.is_empty()).then(|| format!("silent or catching up: {}", failing.join(" "))),
        ];
        let warnings = Vec::from_iter(warnings.into_iter().flatten());
        ShardReport {
            service: self.service.clone(),
            placement: placement.as_ref().map(|it| (it.clone(), is_in_place(network, &configuration, it))),
            wanted: self.migration.wanted(configuration.members.len()),
            configuration,
            leader: self.replica.leader().map(|it| it.peer),
            state,
            version: Some(*version),
            module: installed.as_ref().map(|installed| installed.module.hash.clone()),
            warning: (!warnings.is_empty()).then(|| warnings.join("; ")),
            code,
        }
    }
}
