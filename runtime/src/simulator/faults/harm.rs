//! The faults that destroy data or put it in doubt, and when a network can afford one.

use std::collections::BTreeMap;

use fastrand::Rng;
use momonga_base::{
    VirtualPeerId,
    disk::{Disk, MemoryDisk},
};
use momonga_consensus::Configuration;
use momonga_node::Node;

use crate::simulator::world::World;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Harm {
    Wipe,
    FlipInLog,
    FlipInSnapshot,
    LoseSnapshot,
    FlipInRunRecord,
    RollBack,
    Clone,
    /// Every peer is stopped, and goes on from a fresh copy of its folder.
    MoveAll,
}

const HARMS: [Harm; 8] = {
    use Harm::*;
    [Wipe, FlipInLog, FlipInSnapshot, LoseSnapshot, FlipInRunRecord, RollBack, Clone, MoveAll]
};

pub(super) struct Harms {
    pub mix: Vec<Harm>,
    backups: BTreeMap<usize, MemoryDisk>,
}

impl Harms {
    pub fn new(rng: &mut Rng) -> Self {
        let mut mix: Vec<_> = HARMS.into_iter().filter(|_| rng.u8(..4) == 0).collect();
        mix.push(HARMS[rng.usize(..2)]);
        Self { mix, backups: BTreeMap::new() }
    }

    pub fn inflict_any(&mut self, world: &mut World, victim: usize) -> Option<Vec<usize>> {
        if self.mix.contains(&Harm::RollBack) {
            // A folder from when its peer was a lone member would be taken for the only one, while it is cut off.
            for index in world.running().into_iter().filter(|index| has_only_sturdy_copies(world, *index)) {
                self.backups.entry(index).or_insert_with(|| world.machines[index].disk.clone());
            }
        }
        let harm = self.mix[world.rng.usize(..self.mix.len())];
        self.inflict(world, victim, harm)
    }

    /// Returns the machines that it has stopped, or `None` if it could not be done.
    pub fn inflict(&mut self, world: &mut World, victim: usize, harm: Harm) -> Option<Vec<usize>> {
        let sponsor = world.running().into_iter().find(|index| *index != victim)?;
        let snapshot = world.rng.choice(world.machines[victim].files("snapshot-"));
        let is_possible = match harm {
            Harm::MoveAll => world.machines.iter().all(|machine| machine.wiped || machine.run.is_some()),
            Harm::RollBack if !self.backups.contains_key(&victim) => false,
            Harm::FlipInSnapshot | Harm::LoseSnapshot if snapshot.is_none() => false,
            _ => can_spare(world, victim),
        };
        if !is_possible || !is_whole(world) {
            return None;
        }
        tracing::info!(?harm, victim = %world.machines[victim].id, "harm");

        let stopped = match harm {
            Harm::Wipe | Harm::Clone => Vec::new(),
            Harm::FlipInSnapshot if world.rng.bool() => Vec::new(),
            Harm::MoveAll => world.running(),
            _ => vec![victim],
        };
        for index in stopped.iter().copied().chain([victim]) {
            world.machines[index].harmed = true;
        }
        stopped.iter().for_each(|index| world.crash(*index, true));
        let machine = &mut world.machines[victim];
        match harm {
            Harm::Wipe => replace(world, victim, sponsor),
            Harm::FlipInLog => world
                .rng
                .choice(machine.files("log-"))
                .into_iter()
                .for_each(|file| flip(world, victim, &file)),
            Harm::FlipInSnapshot => {
                machine.damaged_snapshots.extend(snapshot.clone());
                flip(world, victim, &snapshot?);
            }
            Harm::LoseSnapshot => {
                machine.disk.remove(&snapshot?).and_then(|()| machine.disk.sync_folder()).unwrap()
            }
            Harm::FlipInRunRecord => flip(world, victim, "run"),
            Harm::RollBack => machine.disk = self.backups.remove(&victim)?.copy_files(),
            Harm::Clone => _ = world.add_twin(victim, MemoryDisk::copy_files),
            Harm::MoveAll => {
                stopped.iter().for_each(|it| world.machines[*it].disk = world.machines[*it].disk.copy_files())
            }
        }
        Some(stopped)
    }
}

fn flip(world: &mut World, victim: usize, file: &str) {
    if let Some(byte) =
        world.machines[victim].disk.bytes_mut(file).ok().and_then(|bytes| world.rng.choice(bytes))
    {
        *byte ^= 1 << world.rng.u8(..8);
    }
}

/// Destroys a machine and adds a new one, sometimes at its address.
fn replace(world: &mut World, victim: usize, sponsor: usize) {
    world.wipe(victim);
    let newcomer = world.add(Some(sponsor));
    if world.rng.bool() {
        world.crash(newcomer, false);
        world.machines[newcomer].address = world.machines[victim].address.clone();
        world.start(newcomer, Some(sponsor));
    }
}

/// The epochs that a virtual peer is in, or may yet enter.
fn epochs(world: &World, id: VirtualPeerId) -> impl Iterator<Item = &Configuration> {
    world
        .observer
        .virtual_peers
        .get(&id)
        .into_iter()
        .flat_map(|lineage| &lineage.configurations)
        .map(|it| &**it)
}

/// Whether all earlier harm has been made good.
fn is_whole(world: &World) -> bool {
    let machines: Vec<_> = world.machines.iter().filter(|machine| !machine.wiped).collect();
    let copies: Vec<_> = machines
        .iter()
        .flat_map(|it| it.tokens().into_iter().map(|(id, token)| (id, it.id, token)))
        .collect();
    let has_all_members = |id| {
        epochs(world, id)
            .flat_map(|epoch| &epoch.members)
            .all(|it| copies.contains(&(id, it.contact.id, it.replica_id)))
    };
    let has_twin = |id| machines.iter().filter(|machine| machine.id == id).count() > 1;
    // The survivor of two twins lacks what the other wrote, and may not have been told so yet.
    let cores = || world.machines.iter().filter_map(|machine| Some(&machine.run.as_ref()?.core));
    let had_twin = |core: &&Node| world.machines.iter().filter(|it| it.id == core.contact().id).count() > 1;
    world.all_have_joined()
        && cores()
            .filter(had_twin)
            .all(|twin| !cores().any(|core| core.awaits_rollback_check(twin.contact())))
        && machines.iter().all(|machine| !machine.harmed && !has_twin(machine.id))
        && copies.iter().all(|(id, ..)| has_all_members(*id))
}

fn can_spare(world: &World, victim: usize) -> bool {
    let is_sturdy = |id| epochs(world, id).map(|epoch| epoch.members.len()).min() >= Some(3);
    world.machines[victim].tokens().into_iter().all(|(id, _)| is_sturdy(id))
}

fn has_only_sturdy_copies(world: &World, index: usize) -> bool {
    let run = world.machines[index].run.as_ref();
    run.is_some_and(|run| {
        run.disk_queues[0].is_empty()
            && run.core.replicas().all(|(_, copy)| copy.configuration().members.len() >= 3)
    })
}
