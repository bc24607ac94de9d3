//! The faults that destroy, damage or duplicate data, and when a network can afford one.

use std::collections::BTreeMap;

use fastrand::Rng;
use momonga_base::{
    Format, VirtualPeerId,
    disk::{Disk, MemoryDisk},
    frame,
};
use momonga_consensus::{
    Configuration,
    wal::{CommitNumber, Wal},
};
use momonga_node::Node;

use crate::simulator::world::World;

/// The variants' names appear in traces.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DataFault {
    Wipe,
    FlipInLog,
    FlipInSnapshot,
    LoseSnapshot,
    FlipInRunRecord,
    /// The peer goes on from an old copy of its folder.
    RollBack,
    /// A second machine runs from a copy of the folder.
    Clone,
    /// Every peer is stopped, and goes on from a fresh copy of its folder.
    MoveAll,
}

const DATA_FAULTS: [DataFault; 8] = {
    use DataFault::*;
    [Wipe, FlipInLog, FlipInSnapshot, LoseSnapshot, FlipInRunRecord, RollBack, Clone, MoveAll]
};

pub(super) struct DataFaults {
    /// The kinds that this seed uses.
    pub mix: Vec<DataFault>,
    backups: BTreeMap<usize, MemoryDisk>,
}

impl DataFaults {
    pub fn new(rng: &mut Rng) -> Self {
        let mut mix: Vec<_> = DATA_FAULTS.into_iter().filter(|_| rng.u8(..4) == 0).collect();
        mix.push(DATA_FAULTS[rng.usize(..2)]);
        Self { mix, backups: BTreeMap::new() }
    }

    pub fn inflict_any(&mut self, world: &mut World, victim: usize) -> Option<Vec<usize>> {
        if self.mix.contains(&DataFault::RollBack) {
            // A folder from when its peer was a lone member would be taken for the only one, while it is cut off.
            for index in world.running().into_iter().filter(|index| has_no_small_virtual_peer(world, *index))
            {
                self.backups.entry(index).or_insert_with(|| world.machines[index].disk.clone());
            }
        }
        let fault = self.mix[world.rng.usize(..self.mix.len())];
        self.inflict(world, victim, fault)
    }

    /// Returns the machines that it has stopped, or `None` if it could not be done.
    pub fn inflict(&mut self, world: &mut World, victim: usize, fault: DataFault) -> Option<Vec<usize>> {
        let sponsor = world.running().into_iter().find(|index| *index != victim)?;
        let snapshot = world.rng.choice(world.machines[victim].state_files());
        let is_possible = match fault {
            DataFault::MoveAll => {
                world.machines.iter().all(|machine| machine.wiped || machine.process.is_some())
            }
            DataFault::RollBack if !self.backups.contains_key(&victim) => false,
            DataFault::FlipInSnapshot | DataFault::LoseSnapshot if snapshot.is_none() => false,
            _ => can_spare(world, victim),
        };
        if !is_possible || !is_fully_repaired(world) {
            return None;
        }
        tracing::info!(harm = ?fault, victim = %world.machines[victim].id, "harm");

        let stopped = match fault {
            DataFault::Wipe | DataFault::Clone => Vec::new(),
            DataFault::FlipInSnapshot if world.rng.bool() => Vec::new(),
            DataFault::MoveAll => world.running(),
            _ => vec![victim],
        };
        for index in stopped.iter().copied().chain([victim]) {
            world.machines[index].is_damaged = true;
        }
        stopped.iter().for_each(|index| world.crash(*index, true));
        let machine = &mut world.machines[victim];
        match fault {
            DataFault::Wipe => replace(world, victim, sponsor),
            DataFault::FlipInLog => world
                .rng
                .choice(machine.files("log-"))
                .into_iter()
                .for_each(|it| harm_log(world, victim, &it)),
            DataFault::FlipInSnapshot => {
                machine.damaged_snapshots.extend(snapshot.clone());
                flip_a_bit(world, victim, &snapshot?);
            }
            DataFault::LoseSnapshot => {
                machine.disk.remove(&snapshot?).and_then(|()| machine.disk.sync_folder()).unwrap()
            }
            DataFault::FlipInRunRecord => flip_a_bit(world, victim, "run"),
            DataFault::RollBack => machine.replace_disk(self.backups.remove(&victim)?.copy_files()),
            DataFault::Clone => _ = world.add_twin(victim, MemoryDisk::copy_files),
            DataFault::MoveAll => {
                stopped.iter().for_each(|it| world.machines[*it].disk = world.machines[*it].disk.copy_files())
            }
        }
        Some(stopped)
    }
}

/// Checks that the flip is found. Witnesses and majorities would mostly hide a log that is silently cut short.
fn harm_log(world: &mut World, victim: usize, file: &str) {
    let before = world.machines[victim].disk.bytes_mut(file).map(|it| it.to_vec()).unwrap_or_default();
    flip_a_bit(world, victim, file);
    let mut disk = world.machines[victim].disk.copy_files();
    let guarded = &before[..guarded_bytes(&before)];
    if disk.bytes_mut(file).is_ok_and(|after| !after.starts_with(guarded))
        && Wal::open(&mut disk, u64::MAX, CommitNumber::default()).is_ok_and(|opened| opened.damage.is_none())
    {
        let peer = world.machines[victim].id;
        world.observer.fail(format!("{peer} would not notice a flipped bit in a whole batch of {file}"));
    }
}

/// The length of a segment's whole batches. In format 1, damage to the last one can look like a torn write.
fn guarded_bytes(segment: &[u8]) -> usize {
    let (mut start, mut end) = (0, 0);
    while let Ok(payload) = frame::payload(&segment[end..]) {
        (start, end) = (end, end + frame::HEADER_BYTES + payload.len());
    }
    if frame::format(&segment[start..]).is_ok_and(|format| format >= Format::SECOND) { end } else { start }
}

fn flip_a_bit(world: &mut World, victim: usize, file: &str) {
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
        .flat_map(|history| &history.configurations)
        .map(|it| &**it)
}

/// Whether all earlier damage has been repaired.
fn is_fully_repaired(world: &World) -> bool {
    let machines: Vec<_> = world.machines.iter().filter(|machine| !machine.wiped).collect();
    let replicas: Vec<_> = machines
        .iter()
        .flat_map(|it| it.replica_ids().into_iter().map(|(id, replica_id)| (id, it.id, replica_id)))
        .collect();
    let has_all_members = |id| {
        epochs(world, id)
            .flat_map(|epoch| &epoch.members)
            .all(|it| replicas.contains(&(id, it.contact.id, it.replica_id)))
    };
    let has_twin = |id| machines.iter().filter(|machine| machine.id == id).count() > 1;
    // The survivor of two twins lacks what the other wrote, and may not have been told so yet.
    let nodes = || world.machines.iter().filter_map(|machine| Some(&machine.process.as_ref()?.node));
    let had_twin = |node: &&Node| world.machines.iter().filter(|it| it.id == node.contact().id).count() > 1;
    world.all_have_joined()
        && nodes()
            .filter(had_twin)
            .all(|twin| !nodes().any(|node| node.awaits_rollback_check(twin.contact())))
        && machines.iter().all(|machine| !machine.is_damaged && !has_twin(machine.id))
        && replicas.iter().all(|(id, ..)| has_all_members(*id))
}

fn can_spare(world: &World, victim: usize) -> bool {
    let survives_a_loss = |id| epochs(world, id).map(|epoch| epoch.members.len()).min() >= Some(3);
    world.machines[victim].replica_ids().into_iter().all(|(id, _)| survives_a_loss(id))
}

/// Whether each of its virtual peers has at least three members, as far as its disk knows too.
fn has_no_small_virtual_peer(world: &World, index: usize) -> bool {
    let process = world.machines[index].process.as_ref();
    process.is_some_and(|process| {
        process.disk_queues[0].is_empty()
            && process.node.replicas().all(|(_, replica)| replica.configuration().members.len() >= 3)
    })
}
