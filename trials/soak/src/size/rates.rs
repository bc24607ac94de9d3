//! What calls cost once their actors, or their idempotency keys, no longer fit in memory.

use std::time::Duration;

use momonga::Client;
use momonga_cli::bench::{KvStore, Pace, Workload};
use tokio::time::{Instant, sleep};

use super::{SERVICE, TIMEOUT, check_targets, on_three_peers, written};
use crate::Failure;

const FEW_ACTORS: usize = 1000;
const VALUE_BYTES: usize = 100;
const PACE: Pace = Pace::closed(256);
/// Long enough for flushes and merges to count.
const SPAN: Duration = Duration::from_secs(30);
const WRITE_SPANS: usize = 4;

pub async fn many(actors: usize, memory_bytes: u64) -> Result<(), Failure> {
    let few = on_three_peers(memory_bytes, async |_, client| Ok(rates(client, FEW_ACTORS).await?.1)).await?;
    on_three_peers(memory_bytes, async |network, client| {
        let (workload, many) = rates(client, actors).await?;
        let [reads, writes] = [0, 1].map(|index| many[index] / few[index]);
        println!(
            "that is {reads:.2} and {writes:.2} of the rates with {FEW_ACTORS}, in {} MiB",
            network.peak_memory()? >> 20
        );
        written::share(network, client, &workload, actors).await?;
        workload.check(&KvStore::new(client, SERVICE, TIMEOUT)).await?;
        check_targets(&[(reads >= 0.2, "a fifth of the reads"), (writes >= 0.2, "a fifth of the writes")])
    })
    .await
}

/// Of reads, and of writes.
async fn rates(client: &Client, actors: usize) -> Result<(Workload, [f64; 2]), Failure> {
    let (workload, store) = (Workload::new(actors, VALUE_BYTES), KvStore::new(client, SERVICE, TIMEOUT));
    let began = Instant::now();
    workload.fill(&store).await?;
    let filled_in = began.elapsed();
    // The first ones may have to bring the files into the system's page cache.
    let mut spans = Vec::new();
    for _ in 0..if actors > FEW_ACTORS { WRITE_SPANS } else { 1 } {
        spans.push(workload.write(&store, PACE, sleep(SPAN)).await.without_failures()?.rate());
    }
    let writes = spans.iter().sum::<f64>() / spans.len() as f64;
    let reads = workload.read(&store, PACE, sleep(SPAN)).await?.without_failures()?.rate();
    println!(
        "{actors} actors, stored in {filled_in:.0?}: {reads:.0} reads/s, {writes:.0} writes/s, the mean of {spans:.0?}"
    );
    Ok((workload, [reads, writes]))
}

/// The plain rate is the mean of one measurement before and one after, on other peers.
pub async fn keyed(span: Duration, memory_bytes: u64) -> Result<(), Failure> {
    let measure = async |is_keyed, span| {
        on_three_peers(memory_bytes, async |network, client| {
            let (workload, store) =
                (Workload::new(FEW_ACTORS, VALUE_BYTES), KvStore::new(client, SERVICE, TIMEOUT));
            let store = if is_keyed { store.keyed() } else { store };
            let measured = workload.write(&store, PACE, sleep(span)).await.without_failures()?;
            workload.check(&store).await?;
            let (sort, stall, memory) = (
                if is_keyed { "keyed" } else { "plain" },
                measured.longest_stall,
                network.peak_memory()? >> 20,
            );
            println!(
                "{} {sort} writes, {:.0} a second; the longest stall was {stall:.0?}, in {memory} MiB",
                measured.calls(),
                measured.rate()
            );
            Ok(measured.rate())
        })
        .await
    };
    let plain_span = SPAN.min(span);
    let (before, keyed, after) =
        (measure(false, plain_span).await?, measure(true, span).await?, measure(false, plain_span).await?);
    let share = keyed / before.midpoint(after);
    println!("none was refused, at {share:.2} of the plain rate");
    check_targets(&[(share >= 0.6, "0.6 of the plain rate")])
}
