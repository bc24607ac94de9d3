//! The replicas on this peer, by id and by their service's name.

use std::collections::BTreeMap;

use momonga_base::VirtualPeerId;
use momonga_consensus::{Era, ReplicaId};
use momonga_model::shard_map::ShardKey;

use super::{
    action::ReplicaEnv,
    hosted::HostedReplica,
    label::Label,
    resources::ReplicaResources,
    schedule::{Schedule, Wake},
};

/// Whoever changes a replica must *touch* it, so that it is advanced at the next flush.
pub struct ReplicaTable {
    pub replicas: BTreeMap<VirtualPeerId, Box<HostedReplica>>,
    pub resources: ReplicaResources,
    pub schedule: Schedule,
    /// The numbers of the services that have replicas here.
    names: BTreeMap<String, Vec<u64>>,
}

impl ReplicaTable {
    pub fn new(resources: ReplicaResources) -> Self {
        Self { replicas: BTreeMap::new(), resources, schedule: Schedule::default(), names: BTreeMap::new() }
    }

    pub fn get(&self, id: VirtualPeerId) -> Option<&HostedReplica> {
        self.replicas.get(&id).map(Box::as_ref)
    }

    pub fn iter(&self) -> impl Iterator<Item = &HostedReplica> {
        self.replicas.values().map(Box::as_ref)
    }

    pub fn of_service(&self, service: u64) -> impl Iterator<Item = &HostedReplica> {
        self.replicas.range(VirtualPeerId::all_of(service)).map(|(_, hosted)| hosted.as_ref())
    }

    pub fn leads(&self, id: VirtualPeerId) -> bool {
        self.get(id).is_some_and(|hosted| hosted.replica.is_leading())
    }

    /// The shard that owns the hash, or else any of the service: each tells a caller how that is divided.
    pub fn best_for_name(&self, name: &str, hash: u64) -> Option<VirtualPeerId> {
        let first = self.of_service(*self.names.get(name)?.iter().max()?).next()?;
        let owner = first.service.virtual_peer(first.service.original_owner(ShardKey::Hash(hash)));
        Some(if self.replicas.contains_key(&owner) { owner } else { first.replica.id() })
    }

    pub fn touch(&mut self, id: VirtualPeerId) -> Option<(&mut HostedReplica, &mut ReplicaResources)> {
        let hosted = self.replicas.get_mut(&id)?;
        self.schedule.touch(id, Wake::Full);
        Some((hosted, &mut self.resources))
    }

    /// For the result of disk work. The replica that asked may have been deleted, and another made since.
    pub fn touch_original(
        &mut self,
        id: VirtualPeerId,
        original_id: ReplicaId,
    ) -> Option<(&mut HostedReplica, &mut ReplicaResources)> {
        self.touch(id).filter(|(hosted, _)| hosted.replica.original_id() == original_id)
    }

    /// A halted replica acts as if it were not here.
    pub fn touch_running(
        &mut self,
        id: VirtualPeerId,
        wake: Wake,
    ) -> Option<(&mut HostedReplica, &mut ReplicaResources)> {
        let hosted = self.replicas.get_mut(&id).filter(|hosted| !hosted.is_halted())?;
        self.schedule.touch(id, wake);
        Some((hosted, &mut self.resources))
    }

    pub fn touch_where(&mut self, mut is_concerned: impl FnMut(&mut HostedReplica) -> bool) {
        for (id, hosted) in &mut self.replicas {
            if is_concerned(hosted) {
                self.schedule.touch(*id, Wake::Full);
            }
        }
    }

    /// Returns whether there were any.
    pub fn advance_touched(&mut self, env: &mut ReplicaEnv) -> bool {
        while let Some(id) = self.resources.pacer.poll_start() {
            self.schedule.touch(id, Wake::Full);
        }
        let mut any = false;
        for (id, wake) in self.schedule.take_touched() {
            let Some(hosted) = self.replicas.get_mut(&id) else { continue };
            any = true;
            if let Some(due) = hosted.advance(env, &mut self.resources, wake) {
                self.schedule.set_alarm(id, &mut hosted.scheduled, due);
            }
            if hosted.awaits_commit(&self.resources.wal) {
                self.schedule.await_commit(id, &mut hosted.scheduled);
            }
            if hosted.is_released() {
                self.delete(env, id);
            }
        }
        any
    }

    /// Makes an empty replica. Returns whether it has: this peer may lack the service's kind of actor.
    pub fn create(
        &mut self,
        env: &mut ReplicaEnv,
        label: Label,
        shard: u16,
        identity: (Era, ReplicaId),
    ) -> bool {
        if !label.fits(shard) || self.replicas.contains_key(&label.service.virtual_peer(shard)) {
            return false;
        }
        let hosted = HostedReplica::create(env, &mut self.resources.wal, label, shard, identity);
        hosted.map(|hosted| self.insert(hosted)).is_some()
    }

    pub fn insert(&mut self, hosted: HostedReplica) {
        let id = hosted.replica.id();
        if self.of_service(id.service).next().is_none() {
            self.names.entry(hosted.service.name().to_owned()).or_default().push(id.service);
        }
        self.replicas.insert(id, Box::new(hosted));
        self.schedule.touch(id, Wake::Full);
    }

    pub fn delete_where(&mut self, env: &mut ReplicaEnv, service: u64, goes: fn(&HostedReplica) -> bool) {
        let ids: Vec<_> = self.of_service(service).filter(|it| goes(it)).map(|it| it.replica.id()).collect();
        ids.into_iter().for_each(|id| self.delete(env, id));
    }

    pub fn delete(&mut self, env: &mut ReplicaEnv, id: VirtualPeerId) {
        let Some(hosted) = self.replicas.remove(&id) else { return };
        let service = hosted.service.clone();
        hosted.delete(env, &mut self.resources);
        if self.of_service(id.service).next().is_none()
            && let Some(ids) = self.names.get_mut(service.name())
        {
            ids.retain(|other| *other != id.service);
            if ids.is_empty() {
                self.names.remove(service.name());
            }
        }
    }
}
