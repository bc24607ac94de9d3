//! The simulated shell: it carries out the commands of many cores, in virtual time.

mod lifecycle;
mod wires;

use std::{
    collections::{BTreeMap, HashMap},
    panic,
    panic::AssertUnwindSafe,
    task,
    task::Poll,
    time::Duration,
};

use fastrand::Rng;
use momonga_base::{Contact, PeerId, QuickMap, Time, Zone, disk::DiskOperation};
use momonga_consensus::Entry;
use momonga_executor::{ExecutorSettings, Work};
use momonga_model::{EffectError, error::ErrorExt, method::Reply};
use momonga_node::{DiskTag, EffectAttempt, Event, Lane, NodeAction, NodeRequest, Now, StorageTuning, TICK};
use smallvec::SmallVec;

use crate::{
    kinds::Kinds,
    simulator::{
        links::{LinkId, Links},
        machine::Machine,
        observer::Observer,
        world::wires::Packet,
    },
};

const START_UNIX_MILLIS: u64 = 1_700_000_000_000;
const MEAN_TASK: Duration = Duration::from_micros(200);

pub(super) struct World {
    pub now: Time,
    pub rng: Rng,
    pub machines: Vec<Machine>,
    pub links: Links,
    pub observer: Observer,
    pub kinds: Kinds,
    pub storage: StorageTuning,
    pub executor: ExecutorSettings,
    pub replace_after: Duration,
    pub mean_sync: Duration,
    pub worst_clock_error_millis: u64,
    pub nanos_per_applied_byte: u64,
    /// Each new machine is put in one of these, at random.
    pub zones: Vec<Zone>,
    pub fidelity: Fidelity,
    /// Messages are encoded at any fidelity, for their sizes.
    pub weighs_messages: bool,
    /// Else a machine that is down never gives any sign of it.
    pub are_refusals_sent: bool,
    /// Changes encoded messages on their way.
    pub tamper: Option<fn(&mut Vec<u8>, &mut Rng)>,
    /// Responses to orders, by the number that [`World::order`] returned.
    pub responses: BTreeMap<u64, Reply>,
    /// The machine that has each unanswered order.
    orders: BTreeMap<u64, usize>,
    agenda: BTreeMap<(Time, u64), Box<Appointment>>,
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
    /// except that a mere sign of life may wait for the next tick.
    Hasty,
    /// Nor may a peer restart, or a link be cut. Ticks are this far apart, and every message may wait for one.
    Coarse(Duration),
}

/// What is to happen to a machine, if it is then in the same run.
struct Appointment {
    index: usize,
    run: Option<u64>,
    happening: Happening,
}

enum Happening {
    Start,
    Tick,
    Wake,
    Event(Event),
    Arrival { link: LinkId, connection: u64, from: Contact, packet: Packet },
    DiskDone(usize),
    TaskDone,
}

impl World {
    pub fn new(seed: u64, kinds: Kinds) -> Self {
        let mut links = Links::default();
        (links.mean_delay, links.spikes) = (Duration::from_millis(1), 0.01);
        Self {
            now: Time::ZERO,
            rng: Rng::with_seed(seed),
            machines: Vec::new(),
            links,
            observer: Observer::new(),
            kinds,
            storage: StorageTuning { segment_bytes: 4 << 10, log_bytes: 16 << 10 },
            executor: ExecutorSettings { chunk_bytes: 256, ..ExecutorSettings::default() },
            replace_after: Duration::from_secs(2),
            mean_sync: Duration::from_millis(1),
            worst_clock_error_millis: 30_000,
            nanos_per_applied_byte: 0,
            zones: Vec::new(),
            fidelity: Fidelity::Full,
            weighs_messages: false,
            are_refusals_sent: true,
            tamper: None,
            responses: BTreeMap::new(),
            orders: BTreeMap::new(),
            agenda: BTreeMap::new(),
            counter: 0,
            listeners: HashMap::new(),
            indices: QuickMap::default(),
        }
    }

    pub fn is_hasty(&self) -> bool {
        self.fidelity != Fidelity::Full
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.machines.len()).filter(|index| self.machines[*index].run.is_some()).collect()
    }

    pub fn pick(&mut self) -> Option<usize> {
        let running = self.running();
        self.rng.choice(running)
    }

    pub fn index_of(&self, peer: PeerId) -> usize {
        self.indices[&peer].iter().copied().max_by_key(|index| !self.machines[*index].wiped).unwrap()
    }

    /// Gives an order to a running peer.
    pub fn order(&mut self, index: usize, order: NodeRequest) -> u64 {
        let client = self.next_number();
        self.orders.insert(client, index);
        self.post(index, Event::Request { client, request: order });
        client
    }

    /// Gives an order, and runs until it is answered.
    pub fn ask(&mut self, index: usize, order: NodeRequest) -> Reply {
        if self.machines[index].run.is_none() {
            return Err(crate::Error::new(crate::ErrorCode::Stopped, "the peer is not running"));
        }
        let (client, limit) = (self.order(index, order), self.now + Duration::from_secs(600));
        loop {
            if let Some(response) = self.responses.remove(&client) {
                return response;
            }
            assert!(self.step(limit), "an order was never answered");
        }
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.step(end) {}
    }

    /// Lets the next thing happen, or moves the clock to `limit` and returns false.
    pub fn step(&mut self, limit: Time) -> bool {
        let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= limit) else {
            self.now = limit.max(self.now);
            return false;
        };
        let ((now, _), next) = next.remove_entry();
        let Appointment { index, run, happening } = *next;
        self.now = now;
        if self.machines[index].run.as_ref().map(|run| run.number) == run {
            self.happen(index, happening);
        }
        true
    }

    fn happen(&mut self, index: usize, happening: Happening) {
        let machine = &mut self.machines[index];
        let Some(run) = machine.run.as_mut() else {
            return self.start(index, None);
        };
        match happening {
            Happening::Start => {}
            Happening::Tick => {
                if !run.frozen {
                    self.poll_workers(index);
                    self.post_at_once(index, Event::Tick);
                }
                let tick = if let Fidelity::Coarse(tick) = self.fidelity { tick } else { TICK };
                self.schedule(self.now + tick, index, Happening::Tick);
            }
            Happening::Wake if run.frozen => {}
            Happening::Wake => self.wake(index),
            Happening::Event(event) => self.post(index, event),
            Happening::Arrival { link, connection, .. } if !self.links.is_current(link, connection) => {}
            Happening::Arrival { from, packet, .. } => self.receive(index, from, packet),
            Happening::DiskDone(queue) => self.finish_disk_work(index, queue),
            Happening::TaskDone => self.finish_tasks(index),
        }
    }

    fn wake(&mut self, index: usize) {
        let (_span, unix_millis) = (self.span(index), self.unix_millis(index));
        let machine = &mut self.machines[index];
        let run = machine.run.as_mut().unwrap();
        let now = Now { time: Time::ZERO + (self.now - run.started), unix_millis };
        let arrived = run.tray.extract_if(.., |(at, _)| *at <= self.now).map(|(_, event)| event);
        arrived.chain(run.inbox.drain(..)).for_each(|event| run.core.handle(now, event));
        let commands = run.core.flush();
        // A copy that has changed has something to write, to apply or to say.
        if !commands.iter().all(|command| matches!(command, NodeAction::Send { lane: Lane::Control, .. })) {
            self.observer.see_core(&run.core, machine.harmed || machine.was_ever_harmed);
        }
        commands.into_iter().for_each(|command| self.carry_out(index, command));
        self.machines[index].check_for_recovery();
    }

    fn finish_disk_work(&mut self, index: usize, queue: usize) {
        let machine = &mut self.machines[index];
        let work = &mut machine.run.as_mut().unwrap().disk_queues[queue];
        let needs_room = matches!(work[0].1, DiskOperation::Commit { .. } | DiskOperation::Draft { .. });
        let waits_until =
            machine.disk_stalled_until.max(if needs_room { machine.disk_full_until } else { Time::ZERO });
        if self.now < waits_until {
            return self.schedule(waits_until.min(self.now + TICK), index, Happening::DiskDone(queue));
        }
        if needs_room && std::mem::take(&mut machine.disk_fails) {
            let _span = self.span(index);
            return self.handle_stop(index, &std::io::Error::other("the disk fails").into());
        }
        let (tag, operation) = work.pop_front().unwrap();
        let (more, slowness) = (!work.is_empty(), machine.disk_slowness);
        match operation.perform(&mut machine.disk) {
            Ok(bytes) => self.post(index, Event::DiskDone { tag, bytes }),
            Err(cause) => {
                self.observer.fail(format!("{} failed on {}: {cause}", machine.id, operation.file()))
            }
        }
        if more {
            self.schedule_slowly(self.mean_sync, slowness, index, Happening::DiskDone(queue));
        }
    }

    /// Runs the waiting tasks, up to one that keeps the actors busy for a while.
    fn finish_tasks(&mut self, index: usize) {
        let run = self.machines[index].run.as_mut().unwrap();
        let (mut finished, mut bytes) = (Vec::new(), 0);
        while bytes * self.nanos_per_applied_byte == 0
            && self.now >= run.busy_until
            && let Some(task) = run.tasks.pop_front()
        {
            if let Work::Apply { entries, .. } = &task.work {
                bytes = entries
                    .iter()
                    .map(|entry| if let Entry::Data(data) = entry { data.len() as u64 } else { 0 })
                    .sum();
            }
            finished.extend(run.executor.run(task));
        }
        run.busy_until =
            run.busy_until.max(self.now + Duration::from_nanos(bytes * self.nanos_per_applied_byte));
        let (done, more) = (run.busy_until, !run.tasks.is_empty());
        finished
            .into_iter()
            .for_each(|finished| self.schedule(done, index, Happening::Event(Event::Executed(finished))));
        if more {
            self.schedule(done, index, Happening::TaskDone);
        }
    }

    fn unix_millis(&self, index: usize) -> u64 {
        START_UNIX_MILLIS
            + (self.now - Time::ZERO).as_millis() as u64
            + self.machines[index].clock_error_millis
    }

    fn span(&self, index: usize) -> tracing::span::EnteredSpan {
        tracing::info_span!("peer", now = ?self.now, id = %self.machines[index].id).entered()
    }

    /// Workers get no runtime here, only a poll at every tick.
    fn poll_workers(&mut self, index: usize) {
        let mut finished = Vec::new();
        self.machines[index].run.as_mut().unwrap().attempts.retain_mut(|(request_id, attempt)| {
            let poll = AssertUnwindSafe(|| {
                attempt.as_mut().poll(&mut task::Context::from_waker(task::Waker::noop()))
            });
            match panic::catch_unwind(poll)
                .unwrap_or(Poll::Ready(Err(EffectError::retry("the worker panicked"))))
            {
                Poll::Ready(result) => finished.push(Event::Performed { request_id: *request_id, result }),
                Poll::Pending => return true,
            }
            false
        });
        finished.into_iter().for_each(|event| self.post(index, event));
    }

    fn carry_out(&mut self, index: usize, command: NodeAction) {
        let machine = &mut self.machines[index];
        let Some(run) = machine.run.as_mut() else { return };
        let (disk_slowness, actor_slowness) = (machine.disk_slowness, machine.actor_slowness);
        match command {
            NodeAction::NotifySuperseded { address, later } => self.warn(index, &address, later),
            NodeAction::Send { to, lane, message } => self.send(index, &to, lane, message),
            NodeAction::Greet { address, .. } => self.greet(index, &address),
            NodeAction::Disk { tag, operation } => {
                let queue = usize::from(!matches!(tag, DiskTag::Commit));
                run.disk_queues[queue].push_back((tag, operation));
                if run.disk_queues[queue].len() == 1 {
                    self.schedule_slowly(self.mean_sync, disk_slowness, index, Happening::DiskDone(queue));
                }
            }
            NodeAction::Execute(task) => {
                self.observer.see_task(machine.id, &task);
                run.tasks.push_back(task);
                if run.tasks.len() == 1 {
                    self.schedule_slowly(MEAN_TASK, actor_slowness, index, Happening::TaskDone);
                }
            }
            NodeAction::Respond { client, reply } => {
                self.orders.remove(&client);
                self.responses.insert(client, reply);
            }
            NodeAction::Perform(EffectAttempt { request_id, worker, effect, attempt, .. }) => {
                run.attempts.push((
                    request_id,
                    Box::pin(async move { worker.perform(effect.arguments, attempt).await }),
                ));
            }
            NodeAction::CheckModule { request_id, module } => self.post(
                index,
                Event::ModuleChecked { request_id, module: momonga_sandbox::Module::load(module) },
            ),
            NodeAction::Joined => machine.joined = true,
            NodeAction::Stop(fatal) => self.handle_stop(index, &fatal),
        }
    }

    /// Events that come close together are handled as one batch, as in the real shell.
    pub fn post(&mut self, index: usize, event: Event) {
        let run = self.machines[index].run.as_mut().unwrap();
        run.inbox.push(event);
        if run.inbox.len() == 1 {
            self.schedule_soon(Duration::from_micros(100), index, Happening::Wake);
        }
    }

    /// The core may have run by the time that this returns.
    fn post_at_once(&mut self, index: usize, event: Event) {
        let is_hasty = self.is_hasty();
        match self.machines[index].run.as_mut().filter(|run| is_hasty && !run.frozen) {
            Some(run) => run.inbox.push(event),
            None => return self.post(index, event),
        }
        self.wake(index);
    }

    fn schedule_soon(&mut self, mean: Duration, index: usize, happening: Happening) {
        self.schedule_slowly(mean, 1, index, happening);
    }

    /// The rare long delay does not grow with the slowness, or it would outlast the fault.
    fn schedule_slowly(&mut self, mean: Duration, slowness: u32, index: usize, happening: Happening) {
        let factor = if self.rng.u8(..100) == 0 { 30.0 } else { 2.0 };
        let delay = mean.mul_f64(self.rng.f64() * factor) + mean * (slowness - 1);
        self.schedule(self.now + delay, index, happening);
    }

    fn schedule(&mut self, at: Time, index: usize, happening: Happening) {
        let (order, run) = (self.next_number(), self.machines[index].run.as_ref().map(|run| run.number));
        // Only a start can happen to a machine that does not run.
        if run.is_some() != matches!(happening, Happening::Start) {
            self.agenda.insert((at, order), Box::new(Appointment { index, run, happening }));
        }
    }

    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }
}
