//! One peer as a pure state machine, which the shell and the simulator both run.
//!
//! It has no clock, thread, socket or ambient randomness. Feed it a batch of [`Event`]s, then call
//! [`Core::flush`] and carry out the [`Command`]s. Everything in one batch shares log entries,
//! messages and one sync.

mod caller;
mod errands;
mod event;
mod fences;
mod host;
mod joining;
pub(crate) mod keys;
mod message;
mod metrics;
mod network;
mod recovery;
mod settings;
mod standing;
mod stored;
mod topics;
mod vetting;

use std::time::Duration;

use bytes::Bytes;
use caller::Caller;
use errands::{Ask, Assignment, Chore, Delivery, Errands};
pub(crate) use event::{Command, DiskTag, Event, Fatal, Lane, Now, Order, Performance};
use fastrand::Rng;
use fences::Fences;
use host::Host;
use joining::Joining;
pub(crate) use message::Message;
use momonga_base::{Contact, PeerId, Time, codec, disk::Disk};

use metrics::{Exposition, Metrics};
use momonga_migration::{Heartbeat, Observation};
use momonga_overlay::{Output, Overlay, Tether};
use network::Network;
use recovery::Recovered;
pub(crate) use settings::{Settings, Tuning};
use standing::Standing;
pub(crate) use stored::{Founding, is_copy, is_prepared_file, prepare};
use topics::Topics;
use vetting::Tally;

use crate::{
    call::{CallerId, Reply},
    directory,
    mail::JobId,
    view,
};

/// How often to send [`Event::Tick`].
pub(crate) const TICK: Duration = Duration::from_millis(20);
/// How long a peer that stops waits for others to take over its leads, and to hear its topics' streams end.
const FAREWELL: Duration = Duration::from_secs(2);
const LOCATE_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Core {
    shared: Shared,
    host: Host,
    caller: Caller,
    errands: Errands,
    joining: Joining,
    topics: Topics,
    next_locate: Time,
    standing: Standing,
    stopping_since: Option<Time>,
}

/// What every part of the core works with.
struct Shared {
    now: Time,
    unix_millis: u64,
    settings: Settings,
    rng: Rng,
    network: Network,
    fences: Fences,
    /// It knew of no other peer when it started.
    began_alone: bool,
    commands: Vec<Command>,
    /// Background work that the parts have asked for.
    chores: Vec<Chore>,
    assignments: Vec<Assignment>,
    metrics: Metrics,
    timeline: view::Timeline,
}

/// Who waits for a call.
#[derive(Clone, Copy, Debug)]
enum Waiter {
    Client(u64),
    Errand(u64),
}

impl Core {
    /// Starts a new run of the peer whose data is on `disk`.
    pub fn open(now: Now, settings: Settings, disk: &mut dyn Disk) -> Result<Self, Fatal> {
        let mut rng = Rng::with_seed(settings.seed);
        let fences = Fences::load(disk)?;
        let Recovered { run, memory, wal, replicas, snapshots } =
            recovery::recover(now, settings.id, settings.tuning, &mut rng, disk)?;
        let (address, zone) = (settings.address.clone(), settings.zone.clone());
        let me = Contact { id: settings.id, incarnation: run.incarnation, address, zone };
        let began_alone = memory.contacts.is_empty();
        let caller = Caller::new(CallerId { peer: me.id, run: rng.u64(..) });
        let joining = Joining::new(memory, settings.contacts.clone());
        let errands = Errands::new(rng.fork(), me.clone(), settings.kinds.fingerprint());
        let network = Network::new(now.time, me, rng.u64(..));
        let (commands, chores, assignments) = (Vec::new(), Vec::new(), Vec::new());
        let mut shared = Shared {
            now: now.time,
            unix_millis: now.unix_millis,
            settings,
            rng,
            network,
            fences,
            began_alone,
            commands,
            chores,
            assignments,
            metrics: Metrics::default(),
            timeline: view::Timeline::default(),
        };
        let mut host = Host::open(&mut shared, wal, replicas, snapshots)?;
        host.heed_fences(&mut shared);
        Ok(Self {
            shared,
            host,
            caller,
            errands,
            joining,
            topics: Topics::default(),
            next_locate: now.time,
            standing: Standing::new(run),
            stopping_since: None,
        })
    }

    pub fn contact(&self) -> &Contact {
        self.shared.network.me()
    }

    /// Whether all that [`Event::Stopping`] asked for is done.
    pub fn is_tidy(&self) -> bool {
        let may_wait = self.stopping_since.is_some_and(|since| self.shared.now - since < FAREWELL);
        self.host.is_tidy()
            && !(may_wait && (self.host.has_leads_to_give() || self.topics.has_open_streams()))
    }

    pub fn handle(&mut self, now: Now, event: Event) {
        (self.shared.now, self.shared.unix_millis) = (now.time, now.unix_millis);
        let Self { shared, host, caller, .. } = self;
        match event {
            Event::Tick => self.tick(),
            Event::Message { from, .. } if shared.network.is_outlived(now.time, &from) => {}
            Event::Message { from, message } => {
                if shared.network.heard(now.time, &from) {
                    self.recheck(from.id);
                }
                self.shared.tell_fences(from.id);
                self.dispatch(&from, message);
            }
            Event::Dropped(peer) => shared.network.note_loss(peer),
            Event::Congested(peers) => shared.network.congested = peers,
            Event::LinkDown(peer) => {
                shared.network.note_loss(peer);
                shared.network.detector.link_down(peer);
                shared.network.overlay.link_down(now.time, peer);
                host.handle_link_down(shared, peer);
                caller.handle_link_down(peer);
            }
            Event::Met(contact) => self.joining.handle_met(shared, contact),
            Event::Outlived(by) => self.standing.handle_outlived(shared, by),
            Event::DiskDone { tag: DiskTag::Outlived, .. } => self.standing.handle_saved(shared),
            Event::DiskDone { tag, bytes } => host.handle_disk(shared, tag, bytes),
            Event::Performed { ticket, result } => self.errands.deliver(ticket, Delivery::Performed(result)),
            Event::Checked { ticket, module } => self.errands.deliver(ticket, Delivery::Checked(module)),
            Event::Stopping => {
                self.stopping_since = Some(now.time);
                self.topics.end_streams();
                host.tidy_up();
            }
            Event::Executed(finished) => host.handle_executed(shared, finished),
            Event::Order { client, order } => self.handle_order(client, order),
        }
    }

    fn handle_order(&mut self, client: u64, order: Order) {
        let Self { shared, caller, errands, .. } = self;
        match order {
            Order::Call { service, hash, operation, timeout } => {
                let target = caller::Target::Key { name: service, hash };
                caller.submit(shared, caller::Order { target, operation, timeout }, Waiter::Client(client));
            }
            Order::Manage(request) => errands.serve(shared, client, request),
            Order::Hold { seat, presence } => errands.hold(shared, client, seat, presence),
            Order::Metrics => {
                let text = self.expose();
                self.shared.respond(client, Ok(text.into()));
            }
            Order::Topic(request) => self.topics.serve(shared, request, None, Waiter::Client(client)),
            Order::Scan { range, limit } => errands.scan(client, range, limit),
            Order::Poll { range, ticket } => {
                shared.network.multicast(shared.now, range, &Message::AskVitals { ticket });
                shared.respond(client, Ok(Bytes::new()));
            }
        }
    }

    fn expose(&self) -> String {
        let (mut out, network) = (Exposition::default(), &self.shared.network);
        out.labelled("build_info", "The version of Momonga.", "version", [(env!("CARGO_PKG_VERSION"), 1)]);
        out.single("joined", "1 once this peer has found its network.", self.joining.has_joined().into());
        out.single(
            "neighbours",
            "Peers that its tables in the overlay point at.",
            network.overlay.neighbours().len() as u64,
        );
        let silent = network.detector.watched().filter(|peer| !network.detector.is_live(*peer));
        out.single(
            "silent_colleagues",
            "Peers that share a virtual peer with it, and do not answer.",
            silent.count() as u64,
        );
        self.shared.metrics.expose(&mut out);
        self.host.expose(&self.shared, &mut out);
        self.topics.expose(&mut out);
        out.0
    }

    /// Acts on the events since the last call, and returns what the shell is to do.
    pub fn flush(&mut self) -> Vec<Command> {
        loop {
            if self.shared.spread_fences() {
                self.host.heed_fences(&mut self.shared);
            }
            self.caller.flush(&mut self.shared);
            let mut busy = self.topics.flush(&mut self.shared)
                | self.settle_calls()
                | self.run_errands()
                | self.run_overlay()
                | self.run_detector();
            let me = self.contact().clone();
            while let Some(message) = self.shared.network.poll_loopback() {
                self.dispatch(&me, message);
                busy = true;
            }
            if !busy && !self.host.flush(&mut self.shared) {
                break;
            }
        }
        // Sends come first, so that other peers sync while we do.
        let mut commands = self.shared.network.take_sends();
        self.host.flush_disk(&mut self.shared);
        commands.append(&mut self.shared.commands);
        commands
    }

    fn tick(&mut self) {
        let Self { shared, host, caller, errands, joining, .. } = self;
        shared.network.tick(shared.now);
        host.tick(shared);
        caller.tick(shared);
        errands.tick(shared.now);
        errands.roll.set_stalled(host.is_stalled(shared.now));
        joining.tick(shared, host.leads(directory::VIRTUAL_PEER));
        self.topics.tick(shared.now, joining.has_joined());
        if shared.now >= self.next_locate {
            // A silent peer may have come back at another address.
            self.next_locate = shared.now + LOCATE_INTERVAL;
            let network = &shared.network;
            let silent = network.detector.watched().filter(|peer| !network.detector.is_live(*peer));
            let locate = |peer| Some(Chore::Locate(network.contact(peer)?.zone.clone(), peer));
            shared.chores.extend(silent.filter_map(locate));
        }
    }

    fn dispatch(&mut self, from: &Contact, message: Message) {
        let Self { shared, host, caller, .. } = self;
        match message {
            Message::AskContacts => self.joining.handle_ask(shared, from.id),
            Message::Contacts(contacts) => self.joining.handle_contacts(shared, contacts),
            Message::Remembering => self.joining.handle_remembering(shared, from.id),
            Message::Referral(contact) => self.joining.handle_referral(shared, from.id, contact),
            Message::AskVitals { .. } if host.is_stalled(shared.now) => {}
            Message::AskVitals { ticket } => {
                shared.network.send(from.id, Message::Vitals { ticket, vitals: host.vitals(shared) })
            }
            Message::Vitals { ticket, vitals } => self.errands.deliver(ticket, Delivery::Vitals(vitals)),
            Message::Drain { ticket, is_draining } => {
                let progress = host.set_draining(shared, is_draining);
                shared.network.send(from.id, Message::Draining { ticket, progress });
            }
            Message::Draining { ticket, progress } => {
                self.errands.deliver(ticket, Delivery::Draining(progress))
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
            Message::AskRemnants { ticket, service } => {
                host.handle_ask_remnants(shared, from.id, ticket, service)
            }
            Message::Remnants { ticket, remnants } => {
                self.errands.deliver(ticket, Delivery::Remnants(remnants))
            }
            Message::Revive(revival) => host.handle_revive(shared, &revival),
            Message::AskView { ticket } => host.handle_ask_view(shared, from.id, ticket),
            Message::View { ticket, shown } => self.errands.deliver(ticket, Delivery::Shown(shown)),
            Message::Fences(news) => shared.handle_fences(from.id, news),
            Message::Topic(message) => self.topics.handle(shared, from, message),
            Message::Find(sought) => host.handle_find(shared, from.id, &sought),
            Message::Sighting(sighting) => caller.handle_sighting(shared, from.id, sighting),
            Message::Requests(id, requests) => host.handle_requests(shared, id, requests),
            Message::Answers(answers) => caller.handle_answers(shared, from.id, answers),
            Message::Reserve { ticket, service, shards } => {
                host.handle_reserve(shared, from.id, ticket, service, &shards)
            }
            Message::Reserved { ticket, token } => self.errands.deliver(ticket, Delivery::Reserved(token)),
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
    fn recheck(&mut self, peer: PeerId) {
        self.host.recheck(self.shared.now, peer);
        self.caller.recheck(peer);
    }

    fn settle_calls(&mut self) -> bool {
        let mut settled = self.caller.take_settled(&mut self.shared);
        settled.append(&mut self.topics.settled);
        let any = !settled.is_empty();
        for (waiter, reply) in settled {
            match waiter {
                Waiter::Client(client) => self.shared.respond(client, reply),
                Waiter::Errand(ticket) => self.errands.deliver(ticket, Delivery::Reply(reply)),
            }
        }
        any
    }

    fn run_errands(&mut self) -> bool {
        let Self { shared, host, caller, errands, topics, .. } = self;
        for assignment in std::mem::take(&mut shared.assignments) {
            if let Assignment::Set(id, JobId::Listen(topic), None) = &assignment {
                topics.dismiss(shared, topic, *id);
            }
            errands.assign(shared.now, &shared.settings.kinds, assignment);
        }
        let asks = errands.run(shared);
        let any = !asks.is_empty() || !errands.roll.spent.is_empty();
        errands.roll.spent.drain(..).for_each(|tether| shared.network.overlay.untie(shared.now, tether));
        for ask in asks {
            match ask {
                Ask::Call { ticket, order } => caller.submit(shared, order, Waiter::Errand(ticket)),
                Ask::Scan { ticket, range, limit } => {
                    shared.network.overlay.scan(shared.now, range, limit, ticket)
                }
                Ask::Trace { ticket, range } => shared.network.overlay.trace(shared.now, range, ticket),
                Ask::Send { to, message } => {
                    shared.network.meet(&to);
                    shared.network.send(to.id, message);
                }
                Ask::Topic { ticket, owner, request } => {
                    topics.serve(shared, request, Some(owner), Waiter::Errand(ticket))
                }
                Ask::Found(search, found) => topics.handle_found(shared, search, found),
                Ask::Eras { ticket, service } => {
                    let eras =
                        (0..service.shards()).map(|shard| shared.fences.of(service.virtual_peer(shard)));
                    let (fences, unix_millis) = (shared.fences.count(), shared.unix_millis);
                    errands.deliver(ticket, Delivery::Eras { by_shard: eras.collect(), fences, unix_millis });
                }
                Ask::SendHome(message) => shared.network.send(shared.network.me().id, message),
                Ask::Multicast { range, message } => shared.network.multicast(shared.now, range, &message),
                Ask::Respond { client, reply } => shared.respond(client, reply),
                Ask::Perform(performance) => shared.commands.push(Command::Perform(performance)),
                Ask::Check { ticket, module } => shared.commands.push(Command::Check { ticket, module }),
                Ask::Scouted(id, peers) => host.handle_scouted(shared, id, peers),
                Ask::Log(id, input) => host.handle_input(id, input),
                Ask::Located(contact) => shared.network.meet(&contact),
                Ask::Sampled(scope, sample) => host.handle_sample(shared, &scope, sample),
                Ask::Browsed(scope, nearby) => host.share_copies(shared, &scope, nearby),
                Ask::Sounded(colleagues) => {
                    host.share_leads(shared, colleagues, |id| errands.needs_its_leader(id))
                }
                Ask::Tie { ticket, home, label } => {
                    shared.network.overlay.tie(shared.now, home, ticket, label)
                }
                Ask::Untie { ticket } => {
                    let tether = Tether { origin: shared.network.me().id, number: ticket };
                    shared.network.overlay.untie(shared.now, tether);
                }
                Ask::LookedUp { name, asked_at, service } => {
                    caller.handle_lookup(shared, &name, asked_at, service)
                }
            }
        }
        any
    }

    fn run_overlay(&mut self) -> bool {
        let mut any = false;
        while let Some(output) = self.shared.network.overlay.poll() {
            any = true;
            match output {
                Output::Send { to, message } => {
                    self.shared.network.meet(&to);
                    self.shared.network.send(to.id, Message::Overlay(message));
                }
                Output::Deliver { origin, payload } => self.handle_multicast(&origin, &payload),
                Output::Scanned { tag, keys, trail } => {
                    self.errands.deliver(tag, Delivery::Keys(keys, trail))
                }
                Output::Tied { tether, label } => self.errands.roll.handle_tied(tether, &label),
                Output::Snapped(tether) => {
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

    fn run_detector(&mut self) -> bool {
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

    /// For the simulator's checks.
    pub fn overlay(&self) -> &Overlay {
        &self.shared.network.overlay
    }

    /// For the simulator's checks: whether the copy of a virtual peer has its state, or a snapshot to load it from.
    pub fn holds_state(&self, id: momonga_base::VirtualPeerId) -> bool {
        self.host.holds_state(id)
    }

    /// For the simulator's faults: whether this peer has yet to check a colleague's run for lost writes.
    pub fn awaits_vetting(&self, colleague: &Contact) -> bool {
        !self.shared.network.trusts(colleague)
    }

    /// The copies of virtual peers on this peer, for the simulator's checks.
    pub fn copies(&self) -> impl Iterator<Item = (&crate::service::Service, &momonga_consensus::Replica)> {
        self.host.copies()
    }
}

impl Shared {
    fn note(&mut self, replica: &momonga_consensus::Replica, kind: view::EventKind) {
        let (unix_millis, id, epoch) = (self.unix_millis, replica.id(), replica.configuration().epoch);
        self.timeline.add(view::Event { unix_millis, id, epoch, kind });
    }

    fn respond(&mut self, client: u64, reply: Reply) {
        self.commands.push(Command::Respond { client, reply });
    }
}
