//! Takes in a module, or the state for a fork, chunk by chunk.
//!
//! See [`momonga_model::change`].

use bytes::Bytes;
use momonga_base::Format;
use momonga_model::{Error, ErrorCode, change::Begun, error::ErrorExt};

use crate::{
    output::Halt,
    shard::{Shard, ShardIdentity},
    snapshot_item::SnapshotItem,
    upload::Upload,
};

impl Shard {
    pub(super) fn take_chunk(&mut self, index: u32, bytes: &Bytes) -> Result<(), Error> {
        match self.upload.streamed {
            None => {
                (self.upload.module, self.upload.trial) = (None, None);
                self.upload.chunks.truncate(index as usize);
                self.upload.chunks.push(bytes.clone());
            }
            Some(count) if index < count => {}
            Some(count) if index == count => {
                self.upload.streamed = Some(count + 1);
                self.stream_chunk(bytes);
            }
            Some(count) => {
                return Err(Error::new(
                    ErrorCode::BadBackup,
                    format!("chunk {count} of the state is missing"),
                ));
            }
        }
        Ok(())
    }

    /// What cannot be decoded is kept, and nothing behind it. So the failure is reported when the fork starts.
    fn stream_chunk(&mut self, mut chunk: &[u8]) {
        let decode = |bytes: &Bytes| SnapshotItem::decode_streamed(&mut &bytes[..]);
        if self.upload.chunks.last().is_some_and(|last| decode(last).is_err()) {
            return;
        }
        while let bytes @ [_, ..] = chunk {
            let Ok(item) = SnapshotItem::decode_streamed(&mut chunk) else {
                return self.upload.chunks.push(Bytes::copy_from_slice(bytes));
            };
            match item {
                SnapshotItem::Timer(id, timer) => self.timers.set(id, timer),
                SnapshotItem::Actor { ref key, .. } => {
                    let key = key.clone();
                    let is_part = |it: &&Bytes| {
                        matches!(decode(it), Ok(SnapshotItem::Fragment(_) | SnapshotItem::Turn(_)))
                    };
                    let first = self.upload.chunks.len()
                        - self.upload.chunks.iter().rev().take_while(is_part).count();
                    let parts = self.upload.chunks.split_off(first);
                    // Items of these kinds always load.
                    parts.iter().flat_map(decode).chain([item]).for_each(|item| _ = self.load_item(item));
                    self.code_handle().code().into_iter().for_each(|code| self.drop_if_deleted(code, &key));
                }
                _ => self.upload.chunks.push(Bytes::copy_from_slice(&bytes[..bytes.len() - chunk.len()])),
            }
        }
    }

    /// Gives this shard the uploaded actors and timers, and returns the rest of the state. It ends the upload, unless it
    /// fails: a repeat would then start empty.
    pub(super) fn load_upload(&mut self) -> Result<Self, Halt> {
        let ShardIdentity { service, shard, .. } = &self.identity;
        let mut state = Self::new(service.clone(), *shard, self.kind.clone(), self.resources.clone());
        let decode = match self.upload.streamed {
            Some(_) => SnapshotItem::decode_streamed,
            None => SnapshotItem::decode_uploaded,
        };
        self.upload.chunks.iter().try_for_each(|chunk| state.load_with(chunk, decode))?;
        if std::mem::take(&mut self.upload).streamed.is_none() {
            std::mem::swap(&mut self.actors.records, &mut state.actors.records);
            std::mem::swap(&mut self.timers, &mut state.timers);
            // The shard may have got format 2 while the chunks came.
            let code_handle = self.code_handle();
            let code = code_handle.code().ok().filter(|_| self.identity.format >= Format::SECOND);
            code.into_iter()
                .for_each(|code| self.actors.keys("").for_each(|key| self.drop_if_deleted(code, &key)));
        }
        Ok(state)
    }

    /// Fails if the shard cannot take calls yet.
    pub(super) fn check_ready(&self) -> Result<(), Error> {
        let lacks = if self.awaits_state() {
            "the state that it is forked or restored from; if that was cut short, repeat it"
        } else if self.identity.service.deployment.wasm && self.installed.is_none() {
            "its module; if the deployment was cut short, repeat it"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorCode::NotReady, format!("{:?} has yet to get {lacks}", self.identity.name)))
    }

    pub(super) fn awaits_state(&self) -> bool {
        self.identity.service.source.is_some() && self.header.fork_origin.is_none()
    }

    pub(super) fn begin_upload(&mut self, upload: Option<u64>, is_state: bool) -> Result<Begun, Error> {
        if let Some(fork_origin) = self.header.fork_origin.filter(|_| is_state) {
            return Ok(Begun::Started(fork_origin));
        }
        if self.awaits_state() && !is_state {
            self.check_ready()?;
        }
        let upload = upload.unwrap_or(self.header.upload + 1);
        if upload < self.header.upload {
            return Err(superseded());
        }
        if self.upload.streamed.is_some() {
            self.clear_actors_and_timers();
        }
        let streamed = (self.awaits_state() && self.identity.format >= Format::SECOND).then_some(0);
        (self.header.upload, self.upload) = (upload, Upload { streamed, ..Upload::default() });
        Ok(Begun::Upload(upload))
    }
}

pub(super) fn superseded() -> Error {
    Error::new(
        ErrorCode::Conflict,
        "another deployment, fork or restore of this name began meanwhile; let it finish",
    )
}
