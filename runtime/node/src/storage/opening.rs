//! Opens a peer's data at start-up, and decides how far it can be trusted.

use std::collections::BTreeMap;

use fastrand::Rng;
use momonga_base::{PeerId, VirtualPeerId, disk::Disk, planted};
use momonga_consensus::{
    Quarantine, Replica, ReplicaId,
    wal::{OpenedWal, Wal},
};
use momonga_migration::{snapshot, snapshot::FoundSnapshots};

use crate::{
    event::{Fatal, Now},
    settings::StorageTuning,
    storage::{
        files,
        files::{Memory, Run},
    },
};

pub struct OpenedData {
    pub run: Run,
    pub memory: Memory,
    pub wal: Wal,
    pub replicas: Vec<Replica>,
    pub snapshots: BTreeMap<VirtualPeerId, FoundSnapshots>,
}

/// A crash at any step leaves a folder in which the next start finds the same reasons for doubt.
pub fn open(
    now: Now,
    me: PeerId,
    tuning: StorageTuning,
    rng: &mut Rng,
    disk: &mut dyn Disk,
) -> Result<OpenedData, Fatal> {
    let ((mut run, is_original), memory) = (Run::load(disk)?, Memory::load(disk)?);
    run.incarnation = run.next_incarnation(now.unix_millis);
    let OpenedWal { mut wal, replicas, damage } = Wal::open(disk, tuning.segment_bytes, run.log_reached)?;
    let mut replicas: Vec<_> =
        replicas.into_iter().map(|(id, stored)| Replica::recover(now.time, id, me, stored)).collect();
    let (snapshots, needless) = snapshot::recover(disk, &replicas)?;
    let mut enter_quarantine = |doubt, wal: &mut Wal| {
        replicas
            .iter_mut()
            .for_each(|replica| replica.enter_quarantine(now.time, doubt, ReplicaId(rng.u64(..)), wal));
        run.doubted_in = run.incarnation;
    };

    match damage {
        Some(damage) if memory.contacts.is_empty() => return Err(Fatal::BeyondHelp(damage.to_string())),
        Some(damage) => {
            enter_quarantine(Quarantine::Lossy, &mut wal);
            let aside = format!("damaged-{}-", run.incarnation);
            tracing::error!(
                %damage,
                kept_as = %format!("{aside}*"),
                "the log is damaged; this peer's copies will not vote until the other members have renewed them; check this disk"
            );
            // These may belong to copies that only the lost records told of.
            set_aside(disk, &needless, &aside)?;
            for replica in &mut replicas {
                let start = replica.log().start();
                let restated = replica.write_checkpoint_record(start, &mut wal);
                wal.pin(replica.id(), restated);
            }
            wal.commit_now(disk)?;
            set_aside(disk, &damage.segments, &aside)?;
        }
        None => {
            if !is_original && !planted("trust-a-copied-folder") {
                enter_quarantine(Quarantine::Copied, &mut wal);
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
    Ok(OpenedData { run, memory, wal, replicas, snapshots })
}

fn set_aside(disk: &mut dyn Disk, files: &[String], prefix: &str) -> std::io::Result<()> {
    files
        .iter()
        .try_for_each(|file| disk.rename(file, &format!("{prefix}{file}")).and_then(|()| disk.sync_folder()))
}
