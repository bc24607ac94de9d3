//! Carries messages from other peers, and what one part of the core asks of another, to the part that they are for.

use bytes::Bytes;
use momonga_base::{Contact, PeerId, codec};
use momonga_migration::{Heartbeat, Observation};
use momonga_model::job::JobId;
use momonga_overlay::{OverlayOutput, PathId};

use crate::{
    event::NodeAction,
    network::rollback_check::Tally,
    node::{Node, Waiter},
    tasks::{
        context::{Ask, Delivery},
        jobs::Assignment,
    },
    wire::Message,
};

impl Node {
    pub fn dispatch(&mut self, from: &Contact, message: Message) {
        let Self { shared, host, caller, .. } = self;
        match message {
            Message::AskContacts => self.joining.handle_ask(shared, from.id),
            Message::Contacts(contacts) => self.joining.handle_contacts(shared, contacts),
            Message::Remembering => self.joining.handle_remembering(shared, from.id),
            Message::Referral(contact) => self.joining.handle_referral(shared, from.id, contact),
            Message::AskStats { .. } if host.is_stalled(shared.now) => {}
            Message::AskStats { request_id } => {
                shared.network.send(from.id, Message::Stats { request_id, stats: host.stats(shared) })
            }
            Message::Stats { request_id, stats } => self.errands.deliver(request_id, Delivery::Stats(stats)),
            Message::Drain { request_id, is_draining } => {
                let progress = host.set_draining(shared, is_draining);
                shared.network.send(from.id, Message::Draining { request_id, progress });
            }
            Message::Draining { request_id, progress } => {
                self.errands.deliver(request_id, Delivery::Draining(progress))
            }
            Message::Recheck => {
                shared.network.note_told(from.id, 0);
                self.recheck(from.id);
            }
            Message::Heartbeat(heartbeat, tally) => self.handle_heartbeat(from, heartbeat, tally),
            Message::LostWrites { incarnation, of_run } => {
                self.standing.handle_lost_writes(shared, host, from.id, incarnation, of_run)
            }
            Message::Consensus(..) if !shared.network.trusts(from) => {}
            Message::Overlay(message) => shared.network.overlay.handle(shared.now, from, message),
            Message::Consensus(id, envelope) => host.handle_consensus(shared, from.id, id, envelope),
            Message::Migration(id, era, message) => {
                host.handle_migration(shared, from.id, (id, era), message)
            }
            Message::AskSurvivors { request_id, service } => {
                host.handle_ask_remnants(shared, from.id, request_id, service)
            }
            Message::Survivors { request_id, survivors } => {
                self.errands.deliver(request_id, Delivery::Survivors(survivors))
            }
            Message::ForceRecovery(revival) => host.handle_revive(shared, &revival),
            Message::AskView { request_id } => host.handle_ask_view(shared, from.id, request_id),
            Message::View { request_id, shown } => self.errands.deliver(request_id, Delivery::Shown(shown)),
            Message::Fences(news) => shared.handle_fences(from.id, news),
            Message::Topic(message) => self.topics.handle(shared, from, message),
            Message::FindRoute(sought) => host.handle_find(shared, from.id, &sought),
            Message::RouteInfo(sighting) => caller.handle_sighting(shared, from.id, sighting),
            Message::Requests(id, requests) => host.handle_requests(shared, id, requests),
            Message::Answers(answers) => caller.handle_answers(shared, from.id, answers),
            Message::Reserve { request_id, service, shards } => {
                host.handle_reserve(shared, from.id, request_id, service, &shards)
            }
            Message::Reserved { request_id, token } => {
                self.errands.deliver(request_id, Delivery::Reserved(token))
            }
            Message::Founded { service, founders } => host.handle_founded(shared, service, &founders),
            Message::AskVersion(..)
            | Message::HasVersion(..)
            | Message::Digests(..)
            | Message::Diverged(..) => {
                host.handle_about_code(shared, from.id, message);
            }
            Message::Removed { service } => host.handle_removed(shared, service),
            Message::Unfounded { service } => host.handle_unfounded(shared, service),
        }
    }

    fn handle_heartbeat(&mut self, from: &Contact, heartbeat: Heartbeat, tally: Tally) {
        if self.shared.network.vet(from, tally) {
            self.recheck(from.id);
        }
        // The others then take it for dead, and go on without it.
        let heartbeat =
            if self.host.is_stalled(self.shared.now) { heartbeat.without_ping() } else { heartbeat };
        self.shared.network.detector.handle(self.shared.now, from.id, heartbeat);
    }

    /// Messages between this peer and that one may have been lost.
    pub fn recheck(&mut self, peer: PeerId) {
        self.host.recheck(self.shared.now, peer);
        self.caller.recheck(peer);
    }

    pub fn settle_calls(&mut self) -> bool {
        let mut settled = self.caller.take_settled(&mut self.shared);
        settled.append(&mut self.topics.settled);
        let any = !settled.is_empty();
        for (waiter, reply) in settled {
            match waiter {
                Waiter::Client(client) => self.shared.respond(client, reply),
                Waiter::Errand(request_id) => self.errands.deliver(request_id, Delivery::Reply(reply)),
            }
        }
        any
    }

    pub fn run_errands(&mut self) -> bool {
        let Self { shared, host, caller, errands, topics, .. } = self;
        for assignment in std::mem::take(&mut shared.assignments) {
            if let Assignment::Set(id, JobId::Listen(topic), None) = &assignment {
                topics.dismiss(shared, topic, *id);
            }
            errands.assign(shared.now, &shared.settings.kinds, assignment);
        }
        let asks = errands.run(shared);
        let any = !asks.is_empty() || !errands.roll.spent.is_empty();
        errands.roll.spent.drain(..).for_each(|tether| shared.network.overlay.close_path(shared.now, tether));
        for ask in asks {
            match ask {
                Ask::Call { request_id, order } => caller.submit(shared, order, Waiter::Errand(request_id)),
                Ask::Scan { request_id, range, limit } => {
                    shared.network.overlay.scan(shared.now, range, limit, request_id)
                }
                Ask::Trace { request_id, range } => {
                    shared.network.overlay.trace(shared.now, range, request_id)
                }
                Ask::Send { to, message } => {
                    shared.network.meet(&to);
                    shared.network.send(to.id, message);
                }
                Ask::Topic { request_id, owner, request } => {
                    topics.serve(shared, request, Some(owner), Waiter::Errand(request_id))
                }
                Ask::Found(search, found) => topics.handle_found(shared, search, found),
                Ask::Eras { request_id, service } => {
                    let eras =
                        (0..service.shards()).map(|shard| shared.fences.of(service.virtual_peer(shard)));
                    let (fences, unix_millis) = (shared.fences.count(), shared.unix_millis);
                    errands.deliver(
                        request_id,
                        Delivery::Eras { by_shard: eras.collect(), fences, unix_millis },
                    );
                }
                Ask::SendHome(message) => shared.network.send(shared.network.me().id, message),
                Ask::Multicast { range, message } => shared.network.multicast(shared.now, range, &message),
                Ask::Respond { client, reply } => shared.respond(client, reply),
                Ask::Perform(performance) => shared.commands.push(NodeAction::Perform(performance)),
                Ask::Check { request_id, module } => {
                    shared.commands.push(NodeAction::CheckModule { request_id, module })
                }
                Ask::Scouted(id, peers) => host.handle_scouted(shared, id, peers),
                Ask::Log(id, input) => host.handle_input(id, input),
                Ask::Located(contact) => shared.network.meet(&contact),
                Ask::Sampled(scope, sample) => host.handle_sample(shared, &scope, sample),
                Ask::Browsed(scope, nearby) => host.share_copies(shared, &scope, nearby),
                Ask::Sounded(colleagues) => {
                    host.share_leads(shared, colleagues, |id| errands.needs_its_leader(id))
                }
                Ask::Tie { request_id, home, label } => {
                    shared.network.overlay.open_path(shared.now, home, request_id, label)
                }
                Ask::Untie { request_id } => {
                    let tether = PathId { origin: shared.network.me().id, number: request_id };
                    shared.network.overlay.close_path(shared.now, tether);
                }
                Ask::LookedUp { name, asked_at, service } => {
                    caller.handle_lookup(shared, &name, asked_at, service)
                }
            }
        }
        any
    }

    pub fn run_overlay(&mut self) -> bool {
        let mut any = false;
        while let Some(output) = self.shared.network.overlay.poll() {
            any = true;
            match output {
                OverlayOutput::Send { to, message } => {
                    self.shared.network.meet(&to);
                    self.shared.network.send(to.id, Message::Overlay(message));
                }
                OverlayOutput::Deliver { origin, payload } => self.handle_multicast(&origin, &payload),
                OverlayOutput::Scanned { tag, keys, trail } => {
                    self.errands.deliver(tag, Delivery::Keys(keys, trail))
                }
                OverlayOutput::PathOpened { path: tether, label } => {
                    self.errands.roll.handle_tied(tether, &label)
                }
                OverlayOutput::PathBroken(tether) => {
                    self.errands.roll.handle_snapped(self.shared.now, tether);
                    if tether.origin == self.contact().id {
                        self.errands.deliver(tether.number, Delivery::Snapped);
                    }
                }
            }
        }
        any
    }

    fn handle_multicast(&mut self, origin: &Contact, payload: &Bytes) {
        self.shared.network.meet(origin);
        match codec::decode(payload) {
            Ok(message) => self.dispatch(origin, message),
            Err(cause) => tracing::warn!(peer = %origin.id, %cause, "dropped a multicast"),
        }
    }

    pub fn run_detector(&mut self) -> bool {
        let observations = self.shared.network.detector.take_observations();
        let any = !observations.is_empty();
        for observation in observations {
            match observation {
                Observation::Send(peer, heartbeat) => {
                    let tally = self.standing.tally(self.host.durable());
                    self.shared.network.send(peer, Message::Heartbeat(heartbeat, tally));
                }
                Observation::Suspected(peer) => {
                    tracing::info!(%peer, "lost touch with a peer");
                    self.shared.network.overlay.peer_down(self.shared.now, peer);
                    self.host.wake_colleagues(peer);
                }
                Observation::Recovered(peer) => {
                    tracing::info!(%peer, "back in touch with a peer");
                    self.host.wake_colleagues(peer);
                }
            }
        }
        any
    }
}
