//! A replica's part in a forced recovery.

use momonga_base::{Contact, codec};
use momonga_consensus::{Entry, Era, Member, ReplicaId};
use momonga_model::{entry, entry::EntryData, job::LeaderInput, shard_map::Children};

use super::HostedReplica;
use crate::{
    fences::Fences,
    replicas::{action::ReplicaEnv, resources::ReplicaResources},
    wire::{ReplicaProgress, SurvivorReport},
};

impl HostedReplica {
    /// Whether it is from before a recovery.
    pub fn is_void(&self, fences: &Fences) -> bool {
        self.replica.era() < fences.of(self.replica.id())
    }

    pub fn survivor_report(&self, me: &Contact) -> SurvivorReport {
        let (replica, log) = (&self.replica, self.replica.log());
        let stamp = match log.entries(log.end().saturating_sub(1), log.end()).next() {
            Some(Entry::Data(bytes)) => entry::decode(bytes).map_or(0, |(data, _)| data.stamp),
            _ => 0,
        };
        SurvivorReport {
            shard: replica.id().shard,
            holder: me.clone(),
            configuration: replica.configuration(),
            progress: ReplicaProgress {
                era: replica.era(),
                epoch: log.configuration().epoch,
                extent: log.extent(),
            },
            decided: log.decided(),
            stamp: stamp.max(self.applier.summary().time),
            has_leader: replica.leader().is_some(),
            votes: replica.is_member() && replica.quarantine().is_none(),
            holds_state: !self.is_state_lost(),
            is_halted: self.halted,
        }
    }

    /// Does nothing during a fetch, which could still bring entries of the old era, or until all its state has loaded.
    pub fn force_recovery(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        era: Era,
        children: &Children,
    ) {
        let is_ready = self.may_lead() && !self.migration.is_fetching() && !self.halted;
        if self.replica.leader().is_some() || !is_ready {
            return;
        }
        let version = if self.service.deployment.wasm { self.service.version } else { self.kind.newest() };
        let empty_in = (self.replica.log().end() == 0).then_some(version);
        let member = Member { contact: env.me().clone(), replica_id: ReplicaId(env.rng.u64(..)) };
        let mut inputs = vec![LeaderInput::Recovered { empty_in }];
        inputs.extend((!children.is_empty()).then(|| LeaderInput::Children(children.clone())));
        let first = EntryData { stamp: env.unix_millis, elapsed: 0, inputs, writes: Vec::new() };
        self.replica.force_new_era(env.now, era, member, codec::encode(&first).into(), &mut resources.wal);
        tracing::warn!(service = self.service.name(), virtual_peer = %self.replica.id(), "recovered by force from this peer's copy");
    }
}
