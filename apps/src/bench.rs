//! The command `bench`. The project's own benchmarks put the same load on other systems.

#![allow(missing_docs)]

mod key_writes;
mod load;
mod store;

use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

pub use load::{Measurement, Pace};
use momonga::{Applied, Client, Deployment, ServiceStatus};
use serde_json::json;
pub use store::{BenchStore, KvStore, Workload};
use tokio::time::sleep;

use crate::{
    Failure, arguments, commands,
    output::{print, printable},
};

const WARM_UP: Duration = Duration::from_secs(1);
/// What a member needs for an actor beyond its value, at most.
const BYTES_PER_KEY: u64 = 300;

pub(crate) async fn run(arguments: arguments::BenchArgs) -> Result<(), Failure> {
    check_size(&arguments)?;
    let client = commands::connect(&arguments.remote).await?;
    let name = format!("bench-{:016x}", RandomState::new().hash_one(()));
    // Ctrl-C is caught from here on, but acted on only after the deployment, which the peer would finish anyway.
    let interrupted = commands::interruption()?;
    eprintln!("measuring on the temporary service {name}");
    let deployment =
        Deployment::new(&name, "kv").with_replicas(arguments.replicas).with_shards(arguments.shards);
    let result = match client.deploy(deployment).await {
        Ok(deployed) => tokio::select! {
            result = measure(&client, &deployed.status, &arguments) => result,
            () = interrupted => Err("interrupted".into()),
        },
        Err(error) if error.applied() == Applied::No => return Err(error.into()),
        Err(error) => Err(error.into()),
    };
    let removal = tokio::select! {
        removal = client.remove(&name) => removal.map_err(Failure::from),
        () = commands::interruption()? => Err("interrupted".into()),
    };
    if let Err(cause) = removal {
        let cause = printable(&cause.to_string());
        eprintln!("warning: the service may be left ({cause}); delete it with `momonga remove {name}`");
    }
    result
}

/// Refuses a load that needs too much memory, since the peers may be running real services too.
fn check_size(arguments: &arguments::BenchArgs) -> Result<(), Failure> {
    let bytes = arguments.keys as u64 * (arguments.value_bytes as u64 + BYTES_PER_KEY);
    let mebibytes = bytes.div_ceil(1 << 20);
    if mebibytes <= arguments.max_mebibytes as u64 {
        return Ok(());
    }
    Err(format!(
        "the keys and values would take about {mebibytes} MiB on each member; \
         lower `--keys` or `--value-bytes`, or allow it with `--max-mebibytes {mebibytes}`"
    )
    .into())
}

async fn measure(
    client: &Client,
    status: &ServiceStatus,
    arguments: &arguments::BenchArgs,
) -> Result<(), Failure> {
    let members = status.virtual_peers.iter().map(|it| it.members.len()).min().unwrap_or(0);
    let store = KvStore::new(client, &status.name, arguments.timeout);
    let workload = Workload::new(arguments.keys, arguments.value_bytes);
    let pace = Pace { in_flight: arguments.in_flight, rate: arguments.rate };

    workload.fill(&store).await?;
    let mut measured = Measurement::default();
    for span in [WARM_UP.min(arguments.span), arguments.span] {
        measured = match arguments.reads {
            true => workload.read(&store, pace, sleep(span)).await?,
            false => workload.write(&store, pace, sleep(span)).await,
        };
    }
    let (checked, maybe_applied) = (workload.check(&store).await, workload.maybe_applied());
    if arguments.json {
        print(&as_json(&measured, members, checked.as_ref().ok().copied(), maybe_applied).to_string());
    } else {
        print(&as_text(&measured, if arguments.reads { "reads" } else { "writes" }, members));
        match (&checked, maybe_applied) {
            (Ok(writes), 0) => {
                print(&format!("checked: each of {writes} acknowledged writes was applied once"))
            }
            (Ok(writes), _) => print(&format!(
                "checked: the keys agree with {writes} acknowledged writes, and {maybe_applied} that may have been applied"
            )),
            (Err(_), _) => {}
        }
    }
    checked?;
    if measured.calls() == 0 { Err("no call was answered; see `momonga status`".into()) } else { Ok(()) }
}

const PERCENTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

fn as_text(measured: &Measurement, what: &str, members: usize) -> String {
    let latencies = PERCENTILES.map(|(name, share)| format!("{name} {:.2}", measured.millis_at(share)));
    let mut text = format!(
        "{:.0} {what}/s: {} in {:.1?}, on {members} member(s) per shard\nlatency of those, ms: {}\nlongest time without an answer: {:.1?}",
        measured.rate(),
        measured.calls(),
        measured.took,
        latencies.join(", "),
        measured.longest_stall
    );
    if let Some(first) = &measured.first_failure {
        text += &format!("\nfailed: {}; the first: {}", measured.failures, printable(first));
    }
    if measured.unsent > 0 {
        text += &format!("\nnot sent, since the calls before them were too slow: {}", measured.unsent);
    }
    text
}

fn as_json(
    measured: &Measurement,
    members: usize,
    checked_writes: Option<u64>,
    maybe_applied: u64,
) -> serde_json::Value {
    let latencies = PERCENTILES.map(|(name, share)| (name.to_owned(), json!(measured.millis_at(share))));
    json!({
        "calls": measured.calls(),
        "failed": measured.failures,
        "unsent": measured.unsent,
        "seconds": measured.took.as_secs_f64(),
        "per_second": measured.rate(),
        "latency_ms": serde_json::Map::from_iter(latencies),
        "longest_gap_ms": measured.longest_stall.as_secs_f64() * 1e3,
        "members": members,
        "checked_writes": checked_writes,
        "writes_in_doubt": maybe_applied,
    })
}
