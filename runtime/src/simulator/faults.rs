//! Decides when and where the next fault happens. Many are aimed at hand-overs and transfers. None costs a majority
//! for good.

mod active;
mod clocks;
mod data;
mod majority;
mod transient;

use std::time::Duration;

use momonga_base::Time;

use crate::simulator::{
    faults::{
        active::ActiveFaults,
        clocks::ClockFaults,
        data::{DataFault, DataFaults},
        transient::TransientFaults,
    },
    world::World,
};

/// Faults come for this long, and then pause. Some repairs need a few quiet seconds, and without them no timeout would
/// be long enough for every seed.
const FAULTY_SECONDS: u64 = 30;
const QUIET_SECONDS: u64 = 10;
/// How often steady churn looks for a machine that the network can spare.
const CHURN_INTERVAL: Duration = Duration::from_millis(300);

pub(super) struct FaultInjector {
    transient: TransientFaults,
    data: DataFaults,
    active: ActiveFaults,
    mean_pause_millis: u64,
    began: Time,
    next_random: Time,
    /// `None` if this seed has no churn.
    next_churn: Option<Time>,
    /// For a machine that the observer has seen at a critical step.
    next_aimed: Option<(Time, usize)>,
}

impl FaultInjector {
    pub fn new(world: &mut World) -> Self {
        let rng = &mut world.rng;
        let (transient, data, churns) = (TransientFaults::new(rng), DataFaults::new(rng), rng.u8(..5) == 0);
        tracing::info!(mix = ?transient.mix, harms = ?data.mix, churns, "faults begin");
        Self {
            transient,
            data,
            active: ActiveFaults::default(),
            mean_pause_millis: rng.u64(300..2000),
            began: world.now,
            next_random: world.now,
            next_churn: churns.then_some(world.now),
            next_aimed: None,
        }
    }

    /// Call it after each step of the world.
    pub fn advance(&mut self, world: &mut World) {
        let now = world.now;
        self.active.end_due(world);
        ClockFaults::watch(world);
        if (now - self.began).as_secs() % (FAULTY_SECONDS + QUIET_SECONDS) >= FAULTY_SECONDS {
            return world.observer.fault_targets.clear();
        }
        self.aim(world);
        if let Some((_, victim)) = self.next_aimed.take_if(|(due, _)| *due <= now) {
            self.inflict(world, victim);
        }
        if let Some(switch) = self.transient.majority_switch.take_if(|switch| switch.due <= now) {
            switch.finish(world, &mut self.active, &mut self.data);
        }
        if now >= self.next_random {
            self.next_random = now + Duration::from_millis(world.rng.u64(..self.mean_pause_millis * 2));
            world.pick().into_iter().for_each(|victim| self.inflict(world, victim));
        }
        if self.next_churn.is_some_and(|due| due <= now) {
            self.next_churn = Some(now + CHURN_INTERVAL);
            world.pick().and_then(|victim| self.data.inflict(world, victim, DataFault::Wipe));
        }
    }

    pub fn stop(self, world: &mut World) {
        tracing::info!("faults end");
        for machine in &mut world.machines {
            (machine.disk_stalled_until, machine.disk_full_until, machine.disk_fails) =
                (world.now, world.now, false);
            machine.clock_error_millis = 0;
        }
        self.active.end_all(world);
    }

    /// May plan a fault for one of the observer's targets, within its next three messages or syncs.
    fn aim(&mut self, world: &mut World) {
        for (peer, chance) in std::mem::take(&mut world.observer.fault_targets) {
            if self.next_aimed.is_none() && world.rng.f64() < chance {
                let step = world.links.mean_delay + world.mean_sync;
                self.next_aimed =
                    Some((world.now + step.mul_f64(world.rng.f64() * 3.0), world.index_of(peer)));
            }
        }
    }

    fn inflict(&mut self, world: &mut World, victim: usize) {
        if world.machines[victim].process.is_none() {
            return;
        }
        let longest = [50, 1000, 5000][world.rng.usize(..3)];
        let until = world.now + Duration::from_millis(world.rng.u64(..longest));
        if world.rng.u8(..5) < 2
            && let Some(stopped) = self.data.inflict_any(world, victim)
        {
            return self.active.start_at(until, stopped);
        }
        self.transient.inflict_any(world, &mut self.active, victim, until);
    }
}
