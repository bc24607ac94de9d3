//! A copy's part in a recovery by force.

use momonga_base::codec;
use momonga_consensus::{Entry, Era, Member, ReplicaId};
use momonga_model::{entry::EntryData, job::LeaderInput};

use crate::{
    node::Shared,
    replicas::hosted::{Commons, VirtualPeerCopy},
    wire::{Rank, SurvivorReport},
};

impl VirtualPeerCopy {
    /// Whether it is from before a recovery.
    pub fn is_void(&self, shared: &Shared) -> bool {
        self.replica.era() < shared.fences.of(self.replica.id())
    }

    pub fn remnant(&self, shared: &Shared) -> SurvivorReport {
        let (replica, log) = (&self.replica, self.replica.log());
        let stamp = match log.entries(log.end().saturating_sub(1), log.end()).next() {
            Some(Entry::Data(bytes)) => codec::decode::<EntryData>(bytes).map_or(0, |batch| batch.stamp),
            _ => 0,
        };
        SurvivorReport {
            shard: replica.id().shard,
            holder: shared.network.me().clone(),
            configuration: replica.configuration(),
            rank: Rank { era: replica.era(), epoch: log.configuration().epoch, extent: log.extent() },
            decided: log.decided(),
            stamp: stamp.max(self.feed.summary().time),
            has_leader: replica.leader().is_some(),
            votes: replica.is_member() && replica.quarantine().is_none(),
            holds_state: !self.is_state_lost(),
            is_halted: self.halted,
        }
    }

    /// Does nothing during a fetch, which could still bring a piece of the old era, or until all its state has loaded.
    pub fn revive(&mut self, shared: &mut Shared, commons: &mut Commons, era: Era) {
        let is_ready = self.feed.has_state(&self.replica) && !self.migration.is_fetching() && !self.halted;
        if self.replica.leader().is_some() || !is_ready {
            return;
        }
        let version = if self.service.deployment.wasm { self.service.version } else { self.kind.newest() };
        let empty_in = (self.replica.log().end() == 0).then_some(version);
        let member =
            Member { contact: shared.network.me().clone(), replica_id: ReplicaId(shared.rng.u64(..)) };
        let inputs = vec![LeaderInput::Recovered { empty_in }];
        let first = EntryData { stamp: shared.unix_millis, elapsed: 0, inputs, writes: Vec::new() };
        self.replica.force_new_era(shared.now, era, member, codec::encode(&first).into(), &mut commons.wal);
        tracing::warn!(service = self.service.name(), virtual_peer = %self.replica.id(), "recovered by force from this peer's copy");
    }
}
