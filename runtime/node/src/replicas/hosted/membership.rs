//! Follows a virtual peer's changes of members, and runs the migration that brings them about.

use std::{mem, sync::Arc, time::Duration};

use momonga_base::{Backoff, Contact, PeerId, Time};
use momonga_consensus::{Configuration, Entry, Era};
use momonga_executor::Work;
use momonga_migration as migration;
use momonga_migration::{Action, Migration, MigrationEnv, ReplacementRequest};
use momonga_model::{directory, service::Founders, view::EventKind};

use super::HostedReplica;
use crate::{
    event::{DiskTag, JobTag},
    keys,
    network::Network,
    replicas::{
        action::{ReplicaAction, ReplicaEnv, add_to_timeline},
        resources::{ReplicaLoad, ReplicaResources},
    },
    wire::Message,
};

/// An empty replica whose service is still only claimed after this long gives the claim up.
const CLAIM_PATIENCE: Duration = Duration::from_secs(30);
const REMOVAL_FIRST_WAIT: Duration = Duration::from_secs(1);
const REMOVAL_LONGEST_WAIT: Duration = Duration::from_secs(8);

impl HostedReplica {
    pub fn members(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.adopted.peers()
    }

    pub fn has_member(&self, peer: PeerId) -> bool {
        self.members().any(|member| member == peer)
    }

    /// The other members, as last heard of.
    pub fn co_members(&self, network: &Network) -> Vec<Contact> {
        let others = self.members().filter(|member| *member != network.me().id);
        others.filter_map(|member| network.contact(member)).cloned().collect()
    }

    pub fn has_learner(&self) -> bool {
        self.migration.has_learner()
    }

    /// Messages to or from the peer may have been lost. Returns whether this replica has business with it.
    pub fn recheck(&mut self, now: Time, peer: PeerId) -> bool {
        self.replica.recheck(peer);
        self.migration.recheck(now, peer) || self.has_member(peer)
    }

    /// For a replica that was reserved.
    pub fn begin_first_epoch(&mut self, now: Time, founders: &Founders) {
        let first = founders.first_epoch(self.replica.id().shard);
        if !first.members.is_empty() && !self.is_child() && self.replica.era() == Era::default() {
            self.replica.learn(now, 0, &[Entry::Stop(first.into())]);
        }
    }

    pub fn ask_to_be_replaced(&self, env: &mut ReplicaEnv, request: ReplacementRequest) {
        if let Some(leader) = self.replica.leader() {
            env.send(leader.peer, self.wrap(migration::Message::RequestReplacement(request)));
        }
    }

    pub fn handle_migration(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        from: PeerId,
        message: migration::Message,
    ) {
        match &message {
            migration::Message::Entries { .. } if self.is_backlogged(&resources.wal) => {}
            migration::Message::RequestReplacement(request) if !self.permits(from, request) => {}
            _ => self.migrate(env, resources, |it, cx| it.handle(cx, from, message)),
        }
    }

    /// Runs one step of the migration, and carries out what it asks for.
    pub fn migrate<T>(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        step: impl FnOnce(&mut Migration, &mut MigrationEnv) -> T,
    ) -> T {
        self.fast_path = None;
        let (mut actions, code) = (Vec::new(), self.code_limits(env.now, env.network));
        let mut migration_env = MigrationEnv {
            now: env.now,
            replace_after: env.settings.replace_after,
            is_state_lost: self.is_state_lost(),
            code,
            replica: &mut self.replica,
            wal: &mut resources.wal,
            store: &mut resources.store,
            is_short_of_room: resources.disk_space.is_short(),
            reserve_room: &mut |bytes| resources.disk_space.reserve_for_snapshot(bytes),
            detector: &env.network.detector,
            zone_of: &|contact| env.network.zone_of(contact),
            contact_of: &|peer| env.network.contact(peer).cloned(),
            pacer: &mut resources.pacer,
            probation: &resources.probation,
            recent_sample: resources.samples.recent(env.now, &self.scope),
            rng: env.rng,
            actions: &mut actions,
        };
        let result = step(&mut self.migration, &mut migration_env);
        actions.into_iter().for_each(|action| self.perform(env, resources, action));
        result
    }

    fn perform(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources, action: Action) {
        let id = self.replica.id();
        match action {
            Action::Send { to, message } => env.send(to, self.wrap(message)),
            Action::Meet(contact) => env.meet(&contact),
            Action::Multicast(message) => {
                // The others may have moved to another zone, unknown to this replica.
                let message = self.wrap(message);
                for key in keys::held_by_member(&self.scope, &self.service, &self.first_range) {
                    env.multicast(keys::only(key), &message);
                }
            }
            Action::Disk { operation, purpose } => {
                let tag = DiskTag::Migration(id, self.replica.original_id(), purpose);
                env.emit(ReplicaAction::Disk { tag, operation });
            }
            Action::Job { job, purpose } => {
                env.emit(ReplicaAction::StoreJob(JobTag(id, self.replica.original_id(), purpose), job))
            }
            Action::Sample => {
                resources.samples.want(self.scope.clone(), id);
                env.emit(ReplicaAction::Sample(self.scope.clone()));
            }
            Action::Replacing => resources.load.note_outgoing(env.now, id),
            Action::Checkpoint => _ = self.checkpoint(env, resources),
            Action::BeginSnapshot { snapshot, frees_memory } => {
                self.applier.execute(env, Work::BeginSnapshot { snapshot, frees_memory })
            }
            Action::CancelSnapshot => self.applier.execute(env, Work::CancelSnapshot),
            Action::ContinueSnapshot(snapshot) => self.applier.execute(env, Work::ContinueSnapshot(snapshot)),
            Action::UseManifest(manifest) => self.applier.use_manifest(env, manifest),
            Action::AskDirectory => self.ask_directory(env),
            Action::Delete => self.released = true,
        }
    }

    fn wrap(&self, message: migration::Message) -> Message {
        Message::Migration(self.replica.id(), self.replica.era(), message)
    }

    /// The log has gone on to another epoch than the adopted one.
    pub(super) fn enter_epoch(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) {
        let next = self.replica.configuration();
        // Every member keeps count of who was replaced for being silent, since any may come to lead.
        for peer in self.members().filter(|peer| next.peers().all(|staying| staying != *peer)) {
            if let Some(since) = env.network.detector.silent_since(peer) {
                resources.probation.note_outage(env.now, peer, since);
            }
        }
        if self.adopted.epoch > 0 {
            env.emit(ReplicaAction::ChangedEpoch);
        }
        if self.is_member && self.replica.is_member() {
            let (joined, left) = (only_in(&next, &self.adopted), only_in(&self.adopted, &next));
            add_to_timeline(env, &self.replica, EventKind::NewMembers { joined, left });
        }
        self.adopt(env, next);
    }

    /// A member watches the other members, and can be found under the virtual peer's key.
    pub(super) fn adopt(&mut self, env: &mut ReplicaEnv, next: Arc<Configuration>) {
        let me = env.me().id;
        let is_member = next.includes(me, self.replica.replica_ids());
        let last = mem::replace(&mut self.adopted, next.clone());
        if is_member {
            for member in next.members.iter().filter(|member| member.contact.id != me) {
                env.meet(&member.contact);
                env.emit(ReplicaAction::Watch(member.contact.id));
            }
        }
        if mem::replace(&mut self.is_member, is_member) {
            last.peers().filter(|peer| *peer != me).for_each(|peer| env.emit(ReplicaAction::Unwatch(peer)));
        }
        self.hold_keys(env, self.should_hold_keys());
    }

    /// A lone member that has left may be the only one to know who follows it, and so stays to be found.
    pub(super) fn should_hold_keys(&self) -> bool {
        self.is_member || self.adopted.members.len() == 1
    }

    pub(super) fn hold_keys(&self, env: &mut ReplicaEnv, holds: bool) {
        for key in keys::held_by_member(&self.scope, &self.service, &self.first_range) {
            env.hold_key(key, holds);
        }
    }

    pub(super) fn count_in(&mut self, load: &mut ReplicaLoad, (is_member, is_leading): (bool, bool)) {
        let (was_member, was_leading) = mem::replace(&mut self.counted, (is_member, is_leading));
        load.memberships = load.memberships + u32::from(is_member) - u32::from(was_member);
        load.leaderships = load.leaderships + u32::from(is_leading) - u32::from(was_leading);
    }

    /// A closed replica stays, so that a repeated removal finds it, until the directory has let go of its service.
    /// Returns when to be called again.
    pub(super) fn check_removal(&mut self, env: &mut ReplicaEnv) -> Option<Time> {
        if !self.applier.summary().closed {
            return None;
        }
        let fresh = Backoff::new(env.now + REMOVAL_FIRST_WAIT, REMOVAL_FIRST_WAIT, REMOVAL_LONGEST_WAIT);
        if self.removal_check.get_or_insert(fresh).fire(env.now) {
            self.ask_directory(env);
        }
        self.removal_check.map(|pace| pace.due())
    }

    pub(super) fn ask_directory(&self, env: &mut ReplicaEnv) {
        if self.service.id != directory::ID {
            let (name, id) = (self.service.name().to_owned(), self.service.id);
            env.emit(ReplicaAction::CheckService {
                name,
                id,
                abandon: env.now - self.opened > CLAIM_PATIENCE,
            });
        }
    }
}

/// The members of one epoch that the other lacks.
fn only_in(one: &Configuration, other: &Configuration) -> Vec<PeerId> {
    let members = one.members.iter().filter(|it| other.member_index(it.contact.id, it.replica_id).is_none());
    members.map(|it| it.contact.id).collect()
}
