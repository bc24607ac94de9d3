//! How replicas come and go with their service, or come by a leader's invitation.
//!
//! A new service's replicas are reserved empty, and run only once the directory has given it the name.
//! Those of a split's child are reserved too, and run once their parent has seeded them.

use std::{collections::BTreeSet, sync::Arc};

use momonga_base::{PeerId, VirtualPeerId};
use momonga_consensus::{Era, ReplicaId};
use momonga_migration as migration;
use momonga_model::{
    service::{Founders, ServiceRecord},
    split::SplitPlan,
};

use super::{Replicas, action::ReplicaEnv, hosted::HostedReplica, label::Label, schedule::Wake};
use crate::wire::Message;

impl Replicas {
    pub fn handle_reserve(
        &mut self,
        env: &mut ReplicaEnv,
        from: PeerId,
        request_id: u64,
        service: Arc<ServiceRecord>,
        shards: &[u16],
    ) {
        let earlier = self.table.of_service(service.id).next().map(|hosted| hosted.replica.original_id());
        let replica_id = earlier.or_else(|| self.reserve(env, &service, shards));
        let reply = Message::Reserved { request_id, replica_id };
        self.reservations.push((self.table.resources.wal.written(), from, reply));
    }

    fn reserve(
        &mut self,
        env: &mut ReplicaEnv,
        service: &Arc<ServiceRecord>,
        shards: &[u16],
    ) -> Option<ReplicaId> {
        if !env.settings.kinds.can_begin(service) || self.leaving.is_leaving() {
            return None;
        }
        let replica_id = ReplicaId(env.rng.u64(..));
        let identity = (Era::default(), replica_id);
        let label = Label { service: service.clone(), child_range: None };
        shards
            .iter()
            .all(|shard| self.table.create(env, label.clone(), *shard, identity))
            .then_some(replica_id)
    }

    pub fn handle_reserve_child(
        &mut self,
        env: &mut ReplicaEnv,
        (from, attempt): (PeerId, u64),
        (parent, era): (VirtualPeerId, Era),
        plan: &SplitPlan,
    ) {
        let Some((hosted, _)) = self.table.touch(parent).filter(|(hosted, _)| hosted.replica.era() == era)
        else {
            return;
        };
        hosted.prepare_split();
        let label = Label { service: hosted.service.clone(), child_range: Some(plan.range.clone()) };
        let id = label.service.virtual_peer(plan.child);
        // A forced recovery, of the parent or of the directory, may have undone an earlier plan with this number.
        let is_void = |it: &HostedReplica| {
            it.replica.era() < era
                || it.replica.configuration().epoch == 0 && *it.replica.label() != label.encode()
        };
        if label.fits(plan.child) && self.table.get(id).is_some_and(is_void) {
            self.table.delete(env, id);
        }
        let identity = (era, ReplicaId(env.rng.u64(..)));
        self.table.create(env, label, plan.child, identity);
        if let Some(child) = self.table.get(id).filter(|child| child.replica.configuration().epoch == 0) {
            let reply =
                Message::ChildReserved { parent, attempt, replica_id: child.replica.offered_replica_id() };
            self.reservations.push((self.table.resources.wal.written(), from, reply));
        }
    }

    pub fn handle_child_reserved(
        &mut self,
        from: (PeerId, u64),
        parent: VirtualPeerId,
        replica_id: ReplicaId,
    ) {
        if let Some((hosted, _)) = self.table.touch_running(parent, Wake::Full) {
            hosted.handle_child_reserved(from, replica_id);
        }
    }

    /// Hands the states that a parent has made to their replicas here.
    pub(super) fn seed_children(&mut self, env: &mut ReplicaEnv, parent: VirtualPeerId) {
        for seed in std::mem::take(&mut self.table.resources.seeds) {
            if let Some((child, resources)) =
                self.table.touch(VirtualPeerId { shard: seed.split.plan.child, ..parent })
            {
                child.seed(env, resources, seed);
            }
        }
    }

    /// Answers those that have become durable. Returns whether there were any.
    pub(super) fn confirm_reservations(&mut self, env: &mut ReplicaEnv) -> bool {
        let (durable, waiting) = (self.table.resources.wal.durable(), self.reservations.len());
        for (_, to, reply) in self.reservations.extract_if(.., |(commit, ..)| *commit <= durable) {
            env.send(to, reply);
        }
        self.reservations.len() < waiting
    }

    pub fn handle_founded(&mut self, env: &mut ReplicaEnv, service: u64, founders: &Founders) {
        for (id, hosted) in self.table.replicas.range_mut(VirtualPeerId::all_of(service)) {
            hosted.begin_first_epoch(env.now, founders);
            self.table.schedule.touch(*id, Wake::Full);
        }
    }

    /// The co-members are told too. Else they might sleep on under a leader that is gone, or replace it as fast as
    /// it goes.
    pub fn handle_removed(&mut self, env: &mut ReplicaEnv, service: u64) {
        let mut members: BTreeSet<_> =
            self.table.of_service(service).flat_map(HostedReplica::members).collect();
        members.remove(&env.me().id);
        members.into_iter().for_each(|peer| env.send(peer, Message::Removed { service }));
        self.table.delete_where(env, service, |_| true);
    }

    /// Deletes only replicas that never ran. A directory that has lost its memory must not cost the others theirs.
    pub fn handle_unfounded(&mut self, env: &mut ReplicaEnv, service: u64) {
        self.table.delete_where(env, service, |hosted| {
            hosted.replica.configuration().epoch == 0 && !hosted.is_child()
        });
        self.register(env, Some(service));
    }

    /// Makes the empty replica of a learner, if this peer is willing.
    pub(super) fn create_if_invited(
        &mut self,
        env: &mut ReplicaEnv,
        id: VirtualPeerId,
        era: Era,
        message: &migration::Message,
    ) {
        if let migration::Message::Invite { label, max_replicas, .. } = message
            && max_replicas.is_none_or(|most| self.table.replicas.len() < most as usize)
            && self.table.get(id).is_none()
            && !self.leaving.is_leaving()
            && let Ok(label) = Label::decode(label)
            && label.service.id == id.service
        {
            let replica_id = ReplicaId(env.rng.u64(..));
            self.table.create(env, label, id.shard, (era, replica_id));
        }
    }
}
