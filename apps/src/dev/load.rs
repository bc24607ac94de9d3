//! The background load. Each writer adds 1 to a counter of its own, so it knows what every reply must be.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::future::join_all;
use tokio::time::sleep;

use super::cluster::DevCluster;
use crate::{Failure, local::LoadCounter};

pub(super) const SERVICE: &str = "load";
pub(super) const SHARDS: u32 = 4;
const WRITERS: usize = 16;
const PAUSE: Duration = Duration::from_millis(20);

pub(super) async fn run(cluster: &DevCluster) {
    // Nobody who tries the service by hand hits on these keys.
    let suffix = super::fresh_rng().u64(..);
    let key = |writer| format!("writer-{writer}-{suffix:016x}");
    join_all((0..WRITERS).map(|writer| write(cluster, key(writer)))).await;
}

/// A write that fails is repeated under its idempotency key, so the outcome of each is known.
async fn write(cluster: &DevCluster, key: String) {
    let (mut last, mut number) = (0, 0_u64);
    loop {
        sleep(PAUSE).await;
        if cluster.is_loaded.load(Relaxed)
            && let Ok(reply) = add(cluster, &key, number).await
        {
            cluster.reply_counts.count(last, reply);
            (last, number) = (reply, number + 1);
        }
    }
}

async fn add(cluster: &DevCluster, key: &str, number: u64) -> Result<i64, Failure> {
    Ok(cluster
        .latest_client
        .get()?
        .service::<LoadCounter>(SERVICE)
        .actor(key)
        .add(1)
        .idempotency_key(number.to_string())
        .await?)
}
