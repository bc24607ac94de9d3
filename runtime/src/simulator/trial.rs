//! The platform's own trials: a network of a random shape, and the checks that need a look inside its peers.

use std::time::Duration;

use fastrand::Rng;
use momonga_base::disk::Disk;
use momonga_model::{Deployment, Page, ServiceStatus, State, protocol::AdminRequest};
use momonga_node::NodeRequest;

use crate::{
    kinds::Kinds,
    simulator::{
        simulation::{LONGEST_TEST, Simulation, run_test},
        world::World,
    },
};

/// Like [`super::simulate`], on a network that the seed shapes. `test` is told how many members its
/// services should have. Also returns a digest of every message and its time.
pub fn trial<T>(seed: u64, kinds: Kinds, test: impl AsyncFnOnce(Simulation, u32) -> T) -> (T, u32) {
    let mut world = World::new(seed, kinds);
    let rng = &mut world.rng;
    let micros = |choices: [u64; 3], rng: &mut Rng| Duration::from_micros(choices[rng.usize(..3)]);
    world.links.mean_delay = micros([100, 2000, 20_000], rng);
    world.mean_sync = micros([200, 2000, 10_000], rng);
    world.replace_after = micros([300_000, 1_000_000, 2_000_000], rng);
    world.worst_clock_error_millis = [1000, 30_000, 86_400_000][rng.usize(..3)];
    world.executor.limits.remembered_callers = [2, 100][rng.usize(..2)];
    world.storage.log_bytes = [8 << 10, 64 << 10][rng.usize(..2)];
    let zones = ["eu/paris", "us", "eu/rome", ""].map(|zone| zone.parse().unwrap());
    world.zones = zones[..rng.usize(..=zones.len())].to_vec();
    let replicas = [1, 2, 3, 3, 3, 3, 3, 5][rng.usize(..8)];
    let peers = rng.usize(replicas.max(3) as usize + 1..=6);
    // Some services begin on too few peers, and grow under the faults.
    let early_peers = if rng.bool() { peers } else { rng.usize(1..=peers) };
    tracing::info!(peers, early_peers, replicas, delay = ?world.links.mean_delay, sync = ?world.mean_sync, replace_after = ?world.replace_after, "a network is founded");
    (0..early_peers).for_each(|index| _ = world.add(index.checked_sub(1)));
    world.run_for(Duration::from_secs(1));
    run_test(world, peers - early_peers, LONGEST_TEST, async |network| test(network, replicas).await)
}

/// Fails unless every peer finds every virtual peer healthy, and none keeps anything needless.
pub fn inspect(network: &Simulation) -> Result<(), String> {
    network.with_world(|world| {
        let services: Page<Deployment> =
            admin(world, world.running()[0], AdminRequest::Services { after: None })?;
        for index in world.running() {
            for service in &services.items {
                let status: ServiceStatus = admin(world, index, AdminRequest::Status(service.name.clone()))?;
                if status.virtual_peers.iter().any(|it| it.state != State::Healthy) {
                    return Err(format!("{} reports {status:?}", world.machines[index].id));
                }
            }
        }
        world.running().into_iter().try_for_each(|index| find_leftovers(world, index, &services.items))
    })
}

fn admin<T: serde::de::DeserializeOwned>(
    world: &mut World,
    through: usize,
    request: AdminRequest,
) -> Result<T, String> {
    let reply = world.ask(through, NodeRequest::Admin(request));
    let reply = reply.map_err(|error| format!("{} reports: {error}", world.machines[through].id))?;
    serde_json::from_slice(&reply).map_err(|cause| cause.to_string())
}

fn find_leftovers(world: &mut World, index: usize, services: &[Deployment]) -> Result<(), String> {
    let machine = &mut world.machines[index];
    let Some(process) = &machine.process else { return Ok(()) };
    for (service, replica) in process.node.replicas() {
        if !services.iter().any(|it| it.name == service.name()) || replica.leader().is_none() {
            return Err(format!("{} keeps a needless copy of {}", machine.id, replica.id()));
        }
    }
    let files = machine.disk.list().unwrap();
    if files.iter().filter(|file| file.starts_with("snapshot-")).count() > process.node.replicas().count() {
        return Err(format!("{} keeps needless files: {files:?}", machine.id));
    }
    Ok(())
}
