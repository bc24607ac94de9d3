//! What an operator does to a network while it serves: restarts, drains and recoveries.

use std::time::Duration;

use momonga::{Client, Deployment, Destination, JsonCall};
use tokio::time::{Instant, sleep};

use crate::{
    Failure,
    network::{self, SoakNetwork},
};

const DRAINED_WITHIN: Duration = Duration::from_secs(120);
const RECOVERED: &str = "recovered";
const RECOVERED_WRITES: u64 = 20;

pub async fn restart_in_turn(
    network: &mut SoakNetwork,
    client: &Client,
    hosts: &[usize],
) -> Result<(), Failure> {
    for host in hosts {
        network.stop(*host).await?;
        network.start_all().await?;
        network::healed(client).await?;
    }
    Ok(())
}

/// Drains a peer, and replaces it with an empty one.
pub async fn retire(network: &mut SoakNetwork, client: &Client, host: usize) -> Result<(), Failure> {
    let (peer, deadline) = (network.peer_id(host)?.to_owned(), Instant::now() + DRAINED_WITHIN);
    loop {
        match client.drain(Some(&peer)).await {
            Ok(drain) if drain.copies == 0 => return network.wipe(host).await,
            last if Instant::now() > deadline => {
                return Err(format!("not drained in {DRAINED_WITHIN:?}: {last:?}").into());
            }
            _ => sleep(Duration::from_millis(200)).await,
        }
    }
}

/// Wipes one of the two members of a new service, and recovers that from the other, which has every write.
///
/// The other services have three members, and so lose no majority with it.
pub async fn lose_a_majority_and_recover(
    network: &mut SoakNetwork,
    client: &Client,
    [wiped, survivor]: [usize; 2],
) -> Result<(), Failure> {
    let members = vec![network.peer_id(wiped)?.to_owned(), network.peer_id(survivor)?.to_owned()];
    client.deploy(Deployment::new(RECOVERED, "counter").with_replicas(2)).await?;
    client.move_service(RECOVERED, None, Destination::Peers(members)).await?;
    let add = async || client.call(JsonCall::new(RECOVERED, "total", "add", r#"{"amount": 1}"#)).await;
    for _ in 0..RECOVERED_WRITES {
        add().await?;
    }
    network::healed(client).await?;
    network.wipe(wiped).await?;

    client.recover(&client.plan_recovery(RECOVERED).await?).await?;
    let total = String::from_utf8(add().await?.into())?;
    if total != (RECOVERED_WRITES + 1).to_string() {
        return Err(format!("the recovered counter went from {RECOVERED_WRITES} to {total}").into());
    }
    Ok(client.remove(RECOVERED).await?)
}
