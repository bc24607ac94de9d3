//! The state of a simulated network, and its queue of events in virtual time.
//!
//! A [`World`] does for many nodes what the server does for one. Its child modules are its behaviour.

mod dispatch;
mod lifecycle;
mod messages;
mod work;

use std::{
    collections::{BTreeMap, HashMap},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use momonga_base::{Contact, Format, PeerId, QuickMap, Time, Zone};
use momonga_executor::{ExecutorSettings, MemoryBudget};
use momonga_model::{method::Reply, program::Program};
use momonga_node::{Event, Message, NodeRequest, StorageTuning};
use momonga_store::StoreTuning;
use smallvec::SmallVec;

use crate::{
    kinds::Kinds,
    simulator::{
        links::{LinkId, SimulatedLinks},
        machine::Machine,
        observer::Observer,
        program::SimulatedProgram,
    },
};

const START_UNIX_MILLIS: u64 = 1_700_000_000_000;
/// How long a machine is down when it is restarted.
pub(super) const DOWNTIME: Duration = Duration::from_millis(50);

/// Its methods name a machine by its index in `machines`.
pub(super) struct World {
    pub now: Time,
    pub rng: Rng,
    pub machines: Vec<Machine>,
    pub links: SimulatedLinks,
    pub observer: Observer,
    /// In the order in which they were deployed, and never empty. A new machine gets the last.
    pub deployed: Vec<Rc<SimulatedProgram>>,
    pub founding_format: Format,
    pub storage: StorageTuning,
    pub most_direct_shards: usize,
    pub executor: ExecutorSettings,
    pub memory: MemoryBudget,
    pub replace_after: Duration,
    pub mean_sync: Duration,
    pub worst_clock_error_millis: u64,
    /// Clocks go back too, and disks shrink. Users' tests are spared the refusals and stalled timers that follow.
    pub has_harsh_faults: bool,
    pub nanos_per_applied_byte: u64,
    /// Each new machine is put in one of these, at random.
    pub zones: Vec<Zone>,
    pub fidelity: Fidelity,
    /// Encodes messages at any fidelity, to count their bytes.
    pub weighs_messages: bool,
    /// Whether a connection to a machine that is down may be refused. If not, that machine is only silent.
    pub are_refusals_sent: bool,
    /// Changes encoded messages on their way.
    pub tamper: Option<fn(&mut Vec<u8>, &mut Rng)>,
    /// Responses to requests, by the number that [`World::submit`] returned.
    pub responses: BTreeMap<u64, Reply>,
    /// The machine that has each unanswered request.
    requests: BTreeMap<u64, usize>,
    /// By time, and then by the order in which they were scheduled.
    queue: BTreeMap<(Time, u64), Box<ScheduledEvent>>,
    counter: u64,
    /// The running machines by address, and all machines by id. Neither is ever iterated.
    listeners: HashMap<String, usize>,
    indices: QuickMap<PeerId, SmallVec<[usize; 1]>>,
}

/// Large experiments give up some detail for speed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fidelity {
    Full,
    /// No address may change. Messages travel without being encoded, and each is handled as it arrives,
    /// except that a keepalive may wait for the next tick.
    Fast,
    /// As `Fast`, and no peer may restart and no link be cut.
    /// Ticks are this far apart, and every message may wait for one.
    Coarse(Duration),
}

/// An event for a machine. It is dropped if the machine has stopped or started since it was scheduled.
struct ScheduledEvent {
    index: usize,
    process: Option<u64>,
    event: WorldEvent,
}

enum WorldEvent {
    /// An operator gives the peer a contact. A supervisor does not.
    Start {
        by_operator: bool,
    },
    Tick,
    /// The node handles what is in its inbox.
    Wake,
    Event(Event),
    Arrival {
        link: LinkId,
        connection: u64,
        from: Contact,
        program: Arc<Program>,
        message: InFlight,
    },
    /// With the index of the machine's disk queue.
    DiskDone(usize),
    ExecutorDone,
}

/// A message on its way.
enum InFlight {
    Encoded(Vec<u8>),
    Plain(Box<Message>),
}

impl World {
    pub fn new(seed: u64, kinds: Kinds) -> Self {
        let mut links = SimulatedLinks::default();
        (links.mean_delay, links.spikes) = (Duration::from_millis(1), 0.01);
        Self {
            now: Time::ZERO,
            rng: Rng::with_seed(seed),
            machines: Vec::new(),
            links,
            observer: Observer::new(),
            deployed: vec![SimulatedProgram::new(kinds, 0)],
            founding_format: Format::NEWEST,
            storage: StorageTuning {
                segment_bytes: 4 << 10,
                log_bytes: 16 << 10,
                store: StoreTuning { block_bytes: 64, step_bytes: 256, largest_file_bytes: 4 << 10 },
            },
            memory: MemoryBudget(1 << 30),
            most_direct_shards: momonga_node::MOST_DIRECT_SHARDS,
            executor: ExecutorSettings { chunk_bytes: 256, ..ExecutorSettings::default() },
            replace_after: Duration::from_secs(2),
            mean_sync: Duration::from_millis(1),
            worst_clock_error_millis: 30_000,
            has_harsh_faults: false,
            nanos_per_applied_byte: 0,
            zones: Vec::new(),
            fidelity: Fidelity::Full,
            weighs_messages: false,
            are_refusals_sent: true,
            tamper: None,
            responses: BTreeMap::new(),
            requests: BTreeMap::new(),
            queue: BTreeMap::new(),
            counter: 0,
            listeners: HashMap::new(),
            indices: QuickMap::default(),
        }
    }

    pub fn is_fast(&self) -> bool {
        self.fidelity != Fidelity::Full
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.machines.len()).filter(|index| self.machines[*index].process.is_some()).collect()
    }

    /// A running machine, at random.
    pub fn pick(&mut self) -> Option<usize> {
        let running = self.running();
        self.rng.choice(running)
    }

    /// A running machine that any peer can link with, at random.
    pub fn pick_contact(&mut self) -> Option<usize> {
        let mut running = self.running();
        running
            .retain(|index| self.machines[*index].process.as_ref().unwrap().program.speaks == Format::NEWEST);
        self.rng.choice(running)
    }

    pub fn newest_program(&self) -> Rc<SimulatedProgram> {
        self.deployed.last().unwrap().clone()
    }

    /// The machines that would start with another program.
    pub fn lacking(&self, program: &Rc<SimulatedProgram>) -> Vec<usize> {
        let lacks = |machine: &Machine| !machine.wiped && !Rc::ptr_eq(&machine.program, program);
        (0..self.machines.len()).filter(|index| lacks(&self.machines[*index])).collect()
    }

    /// Of two machines with one id, this prefers the one that still has its disk.
    pub fn index_of(&self, peer: PeerId) -> usize {
        self.indices[&peer].iter().copied().max_by_key(|index| !self.machines[*index].wiped).unwrap()
    }

    /// Gives a request to a running peer, and returns the number that its response will have.
    pub fn submit(&mut self, index: usize, request: NodeRequest) -> u64 {
        let client = self.next_number();
        self.requests.insert(client, index);
        self.enqueue(index, Event::Request { client, request });
        client
    }

    /// The true time of day.
    pub fn true_unix_millis(&self) -> u64 {
        START_UNIX_MILLIS + (self.now - Time::ZERO).as_millis() as u64
    }

    fn unix_millis(&self, index: usize) -> u64 {
        self.true_unix_millis().saturating_add_signed(self.machines[index].clock_error_millis)
    }

    fn span(&self, index: usize) -> tracing::span::EnteredSpan {
        tracing::info_span!("peer", now = ?self.now, id = %self.machines[index].id).entered()
    }

    /// Events that come close together are handled as one batch, as in the real server.
    pub fn enqueue(&mut self, index: usize, event: Event) {
        let process = self.machines[index].process.as_mut().unwrap();
        process.inbox.push(event);
        if process.inbox.len() == 1 {
            self.schedule_soon(Duration::from_micros(100), index, WorldEvent::Wake);
        }
    }

    fn schedule_soon(&mut self, mean: Duration, index: usize, event: WorldEvent) {
        self.schedule_slowly(mean, 1, index, event);
    }

    /// The rare long delay does not grow with the slowness, or it would outlast the fault.
    fn schedule_slowly(&mut self, mean: Duration, slowness: u32, index: usize, event: WorldEvent) {
        let factor = if self.rng.u8(..100) == 0 { 30.0 } else { 2.0 };
        let delay = mean.mul_f64(self.rng.f64() * factor) + mean * (slowness - 1);
        self.schedule(self.now + delay, index, event);
    }

    fn schedule(&mut self, at: Time, index: usize, event: WorldEvent) {
        let (number, process) =
            (self.next_number(), self.machines[index].process.as_ref().map(|process| process.number));
        // Only a start can happen to a machine that does not run.
        if process.is_some() != matches!(event, WorldEvent::Start { .. }) {
            self.queue.insert((at, number), Box::new(ScheduledEvent { index, process, event }));
        }
    }

    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }
}
