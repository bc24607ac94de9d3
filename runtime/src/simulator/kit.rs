//! The simulator as users' tests see it.

use std::{
    cell::RefCell,
    collections::BTreeMap,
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
use momonga_model::{ErrorCode, State, call::CallerId, method::Reply, sync::lock};
use tokio::{sync::oneshot, task::coop::unconstrained};

use crate::{
    client::{Client, Transport},
    kinds::Kinds,
    simulator::{
        bridge::{Bridge, Crossing, Traffic, unreachable},
        faults::Faults,
        tasks::Tasks,
        world::World,
    },
};

const PEERS: usize = 6;
/// In simulated time. A test that takes longer is taken to hang.
pub(super) const LONGEST_TEST: Duration = Duration::from_secs(2 * 3600);
const HEALED_WITHIN: Duration = Duration::from_secs(120);
const GRACE: Duration = Duration::from_millis(250);
/// Under faults, the chance that a peer's answer never reaches the client.
const LOST_REPLIES: f64 = 0.02;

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
    play(world, 0, LONGEST_TEST, test).0
}

/// `late_peers` join when the faults start. Also returns a digest of every message and its time.
pub(super) fn play<T>(
    world: World,
    late_peers: usize,
    longest: Duration,
    test: impl AsyncFnOnce(Simulation) -> T,
) -> (T, u32) {
    let (bridge, mut tasks, swept) = (Bridge::default(), Tasks::new(), world.now);
    lock(&bridge.traffic).now = world.now;
    let stage = Rc::new(RefCell::new(Stage {
        world,
        late_peers,
        longest,
        faults: None,
        waiting: BTreeMap::new(),
        swept,
    }));
    // Called from a tokio task, channels would else start to yield to a scheduler that never gets its turn.
    let mut test = pin!(unconstrained(test(Simulation { stage: stage.clone(), bridge: bridge.clone() })));
    let alarm = Arc::new(Alarm(AtomicBool::new(true)));
    let waker = Waker::from(alarm.clone());
    let result = loop {
        if alarm.0.swap(false, Relaxed)
            && let Poll::Ready(result) = test.as_mut().poll(&mut Context::from_waker(&waker))
        {
            break result;
        }
        tasks.run();
        let traffic = &mut *lock(&bridge.traffic);
        traffic.spawned.drain(..).for_each(|task| tasks.spawn(task));
        if !alarm.0.load(Relaxed) {
            stage.borrow_mut().step(traffic);
        }
    };
    // Time for the members to compare what the last calls did.
    let world = &mut stage.borrow_mut().world;
    world.run_for(Duration::from_secs(2));
    check(world, longest);
    (result, world.observer.trace.clone().finalize())
}

/// A simulated network, for the test that [`simulate`] runs.
#[derive(Clone)]
pub struct Simulation {
    stage: Rc<RefCell<Stage>>,
    pub(super) bridge: Bridge,
}

impl Simulation {
    /// A new client, which works as a real one does.
    pub fn client(&self) -> Client {
        self.client_of(None)
    }

    /// The simulated time since the network was founded.
    pub fn elapsed(&self) -> Duration {
        self.stage.borrow().world.now - Time::ZERO
    }

    /// Lets simulated time pass.
    pub async fn sleep(&self, span: Duration) {
        self.bridge.sleep(span).await;
    }

    /// A number below `bound` that follows from the seed.
    pub fn random(&self, bound: u64) -> u64 {
        self.stage.borrow_mut().world.rng.u64(..bound)
    }

    /// From now on peers crash, freeze, are cut off and are replaced, disks fail and rot, and clocks jump.
    ///
    /// They pause for ten seconds in every forty. Calls may fail by their timeout.
    /// No virtual peer loses its majority for good.
    pub fn start_faults(&self) {
        let stage = &mut *self.stage.borrow_mut();
        (0..std::mem::take(&mut stage.late_peers)).for_each(|_| _ = stage.world.add(Some(0)));
        stage.world.observer.delicate.clear();
        stage.faults.get_or_insert_with(|| Faults::new(&mut stage.world));
    }

    /// Ends the faults: every peer that has a disk runs again.
    pub fn stop_faults(&self) {
        let stage = &mut *self.stage.borrow_mut();
        stage.faults.take().into_iter().for_each(|faults| faults.lift(&mut stage.world));
    }

    /// Ends the faults, and waits until every service is healthy.
    pub async fn heal(&self) {
        self.stop_faults();
        let (client, limit) = (self.client(), self.bridge.now() + HEALED_WITHIN);
        while let Err(flaw) = examine(&client).await {
            assert!(self.bridge.now() < limit, "the network has not healed: {flaw}");
            self.sleep(Duration::from_millis(500)).await;
        }
    }

    /// Restarts the peers one by one, a second apart, with another program. Those that are down get it when they return.
    pub async fn restart_with(&self, kinds: Kinds) {
        let running = {
            let world = &mut self.stage.borrow_mut().world;
            world.kinds = kinds;
            world.running()
        };
        for index in running {
            self.stage.borrow_mut().restart(index);
            self.sleep(Duration::from_secs(1)).await;
        }
    }
}

impl Simulation {
    pub(super) fn client_of(&self, home: Option<usize>) -> Client {
        let rng = &mut self.stage.borrow_mut().world.rng;
        let id = CallerId { peer: PeerId(rng.u64(..)), run: rng.u64(..) };
        Client::new(Arc::new(Bridge { home, ..self.bridge.clone() }), id)
    }

    pub(super) fn with_world<T>(&self, act: impl FnOnce(&mut World) -> T) -> T {
        let world = &mut self.stage.borrow_mut().world;
        let result = act(world);
        lock(&self.bridge.traffic).now = world.now;
        result
    }
}

impl fmt::Debug for Simulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulation").field("now", &self.bridge.now()).finish_non_exhaustive()
    }
}

async fn examine(client: &Client) -> Result<(), Box<dyn std::error::Error>> {
    let mut cursor = None;
    loop {
        let page = client.services(cursor).await?;
        for service in page.items {
            let status = client.status(&service.name).await?;
            if status.virtual_peers.iter().any(|it| it.state != State::Healthy) {
                return Err(format!("{status:?}").into());
            }
        }
        let Some(next) = page.next else { return Ok(()) };
        cursor = Some(next);
    }
}

fn check(world: &World, longest: Duration) {
    if let Some(failure) = &world.observer.failure {
        panic!("{failure}");
    }
    assert!(world.now - Time::ZERO < longest, "the test has not ended in {longest:?} of simulated time");
}

struct Stage {
    world: World,
    late_peers: usize,
    longest: Duration,
    swept: Time,
    faults: Option<Faults>,
    /// By order number, each with the time at which its client gives up.
    waiting: BTreeMap<u64, (Time, oneshot::Sender<Reply>)>,
}

impl Stage {
    fn restart(&mut self, index: usize) {
        if self.world.machines[index].run.is_some() {
            self.world.crash(index, false);
            self.world.start(index, None);
        }
    }

    fn step(&mut self, traffic: &mut Traffic) {
        let world = &mut self.world;
        for Crossing { home, choice, order, timeout, reply: sender } in traffic.orders.drain(..) {
            let leader = choice.leader.filter(|_| choice.turn == 0).map(|leader| world.index_of(leader));
            let wanted = home.or(leader).filter(|index| world.machines[*index].run.is_some());
            match wanted.or_else(|| if home.is_none() { world.pick() } else { None }) {
                Some(index) => {
                    _ = self.waiting.insert(world.order(index, order), (world.now + timeout + GRACE, sender))
                }
                None => _ = sender.send(Err(unreachable())),
            }
        }
        let next_wake = traffic.sleepers.keys().next().map(|(due, _)| *due);
        let limit = next_wake.into_iter().fold(world.now + Duration::from_millis(10), Time::min);
        while world.step(limit) && world.is_hasty() && world.responses.is_empty() {}
        if let Some(faults) = &mut self.faults {
            faults.advance(world);
        }
        check(world, self.longest);
        for (number, reply) in std::mem::take(&mut world.responses) {
            let is_lost = self.faults.is_some() && world.rng.f64() < LOST_REPLIES;
            let is_heard = !is_lost && !reply.as_ref().is_err_and(|error| error.code() == ErrorCode::Stopped);
            self.waiting.remove(&number).filter(|_| is_heard).map(|(_, sender)| sender.send(reply));
        }
        if world.now - self.swept > Duration::from_millis(10) {
            self.swept = world.now;
            self.waiting.retain(|_, (deadline, _)| world.now < *deadline);
        }
        traffic.now = world.now;
        while traffic
            .sleepers
            .first_entry()
            .filter(|sleeper| sleeper.key().0 <= world.now)
            .map(|it| it.remove())
            .is_some()
        {}
    }
}

struct Alarm(AtomicBool);

impl Wake for Alarm {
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
