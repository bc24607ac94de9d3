//! A random mix of faults, many of them aimed at hand-overs and transfers. None costs a majority for good.

mod harm;
mod plots;

use std::time::Duration;

use momonga_base::Time;

use crate::simulator::{
    faults::{
        harm::{Harm, Harms},
        plots::Squeeze,
    },
    world::World,
};

/// These pass, and destroy nothing that was synced.
#[derive(Clone, Copy, Debug)]
enum Fault {
    Squeeze,
    Depose,
    Kill,
    PowerCut,
    Blackout,
    Freeze,
    Isolate,
    Split,
    CutPair,
    CutOneWay,
    ResetLinks,
    StallLinks,
    Delay,
    Lose,
    StallDisk,
    SlowDisk,
    FillDisk,
    FailDisk,
    SlowActors,
    JumpClock,
}

const FAULTS: [Fault; 20] = {
    use Fault::*;
    [
        Squeeze, Depose, Kill, PowerCut, Blackout, Freeze, Isolate, Split, CutPair, CutOneWay, ResetLinks,
        StallLinks, Delay, Lose, StallDisk, SlowDisk, FillDisk, FailDisk, SlowActors, JumpClock,
    ]
};

/// Some repairs need a few calm seconds. Without lulls, no timeout would be long enough for every seed.
const STORM_SECONDS: u64 = 30;
const LULL_SECONDS: u64 = 10;
/// How often steady churn looks for a machine that the network can spare.
const CHURN_INTERVAL: Duration = Duration::from_millis(300);

#[derive(Debug)]
enum Remedy {
    Start(usize),
    Thaw(usize),
    Mend(Vec<(usize, usize)>),
    Hasten(usize),
    CalmLinks,
}

pub(super) struct Faults {
    mix: Vec<Fault>,
    harms: Harms,
    mean_pause_millis: u64,
    began: Time,
    next: Time,
    next_churn: Option<Time>,
    aimed: Option<(Time, usize)>,
    squeeze: Option<Squeeze>,
    remedies: Vec<(Time, Remedy)>,
}

impl Faults {
    pub fn new(world: &mut World) -> Self {
        let rng = &mut world.rng;
        // A few faults, struck often, reach what a crowd of them hides (Groce et al., "Swarm Testing").
        let share = rng.f64() * 0.7;
        let mut mix: Vec<_> = FAULTS.into_iter().filter(|_| rng.f64() < share).collect();
        mix.extend([FAULTS[rng.usize(..2)], FAULTS[rng.usize(..7)]]);
        let (harms, churns) = (Harms::new(rng), rng.u8(..5) == 0);
        tracing::info!(?mix, harms = ?harms.mix, churns, "faults begin");
        Self {
            mix,
            harms,
            mean_pause_millis: rng.u64(300..2000),
            began: world.now,
            next: world.now,
            next_churn: churns.then_some(world.now),
            aimed: None,
            squeeze: None,
            remedies: Vec::new(),
        }
    }

    /// Call it after each step of the world.
    pub fn advance(&mut self, world: &mut World) {
        let now = world.now;
        while let Some(due) = self.remedies.iter().position(|(due, _)| *due <= now) {
            apply(world, self.remedies.remove(due).1);
        }
        if (now - self.began).as_secs() % (STORM_SECONDS + LULL_SECONDS) >= STORM_SECONDS {
            return world.observer.delicate.clear();
        }
        for (peer, chance) in std::mem::take(&mut world.observer.delicate) {
            if self.aimed.is_none() && world.rng.f64() < chance {
                let step = world.links.mean_delay + world.mean_sync;
                self.aimed = Some((now + step.mul_f64(world.rng.f64() * 3.0), world.index_of(peer)));
            }
        }
        if let Some((_, victim)) = self.aimed.take_if(|(due, _)| *due <= now) {
            self.strike(world, victim);
        }
        if let Some(squeeze) = self.squeeze.take_if(|squeeze| squeeze.due <= now) {
            self.finish_squeeze(world, squeeze);
        }
        if now >= self.next {
            self.next = now + Duration::from_millis(world.rng.u64(..self.mean_pause_millis * 2));
            world.pick().into_iter().for_each(|victim| self.strike(world, victim));
        }
        if self.next_churn.is_some_and(|due| due <= now) {
            self.next_churn = Some(now + CHURN_INTERVAL);
            world.pick().and_then(|victim| self.harms.inflict(world, victim, Harm::Wipe));
        }
    }

    pub fn lift(self, world: &mut World) {
        tracing::info!("faults end");
        for machine in &mut world.machines {
            (machine.disk_stalled_until, machine.disk_full_until, machine.disk_fails) =
                (world.now, world.now, false);
        }
        self.remedies.into_iter().for_each(|(_, remedy)| apply(world, remedy));
    }

    fn strike(&mut self, world: &mut World, victim: usize) {
        if world.machines[victim].run.is_none() {
            return;
        }
        let longest = [50, 1000, 5000][world.rng.usize(..3)];
        let until = world.now + Duration::from_millis(world.rng.u64(..longest));
        if world.rng.u8(..5) < 2
            && let Some(stopped) = self.harms.inflict_any(world, victim)
        {
            return self.remedies.extend(stopped.into_iter().map(|index| (until, Remedy::Start(index))));
        }

        let fault = self.mix[world.rng.usize(..self.mix.len())];
        let (count, other) = (world.machines.len(), world.rng.usize(..world.machines.len()));
        tracing::info!(?fault, victim = %world.machines[victim].id, ?until, "fault");
        match fault {
            Fault::Squeeze => self.squeeze(world),
            Fault::Depose => self.depose(world, until),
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
            Fault::Isolate => self.isolate(world, until, victim),
            Fault::Split => {
                let sides: Vec<bool> = (0..count).map(|_| world.rng.bool()).collect();
                let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
                self.cut(world, until, pairs.filter(|(from, to)| sides[*from] != sides[*to]).collect());
            }
            Fault::CutPair => {
                let other = world.pick().unwrap_or(other);
                self.cut(world, until, vec![(victim, other), (other, victim)]);
            }
            Fault::CutOneWay => {
                let outward = world.rng.bool();
                let others = (0..count).filter(|_| world.rng.bool());
                let directions =
                    others.map(|other| if outward { (victim, other) } else { (other, victim) }).collect();
                self.cut(world, until, directions);
            }
            Fault::ResetLinks => {
                world.reset_links(|(from, to, _)| from == victim || (from, to) == (other, victim))
            }
            Fault::StallLinks => {
                world.links.stall(until, |(from, to, _)| from == victim || (from, to) == (other, victim))
            }
            Fault::Delay => {
                world.links.extra_delay = Duration::from_millis(world.rng.u64(..300));
                self.remedies.push((until, Remedy::CalmLinks));
            }
            Fault::Lose => {
                world.links.loss = world.rng.f64() * 0.2;
                self.remedies.push((until, Remedy::CalmLinks));
            }
            Fault::StallDisk => world.machines[victim].disk_stalled_until = until,
            Fault::FillDisk => world.machines[victim].disk_full_until = until,
            Fault::FailDisk => world.machines[victim].disk_fails = true,
            Fault::SlowDisk | Fault::SlowActors => {
                let machine = &mut world.machines[victim];
                match fault {
                    Fault::SlowDisk => machine.disk_slowness = world.rng.u32(5..100),
                    _ => machine.actor_slowness = world.rng.u32(10..3000),
                }
                self.remedies.push((until, Remedy::Hasten(victim)));
            }
            Fault::JumpClock => {
                world.machines[victim].clock_error_millis = world.rng.u64(..world.worst_clock_error_millis)
            }
        }
    }

    fn isolate(&mut self, world: &mut World, until: Time, victim: usize) {
        let directions = (0..world.machines.len()).flat_map(|other| [(victim, other), (other, victim)]);
        self.cut(world, until, directions.collect());
    }

    fn cut(&mut self, world: &mut World, until: Time, directions: Vec<(usize, usize)>) {
        world.links.cut.extend(&directions);
        self.remedies.push((until, Remedy::Mend(directions)));
    }
}

fn apply(world: &mut World, remedy: Remedy) {
    match remedy {
        Remedy::Start(index) => {
            // As an operator would: a peer that comes back elsewhere is given one contact.
            let contact = world.pick();
            if contact.is_some() && world.all_have_joined() && world.rng.u8(..4) == 0 {
                world.machines[index].address = format!("machine-{index}-{}", world.rng.u32(..));
            }
            if world.rng.u8(..8) == 0 {
                world.machines[index].zone = world.rng.choice(&world.zones).cloned().unwrap_or_default();
            }
            if world.rng.u8(..4) == 0 {
                world.start_and_fail(index);
            }
            world.start(index, contact);
        }
        Remedy::Thaw(index) => {
            tracing::info!(peer = %world.machines[index].id, "thawed");
            world.set_frozen(index, false);
        }
        Remedy::Mend(directions) => {
            tracing::info!("a cut is mended");
            world.links.cut.retain(|direction| !directions.contains(direction));
        }
        Remedy::Hasten(index) => {
            (world.machines[index].disk_slowness, world.machines[index].actor_slowness) = (1, 1)
        }
        Remedy::CalmLinks => (world.links.loss, world.links.extra_delay) = (0.0, Duration::ZERO),
    }
}
