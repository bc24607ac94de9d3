//! The faults that pass, and destroy nothing that was synced.

use std::time::Duration;

use fastrand::Rng;
use momonga_base::Time;

use crate::simulator::{
    faults::{
        active::{ActiveFaults, FaultEnd},
        clocks::ClockFaults,
        majority::{MajoritySwitch, depose},
    },
    world::World,
};

/// The variants' names appear in traces.
#[derive(Clone, Copy, Debug)]
pub(super) enum TransientFault {
    /// See [`MajoritySwitch`].
    Squeeze,
    /// See [`depose`].
    Depose,
    Kill,
    PowerCut,
    /// Every machine loses power.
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

/// The order matters: every seed gets one of the first two, and one of the first seven.
const TRANSIENT_FAULTS: [TransientFault; 20] = {
    use TransientFault::*;
    [
        Squeeze, Depose, Kill, PowerCut, Blackout, Freeze, Isolate, Split, CutPair, CutOneWay, ResetLinks,
        StallLinks, Delay, Lose, StallDisk, SlowDisk, FillDisk, FailDisk, SlowActors, JumpClock,
    ]
};

pub(super) struct TransientFaults {
    /// The kinds that this seed uses.
    pub mix: Vec<TransientFault>,
    /// At most one is under way.
    pub majority_switch: Option<MajoritySwitch>,
    clocks: ClockFaults,
}

impl TransientFaults {
    pub fn new(rng: &mut Rng) -> Self {
        // A few kinds of fault, used often, reach what a crowd of them hides (Groce et al., "Swarm Testing").
        let share = rng.f64() * 0.7;
        let mut mix: Vec<_> = TRANSIENT_FAULTS.into_iter().filter(|_| rng.f64() < share).collect();
        mix.extend([TRANSIENT_FAULTS[rng.usize(..2)], TRANSIENT_FAULTS[rng.usize(..7)]]);
        Self { mix, majority_switch: None, clocks: ClockFaults::default() }
    }

    pub fn inflict_any(&mut self, world: &mut World, active: &mut ActiveFaults, victim: usize, until: Time) {
        use TransientFault::*;

        let fault = self.mix[world.rng.usize(..self.mix.len())];
        let other = world.rng.usize(..world.machines.len());
        let is_affected = |(from, to, _)| from == victim || (from, to) == (other, victim);
        tracing::info!(?fault, victim = %world.machines[victim].id, ?until, "fault");
        match fault {
            Squeeze => MajoritySwitch::begin(&mut self.majority_switch, world, active),
            Depose => depose(world, active, until),
            Kill => active.crash(world, until, victim, false),
            PowerCut => active.crash(world, until, victim, true),
            Blackout => black_out(world, active),
            Freeze => active.freeze(world, until, victim),
            Isolate => active.isolate(world, until, victim),
            Split => split(world, active, until),
            CutPair => {
                let other = world.pick().unwrap_or(other);
                active.cut(world, until, vec![(victim, other), (other, victim)]);
            }
            CutOneWay => cut_one_way(world, active, until, victim),
            ResetLinks => world.reset_links(is_affected),
            StallLinks => world.links.stall(until, is_affected),
            Delay => {
                world.links.extra_delay = Duration::from_millis(world.rng.u64(..300));
                active.end_at(until, FaultEnd::RestoreLinks);
            }
            Lose => {
                world.links.loss = world.rng.f64() * 0.2;
                active.end_at(until, FaultEnd::RestoreLinks);
            }
            StallDisk => world.machines[victim].disk_stalled_until = until,
            FillDisk if world.has_harsh_faults && world.rng.bool() => {
                shrink_disks(world, active, until, victim)
            }
            FillDisk => world.machines[victim].disk_full_until = until,
            FailDisk => world.machines[victim].disk_fails = true,
            SlowDisk => {
                world.machines[victim].disk_slowness = world.rng.u32(5..100);
                active.end_at(until, FaultEnd::RestoreSpeed(victim));
            }
            SlowActors => {
                world.machines[victim].actor_slowness = world.rng.u32(10..3000);
                active.end_at(until, FaultEnd::RestoreSpeed(victim));
            }
            JumpClock => self.clocks.inflict(world, victim),
        }
    }
}

/// Leaves little room on the victim's disk, or on all. So they fill during a snapshot, or too soon for one.
fn shrink_disks(world: &mut World, active: &mut ActiveFaults, until: Time, victim: usize) {
    for index in if world.rng.bool() { vec![victim] } else { world.running() } {
        let disk = &mut world.machines[index].disk;
        disk.capacity = Some(disk.used_bytes() + world.rng.u64(..world.storage.log_bytes));
        active.end_at(until, FaultEnd::RestoreRoom(index));
    }
}

fn black_out(world: &mut World, active: &mut ActiveFaults) {
    for index in world.running() {
        world.crash(index, true);
        active.end_at(world.now + Duration::from_millis(world.rng.u64(..500)), FaultEnd::Start(index));
    }
}

/// Puts each machine on one of two sides, at random.
fn split(world: &mut World, active: &mut ActiveFaults, until: Time) {
    let count = world.machines.len();
    let sides: Vec<bool> = (0..count).map(|_| world.rng.bool()).collect();
    let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
    active.cut(world, until, pairs.filter(|(from, to)| sides[*from] != sides[*to]).collect());
}

/// Cuts the victim's links with about half of the machines, either all outward or all inward.
fn cut_one_way(world: &mut World, active: &mut ActiveFaults, until: Time, victim: usize) {
    let outward = world.rng.bool();
    let others = (0..world.machines.len()).filter(|_| world.rng.bool());
    let directions = others.map(|other| if outward { (victim, other) } else { (other, victim) }).collect();
    active.cut(world, until, directions);
}
