//! Applies the platform's own changes to a shard. See [`momonga_model::change`].

use bytes::Bytes;
use momonga_base::{Format, codec};
use momonga_model::{
    Error, call::CallerId, change::ShardChange, error::ErrorExt, job::JobId, method::Reply,
    shard_map::ShardKey, shard_request::CallResult,
};

use crate::{
    output::{ApplyOutput, Halt},
    sessions::{CachedReply, SessionLookup},
    shard::{Shard, upload::superseded},
};

fn encoded(value: impl serde::Serialize) -> Bytes {
    codec::encode(&value).into()
}

impl Shard {
    pub(super) fn apply_change_once(
        &mut self,
        (caller, number): (CallerId, u64),
        since: u64,
        change: &ShardChange,
        out: &mut ApplyOutput,
    ) -> Result<Option<CallResult>, Halt> {
        match change {
            ShardChange::SetState { key, .. } if let Some(child) = self.moved(ShardKey::Actor(key)) => {
                return Ok(Some(CallResult::Moved(child)));
            }
            // Its rows have numbers of their own. Its reply has the wording of an error, which must weigh on no session.
            ShardChange::Import(_) => return Ok(Some(CallResult::Done(self.apply_change(change, out)?))),
            _ => {}
        }
        Ok(match self.sessions.look_up(caller, number, since) {
            SessionLookup::Finished | SessionLookup::Run(CachedReply::Later(_)) => None,
            SessionLookup::Forgotten => Some(CallResult::Forgotten),
            SessionLookup::Run(CachedReply::Reply(reply)) => Some(CallResult::Done(reply)),
            SessionLookup::Never => {
                let reply = self.apply_change(change, out)?;
                self.sessions.record(caller, number, CachedReply::Reply(reply.clone()));
                Some(CallResult::Done(reply))
            }
        })
    }

    fn apply_change(&mut self, change: &ShardChange, out: &mut ApplyOutput) -> Result<Reply, Halt> {
        let code_handle = self.code_handle();
        let done = match *change {
            ShardChange::Begin { upload, is_state } => {
                return Ok(self.begin_upload(upload, is_state).map(encoded));
            }
            ShardChange::Start { .. } if self.header.fork_origin.is_some() => Ok(()),
            ShardChange::Chunk { upload, .. }
            | ShardChange::Install { upload, .. }
            | ShardChange::Start { upload, .. }
                if upload != self.header.upload =>
            {
                Err(superseded())
            }
            ShardChange::Chunk { index, ref bytes, .. } => self.take_chunk(index, bytes),
            ShardChange::Install { options, is_trial, .. } => {
                return Ok(self.install(options, is_trial, out)?.map(|(interrupted, stage)| {
                    let mut reply = codec::encode(&interrupted);
                    stage.iter().for_each(|stage| codec::encode_into(stage, &mut reply));
                    reply.into()
                }));
            }
            ShardChange::Start { source, key, .. } => self.start_as_fork(source, key, out)?,
            ShardChange::ResetTime => {
                return Ok(Ok(encoded(self.reset_time(code_handle.code()?, out))));
            }
            ShardChange::Replicas(replicas) => {
                self.splits.replicas = Some(replicas);
                Ok(())
            }
            ShardChange::AddIndex(ref index) => {
                let code = code_handle.code()?;
                return Ok(self.check_upgraded().and_then(|()| self.add_index(code, index)).map(encoded));
            }
            ShardChange::DropIndex(ref name) => {
                self.outbox.changed.insert(JobId::FindSuffixes(name.clone()));
                return Ok(Ok(encoded(
                    self.indexes.as_mut().is_some_and(|indexes| indexes.list.remove(name)),
                )));
            }
            ShardChange::SetState { ref key, ref state } => {
                let code = code_handle.code()?;
                self.check_upgraded().and_then(|()| self.set_state(code, key, state, out))
            }
            ShardChange::Import(ref rows) => {
                return Ok(self.import(code_handle.code()?, rows, out).map(encoded));
            }
            ShardChange::SaveImport(ref change) => {
                self.check_upgraded().and_then(|()| self.imports.get_or_insert_default().save(change))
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

    /// Fails unless the shard takes calls, and has format 2. It gets that soon after its peers do.
    pub(super) fn check_upgraded(&self) -> Result<(), Error> {
        self.check_ready()?;
        if self.identity.format < Format::SECOND {
            return Err(Error::overloaded("the shard has yet to be upgraded to format 2"));
        }
        Ok(())
    }
}
