//! The loop on the node's thread: it gathers events into batches, and carries out the actions that follow.

use std::{
    ops::ControlFlow,
    time::{Duration, Instant, SystemTime},
};

use momonga_base::Time;
use momonga_node::{DiskTag, Event, Node, NodeAction, Now, OverlayBacklog, TICK};
use tokio::{
    sync::{Notify, mpsc, watch},
    time::{Interval, MissedTickBehavior},
};

use crate::{
    net::error::PeerError,
    server::{
        busy_poll::BusyPoll,
        effects::EffectDispatcher,
        folder,
        folder::Folder,
        inboxes::InboxReceivers,
        node_handle::{NodePhase, RequestBatch},
        outbound::OutboundLinks,
        replies::OpenRequests,
        threads::{Completion, FileWork, WorkThreads},
    },
};

/// Once a batch has this many events, further requests are left for the next.
const FULL_BATCH: usize = 4096;
/// The time that the overlay's messages get after each batch of other events.
const OVERLAY_TIME_SLICE: Duration = Duration::from_millis(2);
/// How long a stopping node may take over its last snapshots. Nothing is lost without them.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct SystemClock(Instant);

impl SystemClock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(&self) -> Now {
        let unix_millis = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_millis() as u64);
        Now { time: Time::ZERO + self.0.elapsed(), unix_millis }
    }
}

/// The queues that events come from, most urgent first.
pub(super) struct DriverInputs {
    pub completions: mpsc::UnboundedReceiver<Completion>,
    pub links: InboxReceivers,
    pub requests: mpsc::Receiver<RequestBatch>,
}

impl DriverInputs {
    fn are_empty(&self) -> bool {
        self.completions.is_empty()
            && self.links.control.is_empty()
            && self.links.other.is_empty()
            && self.requests.is_empty()
    }
}

/// What wakes the loop besides its queues.
struct Wakeups<'a> {
    ticks: Interval,
    stop: &'a Notify,
    /// Set once the node has been asked to stop.
    stop_by: Option<Instant>,
}

pub(super) struct NodeDriver<'a> {
    pub folder: &'a Folder,
    pub clock: SystemClock,
    pub node: Node,
    pub outbound: OutboundLinks,
    pub threads: WorkThreads,
    pub effects: EffectDispatcher,
    pub open_requests: OpenRequests,
    pub overlay_backlog: OverlayBacklog,
    pub busy_poll: BusyPoll,
    pub phase: watch::Sender<NodePhase>,
}

impl NodeDriver<'_> {
    pub async fn run(mut self, mut inputs: DriverInputs, stop: &Notify) -> Result<(), PeerError> {
        let mut wakeups = Wakeups { ticks: tokio::time::interval(TICK), stop, stop_by: None };
        wakeups.ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut events = Vec::new();
        while self.wait(&mut inputs, &mut wakeups, &mut events).await?.is_continue() {
            self.gather(&mut inputs, &mut events)?;
            self.handle_batch(&mut events)?;
            if wakeups
                .stop_by
                .is_some_and(|deadline| self.node.is_ready_to_stop() || Instant::now() > deadline)
            {
                self.threads.log.flush();
                break;
            }
            // The links share this thread: let them send and receive, however many requests wait.
            tokio::task::yield_now().await;
            // Only now, or that thread would take the core before the followers have their entries.
            self.threads.log.flush();
            self.busy_poll.poll_while(|| inputs.are_empty() && self.overlay_backlog.is_empty()).await;
        }
        Ok(())
    }

    /// Waits until there is something to do. Breaks if every handle to the node has been dropped.
    async fn wait(
        &mut self,
        inputs: &mut DriverInputs,
        wakeups: &mut Wakeups<'_>,
        events: &mut Vec<Event>,
    ) -> Result<ControlFlow<()>, PeerError> {
        tokio::select! {
            biased;
            () = wakeups.stop.notified(), if wakeups.stop_by.is_none() => {
                wakeups.stop_by = Some(Instant::now() + STOP_TIMEOUT);
                events.push(Event::Stopping);
            }
            _ = wakeups.ticks.tick() => events.push(Event::Tick),
            Some(completion) = inputs.completions.recv() => events.extend(completion?),
            Some(batch) = inputs.links.control.recv() => events.extend(batch),
            Some(batch) = inputs.links.other.recv() => events.extend(batch),
            requests = inputs.requests.recv() => match requests {
                Some(requests) => self.admit(requests, events),
                None => return Ok(ControlFlow::Break(())),
            },
            () = std::future::ready(()), if !self.overlay_backlog.is_empty() => {}
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Adds whatever else is waiting, so that it shares one log entry and one sync.
    fn gather(&mut self, inputs: &mut DriverInputs, events: &mut Vec<Event>) -> Result<(), PeerError> {
        events.extend(self.outbound.take_events());
        while let Ok(completion) = inputs.completions.try_recv() {
            events.extend(completion?);
        }
        for inbox in [&mut inputs.links.control, &mut inputs.links.other] {
            events.extend(std::iter::from_fn(|| inbox.try_recv().ok()).flatten());
        }
        while events.len() < FULL_BATCH
            && let Ok(requests) = inputs.requests.try_recv()
        {
            self.admit(requests, events);
        }
        Ok(())
    }

    fn admit(&mut self, requests: RequestBatch, events: &mut Vec<Event>) {
        let to_event = |(request, slot)| Event::Request { client: self.open_requests.admit(slot), request };
        events.extend(requests.into_iter().map(to_event));
    }

    /// Other threads are woken only at the end, once for the whole batch.
    fn handle_batch(&mut self, events: &mut Vec<Event>) -> Result<(), PeerError> {
        self.busy_poll.note(events);
        let now = self.clock.now();
        self.overlay_backlog.hold_back(events.drain(..), |event| self.node.handle(now, event));
        if !self.overlay_backlog.is_empty() {
            let until = Instant::now() + OVERLAY_TIME_SLICE;
            self.overlay_backlog.release(|| Instant::now() <= until, |event| self.node.handle(now, event));
        }
        self.node.flush().into_iter().try_for_each(|action| self.carry_out(action))?;
        self.open_requests.wake();
        self.threads.flush_except_log();
        self.effects.flush();
        Ok(())
    }

    fn carry_out(&mut self, action: NodeAction) -> Result<(), PeerError> {
        let threads = &mut self.threads;
        match action {
            NodeAction::Send { to, lane, message } => self.outbound.send(to, lane, &message),
            NodeAction::Greet { address, is_given } => self.outbound.greet(address, is_given),
            NodeAction::NotifySuperseded { address, later } => {
                self.outbound.notify_superseded(address, later)
            }
            NodeAction::Disk { tag: tag @ DiskTag::Commit, operation } => {
                threads.log.submit((tag, operation))
            }
            NodeAction::Disk { tag, operation } => threads.files.submit(FileWork::Operation(tag, operation)),
            NodeAction::Job(tag, job) => threads.files.submit(FileWork::Job(tag, job)),
            NodeAction::Perform(attempt) => self.effects.perform(attempt),
            NodeAction::Execute(task) => threads.executors.submit(task).map_err(PeerError::no_resources)?,
            NodeAction::CheckModule { request_id, module } => threads.modules.submit((request_id, module)),
            NodeAction::Respond { client, reply } => self.open_requests.respond(client, reply),
            NodeAction::Upgraded(program) => self.outbound.reconnect_as(program),
            NodeAction::Joined => {
                tracing::info!("joined the network");
                self.phase.send_replace(NodePhase::Joined);
            }
            NodeAction::Stop(fatal) => return Err(folder::explain(&self.folder.path, &fatal)),
        }
        Ok(())
    }
}
