//! Carries a service's state to a file, and back. See [`momonga_model::backup`].

use std::{
    io::{Read, Seek, SeekFrom, Write},
    time::Duration,
};

use momonga_base::codec;
use momonga_model::{
    Error, ErrorCode, ServiceStatus,
    backup::{BackupStep, FrozenService, PreparedRestore},
    change::KEEP_INTERVAL,
    error::ErrorExt,
    method::Reply,
    protocol::AdminRequest,
    shard_map::Children,
};

use crate::client::{
    Client, backup_file,
    backup_file::{BackupReader, BackupRecord, BackupWriter},
};

const FREEZE_TRIES: u32 = 5;
const FREEZE_PAUSE: Duration = Duration::from_millis(500);

/// What is to differ from the service that was backed up.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// The members of each virtual peer.
    pub replicas: Option<u32>,
    /// The zone to keep them in. An empty one is none.
    pub zone: Option<String>,
}

impl Client {
    /// Writes a copy of a service, with all its shards as they are at one moment. Writing blocks the task.
    ///
    /// If this fails, what it has written is no backup. If its code is [`ErrorCode::Overloaded`], another try may work.
    pub async fn backup(&self, name: &str, file: impl Write) -> Result<(), Error> {
        let (FrozenService { service, capture_id, editions, head: header }, children) =
            self.freeze(name).await?;
        let (mut writer, mut kept) = (BackupWriter::new(file), self.0.transport.now());
        writer.write(&match children {
            None => BackupRecord::Header(header),
            Some(children) => BackupRecord::HeaderWithChildren(header, children),
        })?;
        for (shard, edition) in (0..).zip(editions) {
            for index in 0.. {
                if self.0.transport.now() - kept > KEEP_INTERVAL {
                    kept = self.0.transport.now();
                    self.backup_step(BackupStep::Keep { service: service.clone(), capture_id }).await?;
                }
                let bytes = self
                    .backup_step(BackupStep::Fetch {
                        service: service.clone(),
                        capture_id,
                        shard,
                        edition,
                        index,
                    })
                    .await?;
                if bytes.is_empty() {
                    break;
                }
                writer.write(&BackupRecord::Chunk { shard, bytes })?;
            }
        }
        writer.finish()
    }

    /// Creates a service from a backup, in any network. Reading blocks the task.
    ///
    /// The whole file is checked first. A restore that is cut short leaves a service that takes no calls: repeat it.
    pub async fn restore(
        &self,
        name: &str,
        mut file: impl Read + Seek,
        options: RestoreOptions,
    ) -> Result<ServiceStatus, Error> {
        let start = file.stream_position().map_err(backup_file::unreadable)?;
        let (mut reader, ..) = BackupReader::open(&mut file)?;
        while reader.next_chunk()?.is_some() {}
        file.seek(SeekFrom::Start(start)).map_err(backup_file::unreadable)?;

        let (reader, header, children) = BackupReader::open(file)?;
        let (source, original) = (header.source, header.deployment.clone());
        let (replicas, zone) =
            (options.replicas.unwrap_or(original.replicas), options.zone.or(original.zone.clone()));
        let mut deployment = original;
        (deployment.name, deployment.replicas, deployment.zone) = (name.to_owned(), replicas, zone);
        let prepare = match children.is_empty() {
            true => BackupStep::Prepare { deployment, head: header },
            false => BackupStep::PrepareSplit { deployment, head: header, children },
        };
        let prepared = backup_file::decode(&self.backup_step(prepare).await?)?;
        self.upload_chunks(prepared, reader, source).await.map_err(|error| {
            let detail = format!("{error}; {name:?} may be unfinished, so repeat the restore, or remove it");
            Error::new(error.code(), detail).maybe_applied(true)
        })?;
        self.status(name).await.map_err(|error| error.maybe_applied(true))
    }

    async fn upload_chunks(
        &self,
        PreparedRestore { service, upload, is_filled }: PreparedRestore,
        mut reader: BackupReader<impl Read>,
        source: u64,
    ) -> Reply {
        let mut last = None;
        while !is_filled && let Some((shard, bytes)) = reader.next_chunk()? {
            let index = last.filter(|(last, _)| *last == shard).map_or(0, |(_, index)| index + 1);
            last = Some((shard, index));
            self.backup_step(BackupStep::Put { service: service.clone(), upload, shard, index, bytes })
                .await?;
        }
        self.backup_step(BackupStep::Start { service, upload, source }).await
    }

    async fn freeze(&self, name: &str) -> Result<(FrozenService, Option<Children>), Error> {
        let mut tries = 0;
        loop {
            tries += 1;
            match self.backup_step(BackupStep::Freeze(name.to_owned())).await {
                Err(error) if error.code() == ErrorCode::Overloaded && tries < FREEZE_TRIES => {
                    self.0.transport.sleep(FREEZE_PAUSE * tries).await
                }
                reply => return codec::decode_with_trailer(&reply?).map_err(Error::bad_reply),
            }
        }
    }

    async fn backup_step(&self, step: BackupStep) -> Reply {
        self.admin_request(AdminRequest::Backup(step)).await
    }
}
