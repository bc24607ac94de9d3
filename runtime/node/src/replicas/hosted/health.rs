//! Whether a virtual peer works, as far as one replica can tell.

use momonga_base::{Format, PeerId};
use momonga_executor::Summary;
use momonga_model::{
    State,
    change::CLOCK_TOLERANCE_MILLIS,
    report::{CodeReport, ShardReport, shell_word},
    view::{ReplicaView, TransferProgress, Trouble},
};

use super::{HostedReplica, moving::is_in_place};
use crate::{
    network::{
        Network,
        clocks::{describe_error, describe_span},
    },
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

    /// Whether it knows of a leader, and a majority answers.
    pub fn is_in_touch(&self, network: &Network) -> bool {
        self.replica.leader().is_some() && self.live_members(network).count() >= self.adopted.majority()
    }

    /// Only a leader can tell.
    pub fn is_degraded(&self, network: &Network, unix_millis: u64) -> bool {
        self.lacks_sound_members(network)
            || self.replica.is_leading() && !self.risks(network, unix_millis).is_empty()
    }

    fn lacks_sound_members(&self, network: &Network) -> bool {
        let members = self.members().count();
        self.replica.is_leading()
            && (self.working(network).count() < self.migration.wanted(members).max(members)
                || self.divergence.finding(&self.replica).is_some()
                || self.switch.health.is_degraded)
    }

    /// What is wrong with the members' machines, or with the state, although all members work.
    fn risks(&self, network: &Network, unix_millis: u64) -> Vec<String> {
        let Summary { time, warning, .. } = self.applier.summary();
        let wrong_clocks = self.live_members(network).filter_map(|peer| {
            Some(format!(
                "the clock of {peer} is {}; set it right",
                describe_error(network.clock_error(peer)?)
            ))
        });
        // Each leader's clock may be off by the tolerance, in either direction.
        let ahead = time.checked_sub(unix_millis).filter(|ahead| *ahead > 2 * CLOCK_TOLERANCE_MILLIS).map(|ahead| {
            format!(
                "its time is {} ahead of the clocks, so timers and leases stand still; if the clocks are right, run `momonga reset-time {}`",
                describe_span(ahead),
                shell_word(self.service.name())
            )
        });
        // In format 1, it may be this leader's own clock that is wrong.
        let ahead = ahead.filter(|_| network.program.folder >= Format::SECOND);
        wrong_clocks
            .chain(ahead)
            .chain(network.disks.warning(self.members()))
            .chain(warning.clone())
            .chain(self.irreparable.clone())
            .collect()
    }

    /// For the dashboard.
    pub fn view(&self, network: &Network, unix_millis: u64) -> ReplicaView {
        let snapshot_bytes = self.state_bytes();
        let transfer = self.migration.transfer();
        ReplicaView {
            shard: self.replica.id().shard,
            era: self.replica.era(),
            epoch: self.adopted.epoch,
            members: self.members().collect(),
            leader: self.replica.leader().map(|leader| leader.peer),
            decided: self.replica.log().decided(),
            is_degraded: self.is_degraded(network, unix_millis),
            transfer: transfer.map(|(to, fetched_bytes)| TransferProgress {
                to,
                fetched_bytes,
                snapshot_bytes,
            }),
        }
    }

    /// For the dashboard, from a leader.
    pub fn trouble(&self, network: &Network, unix_millis: u64) -> Option<Trouble> {
        let is_troubled = self.replica.is_leading()
            && (self.outage(network).is_some() || self.is_degraded(network, unix_millis));
        let ShardReport { state, warning, .. } = is_troubled.then(|| self.report(network, unix_millis))?;
        Some(Trouble { id: self.replica.id(), state, warning })
    }

    /// Why this leader takes no calls, if it takes none.
    fn outage(&self, network: &Network) -> Option<String> {
        match &self.switch.phase {
            _ if self.may_read(network) => self.split_outage(),
            Phase::Waiting(cause) => Some(cause.clone()),
            _ if self.switch.is_verified => None,
            _ => {
                Some("its leader is still running the log, or asking its members about their code".to_owned())
            }
        }
    }

    /// For `status`, from a leader that a majority has just confirmed, or one that cannot serve.
    pub(super) fn report(&self, network: &Network, unix_millis: u64) -> ShardReport {
        let (configuration, lacks_members) =
            (self.replica.configuration(), self.lacks_sound_members(network));
        let risks = self.risks(network, unix_millis);
        let Summary { version, converting_from, installed, placement, unready, .. } = self.applier.summary();
        let is_failing = |member: &PeerId| lacks_members && self.working(network).all(|it| it != *member);
        let failing: Vec<_> = self.members().filter(is_failing).map(|it| it.to_string()).collect();
        let CodeHealth { standby, switch, difference, finding, .. } = &self.switch.health;
        let outage = self.outage(network);
        let state = match outage {
            Some(_) => State::Unavailable,
            None if lacks_members || !risks.is_empty() => State::Degraded,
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
        let warnings = Vec::from_iter(warnings.into_iter().flatten().chain(risks));
        ShardReport {
            service: self.service.clone(),
            placement: placement
                .as_ref()
                .map(|it| (it.clone(), is_in_place(network, &configuration, it) && !lacks_members)),
            wanted: self.migration.wanted(configuration.members.len()),
            configuration,
            leader: self.replica.leader().map(|it| it.peer),
            state,
            // Until all are converted, a program must keep the earlier version.
            version: Some(converting_from.unwrap_or(*version)),
            module: installed.as_ref().map(|installed| installed.module.hash.clone()),
            warning: (!warnings.is_empty()).then(|| warnings.join("; ")),
            code,
            splits: self.split_report(),
        }
    }
}
