//! What queries, indexes and imports cost, and how that grows with the number of actors.

use std::{env, fmt::Write, fs, time::Duration};

use momonga::{Client, Deployment, Index, IndexKind, JsonQuery};
use momonga_cli::bench::{KvStore, Pace, Workload};
use serde_json::{Value, json};
use tokio::{
    process::Command,
    time::{Instant, sleep},
};

use super::{SERVICE, TIMEOUT, check_targets, on_three_peers};
use crate::{Failure, bench::http::HttpStore, network::SoakNetwork};

const QUERIES: usize = 300;
const VALUE_BYTES: usize = 100;
const WRITE_ROUNDS: usize = 3;
const WRITE_SPAN: Duration = Duration::from_secs(4);
const BATCH_CALLS: usize = 100;
const BATCH_CALLERS: usize = 8;

/// Times are medians, in milliseconds.
struct Costs {
    page: f64,
    substring: f64,
    import_share: f64,
    write_share: f64,
}

pub async fn run(actors: usize, memory_bytes: u64) -> Result<(), Failure> {
    let measure = async |actors| {
        on_three_peers(memory_bytes, async |it, client| measure(it, client, actors).await).await
    };
    let sizes @ [few, many] = &[measure(actors / 10).await?, measure(actors).await?];
    let is_fast = |time: fn(&Costs) -> f64| time(few).max(time(many)) < 10.0 && time(many) <= 2.0 * time(few);
    check_targets(&[
        (is_fast(|it| it.page), "a page in 10 ms, and within 2x"),
        (is_fast(|it| it.substring), "a rare substring in 10 ms, and within 2x"),
        (sizes.iter().all(|it| it.write_share >= 0.6), "0.6 of the write rate with an index"),
        (sizes.iter().all(|it| it.import_share >= 0.5), "half the batch rate for an import"),
    ])
}

/// Each number has its own, and they follow no order.
fn code(number: usize) -> String {
    format!("{:08x}", (number as u32).wrapping_mul(0x9e37_79b1))
}

fn value(number: usize) -> String {
    let total = number * 7919 % 100_000;
    format!(r#"{{"total":{total},"code":"{}","note":"{:.<60}"}}"#, code(number), "")
}

async fn measure(network: &SoakNetwork, client: &Client, actors: usize) -> Result<Costs, Failure> {
    println!("{actors} actors:");
    let import_share = import(network, client, actors).await?;
    for (name, kind) in [("total", IndexKind::Value), ("code", IndexKind::Substring)] {
        let began = Instant::now();
        client
            .add_index(SERVICE, Index::new(name, "get").with_path(format!("value.{name}")).with_kind(kind))
            .await?;
        println!("  a {kind} index is filled in {:.1?}", began.elapsed());
    }
    let page = time("a page of 100", client, |_| {
        let query = json!({"where": {"total": {"$gte": fastrand::u32(..90_000)}}, "order": "total"});
        (query, 100)
    });
    let page = page.await?;
    let substring = time("a rare substring", client, |number| {
        (json!({"where": {"code": {"$contains": code(number * actors / QUERIES)[..7]}}}), 1)
    });
    let substring = substring.await?;
    Ok(Costs { page, substring, import_share, write_share: write_share(client, actors).await? })
}

/// Returns its share of the rate at which HTTP batches make as many new actors of the same size.
async fn import(network: &SoakNetwork, client: &Client, actors: usize) -> Result<f64, Failure> {
    client.deploy(Deployment::new("batches", "kv")).await?;
    let (store, began) =
        (HttpStore::connect(network.http_address(0), "batches", BATCH_CALLERS).await?, Instant::now());
    let caller = async |caller| {
        for first in (caller * BATCH_CALLS..actors).step_by(BATCH_CALLERS * BATCH_CALLS) {
            let writes = (first..actors.min(first + BATCH_CALLS))
                .map(|it| (it.to_string(), format!("{it:.<VALUE_BYTES$}")));
            store.put_all(caller, writes.collect()).await?;
        }
        Ok::<_, Failure>(())
    };
    futures_util::future::try_join_all((0..BATCH_CALLERS).map(caller)).await?;
    let batch_rate = actors as f64 / began.elapsed().as_secs_f64();
    client.remove("batches").await?;

    let (file, mut rows) = (tempfile::NamedTempFile::new()?, String::new());
    (0..actors)
        .try_for_each(|it| writeln!(rows, r#"{{"key":"{it}","arguments":{{"value":{}}}}}"#, value(it)))?;
    fs::write(&file, rows)?;
    let (mut command, began) = (Command::new(env::current_exe()?), Instant::now());
    command.args([
        "import",
        SERVICE,
        "--method",
        "put",
        "--url",
        &format!("http://{}", network.http_address(0)),
    ]);
    let output = command.arg("--file").arg(file.path()).output().await?;
    let rate = actors as f64 / began.elapsed().as_secs_f64();
    if ask(client, json!({"aggregate": true})).await?["count"] != actors {
        return Err(format!("the import has failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    println!("  an import makes {rate:.0} actors/s, and batches {batch_rate:.0}: {:.2}", rate / batch_rate);
    Ok(rate / batch_rate)
}

async fn ask(client: &Client, query: Value) -> Result<Value, Failure> {
    let mut query = JsonQuery::new(SERVICE, query.to_string());
    query.timeout = TIMEOUT;
    Ok(serde_json::from_slice(&client.query(query).await?)?)
}

/// `query` also says how many items it must find at least.
async fn time(what: &str, client: &Client, query: impl Fn(usize) -> (Value, usize)) -> Result<f64, Failure> {
    let mut millis = Vec::new();
    for (query, least) in (0..QUERIES).map(query) {
        let began = Instant::now();
        if ask(client, query.clone()).await?["items"].as_array().is_none_or(|items| items.len() < least) {
            return Err(format!("{query} has found too little").into());
        }
        millis.push(began.elapsed().as_secs_f64() * 1000.0);
    }
    millis.sort_by(f64::total_cmp);
    println!(
        "  {what} takes {:.2} ms, and {:.2} at the 99th percentile",
        millis[QUERIES / 2],
        millis[QUERIES * 99 / 100]
    );
    Ok(millis[QUERIES / 2])
}

/// Two services take turns. Every write changes what the index holds.
async fn write_share(client: &Client, actors: usize) -> Result<f64, Failure> {
    client.remove(SERVICE).await?;
    let mut services = Vec::new();
    for name in ["plain", "indexed"] {
        client.deploy(Deployment::new(name, "kv")).await?;
        let (workload, store) = (Workload::new(actors, VALUE_BYTES), KvStore::new(client, name, TIMEOUT));
        workload.fill(&store).await?;
        services.push((workload, store, 0.0));
    }
    client.add_index("indexed", Index::new("version", "get").with_path("version")).await?;
    for _ in 0..WRITE_ROUNDS {
        for (workload, store, rate) in &mut services {
            let written =
                workload.write(store, Pace::closed(256), sleep(WRITE_SPAN)).await.without_failures()?;
            *rate += written.rate() / WRITE_ROUNDS as f64;
        }
    }
    for (workload, store, _) in &services {
        workload.check(store).await?;
    }
    let (plain, indexed) = (services[0].2, services[1].2);
    println!("  {indexed:.0} writes/s with a value index, and {plain:.0} without: {:.2}", indexed / plain);
    Ok(indexed / plain)
}
