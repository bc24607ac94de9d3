//! What a fork, a backup and a restore of a large service cost another on the same peers.

use std::io::Seek;

use momonga::{Deployment, RestoreOptions};
use momonga_cli::bench::{KvStore, Workload};
use tokio::time::Instant;

use super::{
    LONGEST_STALL, SERVICE, TIMEOUT, check_targets, on_three_peers,
    stalls::{StallTimer, under_load},
};
use crate::Failure;

const VALUE_BYTES: usize = 100;

pub async fn run(actors: usize, memory_bytes: u64) -> Result<(), Failure> {
    on_three_peers(memory_bytes, async |network, client| {
        let (large, small) = (Workload::new(actors, VALUE_BYTES), Workload::new(1000, VALUE_BYTES));
        large.fill(&KvStore::new(client, SERVICE, TIMEOUT)).await?;
        client.deploy(Deployment::new("other", "kv")).await?;
        let (other, mut file) =
            (StallTimer::new(KvStore::new(client, "other", TIMEOUT)), tempfile::tempfile()?);
        let copy = async {
            let began = Instant::now();
            client.fork(SERVICE, "fork").await?;
            let forked = began.elapsed();
            client.backup(SERVICE, &mut file).await?;
            file.rewind()?;
            client.restore("restored", file, RestoreOptions::default()).await?;
            println!(
                "forked {actors} actors in {forked:.1?}, backed up and restored them in {:.1?}",
                began.elapsed() - forked
            );
            Ok(())
        };
        under_load(&small, &other, copy).await?;
        let stall = other.take_longest_stall();
        println!("another service's longest stall was {stall:.1?}, in {} MiB", network.peak_memory()? >> 20);
        for name in ["fork", "restored"] {
            large.check(&KvStore::new(client, name, TIMEOUT)).await?;
        }
        check_targets(&[(stall <= LONGEST_STALL, "no stall over 100 ms")])
    })
    .await
}
