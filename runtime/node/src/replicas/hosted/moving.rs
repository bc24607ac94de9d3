//! Takes a virtual peer to where it has been told to be, one member at a time.

use std::time::Duration;

use momonga_base::{Backoff, Contact, PeerId, Time};
use momonga_consensus::Configuration;
use momonga_migration::{Candidate, Message, ReplacementRequest, shortlist};
use momonga_model::change::Placement;

use super::HostedReplica;
use crate::{
    network::Network,
    replicas::{
        action::{ReplicaAction, ReplicaEnv},
        resources::ReplicaResources,
    },
};

const SEARCH_FIRST_WAIT: Duration = Duration::from_millis(100);
/// A peer that is wanted may be gone for good.
const SEARCH_LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A peer that is on probation must be seen without a break.
const PROBATION_WATCH_INTERVAL: Duration = Duration::from_secs(1);

pub fn is_in_place(network: &Network, configuration: &Configuration, placement: &Placement) -> bool {
    missing(configuration, placement).next().is_none()
        && configuration.members.iter().all(|it| placement.zone.contains(&network.zone_of(&it.contact)))
}

fn missing<'a>(
    configuration: &'a Configuration,
    placement: &'a Placement,
) -> impl Iterator<Item = &'a Contact> {
    placement.peers.iter().filter(|wanted| configuration.peers().all(|member| member != wanted.id))
}

impl HostedReplica {
    /// Whether a member may give up its membership to balance the load.
    pub fn may_leave(&self, member: PeerId) -> bool {
        let summary = self.applier.summary();
        // Until its split is over, a transfer would carry the records of both halves.
        !summary.splits.is_splitting()
            && self.splitter.attempt.is_none()
            && summary.placement.as_ref().is_none_or(|placement| !placement.names(member))
    }

    /// As leader. The member that asks may not know yet of a move.
    pub fn permits(&self, member: PeerId, request: &ReplacementRequest) -> bool {
        (request.must_go || self.may_leave(member))
            && !self.switch.is_under_way()
            && request.successors.iter().all(|peer| self.scope.contains(&peer.zone))
    }

    /// Returns when to be called again.
    pub fn advance_move(&mut self, env: &mut ReplicaEnv) -> Option<Time> {
        let (placement, configuration) =
            (self.applier.summary().placement.clone()?, self.replica.configuration());
        if placement.zone != self.scope {
            self.hold_keys(env, false);
            self.scope = placement.zone.clone();
            self.hold_keys(env, self.should_hold_keys());
        }
        if !self.replica.is_leading() || is_in_place(env.network, &configuration, &placement) {
            self.target_search = None;
            return None;
        }
        self.target_search
            .take_if(|(epoch, query, _)| (*epoch, &**query) != (configuration.epoch, &*placement));
        let fresh = Backoff::new(env.now, SEARCH_FIRST_WAIT, SEARCH_LONGEST_WAIT);
        let (.., pace) = self.target_search.get_or_insert((configuration.epoch, placement.clone(), fresh));
        if !self.migration.has_learner() && pace.fire(env.now) {
            let missing = missing(&configuration, &placement).cloned().collect();
            env.emit(ReplicaAction::FindMoveTargets(self.replica.id(), placement.zone.clone(), missing));
        }
        (!self.migration.has_learner()).then(|| pace.due())
    }

    /// Followers go first. A leader that must go hands over the leadership, unless it is alone.
    pub fn handle_move_targets(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        mut peers: Vec<Candidate>,
    ) {
        let (me, configuration) = (env.me().id, self.replica.configuration());
        let Some(placement) = self.applier.summary().placement.clone().filter(|_| self.replica.is_leading())
        else {
            return;
        };
        let lacks_peers = missing(&configuration, &placement).next().is_some();
        let members =
            || configuration.members.iter().map(|it| (it.contact.id, env.network.zone_of(&it.contact)));
        let Some((leaving, _)) = members()
            .filter(|(peer, zone)| !placement.names(*peer) && (lacks_peers || !placement.zone.contains(zone)))
            .min_by_key(|(peer, zone)| (placement.zone.contains(zone), *peer == me))
        else {
            return;
        };
        let staying: Vec<_> = members().filter(|(peer, _)| *peer != leaving).collect();
        let zones: Vec<_> = staying.iter().map(|(_, zone)| zone.clone()).collect();
        peers.retain(|Candidate { contact, stats, .. }| {
            let is_wanted = if lacks_peers {
                placement.names(contact.id)
            } else {
                placement.zone.contains(&contact.zone)
            };
            is_wanted && stats.is_some() && !self.has_member(contact.id)
        });
        let successors = shortlist(peers.iter_mut(), &zones, self.state_bytes());
        if successors.is_empty() {
            return;
        }
        let is_barred =
            |peer: &Contact| !resources.probation.allows(env.now, peer.id, env.settings.replace_after);
        if let Some((.., pace)) = &mut self.target_search
            && successors.iter().all(is_barred)
            && pace.due() > env.now + PROBATION_WATCH_INTERVAL
        {
            *pace = Backoff::new(
                env.now + PROBATION_WATCH_INTERVAL,
                PROBATION_WATCH_INTERVAL,
                SEARCH_LONGEST_WAIT,
            );
        }
        let may_lead = |(peer, _): &&(PeerId, _)| self.may_follow_as_leader(env.network, *peer);
        match staying.iter().rfind(may_lead).or(staying.last()) {
            Some((successor, _)) if leaving == me => self.replica.transfer_leadership(*successor),
            _ => {
                let request = ReplacementRequest {
                    epoch: configuration.epoch,
                    successors,
                    max_replicas: None,
                    must_go: false,
                };
                self.migrate(env, resources, |it, cx| {
                    it.handle(cx, leaving, Message::RequestReplacement(request))
                });
            }
        }
    }
}
