//! The simulated shell: it carries out the commands of many cores, in virtual time.

use std::{
    collections::BTreeMap,
    panic::{self, AssertUnwindSafe},
    task::{self, Poll},
    time::Duration,
};

use fastrand::Rng;
use momonga_base::{Contact, PeerId, Time, codec};

use super::{
    links::{LinkId, Links, Passage},
    machine::{FallibleDisk, Machine, Run},
    observer::Observer,
};
use crate::{
    EffectError, Error, ErrorCode, Kinds,
    call::Reply,
    core::{
        self, Command, Core, DiskTag, Event, Founding, Lane, Message, Now, Order, Performance, Settings,
        TICK, Tuning,
    },
    executor::Executor,
};

const START_UNIX_MILLIS: u64 = 1_700_000_000_000;

pub(super) struct World {
    pub now: Time,
    pub rng: Rng,
    pub machines: Vec<Machine>,
    pub links: Links,
    pub observer: Observer,
    pub kinds: Kinds,
    pub tuning: Tuning,
    pub replace_after: Duration,
    pub mean_sync: Duration,
    pub disks_lie: bool,
    /// Changes encoded messages on their way.
    pub tamper: Option<fn(&mut Vec<u8>, &mut Rng)>,
    /// Responses to orders, by the number that [`World::order`] returned.
    pub responses: BTreeMap<u64, Reply>,
    /// The machine that has each unanswered order.
    orders: BTreeMap<u64, usize>,
    agenda: BTreeMap<(Time, u64), (usize, u64, Happening)>,
    counter: u64,
}

enum Happening {
    Tick,
    Wake,
    Event(Event),
    Arrival { link: LinkId, connection: u64, from: Contact, bytes: Vec<u8> },
    DiskDone(usize),
    TaskDone,
}

impl World {
    pub fn new(seed: u64, kinds: Kinds) -> Self {
        let mut links = Links::default();
        links.mean_delay = Duration::from_millis(1);
        Self {
            now: Time::ZERO,
            rng: Rng::with_seed(seed),
            machines: Vec::new(),
            links,
            observer: Observer::default(),
            kinds,
            tuning: Tuning {
                segment_bytes: 4 << 10,
                log_bytes: 16 << 10,
                chunk_bytes: 256,
                ..Tuning::default()
            },
            replace_after: Duration::from_secs(2),
            mean_sync: Duration::from_millis(1),
            disks_lie: false,
            tamper: None,
            responses: BTreeMap::new(),
            orders: BTreeMap::new(),
            agenda: BTreeMap::new(),
            counter: 0,
        }
    }

    /// Starts a new peer, which founds the network or joins through a running one.
    pub fn add(&mut self, through: Option<usize>) -> usize {
        let (id, index) = (PeerId(self.rng.u64(..)), self.machines.len());
        let sponsor =
            through.and_then(|other| self.machines[other].run.as_ref()).map(|run| run.core.contact().clone());
        let mut disk = FallibleDisk { lies: self.disks_lie, ..FallibleDisk::default() };
        core::prepare(&mut disk, sponsor.map_or(Founding::Network(id), Founding::Peer)).unwrap();
        let address = format!("machine-{index}");
        self.machines.push(Machine {
            id,
            disk,
            address,
            run: None,
            wiped: false,
            joined: false,
            clock_error_millis: 0,
            disk_stalled_until: Time::ZERO,
        });
        self.start(index, through);
        index
    }

    pub fn start(&mut self, index: usize, contact: Option<usize>) {
        let settings = Settings {
            id: self.machines[index].id,
            address: self.machines[index].address.as_str().into(),
            contacts: contact.iter().map(|other| self.machines[*other].address.as_str().into()).collect(),
            replace_after: self.replace_after,
            kinds: self.kinds.clone(),
            build: 0,
            tuning: self.tuning,
            seed: self.rng.u64(..),
        };
        let (number, machine) = (self.next_number(), &mut self.machines[index]);
        let core = match Core::open(Now { time: Time::ZERO, unix_millis: 0 }, settings, &mut machine.disk) {
            Ok(core) => core,
            Err(fatal) => return self.observer.fail(format!("{} cannot start: {fatal}", machine.id)),
        };
        machine.run = Some(Run {
            number,
            started: self.now,
            core,
            executor: Executor::new(self.tuning),
            inbox: Vec::new(),
            frozen: false,
            disk_queues: Default::default(),
            tasks: Default::default(),
            attempts: Vec::new(),
        });
        self.schedule(self.now, index, Happening::Tick);
    }

    /// A killed process closes its connections. A machine that loses power just falls silent.
    pub fn crash(&mut self, index: usize, power_cut: bool) {
        self.machines[index].crash(&mut self.rng, power_cut);
        if !power_cut {
            self.reset_links(|(_, to, _)| to == index);
        }
        for (client, _) in self.orders.extract_if(.., |_, machine| *machine == index) {
            self.responses
                .insert(client, Err(Error::new(ErrorCode::Stopped, "the peer crashed").in_doubt(true)));
        }
    }

    pub fn wipe(&mut self, index: usize) {
        let power_cut = self.rng.bool();
        self.crash(index, power_cut);
        self.machines[index].wiped = true;
        self.observer.mark("machine wiped");
    }

    pub fn set_frozen(&mut self, index: usize, frozen: bool) {
        if let Some(run) = &mut self.machines[index].run {
            run.frozen = frozen;
            self.schedule(self.now, index, Happening::Wake);
        }
    }

    pub fn reset_links(&mut self, matches: impl Fn(LinkId) -> bool) {
        for (from, to, _) in self.links.reset(matches) {
            self.report_link_down(from, self.machines[to].id);
        }
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.machines.len()).filter(|index| self.machines[*index].run.is_some()).collect()
    }

    pub fn pick(&mut self) -> Option<usize> {
        let running = self.running();
        self.rng.choice(running)
    }

    pub fn index_of(&self, peer: PeerId) -> usize {
        self.machines.iter().position(|machine| machine.id == peer).unwrap()
    }

    /// Gives an order to a running peer.
    pub fn order(&mut self, index: usize, order: Order) -> u64 {
        let client = self.next_number();
        self.orders.insert(client, index);
        self.post(index, Event::Order { client, order });
        client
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
        let ((now, _), (index, number, happening)) = next.remove_entry();
        self.now = now;
        if self.machines[index].run.as_ref().is_some_and(|run| run.number == number) {
            self.happen(index, happening);
        }
        true
    }

    fn happen(&mut self, index: usize, happening: Happening) {
        let machine = &mut self.machines[index];
        let run = machine.run.as_mut().unwrap();
        match happening {
            Happening::Tick => {
                if !run.frozen {
                    self.post(index, Event::Tick);
                    self.poll_workers(index);
                }
                self.schedule(self.now + TICK, index, Happening::Tick);
            }
            Happening::Wake if run.frozen => {}
            Happening::Wake => {
                let _span = tracing::info_span!("peer", id = %machine.id, now = ?self.now).entered();
                let unix_millis = START_UNIX_MILLIS
                    + (self.now - Time::ZERO).as_millis() as u64
                    + machine.clock_error_millis;
                let now = Now { time: Time::ZERO + (self.now - run.started), unix_millis };
                run.inbox.drain(..).for_each(|event| run.core.handle(now, event));
                let commands = run.core.flush();
                self.observer.see_core(&run.core);
                commands.into_iter().for_each(|command| self.carry_out(index, command));
            }
            Happening::Event(event) => self.post(index, event),
            Happening::Arrival { link, connection, .. } if !self.links.is_current(link, connection) => {}
            Happening::Arrival { from, mut bytes, .. } => {
                self.tamper.into_iter().for_each(|tamper| tamper(&mut bytes, &mut self.rng));
                match codec::decode(&bytes) {
                    Ok(message) => self.post(index, Event::Message { from, message }),
                    Err(cause) => self.observer.fail(format!("a message cannot be read: {cause}")),
                }
            }
            Happening::DiskDone(_) if self.now < machine.disk_stalled_until => {
                let until = machine.disk_stalled_until;
                self.schedule(until, index, happening);
            }
            Happening::DiskDone(queue) => {
                let (tag, operation) = run.disk_queues[queue].pop_front().unwrap();
                let more = !run.disk_queues[queue].is_empty();
                match operation.perform(&mut machine.disk) {
                    Ok(bytes) => self.post(index, Event::DiskDone { tag, bytes }),
                    Err(cause) => {
                        self.observer.fail(format!("{} failed on {}: {cause}", machine.id, operation.file()))
                    }
                }
                if more {
                    self.schedule_soon(self.mean_sync, index, Happening::DiskDone(queue));
                }
            }
            Happening::TaskDone => {
                let finished: Vec<_> =
                    run.tasks.drain(..).filter_map(|task| run.executor.run(task)).collect();
                finished.into_iter().for_each(|finished| self.post(index, Event::Executed(finished)));
            }
        }
    }

    /// Workers get no runtime here, only a poll at every tick.
    fn poll_workers(&mut self, index: usize) {
        let mut finished = Vec::new();
        self.machines[index].run.as_mut().unwrap().attempts.retain_mut(|(ticket, attempt)| {
            let poll = AssertUnwindSafe(|| {
                attempt.as_mut().poll(&mut task::Context::from_waker(task::Waker::noop()))
            });
            match panic::catch_unwind(poll)
                .unwrap_or(Poll::Ready(Err(EffectError::retry("the worker panicked"))))
            {
                Poll::Ready(result) => finished.push(Event::Performed { ticket: *ticket, result }),
                Poll::Pending => return true,
            }
            false
        });
        finished.into_iter().for_each(|event| self.post(index, event));
    }

    fn carry_out(&mut self, index: usize, command: Command) {
        let machine = &mut self.machines[index];
        let run = machine.run.as_mut().unwrap();
        match command {
            Command::Send { to, lane, message } => self.send(index, &to, lane, &message),
            Command::Greet(address) => {
                let found =
                    self.listener(&address).filter(|other| !self.links.cut.contains(&(index, *other)));
                if let Some(run) = found.and_then(|other| self.machines[other].run.as_ref()) {
                    let met = Happening::Event(Event::Met(run.core.contact().clone()));
                    self.schedule_soon(self.links.mean_delay * 4, index, met);
                }
            }
            Command::Disk { tag, operation } => {
                let queue = usize::from(!matches!(tag, DiskTag::Commit));
                run.disk_queues[queue].push_back((tag, operation));
                if run.disk_queues[queue].len() == 1 {
                    self.schedule_soon(self.mean_sync, index, Happening::DiskDone(queue));
                }
            }
            Command::Execute(task) => {
                self.observer.see_task(machine.id, &task);
                run.tasks.push_back(task);
                if run.tasks.len() == 1 {
                    self.schedule_soon(Duration::from_micros(200), index, Happening::TaskDone);
                }
            }
            Command::Respond { client, reply } => {
                self.orders.remove(&client);
                self.responses.insert(client, reply);
            }
            Command::Perform(Performance { ticket, worker, effect, attempt, .. }) => {
                run.attempts
                    .push((ticket, Box::pin(async move { worker.perform(effect.arguments, attempt).await })));
            }
            Command::Joined => machine.joined = true,
            Command::Stop(fatal) => self.observer.fail(format!("{} stopped: {fatal}", machine.id)),
        }
    }

    fn send(&mut self, index: usize, to: &Contact, lane: Lane, message: &Message) {
        let bytes = codec::encode(message);
        if !matches!(message, Message::Heartbeat(_) | Message::Overlay(_)) {
            tracing::trace!(to = %to.id, ?message);
        }
        self.observer.trace.update(&(self.now - Time::ZERO).as_micros().to_le_bytes());
        self.observer.trace.update(&bytes);
        self.observer.see_message(self.machines[index].id, to.id, message);
        let Some(target) = self.listener(&to.address).filter(|target| self.machines[*target].id == to.id)
        else {
            // Nobody answers at the address. A refusal comes back only some of the time.
            if self.rng.u8(..4) == 0 {
                self.report_link_down(index, to.id);
            } else {
                self.report_loss(index, to.id);
            }
            return;
        };
        let [sender, receiver] = [index, target].map(|index| self.machines[index].run.as_ref().unwrap());
        let (link, from) = ((index, target, lane), sender.core.contact().clone());
        match self.links.send(self.now, &mut self.rng, link, (sender.number, receiver.number)) {
            Passage::Arrives { at, connection } => {
                self.schedule(at, target, Happening::Arrival { link, connection, from, bytes });
            }
            Passage::Lost => self.report_loss(index, to.id),
            Passage::Broken => self.report_link_down(index, to.id),
        }
    }

    fn listener(&self, address: &str) -> Option<usize> {
        self.machines.iter().position(|machine| machine.address == address && machine.run.is_some())
    }

    /// A real link finds out too, but it may take a while.
    fn report_loss(&mut self, index: usize, peer: PeerId) {
        self.schedule_soon(Duration::from_millis(200), index, Happening::Event(Event::Dropped(peer)));
    }

    fn report_link_down(&mut self, index: usize, peer: PeerId) {
        self.schedule_soon(self.links.mean_delay, index, Happening::Event(Event::LinkDown(peer)));
    }

    /// Events that come close together are handled as one batch, as in the real shell.
    fn post(&mut self, index: usize, event: Event) {
        let run = self.machines[index].run.as_mut().unwrap();
        run.inbox.push(event);
        if run.inbox.len() == 1 {
            self.schedule_soon(Duration::from_micros(100), index, Happening::Wake);
        }
    }

    fn schedule_soon(&mut self, mean: Duration, index: usize, happening: Happening) {
        let factor = if self.rng.u8(..100) == 0 { 30.0 } else { 2.0 };
        let delay = mean.mul_f64(self.rng.f64() * factor);
        self.schedule(self.now + delay, index, happening);
    }

    fn schedule(&mut self, at: Time, index: usize, happening: Happening) {
        let order = self.next_number();
        if let Some(run) = &self.machines[index].run {
            self.agenda.insert((at, order), (index, run.number, happening));
        }
    }

    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }
}
