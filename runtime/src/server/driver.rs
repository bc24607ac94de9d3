//! The core's thread: it gathers events into batches, and carries out the commands that follow.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant, SystemTime},
};

use momonga_base::{Contact, Time, disk::DiskOperation};
use momonga_executor::ExecutorSettings;
use momonga_node::{DiskTag, Event, Lane, Node, NodeAction, Now, Settings, TICK};
use tokio::{
    net::TcpListener,
    sync::{Notify, mpsc, oneshot, watch},
    time::MissedTickBehavior,
};

use crate::{
    net::error::PeerError,
    server::{
        Condition, Running,
        back_seat::BackSeat,
        crashed,
        disk::FolderDisk,
        effects::Effects,
        folder,
        folder::Folder,
        inbound::Listener,
        orders::{Clients, NodeHandle, Orders},
        outbound::Outbound,
        supervisor::Supervisor,
        ticket::Ticket,
        vigil::Vigil,
        wire::Credentials,
        workers,
        workers::{Completion, Executors, Worker},
    },
};

/// A full queue makes its senders wait: for links, that reaches the other peer through TCP.
const QUEUED_READS: usize = 32;
const QUEUED_ORDERS: usize = 1024;
/// Once a batch has this many events, further orders are left for the next.
const FULL_BATCH: usize = 4096;
/// For the last snapshots. Nothing is lost without them.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Launch {
    pub folder: Folder,
    pub settings: Settings,
    pub credentials: Credentials,
    pub listener: std::net::TcpListener,
    /// Where the program's workers run.
    pub workers: tokio::runtime::Handle,
}

/// Where links put what they receive. Votes and heartbeats have a queue to themselves.
#[derive(Clone)]
pub(super) struct Inboxes {
    pub control: mpsc::Sender<Vec<Event>>,
    pub other: mpsc::Sender<Vec<Event>>,
}

impl Inboxes {
    pub async fn post(&self, lane: Lane, events: Vec<Event>) {
        // This fails only while the peer is stopping.
        _ = if matches!(lane, Lane::Control | Lane::Log) { &self.control } else { &self.other }
            .send(events)
            .await;
    }
}

/// Starts the thread, and returns once it has recovered the folder.
pub(super) async fn launch(
    launch: Launch,
    ticket: Ticket,
    http_url: Option<String>,
) -> Result<Running, PeerError> {
    let (orders, order_queue) = mpsc::channel(QUEUED_ORDERS);
    let (report, mut condition) = watch::channel(Condition::Joining);
    let (announce, opened) = oneshot::channel();
    let stop = Arc::new(Notify::new());
    let controls = Controls { orders: order_queue, stop: stop.clone(), report: report.clone() };
    let run = move || {
        let result = run(launch, controls, announce);
        report.send_replace(Condition::Stopped(result));
    };
    thread::Builder::new().name("momonga-core".to_owned()).spawn(run).map_err(no_resources)?;
    match opened.await {
        Ok(contact) => Ok(Running { contact, ticket, http_url, orders: NodeHandle(orders), stop, condition }),
        Err(_) => match condition.wait_for(|it| matches!(it, Condition::Stopped(_))).await.as_deref() {
            Ok(Condition::Stopped(Err(error))) => Err(error.clone()),
            _ => Err(crashed()),
        },
    }
}

fn no_resources(cause: impl std::fmt::Display) -> PeerError {
    PeerError(format!("cannot start the peer: {cause}; check the limits on threads and open files"))
}

struct Controls {
    orders: mpsc::Receiver<Orders>,
    stop: Arc<Notify>,
    report: watch::Sender<Condition>,
}

fn run(launch: Launch, controls: Controls, announce: oneshot::Sender<Contact>) -> Result<(), PeerError> {
    // Declared first, so that it is unlocked only after the workers have ended.
    let folder = launch.folder;
    let clock = Clock(Instant::now());
    let core = Node::open(clock.now(), launch.settings, &mut FolderDisk::new(&folder.path))
        .map_err(|fatal| folder::explain(&folder.path, &fatal))?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(no_resources)?;
    let result = runtime.block_on(async {
        let (done, completions) = mpsc::unbounded_channel();
        let ((control, control_queue), (other, other_queue)) =
            (mpsc::channel(QUEUED_READS), mpsc::channel(QUEUED_READS));
        let (inboxes, me) = (Inboxes { control, other }, core.contact().clone());
        let supervisor = Supervisor::new().await.map_err(no_resources)?;
        let socket = TcpListener::from_std(launch.listener).map_err(no_resources)?;
        supervisor.start(Arc::new(Listener::new(
            socket,
            me.clone(),
            launch.credentials.clone(),
            inboxes.clone(),
        )));
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let driver = Driver {
            folder: &folder,
            clock,
            core,
            outbound: Outbound::new(me.clone(), launch.credentials, inboxes, supervisor.clone()),
            log: workers::disk("momonga-log", &folder.path, done.clone()).map_err(no_resources)?,
            files: workers::disk("momonga-files", &folder.path, done.clone()).map_err(no_resources)?,
            effects: Effects::new(launch.workers, done.clone()),
            executors: Executors::new(cores, ExecutorSettings::default(), &done).map_err(no_resources)?,
            checker: workers::checker(done.clone()).map_err(no_resources)?,
            clients: Clients::default(),
            vigil: Vigil::new(cores),
            report: controls.report,
        };
        _ = announce.send(me);
        let queues =
            Queues { completions, control: control_queue, other: other_queue, orders: controls.orders };
        let result = driver.run(queues, &controls.stop).await;
        supervisor.stop().await;
        result
    });
    // A name lookup that hangs must not hold up the end.
    runtime.shutdown_background();
    result
}

struct Clock(Instant);

impl Clock {
    fn now(&self) -> Now {
        let unix_millis = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_millis() as u64);
        Now { time: Time::ZERO + self.0.elapsed(), unix_millis }
    }
}

struct Queues {
    completions: mpsc::UnboundedReceiver<Completion>,
    control: mpsc::Receiver<Vec<Event>>,
    other: mpsc::Receiver<Vec<Event>>,
    orders: mpsc::Receiver<Orders>,
}

impl Queues {
    fn are_empty(&self) -> bool {
        self.completions.is_empty()
            && self.control.is_empty()
            && self.other.is_empty()
            && self.orders.is_empty()
    }
}

struct Driver<'a> {
    folder: &'a Folder,
    clock: Clock,
    core: Node,
    outbound: Outbound,
    log: Worker<(DiskTag, DiskOperation)>,
    files: Worker<(DiskTag, DiskOperation)>,
    executors: Executors,
    checker: Worker<(u64, bytes::Bytes)>,
    effects: Effects,
    clients: Clients,
    vigil: Vigil,
    report: watch::Sender<Condition>,
}

impl Driver<'_> {
    async fn run(mut self, mut queues: Queues, stop: &Notify) -> Result<(), PeerError> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut events, mut stop_by, mut back_seat) = (Vec::new(), None, BackSeat::default());

        loop {
            tokio::select! {
                biased;
                () = stop.notified(), if stop_by.is_none() => {
                    stop_by = Some(Instant::now() + STOP_PATIENCE);
                    events.push(Event::Stopping);
                }
                _ = ticks.tick() => events.push(Event::Tick),
                Some(completion) = queues.completions.recv() => events.extend(completion?),
                Some(batch) = queues.control.recv() => events.extend(batch),
                Some(batch) = queues.other.recv() => events.extend(batch),
                orders = queues.orders.recv() => match orders {
                    Some(orders) => self.admit(orders, &mut events),
                    None => return Ok(()),
                },
                () = std::future::ready(()), if !back_seat.is_empty() => {}
            }
            self.gather(&mut queues, &mut events)?;
            self.vigil.note(&events);
            let now = self.clock.now();

            back_seat.pass(events.drain(..), |event| self.core.handle(now, event));
            self.core.flush().into_iter().try_for_each(|command| self.carry_out(command))?;
            self.clients.ring();
            self.log.flush();
            self.executors.flush();
            self.files.flush();
            self.checker.flush();
            if stop_by.is_some_and(|deadline| self.core.is_ready_to_stop() || Instant::now() > deadline) {
                return Ok(());
            }
            // The links share this thread: let them send and receive, however many orders wait.
            tokio::task::yield_now().await;
            self.vigil.keep(|| queues.are_empty() && back_seat.is_empty()).await;
        }
    }

    /// Adds whatever else is waiting, so that it shares one log entry and one sync.
    fn gather(&mut self, queues: &mut Queues, events: &mut Vec<Event>) -> Result<(), PeerError> {
        events.extend(self.outbound.take_news());
        while let Ok(completion) = queues.completions.try_recv() {
            events.extend(completion?);
        }
        for queue in [&mut queues.control, &mut queues.other] {
            events.extend(std::iter::from_fn(|| queue.try_recv().ok()).flatten());
        }
        while events.len() < FULL_BATCH
            && let Ok(orders) = queues.orders.try_recv()
        {
            self.admit(orders, events);
        }
        Ok(())
    }

    fn admit(&mut self, orders: Orders, events: &mut Vec<Event>) {
        events.extend(
            orders
                .into_iter()
                .map(|(order, slip)| Event::Request { client: self.clients.admit(slip), request: order }),
        );
    }

    fn carry_out(&mut self, command: NodeAction) -> Result<(), PeerError> {
        match command {
            NodeAction::Send { to, lane, message } => self.outbound.send(to, lane, &message),
            NodeAction::Greet { address, is_given } => self.outbound.greet(address, is_given),
            NodeAction::NotifySuperseded { address, later } => self.outbound.warn(address, later),
            NodeAction::Disk { tag: tag @ DiskTag::Commit, operation } => self.log.submit((tag, operation)),
            NodeAction::Disk { tag, operation } => self.files.submit((tag, operation)),
            NodeAction::Perform(performance) => self.effects.perform(performance),
            NodeAction::Execute(task) => self.executors.submit(task).map_err(no_resources)?,
            NodeAction::CheckModule { request_id, module } => self.checker.submit((request_id, module)),
            NodeAction::Respond { client, reply } => self.clients.respond(client, reply),
            NodeAction::Joined => {
                tracing::info!("joined the network");
                self.report.send_replace(Condition::Joined);
            }
            NodeAction::Stop(fatal) => return Err(folder::explain(&self.folder.path, &fatal)),
        }
        Ok(())
    }
}
