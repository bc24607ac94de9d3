//! One peer as a pure state machine, which the shell and the simulator both run.
//!
//! It has no clock, thread, socket or ambient randomness. Feed it a batch of [`Event`]s, then call
//! [`Node::flush`] and carry out the [`NodeAction`]s. Everything in one batch shares log entries,
//! messages and one sync.

pub mod dispatch;

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{Contact, Time, disk::Disk};
use momonga_model::{call::CallerId, directory, method::Reply, view};
use momonga_overlay::Overlay;

use crate::{
    cluster::{joining::Joining, own_run::Standing},
    event::{DiskTag, Event, Fatal, NodeAction, NodeRequest, Now},
    fences::Fences,
    metrics::{Exposition, Metrics},
    network::Network,
    pubsub::Topics,
    replicas::Host,
    router::Caller,
    settings::Settings,
    storage::opening::OpenedData,
    tasks::{Errands, background::Chore, context::Delivery, jobs::Assignment},
    wire::Message,
};

/// How often to send [`Event::Tick`].
pub const TICK: Duration = Duration::from_millis(20);
/// How long a peer that stops waits for others to take over its leads, and to hear its topics' streams end.
const FAREWELL: Duration = Duration::from_secs(2);
const LOCATE_INTERVAL: Duration = Duration::from_millis(500);

pub struct Node {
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
pub struct Shared {
    pub now: Time,
    pub unix_millis: u64,
    pub settings: Settings,
    pub rng: Rng,
    pub network: Network,
    pub fences: Fences,
    /// It knew of no other peer when it started.
    pub began_alone: bool,
    pub commands: Vec<NodeAction>,
    /// Background work that the parts have asked for.
    pub chores: Vec<Chore>,
    pub assignments: Vec<Assignment>,
    pub metrics: Metrics,
    pub timeline: view::Timeline,
}

/// Who waits for a call.
#[derive(Clone, Copy, Debug)]
pub enum Waiter {
    Client(u64),
    Errand(u64),
}

impl Node {
    /// Starts a new run of the peer whose data is on `disk`.
    pub fn open(now: Now, settings: Settings, disk: &mut dyn Disk) -> Result<Self, Fatal> {
        let mut rng = Rng::with_seed(settings.seed);
        let fences = Fences::load(disk)?;
        let OpenedData { run, memory, wal, replicas, snapshots } =
            crate::storage::opening::open(now, settings.id, settings.storage, &mut rng, disk)?;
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
    pub fn is_ready_to_stop(&self) -> bool {
        let may_wait = self.stopping_since.is_some_and(|since| self.shared.now - since < FAREWELL);
        self.host.is_ready_to_stop()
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
            Event::Superseded(by) => self.standing.handle_outlived(shared, by),
            Event::DiskDone { tag: DiskTag::Superseded, .. } => self.standing.handle_saved(shared),
            Event::DiskDone { tag, bytes } => host.handle_disk(shared, tag, bytes),
            Event::Performed { request_id, result } => {
                self.errands.deliver(request_id, Delivery::Performed(result))
            }
            Event::ModuleChecked { request_id, module } => {
                self.errands.deliver(request_id, Delivery::Checked(module))
            }
            Event::Stopping => {
                self.stopping_since = Some(now.time);
                self.topics.end_streams();
                host.tidy_up();
            }
            Event::Executed(finished) => host.handle_executed(shared, finished),
            Event::Request { client, request: order } => self.handle_order(client, order),
        }
    }

    fn handle_order(&mut self, client: u64, order: NodeRequest) {
        let Self { shared, caller, errands, .. } = self;
        match order {
            NodeRequest::Call { service, hash, operation, timeout } => {
                let target = crate::router::pending::CallTarget::Key { name: service, hash };
                caller.submit(
                    shared,
                    crate::router::pending::Submission { target, operation, timeout },
                    Waiter::Client(client),
                );
            }
            NodeRequest::Admin(request) => errands.serve(shared, client, request),
            NodeRequest::Hold { seat, presence } => errands.hold(shared, client, seat, presence),
            NodeRequest::Metrics => {
                let text = self.expose();
                self.shared.respond(client, Ok(text.into()));
            }
            NodeRequest::Topic(request) => self.topics.serve(shared, request, None, Waiter::Client(client)),
            NodeRequest::Scan { range, limit } => errands.scan(client, range, limit),
            NodeRequest::Poll { range, request_id } => {
                shared.network.multicast(shared.now, range, &Message::AskStats { request_id });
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
    pub fn flush(&mut self) -> Vec<NodeAction> {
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
    pub fn awaits_rollback_check(&self, colleague: &Contact) -> bool {
        !self.shared.network.trusts(colleague)
    }

    /// The copies of virtual peers on this peer, for the simulator's checks.
    pub fn replicas(
        &self,
    ) -> impl Iterator<Item = (&momonga_model::service::ServiceRecord, &momonga_consensus::Replica)> {
        self.host.replicas()
    }
}

impl Shared {
    pub fn note(&mut self, replica: &momonga_consensus::Replica, kind: view::EventKind) {
        let (unix_millis, id, epoch) = (self.unix_millis, replica.id(), replica.configuration().epoch);
        self.timeline.add(view::TimelineEvent { unix_millis, id, epoch, kind });
    }

    pub fn respond(&mut self, client: u64, reply: Reply) {
        self.commands.push(NodeAction::Respond { client, reply });
    }
}
