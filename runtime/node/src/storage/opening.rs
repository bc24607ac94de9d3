//! Opens a peer's data at start-up, and decides how far it can be trusted.

use std::collections::BTreeMap;

use fastrand::Rng;
use momonga_base::{Format, VirtualPeerId, disk::Disk, planted};
use momonga_consensus::{
    Quarantine, Replica, ReplicaId,
    wal::{Damage, OpenedWal, Wal},
};
use momonga_migration::{
    snapshot,
    snapshot::{FoundSnapshots, Recovered},
};
use momonga_model::program::Build;
use momonga_store::FileRegistry;

use super::{
    files,
    files::{KnownPeers, Run},
    outcomes::{AcknowledgedByShard, RunHistory},
};
use crate::{
    event::{Fatal, Now},
    settings::Settings,
};

pub struct OpenedData {
    pub run: Run,
    pub known_peers: KnownPeers,
    pub wal: Wal,
    pub replicas: Vec<Replica>,
    pub snapshots: BTreeMap<VirtualPeerId, FoundSnapshots>,
    pub registry: FileRegistry,
    pub history: RunHistory,
    pub acknowledged: AcknowledgedByShard,
}

/// A crash at any step leaves a folder in which the next start finds the same reasons for quarantine.
pub fn open(
    now: Now,
    (settings, build): (&Settings, Build),
    rng: &mut Rng,
    disk: &mut dyn Disk,
) -> Result<OpenedData, Fatal> {
    let (me, tuning) = (settings.id, settings.storage);
    let ((mut run, is_original), known_peers) = (Run::load(disk)?, KnownPeers::load(disk)?);
    run.incarnation = run.next_incarnation(now.unix_millis);
    let OpenedWal { mut wal, replicas, damage } = Wal::open(disk, tuning.segment_bytes, run.log_reached)?;
    if RunHistory::is_on(disk)? {
        // The upgrade may have reached this file, and a fetched snapshot, before it reached the log.
        wal.raise_format(Format::SECOND);
    }
    let is_intact = is_original && damage.is_none();
    let mut replicas: Vec<_> =
        replicas.into_iter().map(|(id, stored)| Replica::recover(now.time, id, me, stored)).collect();
    let Recovered { snapshots, registry, needless } = snapshot::recover(disk, &replicas)?;
    let mut quarantine_all = |cause, wal: &mut Wal| {
        replicas
            .iter_mut()
            .for_each(|replica| replica.enter_quarantine(now.time, cause, ReplicaId(rng.u64(..)), wal));
        run.quarantined_in = run.incarnation;
    };

    match damage {
        Some(damage) if known_peers.contacts.is_empty() => return Err(Fatal::BeyondHelp(damage.to_string())),
        Some(damage) => {
            quarantine_all(Quarantine::Lossy, &mut wal);
            replace_damaged_log(disk, &mut wal, &mut replicas, (&damage, &needless), run.incarnation)?;
        }
        None => {
            if !is_original && !planted("trust-a-copied-folder") {
                quarantine_all(Quarantine::Copied, &mut wal);
                tracing::warn!(
                    "this folder is a copy, perhaps an old one; it will not vote until the other members have renewed it"
                );
                wal.commit_now(disk)?;
            }
            needless.iter().try_for_each(|file| disk.remove(file))?;
        }
    }

    files::remove_drafts(disk)?;
    run.log_reached = wal.durable();
    run.save(disk)?;
    let mut history =
        RunHistory { incarnation: run.incarnation, build, boot: settings.boot, ..RunHistory::default() };
    let mut acknowledged = AcknowledgedByShard::new();
    if wal.format() >= Format::SECOND {
        let is_here = |id| replicas.binary_search_by_key(&id, Replica::id).is_ok();
        acknowledged = history.take_over(disk, is_intact, is_here)?;
    }
    Ok(OpenedData { run, known_peers, wal, replicas, snapshots, registry, history, acknowledged })
}

/// Writes what is left of the replicas to a new log, and keeps the old files under other names.
fn replace_damaged_log(
    disk: &mut dyn Disk,
    wal: &mut Wal,
    replicas: &mut [Replica],
    (damage, unclaimed_snapshots): (&Damage, &[String]),
    incarnation: u64,
) -> Result<(), Fatal> {
    let aside = format!("damaged-{incarnation}-");
    tracing::error!(
        %damage,
        kept_as = %format!("{aside}*"),
        "the log is damaged; this peer's copies will not vote until the other members have renewed them; check this disk"
    );
    // These may belong to replicas that only the lost records told of.
    set_aside(disk, unclaimed_snapshots, &aside)?;
    for replica in replicas {
        let start = replica.log().start();
        let record = replica.write_checkpoint_record(start, wal);
        wal.pin(replica.id(), record);
    }
    wal.commit_now(disk)?;
    Ok(set_aside(disk, &damage.segments, &aside)?)
}

fn set_aside(disk: &mut dyn Disk, files: &[String], prefix: &str) -> std::io::Result<()> {
    files
        .iter()
        .try_for_each(|file| disk.rename(file, &format!("{prefix}{file}")).and_then(|()| disk.sync_folder()))
}
