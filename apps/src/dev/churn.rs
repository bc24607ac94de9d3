//! Breaks and mends one random peer after another, never before the network has healed.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use fastrand::Rng;
use momonga::State;
use tokio::time::sleep;

use super::{
    cluster::{DevCluster, DevPeer},
    load,
};
use crate::{
    DIRECTORY, Failure,
    arguments::fault::{FaultCommand, TargetPeers},
};

const PAUSE: Duration = Duration::from_secs(1);
/// Long enough for the peer to be replaced.
const OUTAGE: Duration = Duration::from_secs(4);
/// With fewer healthy peers, breaking one would cost the majority.
const LEAST_PEERS: usize = 3;

pub(super) async fn run(cluster: &DevCluster) {
    let mut rng = super::fresh_rng();
    loop {
        sleep(PAUSE).await;
        if !cluster.churns.load(Relaxed) {
            cluster.set_churn_waiting(None);
            continue;
        }
        let obstacle = obstacle(cluster).await.unwrap_or_else(|_| Some("the services to answer".to_owned()));
        let may_strike = obstacle.is_none() && cluster.churns.load(Relaxed);
        cluster.set_churn_waiting(obstacle);
        if may_strike && let Err(failure) = break_one_peer(cluster, &mut rng).await {
            tracing::debug!(%failure, "the churn has skipped a turn");
        }
    }
}

/// What must happen before one more peer can break without costing a majority.
async fn obstacle(cluster: &DevCluster) -> Result<Option<String>, Failure> {
    let peers = cluster.watch().borrow().peers.clone();
    if peers.iter().filter(|it| it.is_healthy()).count() < LEAST_PEERS {
        return Ok(Some(format!("{LEAST_PEERS} healthy peers; heal or add some")));
    }
    for service in [DIRECTORY, super::SERVICE, load::SERVICE] {
        let shards = match cluster.latest_client.get()?.status(service).await {
            Err(error) if error.code() == momonga::ErrorCode::UnknownService => continue,
            status => status?.virtual_peers,
        };
        let is_member = |dev_peer: &&DevPeer| shards.iter().any(|it| it.members.contains(&dev_peer.id));
        if let Some(DevPeer { name, .. }) = peers.iter().filter(is_member).find(|it| !it.is_healthy()) {
            return Ok(Some(format!("{name} to be healed or replaced")));
        }
        let is_present = |id: &String| peers.iter().any(|dev_peer| dev_peer.id == *id);
        if !shards.iter().all(|it| it.state == State::Healthy && it.members.iter().all(is_present)) {
            return Ok(Some(format!("{service} to be healthy")));
        }
    }
    Ok(None)
}

async fn break_one_peer(cluster: &DevCluster, rng: &mut Rng) -> Result<(), Failure> {
    let healthy: Vec<_> =
        cluster.watch().borrow().peers.iter().filter(|it| it.is_healthy()).cloned().collect();
    let DevPeer { id, .. } = rng.choice(&healthy).ok_or("no peer is healthy")?;
    let faults = [
        FaultCommand::Kill,
        FaultCommand::Freeze,
        FaultCommand::Slow,
        FaultCommand::Partition,
        FaultCommand::Wipe,
    ];
    let fault = faults[rng.usize(..faults.len())](TargetPeers { peers: vec![id.clone()] });
    cluster.apply(&fault).await?;
    sleep(OUTAGE).await;
    if !matches!(fault, FaultCommand::Wipe(_)) {
        cluster.apply(&FaultCommand::Heal { peers: vec![id.clone()] }).await?;
    }
    Ok(())
}
