//! The commands that create, scale, move, copy and remove services.

use std::{fs::File, io::Read, path::Path};

use momonga::{Deployed, Deployment, Destination, ModuleDeployment, State};

use crate::{
    Failure, arguments,
    commands::connect,
    output::{self, print},
};

/// Enough over the limit on modules for the client to name it.
const MAX_FILE_BYTES: u64 = 17 << 20;

pub(crate) async fn deploy(arguments: arguments::DeployArgs) -> Result<(), Failure> {
    let arguments::DeployArgs {
        name,
        actor,
        wasm,
        interrupt,
        allow_fork,
        replicas,
        shards,
        ordered,
        split_at,
        zone,
        remote,
    } = arguments;
    let deployed = if let Some(path) = &wasm {
        let mut deployment = ModuleDeployment::new(name, read_module(path)?);
        (deployment.replicas, deployment.shards, deployment.zone) = (replicas, shards, zone);
        (deployment.interrupt, deployment.allow_fork) = (interrupt, allow_fork);
        (deployment.ordered, deployment.split_at) = (ordered, split_at.unwrap_or(0));
        connect(&remote).await?.deploy_module(deployment).await?
    } else {
        let mut deployment = Deployment::new(name, actor.unwrap_or_default().trim());
        deployment.replicas = replicas.unwrap_or(deployment.replicas);
        deployment.shards = shards.unwrap_or(deployment.shards);
        (deployment.zone, deployment.ordered, deployment.split_at) = (zone, ordered, split_at.unwrap_or(0));
        connect(&remote).await?.deploy(deployment).await?
    };
    print(&describe(&deployed, wasm.is_some()));
    Ok(())
}

fn read_module(path: &Path) -> Result<Vec<u8>, String> {
    let mut module = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut module));
    read.map(|_| module)
        .map_err(|cause| format!("{path:?} cannot be read ({cause}); give the path of a .wasm file"))
}

fn describe(Deployed { created, interrupted, status, .. }: &Deployed, is_module: bool) -> String {
    let outcome = match (created, is_module) {
        (true, _) => "is deployed",
        (false, true) => "now runs this module",
        (false, false) => "exists already",
    };
    let has_moved = status.virtual_peers.iter().any(|it| it.moved_to.is_some());
    let place = status
        .zone
        .as_ref()
        .filter(|_| !has_moved)
        .map(|zone| format!(" in the zone {zone:?}"))
        .unwrap_or_default();
    let mut text = format!("{:?} {outcome}{place}.", status.name);
    if status
        .virtual_peers
        .iter()
        .any(|it| it.state == State::Degraded && it.members.len() < status.replicas as usize)
    {
        text += &format!(" It has fewer than {} members, and grows as peers join.", status.replicas);
    }
    if *interrupted > 0 {
        text += &format!(" Suspended methods that were ended: {interrupted}.");
    }
    text
}

pub(crate) async fn scale(arguments: arguments::ScaleArgs) -> Result<(), Failure> {
    let arguments::ScaleArgs { name, shards, replicas, remote } = arguments;
    print(&output::status_table(&[connect(&remote).await?.scale(&name, shards, replicas).await?]));
    Ok(())
}

pub(crate) async fn move_service(arguments: arguments::MoveArgs) -> Result<(), Failure> {
    let peers: Vec<_> = arguments.to.into_iter().filter(|id| !id.trim().is_empty()).collect();
    let destination = match arguments.zone {
        Some(zone) => Destination::Zone(zone),
        None if arguments.anywhere => Destination::Anywhere,
        None => Destination::Peers(peers),
    };
    let status =
        connect(&arguments.remote).await?.move_service(&arguments.name, arguments.shard, destination).await?;
    print(&output::status_table(&[status]));
    Ok(())
}

pub(crate) async fn fork(name: &str, copy: &str, remote: &arguments::RemoteArgs) -> Result<(), Failure> {
    connect(remote).await?.fork(name, copy).await?;
    print(&format!("{copy:?} is a copy of {name:?}, and goes its own way from here."));
    Ok(())
}

pub(crate) async fn remove(name: &str, remote: &arguments::RemoteArgs) -> Result<(), Failure> {
    connect(remote).await?.remove(name).await?;
    print(&format!("{name:?} is removed."));
    Ok(())
}
