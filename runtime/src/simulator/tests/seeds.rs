//! One seed's run: a random network under a random mix of faults, which must then heal completely.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::disk::Disk;

use super::workload::{self, SERVICE, Workload};
use crate::{
    ErrorCode, JsonCall,
    core::Order,
    directory,
    protocol::Management,
    simulator::{faults::Faults, world::World},
};

const FAULTS_LAST: Duration = Duration::from_secs(25);
/// The slowest step is that the copies of an abandoned deployment wait half a minute.
const HEALED_WITHIN: Duration = Duration::from_secs(60);
/// Deployed and removed again and again while the faults go on.
const SCRATCH: &str = "scratch";

#[derive(Default)]
pub(super) struct Summary {
    pub marks: BTreeMap<&'static str, u64>,
    pub trace: u32,
}

impl Summary {
    pub fn add(&mut self, other: &Self) {
        other.marks.iter().for_each(|(mark, count)| *self.marks.entry(mark).or_default() += count);
    }
}

pub(super) fn run(seed: u64, disks_lie: bool) -> Result<Summary, String> {
    let mut world = World::new(seed, workload::kinds());
    let rng = &mut world.rng;
    let micros = |choices: [u64; 3], rng: &mut fastrand::Rng| Duration::from_micros(choices[rng.usize(..3)]);
    world.links.mean_delay = micros([100, 2000, 20_000], rng);
    world.mean_sync = micros([200, 2000, 10_000], rng);
    world.replace_after = micros([300_000, 1_000_000, 2_000_000], rng);
    world.tuning.remembered_callers = [2, 100][rng.usize(..2)];
    world.tuning.log_bytes = [8 << 10, 64 << 10][rng.usize(..2)];
    world.disks_lie = disks_lie;
    let (replicas, shards) = ([1, 2, 3, 3, 3, 3, 5, 5][rng.usize(..8)], rng.u32(1..=2));
    let peers = rng.usize(replicas.max(3) as usize + 1..=7);
    // Some services begin on too few peers, and grow under the faults.
    let early_peers = if rng.bool() { peers } else { rng.usize(1..=peers) };

    (0..early_peers).for_each(|index| _ = world.add(index.checked_sub(1)));
    world.run_for(Duration::from_secs(2));
    world
        .ask(0, workload::deploy(SERVICE, replicas, shards))
        .map_err(|error| format!("deploying failed: {error}"))?;
    (early_peers..peers).for_each(|_| _ = world.add(Some(0)));

    let mut workload = Workload::new(4);
    torment(&mut world, &mut workload);
    let outcome = heal(&mut world, &mut workload).and_then(|()| workload.check(&mut world));
    let observer = world.observer;
    observer.failure.map_or(outcome, Err)?;
    Ok(Summary { marks: observer.marks, trace: observer.trace.finalize() })
}

fn torment(world: &mut World, workload: &mut Workload) {
    let (end, mut faults) = (world.now + FAULTS_LAST, Faults::new(world));
    let mut next_order = if world.rng.bool() { world.now } else { end };
    while world.now < end && world.observer.failure.is_none() {
        world.step(world.now + Duration::from_millis(10));
        workload.advance(world, true);
        faults.advance(world);
        if world.now >= next_order {
            next_order = world.now + Duration::from_millis(world.rng.u64(..4000));
            administer(world);
        }
    }
    faults.lift(world);
}

fn administer(world: &mut World) {
    let Some(through) = world.pick() else { return };
    let order = match world.rng.u8(..3) {
        0 => Order::Manage(Management::Remove(SCRATCH.to_owned())),
        _ => workload::deploy(SCRATCH, 3, 2),
    };
    world.order(through, order);
    world.order(through, workload::order(JsonCall { service: SCRATCH.to_owned(), ..workload::append(0, 0) }));
}

/// Waits until everything is healthy and nothing needless is left.
fn heal(world: &mut World, workload: &mut Workload) -> Result<(), String> {
    let limit = world.now + HEALED_WITHIN;
    while workload.advance(world, false) && world.step(limit) {}
    loop {
        world.observer.failure.take().map_or(Ok(()), Err)?;
        let Err(flaw) = find_flaw(world) else { return Ok(()) };
        if world.now > limit {
            return Err(format!("not healed in time: {flaw}"));
        }
        world.run_for(Duration::from_secs(1));
    }
}

fn find_flaw(world: &mut World) -> Result<(), String> {
    for index in world.running() {
        let unhealthy =
            [SERVICE, directory::NAME].into_iter().find(|name| !workload::is_healthy(world, index, name));
        if let Some(name) = unhealthy {
            let status = workload::status(world, index, name);
            return Err(format!("{} reports {status:?}", world.machines[index].id));
        }
    }
    match world.ask(world.running()[0], Order::Manage(Management::Remove(SCRATCH.to_owned()))) {
        Err(error) if error.code() == ErrorCode::UnknownService => {}
        other => return Err(format!("removing {SCRATCH} gave {other:?}")),
    }
    for machine in &mut world.machines {
        let Some(run) = &machine.run else { continue };
        for (service, copy) in run.core.copies() {
            if service.name() == SCRATCH || copy.leader().is_none() {
                return Err(format!("{} keeps a needless copy of {}", machine.id, copy.id()));
            }
        }
        let files = machine.disk.list().unwrap();
        if files.iter().filter(|file| file.starts_with("snapshot-")).count() > run.core.copies().count() {
            return Err(format!("{} keeps needless files: {files:?}", machine.id));
        }
    }
    Ok(())
}
