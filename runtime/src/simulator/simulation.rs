//! The simulator as users' tests see it.

pub(super) mod deploys;

use std::{
    cell::RefCell,
    fmt,
    pin::pin,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use momonga_base::{PeerId, Time};
use momonga_model::{call::CallerId, sync::lock};
use tokio::task::coop::unconstrained;

use crate::{
    client::{Client, transport::Transport},
    kinds::Kinds,
    simulator::{
        background::BackgroundFutures, runner::TestRunner, transport::SimulatedTransport, world::World,
    },
};

const PEERS: usize = 6;
/// In simulated time. A test that takes longer is taken to hang.
pub(super) const LONGEST_TEST: Duration = Duration::from_secs(2 * 3600);

/// Runs `test` against six simulated peers that have `kinds`. Everything follows from `seed`.
///
/// The peers run the very code of real ones, on a simulated network, disk and clock, so a minute
/// passes in about a second. There is no tokio runtime: wait with [`Simulation::sleep`], run calls
/// side by side with `join!`, and give the peers workers that do no I/O.
///
/// # Panics
/// If the test does, if an actor is not deterministic, or if the network does not heal.
///
/// ```
/// # #[derive(Default, serde::Serialize, serde::Deserialize)]
/// # struct Counter { total: i64 }
/// # #[momonga::actor]
/// # impl Counter { pub fn add(&mut self, amount: i64) -> i64 { self.total += amount; self.total } }
/// momonga::simulate(7, momonga::Kinds::new().with::<Counter>(), async |network| {
///     let visits = network.client().service::<Counter>("visits");
///     visits.deploy().await.unwrap();
///     network.start_faults();
///     for expected in 1..=100 {
///         let call = visits.actor("home").add(1).timeout(std::time::Duration::from_secs(120));
///         assert_eq!(call.await.unwrap(), expected);
///     }
///     network.heal().await;
/// });
/// ```
pub fn simulate<T>(seed: u64, kinds: Kinds, test: impl AsyncFnOnce(Simulation) -> T) -> T {
    let _label = SeedOnPanic(seed);
    let mut world = World::new(seed, kinds);
    world.links.mean_delay = Duration::from_micros(world.rng.u64(100..5000));
    world.mean_sync = Duration::from_micros(world.rng.u64(200..3000));
    world.replace_after = Duration::from_secs(1);
    (world.storage.log_bytes, world.executor.chunk_bytes) = (64 << 10, 4 << 10);
    (0..PEERS).for_each(|index| _ = world.add(index.checked_sub(1)));
    world.run_for(Duration::from_secs(3));
    run_test(world, 0, LONGEST_TEST, test).0
}

/// Polls the test and steps the world in turn, until the test ends.
///
/// `late_peers` join when the faults start. Also returns a digest of every message and its time.
pub(super) fn run_test<T>(
    world: World,
    late_peers: usize,
    longest: Duration,
    test: impl AsyncFnOnce(Simulation) -> T,
) -> (T, u32) {
    let (transport, mut background) = (SimulatedTransport::default(), BackgroundFutures::new());
    lock(&transport.queues).now = world.now;
    let runner = Rc::new(RefCell::new(TestRunner::new(world, late_peers, longest)));
    // If this is called from a tokio task, channels must not yield to tokio's scheduler: it would never get to run.
    let mut test =
        pin!(unconstrained(test(Simulation { runner: runner.clone(), transport: transport.clone() })));
    let woken = Arc::new(WakeFlag(AtomicBool::new(true)));
    let waker = Waker::from(woken.clone());
    let result = loop {
        if woken.0.swap(false, Relaxed)
            && let Poll::Ready(result) = test.as_mut().poll(&mut Context::from_waker(&waker))
        {
            break result;
        }
        background.run();
        let queues = &mut *lock(&transport.queues);
        queues.spawned.drain(..).for_each(|task| background.spawn(task));
        if !woken.0.load(Relaxed) {
            runner.borrow_mut().step(queues);
        }
    };
    // Time for the members to compare what the last calls did.
    let runner = &mut *runner.borrow_mut();
    runner.world.run_for(Duration::from_secs(2));
    runner.check();
    (result, runner.world.observer.trace.clone().finalize())
}

/// A simulated network, for the test that [`simulate`] runs.
#[derive(Clone)]
pub struct Simulation {
    runner: Rc<RefCell<TestRunner>>,
    pub(super) transport: SimulatedTransport,
}

impl Simulation {
    /// A new client, which works as a real one does.
    pub fn client(&self) -> Client {
        self.client_of(None)
    }

    /// The simulated time since the network was founded.
    pub fn elapsed(&self) -> Duration {
        self.runner.borrow().world.now - Time::ZERO
    }

    /// Lets simulated time pass.
    pub async fn sleep(&self, span: Duration) {
        self.transport.sleep(span).await;
    }

    /// A number below `bound` that follows from the seed.
    pub fn random(&self, bound: u64) -> u64 {
        self.runner.borrow_mut().world.rng.u64(..bound)
    }

    /// From now on peers crash, freeze, are cut off and are replaced, disks fail and rot, and clocks jump.
    ///
    /// They pause for ten seconds in every forty. Calls may fail by their timeout.
    /// No virtual peer loses its majority for good.
    pub fn start_faults(&self) {
        self.runner.borrow_mut().start_faults();
    }

    /// Ends the faults: every peer that has a disk runs again.
    pub fn stop_faults(&self) {
        self.runner.borrow_mut().stop_faults();
    }
}

impl Simulation {
    pub(super) fn client_of(&self, home: Option<usize>) -> Client {
        let rng = &mut self.runner.borrow_mut().world.rng;
        let id = CallerId { peer: PeerId(rng.u64(..)), run: rng.u64(..) };
        Client::new(Arc::new(SimulatedTransport { home, ..self.transport.clone() }), id)
    }

    pub(super) fn with_world<T>(&self, act: impl FnOnce(&mut World) -> T) -> T {
        let world = &mut self.runner.borrow_mut().world;
        let result = act(world);
        lock(&self.transport.queues).now = world.now;
        result
    }
}

impl fmt::Debug for Simulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulation").field("now", &self.transport.now()).finish_non_exhaustive()
    }
}

/// Set when the test's future should be polled again.
struct WakeFlag(AtomicBool);

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct SeedOnPanic(u64);

impl Drop for SeedOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("momonga::simulate failed with seed {}; the same seed replays it", self.0);
        }
    }
}
