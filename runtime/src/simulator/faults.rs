//! A random mix of faults, many of them aimed at hand-overs and transfers. None costs a majority for good.

use std::time::Duration;

use momonga_base::Time;

use super::world::World;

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
}

const FAULTS: [Fault; 13] = {
    use Fault::*;
    [
        Kill, PowerCut, Blackout, Freeze, Isolate, Split, CutOneWay, ResetLinks, StallLinks, StallDisk, Lose,
        Wipe, JumpClock,
    ]
};

#[derive(Debug)]
enum Remedy {
    Start(usize),
    Thaw(usize),
    Mend(Vec<(usize, usize)>),
    StopLosing,
}

pub(super) struct Faults {
    mix: Vec<Fault>,
    mean_pause_millis: u64,
    next: Time,
    aimed: Option<(Time, usize)>,
    remedies: Vec<(Time, Remedy)>,
}

impl Faults {
    pub fn new(world: &mut World) -> Self {
        let rng = &mut world.rng;
        let mut mix: Vec<_> = FAULTS.into_iter().filter(|_| rng.bool()).collect();
        mix.extend([Fault::Wipe, FAULTS[rng.usize(..5)]]);
        Self {
            mix,
            mean_pause_millis: rng.u64(500..3000),
            next: world.now,
            aimed: None,
            remedies: Vec::new(),
        }
    }

    /// Call it after each step of the world.
    pub fn advance(&mut self, world: &mut World) {
        let now = world.now;
        while let Some(due) = self.remedies.iter().position(|(due, _)| *due <= now) {
            apply(world, self.remedies.remove(due).1);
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
        if now >= self.next {
            self.next = now + Duration::from_millis(world.rng.u64(..self.mean_pause_millis * 2));
            world.pick().into_iter().for_each(|victim| self.strike(world, victim));
        }
    }

    pub fn lift(self, world: &mut World) {
        self.remedies.into_iter().for_each(|(_, remedy)| apply(world, remedy));
    }

    fn strike(&mut self, world: &mut World, victim: usize) {
        if world.machines[victim].run.is_none() {
            return;
        }
        let fault = self.mix[world.rng.usize(..self.mix.len())];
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
            Fault::Isolate => self.cut(
                world,
                until,
                (0..count).flat_map(|other| [(victim, other), (other, victim)]).collect(),
            ),
            Fault::Split => {
                let sides: Vec<bool> = (0..count).map(|_| world.rng.bool()).collect();
                let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
                self.cut(world, until, pairs.filter(|(from, to)| sides[*from] != sides[*to]).collect());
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
            Fault::StallDisk => world.machines[victim].disk_stalled_until = until,
            Fault::Lose => {
                world.links.loss = world.rng.f64() * 0.2;
                self.remedies.push((until, Remedy::StopLosing));
            }
            Fault::Wipe => wipe(world, victim),
            Fault::JumpClock => world.machines[victim].clock_error_millis = world.rng.u64(..30_000),
        }
    }

    fn cut(&mut self, world: &mut World, until: Time, directions: Vec<(usize, usize)>) {
        world.links.cut.extend(&directions);
        self.remedies.push((until, Remedy::Mend(directions)));
    }
}

/// Destroys a machine and adds a new one, sometimes at its address, unless that could cost a majority.
fn wipe(world: &mut World, victim: usize) {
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

fn apply(world: &mut World, remedy: Remedy) {
    tracing::info!(now = ?world.now, ?remedy, "remedy");
    match remedy {
        Remedy::Start(index) => {
            // As an operator would: a peer that comes back elsewhere is given one contact.
            let contact = world.pick();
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

/// A peer that has yet to join knows only its sponsor, and needs an operator if that dies or moves.
fn all_have_joined(world: &World) -> bool {
    world.machines.iter().all(|machine| machine.joined)
}
