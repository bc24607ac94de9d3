//! A forced recovery, as the holders of replicas see it: telling what is left, going on alone, and giving up old eras.

use std::{collections::BTreeMap, mem};

use momonga_base::{PeerId, VirtualPeerId, codec};
use momonga_consensus::{Era, ReplicaId};
use momonga_model::{
    directory,
    shard_map::{Children, ShardMap},
};

use super::{
    Replicas,
    action::{ReplicaAction, ReplicaEnv},
    label::Label,
};
use crate::wire::{ForcedRecovery, Message};

impl Replicas {
    pub fn handle_ask_survivors(&self, env: &mut ReplicaEnv, from: PeerId, request_id: u64, service: u64) {
        let reports = self.table.of_service(service).map(|hosted| hosted.survivor_report(env.me()));
        let survivors: Vec<_> = reports.filter(|it| it.progress.epoch > 0).collect();
        if !survivors.is_empty() {
            env.send(from, Message::Survivors { request_id, survivors });
        }
    }

    pub fn handle_force_recovery(
        &mut self,
        env: &mut ReplicaEnv,
        recovery: &ForcedRecovery,
        children: &Children,
    ) {
        let ForcedRecovery { service, shard, from, era } = recovery;
        let id = service.virtual_peer(*shard);
        let held = self.table.get(id).map(|hosted| hosted.survivor_report(env.me()));
        let is_unchanged =
            held.filter(|it| it.holds_state && it.progress.epoch > 0).map(|it| it.progress) == *from;
        if !is_unchanged || env.fences.of(id) >= *era {
            return;
        }
        if from.is_none() {
            self.table.delete(env, id);
            let replica_id = ReplicaId(env.rng.u64(..));
            let child_range = children.get(*shard).map(|child| child.range.clone());
            self.table.create(
                env,
                Label { service: service.clone(), child_range },
                *shard,
                (*era, replica_id),
            );
        }
        if let Some((hosted, resources)) = self.table.touch(id) {
            hosted.force_recovery(env, resources, *era, children);
        }
    }

    /// After the fence of this virtual peer may have risen.
    pub fn apply_fence(&mut self, env: &mut ReplicaEnv, id: VirtualPeerId) {
        let era = env.fences.of(id);
        if let Some(hosted) = self.table.get(id).filter(|hosted| hosted.is_void(env.fences)) {
            tracing::warn!(service = hosted.service.name(), virtual_peer = %id, "this copy is from before a recovery, and is void");
            self.table.delete(env, id);
        }
        if id == directory::VIRTUAL_PEER && mem::replace(&mut self.registered_in, era) != era {
            self.register(env, None);
        }
    }

    /// A directory that has been recovered may have forgotten services that have members here: this one, or any.
    pub(super) fn register(&self, env: &mut ReplicaEnv, only: Option<u64>) {
        if self.registered_in == Era::default() {
            return;
        }
        // A replica behind a fence may be waiting for its turn to be deleted.
        let running = self.table.iter().filter(|hosted| {
            hosted.replica.is_member() && !hosted.applier.summary().closed && !hosted.is_void(env.fences)
        });
        let mut services = BTreeMap::<u64, ShardMap>::new();
        for map in running.map(|hosted| hosted.map()) {
            services.entry(map.id).or_insert(map.service.clone().into()).children.add(map.children.iter());
        }
        services.retain(|id, _| *id != directory::ID && only.is_none_or(|only| only == *id));
        for ShardMap { service, children } in services.into_values() {
            env.emit(ReplicaAction::Register(codec::encode(&(service, children))));
        }
    }
}
