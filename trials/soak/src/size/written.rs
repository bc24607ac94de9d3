//! What a peer writes, beside its log, to get a change of one key in a hundred into a snapshot.

use std::{collections::BTreeMap, ffi::OsString, fs, path::Path, time::Duration};

use momonga::Client;
use momonga_cli::bench::{KvStore, Pace, Workload};
use tokio::time::{Instant, sleep};

use super::{SERVICE, TIMEOUT};
use crate::{
    Failure,
    network::{self, SoakNetwork},
};

/// A peer keeps a file for longer than this.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
const QUIET: Duration = Duration::from_secs(3);
const HOST: usize = 2;

/// The largest size that each file has been seen with.
#[derive(Default)]
struct SeenFiles(BTreeMap<OsString, u64>);

impl SeenFiles {
    /// Returns the bytes of all so far.
    fn look(&mut self, folder: &Path) -> u64 {
        for file in fs::read_dir(folder).into_iter().flatten().flatten() {
            if ["sorted-", "snapshot-"]
                .iter()
                .any(|prefix| file.file_name().to_string_lossy().starts_with(prefix))
            {
                let seen = self.0.entry(file.file_name()).or_default();
                *seen = file.metadata().map_or(0, |it| it.len()).max(*seen);
            }
        }
        self.0.values().sum()
    }

    async fn until_quiet(&mut self, folder: &Path) -> u64 {
        let (mut bytes, mut since) = (0, Instant::now());
        while since.elapsed() < QUIET {
            sleep(LOOK_INTERVAL).await;
            if std::mem::replace(&mut bytes, self.look(folder)) != bytes {
                since = Instant::now();
            }
        }
        bytes
    }
}

/// As a share of the state. It counts the merges that follow. A peer takes a snapshot when it stops.
pub async fn share(
    network: &mut SoakNetwork,
    client: &Client,
    workload: &Workload,
    keys: usize,
) -> Result<f64, Failure> {
    let (folder, mut seen) = (network.data(HOST), SeenFiles::default());
    let mut settle = async |seen: &mut SeenFiles| {
        seen.until_quiet(&folder).await;
        network.stop(HOST).await?;
        network.start_all().await?;
        let bytes = seen.until_quiet(&folder).await;
        network::healed(client).await.map(|()| bytes)
    };
    let before = settle(&mut seen).await?;
    let (store, goal) = (KvStore::new(client, SERVICE, TIMEOUT), workload.writes_begun() + keys as u64 / 100);
    let changed = async {
        while workload.writes_begun() < goal {
            seen.look(&folder);
            sleep(LOOK_INTERVAL).await;
        }
    };
    workload.write(&store, Pace::closed(16), changed).await.without_failures()?;
    let share = (settle(&mut seen).await? - before) as f64 / workload.data_bytes() as f64;
    println!(
        "after 1% of the keys had changed, a peer wrote {:.1}% of the state to snapshots and sorted files",
        100.0 * share
    );
    Ok(share)
}
