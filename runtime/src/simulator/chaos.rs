//! One seed's run: a random network under a random mix of faults, which must then heal completely.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Time, disk::Disk};

use super::{
    workload::{self, SERVICE, Workload, pick},
    world::World,
};
use crate::{
    Call, ErrorCode,
    core::{Management, Order},
    directory,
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

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    PowerCut,
    Blackout,
    Freeze,
    Isolate,
    Split,
    CutOneWay,
    ResetLinks,
    StallLinks,
    StallDisk,
    Lose,
    Wipe,
    JumpClock,
    Administer,
}

const FAULTS: [Fault; 14] = {
    use Fault::*;
    [
        Kill, PowerCut, Blackout, Freeze, Isolate, Split, CutOneWay, ResetLinks, StallLinks, StallDisk, Lose,
        Wipe, JumpClock, Administer,
    ]
};

#[derive(Debug)]
enum Remedy {
    Start(usize),
    Thaw(usize),
    Mend(Vec<(usize, usize)>),
    StopLosing,
}

struct Chaos {
    world: World,
    faults: Vec<Fault>,
    remedies: Vec<(Time, Remedy)>,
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
    let mut faults: Vec<_> = FAULTS.into_iter().filter(|_| rng.bool()).collect();
    faults.extend([Fault::Wipe, FAULTS[rng.usize(..5)]]);

    (0..early_peers).for_each(|index| _ = world.add(index.checked_sub(1)));
    world.run_for(Duration::from_secs(2));
    world
        .ask(0, workload::deploy(SERVICE, replicas, shards))
        .map_err(|error| format!("deploying failed: {error}"))?;
    (early_peers..peers).for_each(|_| _ = world.add(Some(0)));

    let mut chaos = Chaos { world, faults, remedies: Vec::new() };
    let mut workload = Workload::new(4);
    chaos.torment(&mut workload);
    let outcome = chaos.heal(&mut workload).and_then(|()| workload.check(&mut chaos.world));
    let observer = chaos.world.observer;
    observer.failure.map_or(outcome, Err)?;
    Ok(Summary { marks: observer.marks, trace: observer.trace.finalize() })
}

impl Chaos {
    fn torment(&mut self, workload: &mut Workload) {
        let (end, pace) = (self.world.now + FAULTS_LAST, self.world.rng.u64(500..3000));
        let mut next_fault = self.world.now;
        let mut aimed: Option<(Time, usize)> = None;
        while self.world.now < end && self.world.observer.failure.is_none() {
            self.world.step(self.world.now + Duration::from_millis(10));
            workload.advance(&mut self.world, true);
            let now = self.world.now;
            while let Some(due) = self.remedies.iter().position(|(due, _)| *due <= now) {
                let (_, remedy) = self.remedies.remove(due);
                self.apply(remedy);
            }
            // Many faults strike in the middle of a hand-over or a transfer.
            for (peer, chance) in std::mem::take(&mut self.world.observer.delicate) {
                if aimed.is_none() && self.world.rng.f64() < chance {
                    let step = self.world.links.mean_delay + self.world.mean_sync;
                    aimed = Some((now + step.mul_f64(self.world.rng.f64() * 3.0), self.world.index_of(peer)));
                }
            }
            if let Some((_, victim)) = aimed.take_if(|(due, _)| *due <= now) {
                self.strike(victim);
            }
            if now >= next_fault {
                next_fault = now + Duration::from_millis(self.world.rng.u64(..pace * 2));
                pick(&mut self.world).into_iter().for_each(|victim| self.strike(victim));
            }
        }
    }

    fn strike(&mut self, victim: usize) {
        if self.world.machines[victim].run.is_none() {
            return;
        }
        let world = &mut self.world;
        let fault = self.faults[world.rng.usize(..self.faults.len())];
        let longest = [50, 1000, 5000][world.rng.usize(..3)];
        let until = world.now + Duration::from_millis(world.rng.u64(..longest));
        let (count, other) = (world.machines.len(), world.rng.usize(..world.machines.len()));
        tracing::info!(now = ?world.now, ?fault, victim = %world.machines[victim].id, ?until, "fault");
        match fault {
            Fault::Kill | Fault::PowerCut => {
                world.crash(victim, matches!(fault, Fault::PowerCut));
                self.remedies.push((until, Remedy::Start(victim)));
            }
            Fault::Blackout => {
                for index in world.running() {
                    world.crash(index, true);
                    self.remedies.push((
                        world.now + Duration::from_millis(world.rng.u64(..500)),
                        Remedy::Start(index),
                    ));
                }
            }
            Fault::Freeze => {
                world.set_frozen(victim, true);
                self.remedies.push((until, Remedy::Thaw(victim)));
            }
            Fault::Isolate => {
                self.cut(until, (0..count).flat_map(|other| [(victim, other), (other, victim)]).collect())
            }
            Fault::Split => {
                let sides: Vec<bool> = (0..count).map(|_| world.rng.bool()).collect();
                let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
                self.cut(until, pairs.filter(|(from, to)| sides[*from] != sides[*to]).collect());
            }
            Fault::CutOneWay => {
                let outward = world.rng.bool();
                let others = (0..count).filter(|_| world.rng.bool());
                let directions =
                    others.map(|other| if outward { (victim, other) } else { (other, victim) }).collect();
                self.cut(until, directions);
            }
            Fault::ResetLinks => {
                world.reset_links(|(from, to, _)| from == victim || (from, to) == (other, victim))
            }
            Fault::StallLinks => {
                world.links.stall(until, |(from, to, _)| from == victim || (from, to) == (other, victim))
            }
            Fault::StallDisk => world.machines[victim].disk_stalled_until = until,
            Fault::Lose => {
                world.links.loss = world.rng.f64() * 0.2;
                self.remedies.push((until, Remedy::StopLosing));
            }
            Fault::Wipe => self.wipe(victim),
            Fault::JumpClock => world.machines[victim].clock_error_millis = world.rng.u64(..30_000),
            Fault::Administer => {
                let order = match world.rng.u8(..3) {
                    0 => Order::Manage(Management::Remove(SCRATCH.to_owned())),
                    _ => workload::deploy(SCRATCH, 3, 2),
                };
                world.order(victim, order);
                world.order(
                    victim,
                    workload::order(Call { service: SCRATCH.to_owned(), ..workload::append(0, 0) }),
                );
            }
        }
    }

    fn cut(&mut self, until: Time, directions: Vec<(usize, usize)>) {
        self.world.links.cut.extend(&directions);
        self.remedies.push((until, Remedy::Mend(directions)));
    }

    /// Destroys a machine and adds a new one, sometimes at its address, unless that could cost a majority.
    fn wipe(&mut self, victim: usize) {
        let world = &mut self.world;
        let is_gone = |peer| world.machines[world.index_of(peer)].wiped;
        let has_copy =
            |id| world.machines[victim].run.as_ref().unwrap().core.copies().any(|(_, copy)| copy.id() == id);
        let affordable = world.observer.virtual_peers.iter().all(|(id, lineage)| {
            let is_sturdy = |members: &momonga_consensus::Configuration| {
                members.members.len() >= 3 && !members.peers().any(is_gone)
            };
            let exists = world.running().iter().any(|index| {
                world.machines[*index].run.as_ref().unwrap().core.copies().any(|(_, copy)| copy.id() == *id)
            });
            if has_copy(*id) {
                !lineage.configurations.is_empty() && lineage.configurations.iter().all(|it| is_sturdy(it))
            } else {
                !exists || lineage.configurations.iter().all(|it| !it.peers().any(is_gone))
            }
        });
        let sponsor = world.running().into_iter().find(|index| *index != victim);
        if affordable && sponsor.is_some() && all_have_joined(world) {
            world.wipe(victim);
            let newcomer = world.add(sponsor);
            if world.rng.bool() {
                world.crash(newcomer, false);
                world.machines[newcomer].address = world.machines[victim].address.clone();
                world.start(newcomer, sponsor);
            }
        }
    }

    fn apply(&mut self, remedy: Remedy) {
        let world = &mut self.world;
        tracing::info!(now = ?world.now, ?remedy, "remedy");
        match remedy {
            Remedy::Start(index) => {
                // As an operator would: a peer that comes back elsewhere is given one contact.
                let contact = pick(world);
                if contact.is_some() && all_have_joined(world) && world.rng.u8(..4) == 0 {
                    world.machines[index].address = format!("machine-{index}-{}", world.rng.u32(..));
                }
                world.start(index, contact);
            }
            Remedy::Thaw(index) => world.set_frozen(index, false),
            Remedy::Mend(directions) => world.links.cut.retain(|direction| !directions.contains(direction)),
            Remedy::StopLosing => world.links.loss = 0.0,
        }
    }

    /// Lifts all faults, and waits until everything is healthy and nothing needless is left.
    fn heal(&mut self, workload: &mut Workload) -> Result<(), String> {
        for (_, remedy) in std::mem::take(&mut self.remedies) {
            self.apply(remedy);
        }
        let world = &mut self.world;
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
}

/// A peer that has yet to join knows only its sponsor, and needs an operator if that dies or moves.
fn all_have_joined(world: &World) -> bool {
    world.machines.iter().all(|machine| machine.joined)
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
