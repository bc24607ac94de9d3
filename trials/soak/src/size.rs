//! Services that outgrow memory, and their shards. Every part checks every value that it has written.

mod accounts;
mod copies;
mod large;
mod queries;
mod rates;
mod stalls;
mod written;

use std::time::Duration;

use clap::{Args, Subcommand};
use momonga::{Client, Deployment};

use crate::{Failure, hosts::Hosts, network::SoakNetwork};

const SERVICE: &str = "store";
const LONGEST_STALL: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct SizeOptions {
    #[command(subcommand)]
    part: SizePart,
    /// The `--memory` of each peer
    #[arg(long, global = true, default_value_t = 256)]
    memory_mebibytes: u64,
}

#[derive(Subcommand)]
enum SizePart {
    /// One large virtual peer: restarts, the bytes of a snapshot, and replacements under load
    Large {
        #[arg(long, default_value_t = 8192)]
        mebibytes: usize,
        #[arg(long, default_value_t = 16 << 10, value_parser = clap::value_parser!(u32).range(20..1_000_000))]
        value_bytes: u32,
    },
    /// Random reads and writes of many small actors, beside those of 1,000
    Many {
        #[arg(long, default_value_t = 20_000_000, value_parser = clap::value_parser!(u32).range(1000..))]
        actors: u32,
    },
    /// Forks, backs up and restores many small actors, while another service is written to
    Copies {
        #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
        actors: u32,
    },
    /// Writes that all carry idempotency keys, beside plain ones
    Keyed {
        #[arg(long = "for", default_value = "20m", value_parser = humantime::parse_duration)]
        span: Duration,
    },
    /// Pages, substrings and imports, at a tenth of the actors and at all; and writes with an index beside those without
    Queries {
        #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(10_000..))]
        actors: u32,
    },
    /// Scales a bank to 8 shards, and to 5 and 3 replicas, under transfers and while peers are killed
    Split,
}

pub async fn run(SizeOptions { part, memory_mebibytes }: SizeOptions) -> Result<(), Failure> {
    let memory_bytes = memory_mebibytes << 20;
    match part {
        SizePart::Large { mebibytes, value_bytes } => {
            large::run(mebibytes << 20, value_bytes as usize, memory_bytes).await
        }
        SizePart::Many { actors } => rates::many(actors as usize, memory_bytes).await,
        SizePart::Copies { actors } => copies::run(actors as usize, memory_bytes).await,
        SizePart::Keyed { span } => rates::keyed(span, memory_bytes).await,
        SizePart::Queries { actors } => queries::run(actors as usize, memory_bytes).await,
        SizePart::Split => accounts::run().await,
    }?;
    println!("PASSED");
    Ok(())
}

/// Runs `work` on three fresh peers that have the service.
async fn on_three_peers<T>(
    memory_bytes: u64,
    work: impl AsyncFnOnce(&mut SoakNetwork, &Client) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let mut network = SoakNetwork::new(Hosts::loopback(), 3, Some("2s"))?.with_memory(memory_bytes);
    let result = async {
        let client = network.found().await?;
        client.deploy(Deployment::new(SERVICE, "kv")).await?;
        work(&mut network, &client).await
    }
    .await;
    network.shut_down().await;
    result
}

/// Fails with the targets that are missed.
fn check_targets(targets: &[(bool, &str)]) -> Result<(), Failure> {
    let missed = Vec::from_iter(targets.iter().filter(|(is_met, _)| !is_met).map(|(_, target)| *target));
    if missed.is_empty() {
        Ok(())
    } else {
        Err(format!("these targets are missed: {}", missed.join("; ")).into())
    }
}
