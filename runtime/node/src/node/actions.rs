//! Runs a step of a component, and carries out its actions: in the network, in another component, or by the server.

use std::mem;

use momonga_migration::Observation;
use momonga_model::job::JobId;
use momonga_overlay::OverlayOutput;

use super::Node;
use crate::{
    cluster::{ClusterAction, ClusterEnv, Joining, OwnRun},
    event::{DiskTag, NodeAction},
    network::NetworkAction,
    pubsub::{PubSub, PubSubAction, PubSubEnv},
    replicas::{ReplicaAction, ReplicaEnv, Replicas},
    request::Waiter,
    router::{Router, RouterAction, RouterEnv},
    tasks::{BackgroundTask, JobUpdate, TaskAction, TaskInput},
    wire::Message,
};

impl Node {
    pub(super) fn with_joining(&mut self, step: impl FnOnce(&mut Joining, &mut ClusterEnv)) {
        let ((), actions) = self.state.step(|env| step(&mut self.joining, env));
        actions.into_iter().for_each(|action| self.apply_cluster_action(action));
    }

    pub(super) fn with_own_run(&mut self, step: impl FnOnce(&mut OwnRun, &mut ClusterEnv)) {
        let ((), actions) = self.state.step(|env| step(&mut self.own_run, env));
        actions.into_iter().for_each(|action| self.apply_cluster_action(action));
    }

    pub(super) fn with_router(&mut self, step: impl FnOnce(&mut Router, &mut RouterEnv)) {
        let ((), actions) = self.state.step(|env| step(&mut self.router, env));
        for action in actions {
            match action {
                RouterAction::Network(action) => self.apply_network_action(action),
                RouterAction::LookUp(name) => self.tasks.request(BackgroundTask::LookUp(name)),
            }
        }
    }

    pub(super) fn with_replicas<T>(&mut self, step: impl FnOnce(&mut Replicas, &mut ReplicaEnv) -> T) -> T {
        let (result, actions) = self.state.step(|env| step(&mut self.replicas, env));
        actions.into_iter().for_each(|action| self.apply_replica_action(action));
        result
    }

    pub(super) fn with_pubsub<T>(&mut self, step: impl FnOnce(&mut PubSub, &mut PubSubEnv) -> T) -> T {
        let (result, actions) = self.state.step(|env| step(&mut self.pubsub, env));
        for action in actions {
            match action {
                PubSubAction::Network(action) => self.apply_network_action(action),
                PubSubAction::Search(search) => self.tasks.request(BackgroundTask::FindTopicPeer(search)),
            }
        }
        result
    }

    fn apply_network_action(&mut self, action: NetworkAction) {
        self.state.network.apply(self.state.now, action);
    }

    fn apply_cluster_action(&mut self, action: ClusterAction) {
        match action {
            ClusterAction::Network(action) => self.apply_network_action(action),
            ClusterAction::Introduce(contact) => {
                self.state.network.overlay.introduce(self.state.now, contact)
            }
            ClusterAction::Greet { address, is_given } => {
                self.actions.push(NodeAction::Greet { address, is_given })
            }
            ClusterAction::SaveKnownPeers(operation) => {
                self.actions.push(NodeAction::Disk { tag: DiskTag::Unwatched, operation })
            }
            ClusterAction::SaveSuperseded(operation) => {
                self.actions.push(NodeAction::Disk { tag: DiskTag::Superseded, operation })
            }
            ClusterAction::Joined => self.actions.push(NodeAction::Joined),
            ClusterAction::Stop(fatal) => self.actions.push(NodeAction::Stop(fatal)),
        }
    }

    fn apply_replica_action(&mut self, action: ReplicaAction) {
        match action {
            ReplicaAction::Network(action) => self.apply_network_action(action),
            ReplicaAction::Watch(peer) => self.state.network.detector.watch(self.state.now, peer),
            ReplicaAction::Unwatch(peer) => self.state.network.detector.unwatch(peer),
            ReplicaAction::NoteRoom(room) => {
                self.state.network.disks.note(self.state.now, self.state.settings.id, room)
            }
            ReplicaAction::RaiseFence(id, era) => self.state.fences.raise(id, era),

            ReplicaAction::Disk { tag, operation } => self.actions.push(NodeAction::Disk { tag, operation }),
            ReplicaAction::StoreJob(tag, job) => self.actions.push(NodeAction::Job(tag, job)),
            ReplicaAction::Execute(task) => self.actions.push(NodeAction::Execute(task)),
            ReplicaAction::Stop(fatal) => self.actions.push(NodeAction::Stop(fatal)),

            ReplicaAction::SetJob(id, job_id, job) => {
                self.job_updates.push(JobUpdate::Set(id, job_id, job.map(Box::new)))
            }
            ReplicaAction::ClearJobs(id) => self.job_updates.push(JobUpdate::Clear(id)),
            ReplicaAction::Sample(zone) => self.tasks.request(BackgroundTask::Sample(zone)),
            ReplicaAction::SampleNearby(zone) => self.tasks.request(BackgroundTask::SampleNearby(zone)),
            ReplicaAction::AskStats(peers) => self.tasks.request(BackgroundTask::AskStats(peers)),
            ReplicaAction::FindMoveTargets(id, zone, missing) => {
                self.tasks.request(BackgroundTask::FindMoveTargets(id, zone, missing))
            }
            ReplicaAction::CheckService { name, id, abandon } => {
                self.tasks.request(BackgroundTask::CheckService { name, id, abandon })
            }
            ReplicaAction::SplitIfLarge(name, id) => {
                self.tasks.request(BackgroundTask::SplitIfLarge(name, id))
            }
            ReplicaAction::Register(service) => self.tasks.request(BackgroundTask::Register(service)),

            ReplicaAction::LogSynced(took) => self.metrics.syncs.add(took),
            ReplicaAction::UnawaitedFailures(count) => self.metrics.unawaited_failures += count,
            ReplicaAction::TookLead => self.metrics.leads_taken += 1,
            ReplicaAction::ChangedEpoch => self.metrics.member_changes += 1,
            ReplicaAction::AddToTimeline(event) => self.timeline.add(event),
        }
    }

    fn apply_task_action(&mut self, action: TaskAction) {
        let (now, network) = (self.state.now, &mut self.state.network);
        match action {
            TaskAction::Send { to, message } => {
                network.meet(&to);
                network.send(to.id, message);
            }
            TaskAction::Reply(to, message) => network.send(to, message),
            TaskAction::SendToSelf(message) => network.send(network.me().id, message),
            TaskAction::Multicast { range, message } => network.multicast(now, range, &message),
            TaskAction::Located(contact) => network.meet(&contact),
            TaskAction::Scan { request_id, range, limit } => {
                network.overlay.scan(now, range, limit, request_id)
            }
            TaskAction::Trace { request_id, range } => network.overlay.trace(now, range, request_id),
            TaskAction::OpenPath { request_id, home, label } => {
                network.overlay.open_path(now, home, request_id, label)
            }
            TaskAction::ClosePath(path) => network.overlay.close_path(now, path),
            TaskAction::Cover { request_id, share, subject, is_first } => {
                subject
                    .iter()
                    .filter(|_| is_first)
                    .for_each(|subject| network.overlay.watch(now, &share, subject));
                self.tasks
                    .deliver(request_id, TaskInput::Coverage(network.overlay.cover(&share, subject.as_ref())))
            }
            TaskAction::SetValues { request_id, subject, values } => self
                .tasks
                .deliver(request_id, TaskInput::IsWatched(network.overlay.set_values(&subject, values))),
            TaskAction::UpgradeFolder(format) => self.upgrade_folder(format),
            TaskAction::ReadEras { request_id, service } => {
                self.tasks.deliver(request_id, self.eras_of(&service))
            }

            TaskAction::Respond { client, reply } => self.respond(client, reply),
            TaskAction::Perform(attempt) => self.actions.push(NodeAction::Perform(attempt)),
            TaskAction::CheckModule { request_id, module } => {
                self.actions.push(NodeAction::CheckModule { request_id, module })
            }

            TaskAction::Call { request_id, submission, span } => {
                let _span = span.enter();
                self.with_router(|it, env| it.submit(env, submission, Waiter::Task(request_id)))
            }
            TaskAction::ReadMap { request_id, name } => {
                let map = TaskInput::Map(self.router.map_of(&name), network.program.folder);
                self.tasks.deliver(request_id, map)
            }
            TaskAction::LookedUp { name, asked_at, service } => {
                self.with_router(|it, env| it.handle_lookup(env, &name, asked_at, service))
            }

            TaskAction::Topic { request_id, owner, request } => {
                self.with_pubsub(|it, env| it.serve(env, request, Some(owner), Waiter::Task(request_id)))
            }
            TaskAction::Found(search, found) => {
                self.with_pubsub(|it, env| it.handle_found(env, search, found))
            }

            TaskAction::ListShards { request_id, service } => {
                let (shards, own_routes) = self.replicas.held_shards(service);
                self.with_router(|it, env| {
                    own_routes.into_iter().for_each(|(map, info)| it.add_own_route(env, &map, info))
                });
                self.tasks.deliver(request_id, TaskInput::Shards(shards))
            }
            TaskAction::Log(id, input) => self.replicas.handle_input(id, input),
            TaskAction::Sampled(zone, sample) => {
                self.with_replicas(|it, env| it.handle_sample(env, &zone, sample))
            }
            TaskAction::SampledNearby(zone, sample) => {
                self.with_replicas(|it, env| it.share_replicas(env, &zone, sample))
            }
            TaskAction::FoundMoveTargets(id, peers) => {
                self.with_replicas(|it, env| it.handle_move_targets(env, id, peers))
            }
            TaskAction::GotStats(co_members) => {
                let must_stay = |id| self.tasks.needs_its_leader(id);
                let ((), actions) =
                    self.state.step(|env| self.replicas.share_leaderships(env, co_members, must_stay));
                actions.into_iter().for_each(|action| self.apply_replica_action(action));
            }
        }
    }
}

/// Each of these drains one queue, and returns whether there was anything in it.
impl Node {
    pub(super) fn settle_calls(&mut self) -> bool {
        for ended in self.router.drain_ended() {
            self.metrics.add_calls(self.state.now - ended.made, ended.failure, ended.count as u32);
        }
        let mut settled = self.router.take_settled();
        settled.append(&mut self.pubsub.take_settled());
        let any = !settled.is_empty();
        for (waiter, reply) in settled {
            match waiter {
                Waiter::Client(client) => self.respond(client, reply),
                Waiter::Task(request_id) => self.tasks.deliver(request_id, TaskInput::Reply(reply)),
            }
        }
        any
    }

    pub(super) fn run_tasks(&mut self) -> bool {
        for update in mem::take(&mut self.job_updates) {
            if let JobUpdate::Set(id, JobId::Listen(topic), None) = &update {
                self.with_pubsub(|it, env| it.dismiss(env, topic, *id));
            }
            self.tasks.update_job(self.state.now, update);
        }
        let actions = self.tasks.run(self.state.now);
        let any = !actions.is_empty();
        actions.into_iter().for_each(|action| self.apply_task_action(action));
        any
    }

    pub(super) fn run_overlay(&mut self) -> bool {
        let mut any = false;
        while let Some(output) = self.state.network.overlay.poll() {
            any = true;
            match output {
                OverlayOutput::Send { to, message } => {
                    self.state.network.meet(&to);
                    self.state.network.send(to.id, Message::Overlay(message));
                }
                OverlayOutput::Deliver { origin, payload } => self.handle_multicast(&origin, &payload),
                OverlayOutput::Scanned { tag, keys, trail } => {
                    self.tasks.deliver(tag, TaskInput::Keys(keys, trail))
                }
                OverlayOutput::Watched(subject) => self.tasks.request(BackgroundTask::Summarise(subject)),
                OverlayOutput::PathOpened { path, label } => self.tasks.handle_path_opened(path, &label),
                OverlayOutput::PathBroken(path) => self.tasks.handle_path_broken(self.state.now, path),
            }
        }
        any
    }

    pub(super) fn run_detector(&mut self) -> bool {
        let observations = self.state.network.detector.take_observations();
        let any = !observations.is_empty();
        for observation in observations {
            match observation {
                Observation::Send(peer, heartbeat) => self.send_heartbeat(peer, heartbeat),
                Observation::Suspected(peer) => {
                    tracing::info!(%peer, "lost touch with a peer");
                    self.state.network.overlay.peer_down(self.state.now, peer);
                    self.replicas.wake_those_with_member(peer);
                }
                Observation::Recovered(peer) => {
                    tracing::info!(%peer, "back in touch with a peer");
                    self.replicas.wake_those_with_member(peer);
                }
            }
        }
        any
    }

    /// What this peer has sent to itself.
    pub(super) fn run_loopback(&mut self) -> bool {
        let (me, mut any) = (self.contact().clone(), false);
        while let Some(message) = self.state.network.poll_loopback() {
            self.handle_message(&me, message);
            any = true;
        }
        any
    }
}
