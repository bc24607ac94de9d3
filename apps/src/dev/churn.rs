//! Breaks and mends one random peer after another, never before the network has healed.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, SystemTime},
};

use fastrand::Rng;
use momonga::State;
use tokio::time::sleep;

use super::{
    fault::{Fault, Victims},
    load,
    stage::{Slot, Stage},
};
use crate::{DIRECTORY, Failure};

const REST: Duration = Duration::from_secs(1);
/// Long enough for the peer to be replaced.
const OUTAGE: Duration = Duration::from_secs(4);
/// With fewer, any one is needed for a majority.
const LEAST_PEERS: usize = 3;

pub(super) async fn run(stage: &Stage) {
    let mut rng = Rng::with_seed(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_micros() as u64));
    loop {
        sleep(REST).await;
        if stage.churns.load(Relaxed)
            && let Err(failure) = strike(stage, &mut rng).await
        {
            tracing::debug!(%failure, "the churn has skipped a turn");
        }
    }
}

async fn strike(stage: &Stage, rng: &mut Rng) -> Result<(), Failure> {
    let well: Vec<_> = stage.watch().borrow().peers.iter().filter(|it| it.is_well()).cloned().collect();
    for service in [DIRECTORY, super::SERVICE, load::SERVICE] {
        let status = match stage.clients.latest()?.status(service).await {
            Err(error) if error.code() == momonga::ErrorCode::UnknownService => continue,
            status => status?,
        };
        let is_well = |id: &String| well.iter().any(|slot| slot.id == *id);
        if !status.virtual_peers.iter().all(|it| it.state == State::Healthy && it.members.iter().all(is_well))
        {
            return Ok(());
        }
    }
    let Some(Slot { id, .. }) =
        rng.choice(&well).filter(|_| well.len() >= LEAST_PEERS && stage.churns.load(Relaxed))
    else {
        return Ok(());
    };
    let faults = [Fault::Kill, Fault::Freeze, Fault::Slow, Fault::Partition, Fault::Wipe];
    let fault = faults[rng.usize(..faults.len())](Victims { peers: vec![id.clone()] });
    stage.inflict(&fault).await?;
    sleep(OUTAGE).await;
    if !matches!(fault, Fault::Wipe(_)) {
        stage.inflict(&Fault::Heal { peers: vec![id.clone()] }).await?;
    }
    Ok(())
}
