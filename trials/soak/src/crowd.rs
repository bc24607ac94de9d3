//! Many real peers in three zones lose one whole zone under load.

use std::time::Duration;

use momonga::{Client, Deployment, State};
use momonga_cli::bench::{KvStore, Pace, Workload};
use tokio::time::{Instant, sleep};

use crate::{Failure, hosts::Hosts, network::SoakNetwork, usage};

const SERVICE: &str = "store";
const ZONES: &[&str] = &["eu/paris", "us/east", "asia/tokyo"];
const SHARDS: u32 = 32;
const TIMEOUT: Duration = Duration::from_secs(60);
const SETTLED_WITHIN: Duration = Duration::from_secs(120);

pub async fn run(peers: usize) -> Result<(), Failure> {
    let mut network = SoakNetwork::new(Hosts::loopback(), peers, Some("2s"))?.in_zones(ZONES);
    let result = lose_a_zone(&mut network, peers).await;
    network.shut_down().await;
    result
}

async fn lose_a_zone(network: &mut SoakNetwork, peers: usize) -> Result<(), Failure> {
    let began = Instant::now();
    let client = network.found().await?;
    client.deploy(Deployment::new(SERVICE, "kv").with_shards(SHARDS)).await?;
    spread_over(network, &client, ZONES.len()).await?;
    let memory = (0..peers).filter_map(|host| network.process_id(host)).map(|it| usage::memory(it, "VmRSS"));
    let mebibytes = (memory.sum::<Result<u64, _>>()? / peers as u64) >> 20;
    println!("{peers} peers serve {SHARDS} shards after {:.1?}, with {mebibytes} MiB each", began.elapsed());

    let (workload, store) = (Workload::new(1000, 100), KvStore::new(&client, SERVICE, TIMEOUT));
    workload.fill(&store).await?;
    let mut outcome = Ok(());
    let zone_loss = async {
        sleep(Duration::from_secs(2)).await;
        let began = Instant::now();
        // The founder's zone.
        for host in (0..peers).step_by(ZONES.len()) {
            network.wipe(host).await?;
        }
        spread_over(network, &client, ZONES.len() - 1).await?;
        println!("wiped the zone {}; all was healthy again after {:.1?}", ZONES[0], began.elapsed());
        Ok::<_, Failure>(())
    };
    let measured = workload.write(&store, Pace::closed(16), async { outcome = zone_loss.await }).await;
    outcome?;
    let checked = workload.check(&store).await?;
    if let Some(failure) = measured.first_failure {
        return Err(format!("{} writes failed; the first: {failure}", measured.failures).into());
    }
    println!(
        "PASSED: each of {checked} writes was applied once; the longest stall was {:.0?}",
        measured.longest_stall
    );
    Ok(())
}

/// Waits until every virtual peer is healthy on running peers, and as evenly spread over so many zones as can be.
async fn spread_over(network: &SoakNetwork, client: &Client, zones: usize) -> Result<(), Failure> {
    let examine = async || -> Result<(), Failure> {
        for service in ["_directory", SERVICE] {
            for shard in client.status(service).await?.virtual_peers {
                let hosts = shard.members.iter().map(|member| network.host_of(member));
                let hosts = hosts.collect::<Result<Vec<_>, _>>()?;
                let count =
                    |zone: &&str| hosts.iter().filter(|host| network.zone(**host) == Some(zone)).count();
                let counts: Vec<_> = ZONES.iter().map(count).filter(|count| *count > 0).collect();
                let is_even =
                    counts.len() == zones && counts.iter().all(|it| *it <= hosts.len().div_ceil(zones));
                if shard.state != State::Healthy || !is_even {
                    return Err(format!("{shard:?} has {counts:?} members in its zones").into());
                }
            }
        }
        Ok(())
    };
    let deadline = Instant::now() + SETTLED_WITHIN;
    while let Err(flaw) = examine().await {
        if Instant::now() > deadline {
            return Err(format!("not settled in {SETTLED_WITHIN:?}: {flaw}").into());
        }
        sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}
