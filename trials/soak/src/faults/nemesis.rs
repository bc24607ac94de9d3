//! Injects faults into real processes, as Jepsen's "nemesis" does.
//! Data is harmed only while every virtual peer is healthy.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::FileExt,
    path::PathBuf,
    time::Duration,
};

use fastrand::Rng;
use momonga::Client;
use rustix::process::Signal;
use tokio::time::sleep;

use super::operations;
use crate::{
    Failure,
    hosts::{self, Hosts, PEER_PORT},
    network::{self, SoakNetwork},
};

pub const HOSTS: usize = 6;
/// These are never restarted, since that would hide a leak.
pub const NEVER_RESTARTED: [usize; 2] = [0, 1];
const WITH_SMALL_DISK: usize = 5;
const SMALL_DISK_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum ProcessFault {
    Kill,
    /// Kills every peer but those of [`NEVER_RESTARTED`].
    KillAllButElders,
    Freeze,
    Wipe,
    FlipInLog,
    FlipInSnapshot,
    RollBack,
    Isolate,
    Split,
    CutPair,
    CutOneWay,
    Lose,
    FillDisk,
    RollingRestart,
    Drain,
    Recover,
}

use ProcessFault::*;

const ONLY_WHEN_HEALED: [ProcessFault; 7] =
    [Wipe, FlipInLog, FlipInSnapshot, RollBack, RollingRestart, Drain, Recover];
const ON_ANY_HOSTS: [ProcessFault; 3] = [Kill, Freeze, KillAllButElders];
const IN_NAMESPACES: [ProcessFault; 6] = [Isolate, Split, CutPair, CutOneWay, Lose, FillDisk];

pub struct Nemesis {
    pub network: SoakNetwork,
    rng: Rng,
    /// Each fault is used once before any is used again, so that a short run has them all.
    remaining: Vec<ProcessFault>,
    counts: BTreeMap<ProcessFault, usize>,
}

impl Nemesis {
    pub fn new(network: SoakNetwork, seed: u64) -> Result<Self, Failure> {
        if let Hosts::Namespaces = network.hosts {
            hosts::mount_small_disk(&network.disk(WITH_SMALL_DISK), SMALL_DISK_BYTES)?;
        }
        Ok(Self { network, rng: Rng::with_seed(seed), remaining: Vec::new(), counts: BTreeMap::new() })
    }

    /// Injects one or two faults, waits, and undoes all that can be undone.
    pub async fn round(&mut self, client: &Client) -> Result<(), Failure> {
        if self.remaining.is_empty() {
            self.remaining.extend(ONLY_WHEN_HEALED.into_iter().chain(ON_ANY_HOSTS));
            self.remaining.extend(
                IN_NAMESPACES.into_iter().filter(|_| matches!(self.network.hosts, Hosts::Namespaces)),
            );
            self.rng.shuffle(&mut self.remaining);
        }
        let first = self.remaining.remove(0);
        if ONLY_WHEN_HEALED.contains(&first) {
            self.network.all_joined(client).await?;
            network::healed(client).await?;
        }
        self.inject(client, first).await?;
        if let Some(second) =
            self.remaining.pop_if(|fault| !ONLY_WHEN_HEALED.contains(fault) && self.rng.bool())
        {
            self.inject(client, second).await?;
        }
        sleep(Duration::from_millis(self.rng.u64(200..4000))).await;

        for host in 0..HOSTS {
            self.network.signal(host, Signal::CONT)?;
            self.network.hosts.mend(host)?;
        }
        _ = fs::remove_file(self.filler_file());
        self.network.start_all().await?;
        // Peers keep damaged files for inspection, and an operator would then delete them.
        for host in 0..HOSTS {
            self.files(host, "damaged-")?.into_iter().try_for_each(fs::remove_file)?;
        }
        sleep(Duration::from_millis(self.rng.u64(200..1500))).await;
        Ok(())
    }

    pub fn summary(&self) -> String {
        format!("faults: {:?}", self.counts)
    }

    pub async fn shut_down(mut self) {
        self.network.shut_down().await;
        if let Hosts::Namespaces = self.network.hosts {
            _ = hosts::run("umount", [self.network.disk(WITH_SMALL_DISK)]);
        }
    }

    async fn inject(&mut self, client: &Client, fault: ProcessFault) -> Result<(), Failure> {
        let mut all: Vec<usize> = (0..HOSTS).collect();
        self.rng.shuffle(&mut all);
        let (victim, others, hosts) = (all[0], &all[1..], self.network.hosts);
        let restartable: Vec<_> =
            all.iter().copied().filter(|host| !NEVER_RESTARTED.contains(host)).collect();
        let restarted = restartable[0];
        println!("{fault:?}");
        let mut counted = fault;
        let split = |(few, many): (&[usize], &[usize])| {
            few.iter().try_for_each(|host| hosts.drop_packets(*host, many, ""))?;
            many.iter().try_for_each(|host| hosts.drop_packets(*host, few, ""))
        };
        match fault {
            Kill => self.network.kill(restarted).await?,
            KillAllButElders => {
                for host in restartable {
                    self.network.kill(host).await?;
                }
            }
            Freeze => self.network.signal(victim, Signal::STOP)?,
            Wipe => self.network.wipe(restarted).await?,
            FlipInLog | FlipInSnapshot => {
                self.network.kill(restarted).await?;
                let files = self.files(restarted, if fault == FlipInLog { "log-" } else { "snapshot-" })?;
                if !flip_a_bit(&mut self.rng, files)? {
                    counted = Kill;
                }
            }
            RollBack => {
                let (data, backup) =
                    (self.network.data(restarted), self.network.disk(restarted).join("backup"));
                self.network.kill(restarted).await?;
                hosts::run("cp", ["-a".as_ref(), data.as_path(), &backup])?;
                self.network.start_all().await?;
                sleep(Duration::from_secs(1)).await;
                self.network.wipe(restarted).await?;
                fs::rename(backup, data)?;
            }
            RollingRestart => operations::restart_in_turn(&mut self.network, client, &restartable).await?,
            Drain => operations::retire(&mut self.network, client, restarted).await?,
            Recover => {
                let members = [restarted, NEVER_RESTARTED[0]];
                operations::lose_a_majority_and_recover(&mut self.network, client, members).await?;
            }
            Isolate => split(all.split_at(1))?,
            Split => split(all.split_at(self.rng.usize(2..=3)))?,
            CutPair => split(all[..2].split_at(1))?,
            // Its own connections go on working.
            CutOneWay => hosts.drop_packets(
                victim,
                &others[..self.rng.usize(1..HOSTS)],
                &format!("tcp dport {PEER_PORT}"),
            )?,
            Lose => hosts.drop_packets(victim, others, "numgen random mod 100 < 15")?,
            FillDisk => match io::copy(
                // More than fits, since the disk is empty just after a wipe.
                &mut io::repeat(1).take(2 * SMALL_DISK_BYTES as u64),
                &mut File::create(self.filler_file())?,
            ) {
                Err(cause) if cause.kind() == io::ErrorKind::StorageFull => {}
                other => return Err(format!("the disk did not fill up: {other:?}").into()),
            },
        }
        *self.counts.entry(counted).or_default() += 1;
        Ok(())
    }

    fn files(&self, host: usize, prefix: &str) -> io::Result<Vec<PathBuf>> {
        let files = fs::read_dir(self.network.data(host))?.flatten();
        Ok(files
            .filter(|file| file.file_name().to_string_lossy().starts_with(prefix))
            .map(|file| file.path())
            .collect())
    }

    fn filler_file(&self) -> PathBuf {
        self.network.disk(WITH_SMALL_DISK).join("ballast")
    }
}

/// Flips one bit of a random one of the files. Returns whether there was a bit to flip.
fn flip_a_bit(rng: &mut Rng, files: Vec<PathBuf>) -> io::Result<bool> {
    let Some(path) = rng.choice(files) else { return Ok(false) };
    let bytes = fs::read(&path)?;
    // A log ends in zeros that nothing depends on.
    let Some(last) = bytes.iter().rposition(|byte| *byte != 0) else { return Ok(false) };
    let (file, at) = (File::options().write(true).open(path)?, rng.usize(..=last));
    file.write_all_at(&[bytes[at] ^ 1 << rng.u8(..8)], at as u64).map(|()| true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flip_counts_only_if_it_changed_a_file() {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(0));
        let path = folder.path().join("log-1");
        assert!(!flip_a_bit(&mut rng, Vec::new()).unwrap());
        for (bytes, is_flipped) in [([0, 0], false), ([7, 0], true)] {
            fs::write(&path, bytes).unwrap();
            assert_eq!(flip_a_bit(&mut rng, vec![path.clone()]).unwrap(), is_flipped);
            assert_eq!(fs::read(&path).unwrap() != bytes, is_flipped);
        }
    }
}
