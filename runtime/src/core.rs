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
mod opening;
mod routing;
mod settings;
mod standing;
mod stored;
mod topics;
mod vetting;

use std::time::Duration;

use bytes::Bytes;
use caller::Caller;
use errands::{Assignment, Chore, Delivery, Errands};
pub(crate) use event::{Command, DiskTag, Event, Fatal, Lane, Now, Order, Performance};
use fastrand::Rng;
use fences::Fences;
use host::Host;
use joining::Joining;
pub(crate) use message::Message;
use metrics::{Exposition, Metrics};
use momonga_base::{Contact, Time, disk::Disk};
use momonga_overlay::Overlay;
use network::Network;
use opening::OpenedData;
pub(crate) use settings::{Settings, Tuning};
use standing::Standing;
pub(crate) use stored::{Founding, is_copy, is_prepared_file, prepare};
use topics::Topics;

use crate::{
    call::{CallerId, Reply},
    directory, view,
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
        let OpenedData { run, memory, wal, replicas, snapshots } =
            opening::open(now, settings.id, settings.tuning, &mut rng, disk)?;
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
        let host = Host::open(&mut shared, wal, replicas, snapshots)?;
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
            for id in self.shared.spread_fences() {
                self.host.heed_fence(&mut self.shared, id);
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
