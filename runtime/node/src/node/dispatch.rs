//! Hands each event, request and message to the component that it is for.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{Contact, Format, PeerId, VirtualPeerId, codec};
use momonga_consensus::Era;
use momonga_migration as migration;
use momonga_model::{method::Reply, program::Program, shard_map::Children, shard_request::ShardOperation};
use tracing::Span;

use super::Node;
use crate::{
    event::{DiskTag, Event, NodeAction, Now},
    replicas::Replicas,
    request::{CallTarget, NodeRequest, OverlayExperiment, Submission, Waiter},
    tasks::{TaskInput, receiving_span},
    wire::{Message, RouteInfo},
};

impl Node {
    pub fn handle(&mut self, now: Now, event: Event) {
        self.state.now = now.time;
        self.state.unix_millis = self.state.network.clocks.read(now.time, now.unix_millis);
        match event {
            Event::Tick => self.tick(),
            Event::Request { client, request } => self.handle_request(client, request),
            Event::Message { from, program, message } => self.handle_arrival(&from, program, message),
            Event::Dropped(peer) => self.state.network.note_loss(peer),
            Event::Congested(peers) => self.state.network.congested = peers,
            Event::LinkDown(peer) => self.handle_link_down(peer),
            Event::Met(contact) => self.with_joining(|it, env| it.handle_met(env, contact)),
            Event::Superseded(by) => self.with_own_run(|it, env| it.handle_superseded(env, by)),
            Event::DiskDone { tag: DiskTag::Superseded, .. } => {
                self.with_own_run(|it, env| it.handle_saved(env))
            }
            Event::DiskDone { tag, bytes } => self.with_replicas(|it, env| it.handle_disk(env, tag, bytes)),
            Event::DiskFull(tag) => self.with_replicas(|it, env| it.handle_disk_full(env, tag)),
            Event::JobDone(tag, result) => self.with_replicas(|it, env| it.handle_job(env, tag, result)),
            Event::SnapshotLost(file) => self.with_replicas(|it, env| it.handle_lost_snapshot(env, &file)),
            Event::Executed(finished) => self.with_replicas(|it, env| it.handle_executed(env, *finished)),
            Event::Performed { request_id, result } => {
                self.tasks.deliver(request_id, TaskInput::Performed(result))
            }
            Event::ModuleChecked { request_id, module } => {
                self.tasks.deliver(request_id, TaskInput::ModuleChecked(module))
            }
            Event::Stopping => {
                self.stopping_since = Some(now.time);
                self.pubsub.end_streams();
                self.with_replicas(Replicas::begin_stopping);
            }
        }
    }

    fn handle_request(&mut self, client: u64, request: NodeRequest) {
        let waiter = Waiter::Client(client);
        let refusal = match request {
            // Some peers may not know of batches yet.
            NodeRequest::Call { operation: ShardOperation::Batch(_), .. }
                if self.program().folder < Format::SECOND =>
            {
                return self.respond(client, Ok(Bytes::new()));
            }
            NodeRequest::Call { service, hash, operation, timeout } => {
                let submission =
                    Submission { target: CallTarget::Key { name: service, hash }, operation, timeout };
                return self.with_router(|it, env| it.submit(env, submission, waiter));
            }
            NodeRequest::Topic(request) => {
                return self.with_pubsub(|it, env| it.serve(env, request, None, waiter));
            }
            NodeRequest::Metrics => return self.respond(client, Ok(self.expose_metrics().into())),
            NodeRequest::OtherPeers => {
                return self.respond(client, Ok(codec::encode(&self.state.network.urls()).into()));
            }
            NodeRequest::Readiness => return self.check_readiness(client),
            NodeRequest::Admin(request) => self.tasks.serve(client, request, self.program().folder).err(),
            NodeRequest::Query(query) => self.tasks.query(client, *query).err(),
            NodeRequest::Import { service, step } => {
                self.tasks.import(client, service, step, self.program().folder).err()
            }
            NodeRequest::Hold { member, presence } => self.tasks.hold(client, member, presence).err(),
            NodeRequest::Experiment(experiment) => return self.begin_experiment(client, experiment),
        };
        if let Some(refusal) = refusal {
            self.respond(client, Err(refusal));
        }
    }

    fn begin_experiment(&mut self, client: u64, experiment: OverlayExperiment) {
        match experiment {
            OverlayExperiment::Scan { range, limit } => self.tasks.scan(client, range, limit),
            OverlayExperiment::Poll { range, request_id } => {
                self.state.network.multicast(self.state.now, range, &Message::AskStats { request_id });
                self.respond(client, Ok(Bytes::new()));
            }
        }
    }

    /// A message over a link also counts as a sign that its sender is alive.
    fn handle_arrival(&mut self, from: &Contact, program: Arc<Program>, message: Message) {
        if !self.program().can_link_with(&program) || self.state.network.is_superseded(self.state.now, from) {
            return;
        }
        self.upgrade_folder(program.folder);
        if self.state.network.heard(self.state.now, from, program) {
            self.recheck(from.id);
        }
        self.tell_fences(from.id);
        self.handle_message(from, message);
    }

    pub(super) fn handle_multicast(&mut self, origin: &Contact, payload: &Bytes) {
        self.state.network.meet(origin);
        match codec::decode(payload) {
            Ok(message) => self.handle_message(origin, message),
            Err(cause) => tracing::warn!(peer = %origin.id, %cause, "dropped a multicast"),
        }
    }

    /// However it came: over a link, by multicast, or from this peer itself.
    pub(super) fn handle_message(&mut self, sender: &Contact, message: Message) {
        let from = sender.id;
        let _span = receiving_span(from, &message, |id| self.replicas.service_name(id)).map(Span::entered);
        match message {
            // For the node itself.
            Message::Heartbeat(heartbeat, mark) => self.handle_heartbeat(sender, heartbeat, mark),
            Message::HeartbeatWithCondition(heartbeat, mark, condition) => {
                self.handle_condition(from, condition, heartbeat);
                self.handle_heartbeat(sender, heartbeat, mark);
            }
            Message::Recheck => {
                self.state.network.note_told(from, 0);
                self.recheck(from);
            }
            Message::Overlay(message) => self.state.network.overlay.handle(self.state.now, sender, message),
            Message::Fences(news) => self.handle_fences(from, news),
            Message::AskView { request_id } => self.handle_ask_view(from, request_id),

            // For the cluster component.
            Message::AskContacts => self.with_joining(|it, env| it.handle_ask(env, from)),
            Message::Contacts(contacts) => self.with_joining(|it, env| it.handle_contacts(env, contacts)),
            Message::Remembering => self.with_joining(|it, env| it.handle_remembering(env, from)),
            Message::Referral(contact) => self.with_joining(|it, env| it.handle_referral(env, from, contact)),
            Message::LostWrites { incarnation, of_run } => self.handle_lost_writes(from, incarnation, of_run),

            // For the router.
            Message::RouteInfo(info) => self.handle_route_info(from, info),
            Message::Answers(answers) => self.with_router(|it, env| it.handle_answers(env, from, answers)),

            // For the replicas.
            Message::Requests(id, requests) => {
                self.with_replicas(|it, env| it.handle_requests(env, id, requests))
            }
            Message::Consensus(..) if !self.state.network.trusts(sender) => {}
            Message::Consensus(id, envelope) => {
                self.with_replicas(|it, env| it.handle_consensus(env, from, id, envelope))
            }
            Message::Migration(id, era, message) => self.handle_migration(from, id, era, message),
            Message::FindRoute(query) => self.with_replicas(|it, env| it.handle_find(env, from, &query)),
            Message::AskStats { request_id } => {
                self.with_replicas(|it, env| it.handle_ask_stats(env, from, request_id))
            }
            Message::Drain { request_id, is_draining } => {
                self.with_replicas(|it, env| it.handle_drain(env, from, request_id, is_draining))
            }
            Message::Reserve { request_id, service, shards } => {
                self.with_replicas(|it, env| it.handle_reserve(env, from, request_id, service, &shards))
            }
            Message::Founded { service, founders } => {
                self.with_replicas(|it, env| it.handle_founded(env, service, &founders))
            }
            Message::Removed { service } => self.with_replicas(|it, env| it.handle_removed(env, service)),
            Message::Unfounded { service } => self.with_replicas(|it, env| it.handle_unfounded(env, service)),
            Message::AskSurvivors { request_id, service } => {
                self.with_replicas(|it, env| it.handle_ask_survivors(env, from, request_id, service))
            }
            Message::ForceRecovery(recovery) => {
                self.with_replicas(|it, env| it.handle_force_recovery(env, &recovery, &Children::default()))
            }
            Message::ForceRecoveryWithChildren(recovery, children) => {
                self.with_replicas(|it, env| it.handle_force_recovery(env, &recovery, &children))
            }
            Message::ReserveChild { parent, era, attempt, plan } => self
                .with_replicas(|it, env| it.handle_reserve_child(env, (from, attempt), (parent, era), &plan)),
            Message::ChildReserved { parent, attempt, replica_id } => {
                self.replicas.handle_child_reserved((from, attempt), parent, replica_id)
            }
            Message::AskVersion(id, _)
            | Message::HasVersion(id, _)
            | Message::Digests(id, _)
            | Message::Diverged(id, _)
            | Message::AskStanding(id, _)
            | Message::Standing(id, _) => {
                self.with_replicas(|it, env| it.handle_about_code(env, from, id, message))
            }

            Message::Gather { request_id, gather } => self.tasks.gather(from, request_id, *gather),

            // Answers to the tasks' questions.
            Message::Gathered { request_id, answer } => {
                self.tasks.deliver(request_id, TaskInput::Reply(Ok(answer)))
            }
            Message::Stats { request_id, stats } => {
                let program = self.state.network.program_of(from).cloned();
                self.tasks.deliver(request_id, TaskInput::Stats(stats, program))
            }
            Message::Draining { request_id, progress } => {
                self.tasks.deliver(request_id, TaskInput::Draining(progress))
            }
            Message::View { request_id, reply } => self.tasks.deliver(request_id, TaskInput::View(reply)),
            Message::Reserved { request_id, replica_id } => {
                self.tasks.deliver(request_id, TaskInput::Reserved(replica_id))
            }
            Message::Survivors { request_id, survivors } => {
                self.tasks.deliver(request_id, TaskInput::Survivors(survivors))
            }

            Message::Topic(message) => self.with_pubsub(|it, env| it.handle(env, sender, message)),
        }
    }

    fn handle_lost_writes(&mut self, from: PeerId, incarnation: u64, of_run: u64) {
        if let Some(loss) = self.own_run.handle_lost_writes(from, incarnation, of_run) {
            let commit = self.with_replicas(|it, env| it.quarantine_all(env, loss.is_covered_by_quarantine));
            self.own_run.note_quarantined(commit);
        }
    }

    /// A leader's word proves its era. The fence must have risen before the router compares with it.
    fn handle_route_info(&mut self, from: PeerId, info: RouteInfo) {
        if info.leading.is_some() {
            self.state.fences.raise(info.service.virtual_peer(info.shard), info.era);
        }
        self.with_router(|it, env| it.handle_route_info(env, from, info));
    }

    /// Only a leader invites, so an invitation proves its era too. An older replica here must go, to make room.
    fn handle_migration(&mut self, from: PeerId, id: VirtualPeerId, era: Era, message: migration::Message) {
        if matches!(message, migration::Message::Invite { .. }) {
            self.state.fences.raise(id, era);
            self.with_replicas(|it, env| it.apply_fence(env, id));
        }
        self.with_replicas(|it, env| it.handle_migration(env, from, (id, era), message));
    }

    fn handle_link_down(&mut self, peer: PeerId) {
        self.state.network.link_down(self.state.now, peer);
        self.with_replicas(|it, env| it.handle_link_down(env, peer));
        self.router.handle_link_down(peer);
    }

    /// Messages between this peer and that one may have been lost.
    pub(super) fn recheck(&mut self, peer: PeerId) {
        self.replicas.recheck(self.state.now, peer);
        self.router.recheck(peer);
    }

    pub(super) fn respond(&mut self, client: u64, reply: Reply) {
        self.actions.push(NodeAction::Respond { client, reply });
    }
}
