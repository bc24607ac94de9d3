//! Recovery by force, as the holders of copies see it: telling what is left, going on alone, and giving up old eras.

use momonga_base::{PeerId, VirtualPeerId};
use momonga_consensus::Token;

use super::Host;
use crate::core::{Message, Shared, message::Revival};

impl Host {
    pub fn handle_ask_remnants(&self, shared: &mut Shared, from: PeerId, ticket: u64, service: u64) {
        let copies = self.copies.range(VirtualPeerId::all_of(service));
        let remnants = copies.map(|(_, copy)| copy.remnant(shared)).filter(|it| it.rank.epoch > 0).collect();
        shared.network.send(from, Message::Remnants { ticket, remnants });
    }

    pub fn handle_revive(&mut self, shared: &mut Shared, Revival { service, shard, from, era }: &Revival) {
        let id = service.virtual_peer(*shard);
        let held = self.copies.get(&id).map(|copy| copy.remnant(shared));
        let is_unchanged = held.filter(|it| it.holds_state && it.rank.epoch > 0).map(|it| it.rank) == *from;
        if !is_unchanged || shared.fences.of(id).recoveries >= era.recoveries {
            return;
        }
        if from.is_none() && shared.settings.kinds.can_begin(service) {
            self.delete(shared, id);
            let token = Token(shared.rng.u64(..));
            self.create(shared, service, *shard, (*era, token));
        }
        if let Some((copy, commons)) = self.touch(id) {
            copy.revive(shared, commons, *era);
        }
    }

    /// After a fence has risen.
    pub fn heed_fences(&mut self, shared: &mut Shared) {
        self.copies
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.heed_fence(shared, id));
        self.copies.values().for_each(|copy| copy.register(shared));
    }

    pub(super) fn heed_fence(&mut self, shared: &mut Shared, id: VirtualPeerId) {
        if let Some(copy) = self.copies.get(&id).filter(|copy| copy.replica.era() < shared.fences.of(id)) {
            tracing::warn!(service = ?copy.service.name(), virtual_peer = %id, "this copy is from before a recovery, and is void");
            self.delete(shared, id);
        }
    }
}
