//! Carries a service's state to a file, and back. See [`crate::backup`].

use std::{
    io::{Read, Seek, SeekFrom, Write},
    time::Duration,
};

use super::Client;
use crate::{
    Deployment, Error, ErrorCode, ServiceStatus,
    backup::{self, Frozen, Prepared, Reader, Record, Step, Writer},
    call::Reply,
    change::KEEP_INTERVAL,
    protocol::Management,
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
        let Frozen { service, token, editions, head } = self.freeze(name).await?;
        let (mut writer, mut kept) = (Writer::new(file), self.transport.now());
        writer.write(&Record::Head(head))?;
        for (shard, edition) in (0..).zip(editions) {
            for index in 0.. {
                if self.transport.now() - kept > KEEP_INTERVAL {
                    kept = self.transport.now();
                    self.take(Step::Keep { service: service.clone(), token }).await?;
                }
                let bytes =
                    self.take(Step::Fetch { service: service.clone(), token, shard, edition, index }).await?;
                if bytes.is_empty() {
                    break;
                }
                writer.write(&Record::Chunk { shard, bytes })?;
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
        let start = file.stream_position().map_err(backup::unreadable)?;
        let (mut reader, _) = Reader::open(&mut file)?;
        while reader.next_chunk()?.is_some() {}
        file.seek(SeekFrom::Start(start)).map_err(backup::unreadable)?;

        let (reader, head) = Reader::open(file)?;
        let (source, was) = (head.source, head.deployment.clone());
        let (replicas, zone) = (options.replicas.unwrap_or(was.replicas), options.zone.or(was.zone));
        let deployment = Deployment { name: name.to_owned(), replicas, zone, ..was };
        let prepared = backup::decode(&self.take(Step::Prepare { deployment, head }).await?)?;
        self.fill(prepared, reader, source).await.map_err(|error| {
            let detail = format!("{error}; {name:?} may be unfinished, so repeat the restore, or remove it");
            Error::new(error.code(), detail).in_doubt(true)
        })?;
        self.status(name).await.map_err(|error| error.in_doubt(true))
    }

    async fn fill(
        &self,
        Prepared { service, cargo, is_filled }: Prepared,
        mut reader: Reader<impl Read>,
        source: u64,
    ) -> Reply {
        let mut last = None;
        while !is_filled && let Some((shard, bytes)) = reader.next_chunk()? {
            let index = last.filter(|(last, _)| *last == shard).map_or(0, |(_, index)| index + 1);
            last = Some((shard, index));
            self.take(Step::Put { service: service.clone(), cargo, shard, index, bytes }).await?;
        }
        self.take(Step::Start { service, cargo, source }).await
    }

    async fn freeze(&self, name: &str) -> Result<Frozen, Error> {
        let mut tries = 0;
        loop {
            tries += 1;
            match self.take(Step::Freeze(name.to_owned())).await {
                Err(error) if error.code() == ErrorCode::Overloaded && tries < FREEZE_TRIES => {
                    self.transport.sleep(FREEZE_PAUSE * tries).await
                }
                reply => return backup::decode(&reply?),
            }
        }
    }

    async fn take(&self, step: Step) -> Reply {
        self.request(Management::Backup(step)).await
    }
}
