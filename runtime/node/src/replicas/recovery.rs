//! Recovery by force, as the holders of copies see it: telling what is left, going on alone, and giving up old eras.

use std::collections::BTreeMap;

use momonga_base::{PeerId, VirtualPeerId, codec};
use momonga_consensus::{Era, ReplicaId};
use momonga_model::directory;

use crate::{
    node::Shared,
    replicas::Host,
    tasks::background::Chore,
    wire::{ForcedRecovery, Message},
};

impl Host {
    pub fn handle_ask_remnants(&self, shared: &mut Shared, from: PeerId, request_id: u64, service: u64) {
        let copies = self.copies.range(VirtualPeerId::all_of(service));
        let survivors: Vec<_> =
            copies.map(|(_, copy)| copy.remnant(shared)).filter(|it| it.rank.epoch > 0).collect();
        if !survivors.is_empty() {
            shared.network.send(from, Message::Survivors { request_id, survivors });
        }
    }

    pub fn handle_revive(
        &mut self,
        shared: &mut Shared,
        ForcedRecovery { service, shard, from, era }: &ForcedRecovery,
    ) {
        let id = service.virtual_peer(*shard);
        let held = self.copies.get(&id).map(|copy| copy.remnant(shared));
        let is_unchanged = held.filter(|it| it.holds_state && it.rank.epoch > 0).map(|it| it.rank) == *from;
        if !is_unchanged || shared.fences.of(id) >= *era {
            return;
        }
        if from.is_none() {
            self.delete(shared, id);
            let token = ReplicaId(shared.rng.u64(..));
            self.create(shared, service, *shard, (*era, token));
        }
        if let Some((copy, commons)) = self.touch(id) {
            copy.revive(shared, commons, *era);
        }
    }

    /// After a fence may have risen.
    pub fn heed_fence(&mut self, shared: &mut Shared, id: VirtualPeerId) {
        let era = shared.fences.of(id);
        if let Some(copy) = self.copies.get(&id).filter(|copy| copy.is_void(shared)) {
            tracing::warn!(service = copy.service.name(), virtual_peer = %id, "this copy is from before a recovery, and is void");
            self.delete(shared, id);
        }
        if id == directory::VIRTUAL_PEER && std::mem::replace(&mut self.registered_in, era) != era {
            self.register(shared, None);
        }
    }

    /// A directory that has been recovered may have forgotten services that have members here: this one, or any.
    pub fn register(&self, shared: &mut Shared, only: Option<u64>) {
        if self.registered_in == Era::default() {
            return;
        }
        // A copy behind a fence may be waiting for its turn to be deleted.
        let copies = self
            .copies
            .values()
            .filter(|copy| copy.replica.is_member() && !copy.feed.summary().closed && !copy.is_void(shared));
        let mut services: BTreeMap<_, _> = copies.map(|copy| (copy.service.id, &copy.service)).collect();
        services.retain(|id, _| *id != directory::ID && only.is_none_or(|only| only == *id));
        shared.chores.extend(services.values().map(|service| Chore::Register(codec::encode(service))));
    }
}
