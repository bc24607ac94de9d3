//! Breaks and mends one random peer after another, never before the network has healed.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, SystemTime},
};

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
    let mut rng = Rng::with_seed(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_micros() as u64));
    loop {
        sleep(PAUSE).await;
        if cluster.churns.load(Relaxed)
            && let Err(failure) = break_one_peer(cluster, &mut rng).await
        {
            tracing::debug!(%failure, "the churn has skipped a turn");
        }
    }
}

async fn break_one_peer(cluster: &DevCluster, rng: &mut Rng) -> Result<(), Failure> {
    let healthy: Vec<_> =
        cluster.watch().borrow().peers.iter().filter(|it| it.is_healthy()).cloned().collect();
    for service in [DIRECTORY, super::SERVICE, load::SERVICE] {
        let status = match cluster.latest_client.get()?.status(service).await {
            Err(error) if error.code() == momonga::ErrorCode::UnknownService => continue,
            status => status?,
        };
        let is_healthy = |id: &String| healthy.iter().any(|dev_peer| dev_peer.id == *id);
        if !status
            .virtual_peers
            .iter()
            .all(|it| it.state == State::Healthy && it.members.iter().all(is_healthy))
        {
            return Ok(());
        }
    }
    let Some(DevPeer { id, .. }) =
        rng.choice(&healthy).filter(|_| healthy.len() >= LEAST_PEERS && cluster.churns.load(Relaxed))
    else {
        return Ok(());
    };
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
