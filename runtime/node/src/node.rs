//! The node: it owns the components, and is the only one to know them all.

mod actions;
mod dispatch;
mod fencing;
mod heartbeats;
mod readiness;
mod reports;
mod upgrading;

use std::time::Duration;

use fastrand::Rng;
use momonga_base::{Contact, Time, VirtualPeerId, disk::Disk};
use momonga_consensus::Replica;
use momonga_migration::StoreResources;
use momonga_model::{
    call::CallerId,
    directory,
    program::{Program, RELEASE},
    service::ServiceRecord,
    view::Timeline,
};
use momonga_overlay::Overlay;
use momonga_store::FileId;

use crate::{
    cluster::{Joining, OwnRun},
    env::PeerState,
    event::{Fatal, NodeAction, Now},
    fences::Fences,
    metrics::Metrics,
    network::Network,
    pubsub::PubSub,
    replicas::Replicas,
    router::Router,
    settings::Settings,
    storage::opening::{self, OpenedData},
    tasks::{BackgroundTask, JobUpdate, Tasks},
};

/// How often to send [`crate::Event::Tick`].
pub const TICK: Duration = Duration::from_millis(20);
/// How long a peer that stops waits for others to take over as leaders, and to hear its topics' streams end.
const STOP_GRACE: Duration = Duration::from_secs(2);
const LOCATE_INTERVAL: Duration = Duration::from_millis(500);

/// One peer, without a clock, thread, socket or ambient randomness.
///
/// Give it a batch of events by [`Node::handle`], then call [`Node::flush`] and carry out the actions in order.
/// Everything in one batch shares log entries, messages and one sync. Time must never go back.
pub struct Node {
    state: PeerState,
    joining: Joining,
    own_run: OwnRun,
    router: Router,
    replicas: Replicas,
    tasks: Tasks,
    pubsub: PubSub,
    metrics: Metrics,
    timeline: Timeline,
    /// From the replicas, for the tasks' next run.
    job_updates: Vec<JobUpdate>,
    /// For the next flush. The network keeps the sends.
    actions: Vec<NodeAction>,
    next_locate: Time,
    /// Zero while the clock is right.
    next_clock_warning: Time,
    stopping_since: Option<Time>,
}

impl Node {
    /// Starts a new run of the peer whose data is on `disk`.
    pub fn open(now: Now, settings: Settings, disk: &mut dyn Disk) -> Result<Self, Fatal> {
        let mut rng = Rng::with_seed(settings.seed);
        let fences = Fences::load(disk)?;
        let build = settings.kinds.build(settings.executable);
        let OpenedData { run, known_peers, wal, replicas, snapshots, registry, history, acknowledged } =
            opening::open(now, (&settings, build), &mut rng, disk)?;
        let (address, zone) = (settings.address.clone(), settings.zone.clone());
        let me = Contact { id: settings.id, incarnation: run.incarnation, address, zone };

        let router = Router::new(CallerId { peer: me.id, run: rng.u64(..) });
        let tasks = Tasks::new(rng.fork(), me.clone(), settings.kinds.clone(), settings.most_direct_shards);
        let (build, speaks) = (Some(build), settings.speaks);
        let (folder, url) = (wal.format(), settings.url.clone());
        let program = Program { release: RELEASE.into(), build, speaks, folder, url };
        let network = Network::new(now.time, me, program.into(), rng.u64(..));
        let mut node = Self {
            replicas: Replicas::new(
                now.time,
                wal,
                StoreResources::new(settings.storage.store, registry),
                history,
                known_peers.contacts.is_empty(),
            ),
            joining: Joining::new(known_peers, settings.contacts.clone()),
            own_run: OwnRun::new(run),
            router,
            tasks,
            pubsub: PubSub::default(),
            state: PeerState { now: now.time, unix_millis: now.unix_millis, settings, network, fences, rng },
            metrics: Metrics::default(),
            timeline: Timeline::default(),
            job_updates: Vec::new(),
            actions: Vec::new(),
            next_locate: now.time,
            next_clock_warning: Time::ZERO,
            stopping_since: None,
        };
        node.with_replicas(|it, env| it.recover(env, replicas, snapshots, acknowledged))?;
        Ok(node)
    }

    pub fn contact(&self) -> &Contact {
        self.state.network.me()
    }

    /// Whether all that [`crate::Event::Stopping`] asked for is done.
    pub fn is_ready_to_stop(&self) -> bool {
        let may_wait = self.stopping_since.is_some_and(|since| self.state.now - since < STOP_GRACE);
        self.replicas.has_taken_last_snapshots()
            && !(may_wait && (self.replicas.has_work_before_stopping() || self.pubsub.has_open_streams()))
    }

    /// Acts on the events since the last call, and returns what the server is to do.
    pub fn flush(&mut self) -> Vec<NodeAction> {
        self.pubsub.begin_flush();
        // The replicas go last, when all else is quiet, so that as many calls as possible share one entry.
        while self.advance_all_but_replicas() || self.with_replicas(Replicas::flush) {}

        // Sends come first, so that other peers sync while we do.
        let mut actions = self.state.network.take_sends();
        self.with_replicas(Replicas::flush_disk);
        actions.append(&mut self.actions);
        actions
    }

    /// Returns whether there was anything to do.
    fn advance_all_but_replicas(&mut self) -> bool {
        self.spread_fences();
        self.with_router(Router::flush);
        self.with_pubsub(PubSub::flush)
            | self.settle_calls()
            | self.run_tasks()
            | self.run_overlay()
            | self.run_detector()
            | self.run_loopback()
    }

    fn tick(&mut self) {
        let now = self.state.now;
        self.state.network.tick(now);
        self.with_replicas(Replicas::tick);
        self.with_router(Router::tick);
        self.tasks.tick(now, self.replicas.is_stalled(now));
        let leads_directory = self.replicas.leads(directory::VIRTUAL_PEER);
        self.with_joining(|joining, env| joining.tick(env, leads_directory));
        self.pubsub.tick(now, self.joining.has_joined());
        if now >= self.next_locate {
            self.next_locate = now + LOCATE_INTERVAL;
            self.locate_silent_peers();
            self.check_clock();
        }
    }

    /// A silent peer may have come back at another address.
    fn locate_silent_peers(&mut self) {
        let network = &self.state.network;
        for contact in network.silent_peers().filter_map(|peer| network.contact(peer)) {
            self.tasks.request(BackgroundTask::Locate(contact.zone.clone(), contact.id));
        }
    }
}

/// For the simulator's checks and faults.
impl Node {
    pub fn overlay(&self) -> &Overlay {
        &self.state.network.overlay
    }

    /// Whether the replica here has its state, or a snapshot to load it from.
    pub fn holds_state(&self, id: VirtualPeerId) -> bool {
        self.replicas.holds_state(id)
    }

    /// The files of the store that the replicas' current snapshots list.
    pub fn listed_files(&self) -> Vec<FileId> {
        self.replicas.listed_files()
    }

    /// Whether this peer has yet to check a co-member's run for lost writes.
    pub fn awaits_rollback_check(&self, co_member: &Contact) -> bool {
        !self.state.network.trusts(co_member)
    }

    /// A difference between a replica here and a leader of the same build.
    pub fn nondeterminism(&self) -> Option<String> {
        self.replicas.nondeterminism(self.contact().id)
    }

    pub fn replicas(&self) -> impl Iterator<Item = (&ServiceRecord, &Replica)> {
        self.replicas.iter()
    }
}
