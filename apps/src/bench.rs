//! The command `bench`. The project's own benchmarks put the same load on other systems.

#![allow(missing_docs)]

mod ledger;
mod load;
mod store;

use std::time::Duration;

pub use load::{Measured, Pace};
use momonga::{Client, Deployment};
use serde_json::json;
pub use store::{KvStore, Store, Workload};
use tokio::time::sleep;

use crate::{Failure, arguments, commands, output::print};

const WARM_UP: Duration = Duration::from_secs(1);

pub(crate) async fn run(arguments: arguments::Bench) -> Result<(), Failure> {
    let client = commands::connect(&arguments.remote).await?;
    let name =
        format!("bench-{:08x}", std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()) as u32);
    let interrupted = commands::interruption()?;
    let result = tokio::select! {
        result = measure(&client, &name, &arguments) => result,
        () = interrupted => Err("interrupted".into()),
    };
    match client.remove(&name).await {
        Err(error) if error.code() != momonga::ErrorCode::UnknownService => {
            eprintln!(
                "warning: the service {name} may be left ({error}); delete it with `momonga remove {name}`"
            );
        }
        _ => {}
    }
    result
}

async fn measure(client: &Client, name: &str, arguments: &arguments::Bench) -> Result<(), Failure> {
    let deployment =
        Deployment::new(name, "kv").with_replicas(arguments.replicas).with_shards(arguments.shards);
    let status = client.deploy(deployment).await?.status;
    let members = status.virtual_peers.iter().map(|it| it.members.len()).min().unwrap_or(0);
    let store = KvStore::new(client, name, arguments.timeout);
    let workload = Workload::new(arguments.keys, arguments.value_bytes);
    let pace = Pace { in_flight: arguments.in_flight, rate: arguments.rate };

    workload.fill(&store).await?;
    let mut measured = Measured::default();
    for span in [WARM_UP.min(arguments.span), arguments.span] {
        measured = match arguments.reads {
            true => workload.read(&store, pace, sleep(span)).await?,
            false => workload.write(&store, pace, sleep(span)).await,
        };
    }
    let checked = workload.check(&store).await;
    print(&if arguments.json {
        as_json(&measured, members, checked.as_ref().ok().copied()).to_string()
    } else {
        as_text(&measured, if arguments.reads { "reads" } else { "writes" }, members)
    });
    let writes = checked?;
    if !arguments.json {
        print(&format!("checked: each of {writes} acknowledged writes was applied once"));
    }
    if measured.calls() == 0 { Err("no call was answered; see `momonga status`".into()) } else { Ok(()) }
}

const PERCENTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

fn as_text(measured: &Measured, what: &str, members: usize) -> String {
    let latencies = PERCENTILES.map(|(name, share)| format!("{name} {:.2}", measured.millis_at(share)));
    let mut text = format!(
        "{:.0} {what}/s: {} in {:.1?}, on {members} member(s) per shard\nlatency, ms: {}\nlongest stall: {:.1?}",
        measured.rate(),
        measured.calls(),
        measured.took,
        latencies.join(", "),
        measured.longest_stall
    );
    if let Some(first) = &measured.first_failure {
        text += &format!("\nfailed: {}; the first: {}", measured.failures, crate::output::printable(first));
    }
    if measured.unsent > 0 {
        text += &format!("\nnot sent, since the calls before them were too slow: {}", measured.unsent);
    }
    text
}

fn as_json(measured: &Measured, members: usize, checked_writes: Option<u64>) -> serde_json::Value {
    let latencies = PERCENTILES.map(|(name, share)| (name.to_owned(), json!(measured.millis_at(share))));
    json!({
        "calls": measured.calls(),
        "failed": measured.failures,
        "unsent": measured.unsent,
        "seconds": measured.took.as_secs_f64(),
        "per_second": measured.rate(),
        "latency_ms": serde_json::Map::from_iter(latencies),
        "longest_stall_ms": measured.longest_stall.as_secs_f64() * 1e3,
        "members": members,
        "checked_writes": checked_writes,
    })
}
