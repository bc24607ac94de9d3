//! Advances a world under a running test: carries its clients' requests and replies, and injects faults.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::Time;
use momonga_model::{ErrorCode, method::Reply};
use tokio::sync::oneshot;

use crate::simulator::{
    faults::FaultInjector,
    transport::{ClientQueues, QueuedRequest, unreachable},
    world::World,
};

/// How much longer than a request's own timeout its client waits for the peer to report it.
const GRACE: Duration = Duration::from_millis(250);
/// Under faults, the chance that a peer's answer never reaches the client.
const LOST_REPLIES: f64 = 0.02;
const LONGEST_STEP: Duration = Duration::from_millis(10);
const SWEEP_INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct TestRunner {
    pub world: World,
    /// How many peers join only when the faults start.
    late_peers: usize,
    /// In simulated time. A test that takes longer is taken to hang.
    longest: Duration,
    faults: Option<FaultInjector>,
    /// By request number, each with the time at which its client gives up.
    waiting: BTreeMap<u64, (Time, oneshot::Sender<Reply>)>,
    /// When overdue requests were last taken out of `waiting`.
    swept: Time,
}

impl TestRunner {
    pub fn new(world: World, late_peers: usize, longest: Duration) -> Self {
        Self { swept: world.now, world, late_peers, longest, faults: None, waiting: BTreeMap::new() }
    }

    pub fn start_faults(&mut self) {
        (0..std::mem::take(&mut self.late_peers)).for_each(|_| _ = self.world.add(Some(0)));
        self.world.observer.fault_targets.clear();
        self.faults.get_or_insert_with(|| FaultInjector::new(&mut self.world));
    }

    pub fn stop_faults(&mut self) {
        if let Some(faults) = self.faults.take() {
            faults.stop(&mut self.world);
        }
    }

    /// Handles one event. Below full fidelity it goes on until a client may have something to do.
    pub fn step(&mut self, queues: &mut ClientQueues) {
        queues.requests.drain(..).for_each(|request| self.submit(request));
        let world = &mut self.world;
        let next_wake = queues.sleepers.keys().next().map(|(due, _)| *due);
        let limit = next_wake.into_iter().fold(world.now + LONGEST_STEP, Time::min);
        while world.step(limit) && world.is_fast() && world.responses.is_empty() {}
        if let Some(faults) = &mut self.faults {
            faults.advance(world);
        }
        self.check();
        self.deliver_replies();
        self.drop_overdue_requests();
        queues.advance_to(self.world.now);
    }

    /// Fails the test if the observer has found something wrong, or if the test seems to hang.
    pub fn check(&self) {
        let Self { world, longest, .. } = self;
        if let Some(failure) = &world.observer.failure {
            panic!("{failure}");
        }
        assert!(world.now - Time::ZERO < *longest, "the test has not ended in {longest:?} of simulated time");
    }

    /// Chooses a peer as a real client does: the leader at the first try, and otherwise any.
    fn submit(&mut self, QueuedRequest { home, choice, request, timeout, reply }: QueuedRequest) {
        let world = &mut self.world;
        let leader = choice.leader.filter(|_| choice.rotation == 0).map(|leader| world.index_of(leader));
        let wanted = home.or(leader).filter(|index| world.machines[*index].process.is_some());
        match wanted.or_else(|| if home.is_none() { world.pick() } else { None }) {
            Some(index) => {
                self.waiting.insert(world.submit(index, request), (world.now + timeout + GRACE, reply));
            }
            None => _ = reply.send(Err(unreachable())),
        }
    }

    fn deliver_replies(&mut self) {
        for (number, reply) in std::mem::take(&mut self.world.responses) {
            let is_lost = self.faults.is_some() && self.world.rng.f64() < LOST_REPLIES;
            let is_heard = !is_lost && !reply.as_ref().is_err_and(|error| error.code() == ErrorCode::Stopped);
            self.waiting.remove(&number).filter(|_| is_heard).map(|(_, sender)| sender.send(reply));
        }
    }

    fn drop_overdue_requests(&mut self) {
        let now = self.world.now;
        if now - self.swept > SWEEP_INTERVAL {
            self.swept = now;
            self.waiting.retain(|_, (deadline, _)| now < *deadline);
        }
    }
}
