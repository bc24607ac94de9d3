//! The event loop: hands each event to its node, and does what the node asks for.

use std::time::Duration;

use momonga_base::Time;
use momonga_model::{Error, ErrorCode, error::ErrorExt, method::Reply};
use momonga_node::{Event, Lane, NodeAction, NodeRequest, Now, TICK};

use crate::simulator::machine::DiskWork;
use crate::simulator::world::{Fidelity, ScheduledEvent, World, WorldEvent};

/// On average, until a node goes on with the overlay's messages if nothing else wakes it. Others overtake them
/// meanwhile.
const BACKLOG_DELAY: Duration = Duration::from_millis(2);

impl World {
    /// Submits a request, and runs until it is answered.
    pub fn ask(&mut self, index: usize, request: NodeRequest) -> Reply {
        if self.machines[index].process.is_none() {
            return Err(Error::new(ErrorCode::Stopped, "the peer is not running"));
        }
        let (client, limit) = (self.submit(index, request), self.now + Duration::from_secs(600));
        loop {
            if let Some(response) = self.responses.remove(&client) {
                return response;
            }
            assert!(self.step(limit), "a request was never answered");
        }
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.step(end) {}
    }

    /// Handles the next event, or moves the clock to `limit` and returns false.
    pub fn step(&mut self, limit: Time) -> bool {
        let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= limit) else {
            self.now = limit.max(self.now);
            return false;
        };
        let ((now, _), next) = next.remove_entry();
        let ScheduledEvent { index, process, event } = *next;
        self.now = now;
        if self.machines[index].process.as_ref().map(|process| process.number) == process {
            self.handle(index, event);
        }
        true
    }

    fn handle(&mut self, index: usize, event: WorldEvent) {
        let machine = &mut self.machines[index];
        let Some(process) = machine.process.as_mut() else {
            return match event {
                WorldEvent::Start { by_operator: true } => self.start_with_any_contact(index),
                _ => self.start(index, None),
            };
        };
        match event {
            WorldEvent::Start { .. } => {}
            WorldEvent::Tick if process.stop_by.is_some_and(|limit| limit <= self.now) => {
                self.observer.mark("a graceful stop ran out of time");
                self.end_process(index, false);
            }
            WorldEvent::Tick => {
                if !process.frozen {
                    self.poll_workers(index);
                    self.enqueue_at_once(index, Event::Tick);
                }
                let tick = if let Fidelity::Coarse(tick) = self.fidelity { tick } else { TICK };
                self.schedule(self.now + tick, index, WorldEvent::Tick);
            }
            WorldEvent::Wake if process.frozen => {}
            WorldEvent::Wake => self.wake(index),
            WorldEvent::Event(event) => self.enqueue(index, event),
            WorldEvent::Arrival { link, connection, .. } if !self.links.is_current(link, connection) => {}
            WorldEvent::Arrival { from, program, message, .. } => self.receive(index, from, program, message),
            WorldEvent::DiskDone(queue) => self.finish_disk_work(index, queue),
            WorldEvent::ExecutorDone => self.finish_executor_work(index),
        }
    }

    /// Hands the node all that has arrived, as one batch.
    fn wake(&mut self, index: usize) {
        let (_span, unix_millis, is_fast) = (self.span(index), self.unix_millis(index), self.is_fast());
        let machine = &mut self.machines[index];
        let process = machine.process.as_mut().unwrap();
        let now = Now { time: Time::ZERO + (self.now - process.started), unix_millis };
        let arrived = process.deferred.extract_if(.., |(at, _)| *at <= self.now).map(|(_, event)| event);
        let mut handle = |event| process.node.handle(now, event);
        process.overlay_backlog.hold_back(arrived.chain(process.inbox.drain(..)), &mut handle);
        // No simulated time passes while a node works, so chance decides when the overlay's time is up.
        process.overlay_backlog.release(|| is_fast || self.rng.bool(), handle);
        let has_backlog = !process.overlay_backlog.is_empty();
        let actions = process.node.flush();
        // A replica that has changed has something to write, to apply or to say.
        if !actions.iter().all(|action| matches!(action, NodeAction::Send { lane: Lane::Control, .. })) {
            self.observer.see_node(&process.node, machine.is_damaged || machine.was_ever_damaged);
        }
        actions.into_iter().for_each(|action| self.perform(index, action));
        self.machines[index].check_for_recovery();
        let process = self.machines[index].process.as_ref();
        if process.is_some_and(|it| it.stop_by.is_some() && it.node.is_ready_to_stop()) {
            self.observer.mark("a peer stopped gracefully");
            self.end_process(index, false);
        }
        if has_backlog && self.machines[index].process.is_some() {
            self.observer.mark("overlay messages were left for a later batch");
            self.schedule_soon(BACKLOG_DELAY, index, WorldEvent::Wake);
        }
    }

    /// Below full fidelity, the node has handled the event by the time that this returns.
    pub(super) fn enqueue_at_once(&mut self, index: usize, event: Event) {
        let is_fast = self.is_fast();
        match self.machines[index].process.as_mut().filter(|process| is_fast && !process.frozen) {
            Some(process) => process.inbox.push(event),
            None => return self.enqueue(index, event),
        }
        self.wake(index);
    }

    fn perform(&mut self, index: usize, action: NodeAction) {
        // An earlier action of the same batch may have stopped the peer.
        if self.machines[index].process.is_none() {
            return;
        }
        match action {
            NodeAction::NotifySuperseded { address, later } => self.notify_superseded(index, &address, later),
            NodeAction::Send { to, lane, message } => self.send(index, &to, lane, message),
            NodeAction::Greet { address, .. } => self.greet(index, &address),
            NodeAction::Disk { tag, operation } => {
                self.queue_disk_work(index, DiskWork::Operation(tag, operation))
            }
            NodeAction::Job(tag, job) => self.queue_disk_work(index, DiskWork::Job(tag, job)),
            NodeAction::Execute(task) => self.queue_executor_work(index, task),
            NodeAction::Respond { client, reply } => {
                self.requests.remove(&client);
                self.responses.insert(client, reply);
            }
            NodeAction::Perform(attempt) => self.start_worker(index, attempt),
            NodeAction::CheckModule { request_id, module } => self.enqueue(
                index,
                Event::ModuleChecked { request_id, module: momonga_sandbox::Module::load(module) },
            ),
            NodeAction::Upgraded(program) => self.relink(index, program),
            NodeAction::Joined => self.machines[index].joined = true,
            NodeAction::Stop(fatal) => self.handle_stop(index, &fatal),
        }
    }
}
