//! The platform's own trials: a network of a random shape, and the checks that need a look inside its peers.

use std::{collections::BTreeSet, time::Duration};

use fastrand::Rng;
use momonga_base::{Format, disk::Disk};
use momonga_executor::MemoryBudget;
use momonga_model::{Deployment, Page, ServiceStatus, State, protocol::AdminRequest};
use momonga_node::NodeRequest;
use momonga_store::FileId;

use crate::{
    kinds::Kinds,
    simulator::{
        operator::{Operator, OperatorPlan},
        program::SimulatedProgram,
        simulation::{LONGEST_TEST, Simulation, run_test},
        world::World,
    },
};

const MAX_LOG_FACTOR: u64 = 6;

/// Like [`super::simulate`], on a network that the seed shapes. It begins with the first of the `variants`, and its
/// operator may deploy any. Also returns a digest of every message and its time.
pub fn trial<T>(
    seed: u64,
    variants: Vec<Kinds>,
    test: impl AsyncFnOnce(Simulation, Operator) -> T,
) -> (T, u32) {
    let mut world = World::new(seed, variants[0].clone());
    let rng = &mut world.rng;
    let micros = |choices: [u64; 3], rng: &mut Rng| Duration::from_micros(choices[rng.usize(..3)]);
    world.links.mean_delay = micros([100, 2000, 20_000], rng);
    world.mean_sync = micros([200, 2000, 10_000], rng);
    world.replace_after = micros([300_000, 1_000_000, 2_000_000], rng);
    world.worst_clock_error_millis = [1000, 30_000, 86_400_000, 3650 * 86_400_000][rng.usize(..4)];
    world.has_harsh_faults = true;
    world.executor.limits.remembered_callers = [2, 100][rng.usize(..2)];
    if world.executor.limits.remembered_callers == 2 {
        world.executor.limits.actors_per_step = 1;
    }
    world.storage.log_bytes = [8 << 10, 64 << 10][rng.usize(..2)];
    if rng.u8(..4) > 0 {
        world.memory = MemoryBudget([4 << 10, 32 << 10, 1 << 20][rng.usize(..3)]);
        world.executor.least_flush_bytes = [1, 2 << 10][rng.usize(..2)];
        (world.executor.least_idle_weight, world.executor.search_steps) = (0, 48);
        world.most_direct_shards = rng.usize(..2);
    }
    let zones = ["eu/paris", "us", "eu/rome", ""].map(|zone| zone.parse().unwrap());
    world.zones = zones[..rng.usize(..=zones.len())].to_vec();
    let replicas = [1, 2, 3, 3, 3, 3, 3, 5][rng.usize(..8)];
    let peers = rng.usize(replicas.max(3) as usize + 1..=6);
    // Some services begin on too few peers, and grow under the faults.
    let plan = OperatorPlan::draw(rng);
    let early_peers =
        if rng.bool() || plan == OperatorPlan::CarefulDeploys { peers } else { rng.usize(1..=peers) };
    tracing::info!(peers, early_peers, replicas, ?plan, delay = ?world.links.mean_delay, sync = ?world.mean_sync, replace_after = ?world.replace_after, "a network is founded");
    if plan == OperatorPlan::Upgrade {
        found_mixed(&mut world, early_peers);
    } else {
        (0..early_peers).for_each(|index| _ = world.add(index.checked_sub(1)));
    }
    world.run_for(Duration::from_secs(1));
    run_test(world, peers - early_peers, LONGEST_TEST, async |network| {
        test(network.clone(), Operator::new(network, plan, variants, replicas)).await
    })
}

/// At format 1, with the old program on most peers. Those that join later get the new one.
fn found_mixed(world: &mut World, peers: usize) {
    let new = world.newest_program();
    let old = SimulatedProgram::first_release(new.kinds.clone());
    world.founding_format = Format::FIRST;
    for index in 0..peers {
        world.deployed = vec![if world.rng.u8(..3) == 0 { new.clone() } else { old.clone() }];
        world.add(index.checked_sub(1));
    }
    world.deployed = vec![new];
}

/// Fails unless every peer finds every virtual peer healthy and at the newest format, and none keeps anything needless.
pub fn inspect(network: &Simulation) -> Result<(), String> {
    network.with_world(|world| {
        let services: Page<Deployment> =
            admin(world, world.running()[0], AdminRequest::Services { after: None })?;
        for index in world.running() {
            for service in &services.items {
                let status: ServiceStatus = admin(world, index, AdminRequest::Status(service.name.clone()))?;
                if status.virtual_peers.iter().any(|it| it.state != State::Healthy) {
                    reset_time_if_told_to(world, index, &status);
                    return Err(format!("{} reports {status:?}", world.machines[index].id));
                }
            }
        }
        world.running().into_iter().try_for_each(|index| find_leftovers(world, index, &services.items))?;
        if world.founding_format < Format::NEWEST { check_upgraded(world) } else { Ok(()) }
    })
}

/// As an operator would. But one wrong clock that could be outvoted must not have made that necessary.
fn reset_time_if_told_to(world: &mut World, through: usize, status: &ServiceStatus) {
    let mut warnings = status.virtual_peers.iter().filter_map(|shard| shard.warning.as_ref());
    if let Some(warning) = warnings.find(|warning| warning.contains("reset-time")) {
        if !world.observer.may_time_run_ahead {
            world.observer.fail(format!("one wrong clock has moved the time of {}: {warning}", status.name));
        }
        world.observer.mark("a shard's time was ahead at the end");
        _ = world.ask(through, NodeRequest::Admin(AdminRequest::ResetTime(status.name.clone())));
    }
}

/// Fails unless the state of every shard is at the newest format.
pub(super) fn check_upgraded(world: &mut World) -> Result<(), String> {
    let replicas = world.machines.iter().flat_map(|it| &it.process).flat_map(|it| it.node.replicas());
    let names = BTreeSet::from_iter(replicas.map(|(service, _)| service.name().to_owned()));
    for name in names {
        let status: ServiceStatus = admin(world, world.running()[0], AdminRequest::Status(name.clone()))?;
        if let Some(shard) = status.virtual_peers.iter().find(|it| it.format < Some(Format::NEWEST.0.into()))
        {
            return Err(format!("a shard of {name} is not upgraded: {shard:?}"));
        }
    }
    Ok(())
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
    let (files, listed) = (machine.disk.list().unwrap(), process.node.listed_files());
    let is_snapshot = |file: &&String| file.starts_with("snapshot-") && !file.ends_with(".manifest");
    let is_needless = |file: &String| match FileId::from_name(file) {
        Some(file) => !listed.contains(&file),
        None if file.starts_with("damaged-") => false,
        None => {
            file.starts_with("transfer-")
                || file.strip_suffix(".manifest").is_some_and(|it| !files.contains(&it.into()))
        }
    };
    if files.iter().filter(is_snapshot).count() > process.node.replicas().count()
        || files.iter().any(is_needless)
    {
        return Err(format!("{} keeps needless files: {files:?}", machine.id));
    }
    let mut bytes_of = |prefix| {
        files.iter().filter(|it| it.starts_with(prefix)).map(|it| machine.disk.size(it).unwrap()).sum::<u64>()
    };
    // The last segment stays until there is another, and may be one large batch.
    let (log_bytes, snapshot_bytes) = (bytes_of("log-"), bytes_of("snapshot-"));
    if log_bytes > snapshot_bytes + MAX_LOG_FACTOR * world.storage.log_bytes.max(64 << 10) {
        return Err(format!("{} keeps {log_bytes} bytes of log: {files:?}", machine.id));
    }
    Ok(())
}
