//! Takes in a module, or the state for a fork, chunk by chunk, and applies the platform's other changes.
//!
//! See [`momonga_model::change`].

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Error, ErrorCode,
    change::{Begun, ShardChange},
    error::ErrorExt,
    method::Reply,
};

use crate::{
    output::{ApplyOutput, Halt},
    shard::Shard,
    snapshot_item::SnapshotItem,
    upload::Upload,
};

/// More than one, so that a member that has restarted during an upload catches up.
const CHUNKS_LOADED_PER_ENTRY: usize = 4;

impl Shard {
    pub(super) fn apply_change(
        &mut self,
        change: &ShardChange,
        out: &mut ApplyOutput,
    ) -> Result<Reply, Halt> {
        let done = match *change {
            ShardChange::Begin { upload, is_state } => {
                return Ok(self.begin_upload(upload, is_state).map(|begun| codec::encode(&begun).into()));
            }
            ShardChange::Start { .. } if self.header.fork_origin.is_some() => Ok(()),
            ShardChange::Chunk { upload, .. }
            | ShardChange::Install { upload, .. }
            | ShardChange::Start { upload, .. }
                if upload != self.header.upload =>
            {
                Err(superseded())
            }
            ShardChange::Chunk { index, ref bytes, .. } => {
                self.take_chunk(index as usize, bytes.clone());
                Ok(())
            }
            ShardChange::Install { options, is_trial, .. } => {
                return Ok(self.install(options, is_trial, out).map(|count| codec::encode(&count).into()));
            }
            ShardChange::Start { source, key, .. } => self.start_as_fork(source, key, out)?,
            ShardChange::ResetTime => {
                let code_handle = self.code_handle();
                return Ok(Ok(codec::encode(&self.reset_time(code_handle.code()?, out)).into()));
            }
            ShardChange::Place(ref placement) => {
                let effect = placement.effect;
                if effect.is_none_or(|effect| effect > self.header.placed_by) {
                    self.header.placed_by = effect.unwrap_or(self.header.placed_by);
                    self.placement = Some(placement.clone());
                }
                Ok(())
            }
        };
        Ok(done.map(|()| Bytes::new()))
    }

    fn take_chunk(&mut self, index: usize, bytes: Bytes) {
        self.upload.truncate(index);
        self.upload.push(bytes);
        if self.awaits_state() {
            // A failure is met again, and reported, when the fork starts.
            _ = self.load_chunks(CHUNKS_LOADED_PER_ENTRY);
        }
    }

    /// The state that all chunks hold. It ends the upload, unless it fails: a repeat would then start empty.
    pub(super) fn load_upload(&mut self) -> Result<Self, Halt> {
        let empty = self.empty();
        let state = std::mem::replace(self.load_chunks(usize::MAX)?, empty);
        self.upload = Upload::default();
        Ok(state)
    }

    fn load_chunks(&mut self, count: usize) -> Result<&mut Self, Halt> {
        let empty = self.empty();
        self.upload.load(count, empty, |state, chunk| state.load_with(chunk, SnapshotItem::decode_uploaded))
    }

    fn empty(&self) -> Self {
        Self::new(self.identity.service.clone(), self.identity.shard, self.kind.clone(), self.settings)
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

    fn awaits_state(&self) -> bool {
        self.identity.service.source.is_some() && self.header.fork_origin.is_none()
    }

    fn begin_upload(&mut self, upload: Option<u64>, is_state: bool) -> Result<Begun, Error> {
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
        (self.header.upload, self.upload) = (upload, Upload::default());
        Ok(Begun::Upload(upload))
    }
}

fn superseded() -> Error {
    Error::new(
        ErrorCode::Conflict,
        "another deployment, fork or restore of this name began meanwhile; let it finish",
    )
}
