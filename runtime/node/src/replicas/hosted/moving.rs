//! Takes a virtual peer to where it has been told to be, one member at a time.

use std::time::Duration;

use momonga_base::{Backoff, Contact, PeerId, Time, Zone};
use momonga_consensus::Configuration;
use momonga_migration::{Candidate, Message, ReplacementRequest, shortlist};
use momonga_model::change::Placement;

use crate::{
    node::Shared,
    replicas::hosted::{Commons, VirtualPeerCopy},
    tasks::background::Chore,
};

const SCOUT_FIRST_WAIT: Duration = Duration::from_millis(100);
/// A peer that is wanted may be gone for good.
const SCOUT_LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A peer that is on probation must be seen without a break.
const SCOUT_WATCH_INTERVAL: Duration = Duration::from_secs(1);

pub fn is_in_place(shared: &Shared, configuration: &Configuration, placement: &Placement) -> bool {
    missing(configuration, placement).next().is_none()
        && configuration
            .members
            .iter()
            .all(|it| placement.zone.contains(&shared.network.zone_of(&it.contact)))
}

fn missing<'a>(
    configuration: &'a Configuration,
    placement: &'a Placement,
) -> impl Iterator<Item = &'a Contact> {
    placement.peers.iter().filter(|wanted| configuration.peers().all(|member| member != wanted.id))
}

impl VirtualPeerCopy {
    /// The zone that its members belong in.
    pub fn scope(&self) -> &Zone {
        &self.desk.scope
    }

    /// Whether a member may give up its seat to share out the load.
    pub fn may_leave(&self, member: PeerId) -> bool {
        self.feed.summary().placement.as_ref().is_none_or(|placement| !placement.names(member))
    }

    /// As leader. The member that asks may not know yet of a move.
    pub fn permits(&self, member: PeerId, relief: &ReplacementRequest) -> bool {
        (relief.must_go || self.may_leave(member))
            && relief.successors.iter().all(|peer| self.scope().contains(&peer.zone))
    }

    /// Returns when to be called again.
    pub fn advance_move(&mut self, shared: &mut Shared) -> Option<Time> {
        let (placement, configuration) =
            (self.feed.summary().placement.clone()?, self.replica.configuration());
        if placement.zone != *self.scope() {
            self.hold_keys(shared, false);
            self.desk.scope = placement.zone.clone();
            self.hold_keys(shared, true);
        }
        if !self.replica.is_leading() || is_in_place(shared, &configuration, &placement) {
            self.scouting = None;
            return None;
        }
        self.scouting.take_if(|(epoch, sought, _)| (*epoch, &**sought) != (configuration.epoch, &*placement));
        let fresh = Backoff::new(shared.now, SCOUT_FIRST_WAIT, SCOUT_LONGEST_WAIT);
        let (.., pace) = self.scouting.get_or_insert((configuration.epoch, placement.clone(), fresh));
        if !self.migration.has_learner() && pace.fire(shared.now) {
            let missing = missing(&configuration, &placement).cloned().collect();
            shared.chores.push(Chore::Scout(self.replica.id(), placement.zone.clone(), missing));
        }
        (!self.migration.has_learner()).then(|| pace.due())
    }

    /// Followers go first. A leader that must go hands over the lead, unless it is alone.
    pub fn handle_scouted(&mut self, shared: &mut Shared, commons: &mut Commons, mut peers: Vec<Candidate>) {
        let (me, configuration) = (shared.network.me().id, self.replica.configuration());
        let Some(placement) = self.feed.summary().placement.clone().filter(|_| self.replica.is_leading())
        else {
            return;
        };
        let lacks_peers = missing(&configuration, &placement).next().is_some();
        let members =
            || configuration.members.iter().map(|it| (it.contact.id, shared.network.zone_of(&it.contact)));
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
            is_wanted && stats.is_some() && !self.is_colleague(contact.id)
        });
        let successors = shortlist(peers.iter_mut(), &zones, self.snapshot_bytes());
        if successors.is_empty() {
            return;
        }
        let is_barred =
            |peer: &Contact| !commons.probation.allows(shared.now, peer.id, shared.settings.replace_after);
        if let Some((.., pace)) = &mut self.scouting
            && successors.iter().all(is_barred)
            && pace.due() > shared.now + SCOUT_WATCH_INTERVAL
        {
            *pace = Backoff::new(shared.now + SCOUT_WATCH_INTERVAL, SCOUT_WATCH_INTERVAL, SCOUT_LONGEST_WAIT);
        }
        match staying.last() {
            Some((heir, _)) if leaving == me => self.replica.transfer_leadership(*heir),
            _ => {
                let relief = ReplacementRequest {
                    epoch: configuration.epoch,
                    successors,
                    max_replicas: None,
                    must_go: false,
                };
                self.migrate(shared, commons, |it, context| {
                    it.handle(context, leaving, Message::RequestReplacement(relief))
                });
            }
        }
    }
}
