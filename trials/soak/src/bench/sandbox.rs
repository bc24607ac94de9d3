//! The counter in WebAssembly beside the native one.

use std::{cell::Cell, convert::identity, fs, path::Path, time::Duration};

use futures_util::future::try_join_all;
use momonga::{Deployment, ModuleDeployment, Service};
use momonga_cli::actors::Counter;
use rustix::process::Signal;
use tokio::{
    task::coop::unconstrained,
    time::{Instant, sleep},
};

use super::{
    figures::{Figure, Figures},
    ours::{Contestant, Momonga},
    scale::{growth, memory},
    system::{FULL_LOAD, KEYS, LONG_TIMEOUT, System},
};
use crate::{Failure, network};

const IDLE_ACTORS: usize = 10_000;

async fn serving(contestant: Contestant<'_>, module: &[u8]) -> Result<(Momonga, Service<Counter>), Failure> {
    let ours = contestant.found(identity).await?;
    ours.client.deploy_module(ModuleDeployment::new("sandboxed", module.to_vec())).await?;
    network::healed(&ours.client).await?;
    let counters = ours.client.service("sandboxed");
    Ok((ours, counters))
}

fn read_module(file: &Path) -> Result<Vec<u8>, String> {
    fs::read(file).map_err(|cause| format!("{file:?}: {cause}; run examples/wasm/build first"))
}

pub(super) async fn rates(
    contestant: Contestant<'_>,
    file: &Path,
    each: Duration,
    figures: &mut Figures,
) -> Result<(), Failure> {
    let (ours, sandboxed) = serving(contestant, &read_module(file)?).await?;
    ours.client.deploy(Deployment::new("native", "counter")).await?;
    for (figure, counters) in
        [(Figure::NativeAdds, ours.client.service("native")), (Figure::SandboxedAdds, sandboxed)]
    {
        let add_for = async |span| {
            let began = Instant::now();
            add(&counters, KEYS, |_| began.elapsed() < span).await.map(|count| (count, began.elapsed()))
        };
        let ((warm_up, _), (count, took)) = (add_for(each / 3).await?, add_for(each).await?);
        check(&counters, KEYS, warm_up + count).await?;
        figures.note(ours.name, figure, count as f64 / took.as_secs_f64());
    }
    ours.shut_down().await;
    Ok(())
}

pub(super) async fn idle(
    contestant: Contestant<'_>,
    file: &Path,
    figures: &mut Figures,
) -> Result<(), Failure> {
    let module = read_module(file)?;
    let (ours, counters) = serving(contestant, &module).await?;
    let empty = memory(&ours)?;
    add(&counters, IDLE_ACTORS, |count| count < IDLE_ACTORS).await?;
    check(&counters, IDLE_ACTORS, IDLE_ACTORS).await?;
    sleep(Duration::from_secs(1)).await;
    let each = |bytes: f64| bytes / IDLE_ACTORS as f64 / 1e3;
    figures.note(ours.name, Figure::SandboxedMemory, each(growth(&empty, &memory(&ours)?)));

    // A peer that is stopped takes snapshots first.
    ours.network.signal(0, Signal::TERM)?;
    sleep(Duration::from_secs(5)).await;
    let bytes = stored_bytes(&ours.network.data(0))?;
    if bytes < (module.len() + IDLE_ACTORS) as u64 {
        return Err(format!("a snapshot of {bytes} bytes cannot hold all the actors").into());
    }
    figures.note(ours.name, Figure::SandboxedSnapshot, each(bytes as f64));
    ours.shut_down().await;
    Ok(())
}

/// Adds one to each key in turn, in a closed loop. Returns the number of calls.
async fn add(
    counters: &Service<Counter>,
    keys: usize,
    goes_on: impl Fn(usize) -> bool,
) -> Result<usize, Failure> {
    let count = Cell::new(0);
    let client = async |_| {
        while goes_on(count.get()) {
            let key = count.replace(count.get() + 1) % keys;
            counters.actor(key.to_string()).add(1).timeout(LONG_TIMEOUT).await?;
        }
        Ok::<_, Failure>(())
    };
    // All callers share one task, which tokio would otherwise make yield after a few of them.
    unconstrained(try_join_all((0..FULL_LOAD.in_flight).map(client))).await?;
    Ok(count.get())
}

async fn check(counters: &Service<Counter>, keys: usize, expected: usize) -> Result<(), Failure> {
    let totals = try_join_all(
        (0..keys).map(|key| counters.actor(key.to_string()).get().timeout(LONG_TIMEOUT).into_future()),
    );
    let total: i64 = totals.await?.into_iter().sum();
    if total == expected as i64 {
        Ok(())
    } else {
        Err(format!("{expected} additions came to {total}").into())
    }
}

/// Of a peer's snapshots and sorted files.
fn stored_bytes(folder: &Path) -> Result<u64, Failure> {
    let is_state = |name: &str| name.starts_with("snapshot-") || name.starts_with("sorted-");
    let files = fs::read_dir(folder)?.flatten().filter(|file| is_state(&file.file_name().to_string_lossy()));
    Ok(files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum())
}
