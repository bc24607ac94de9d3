//! Requests that are not logged, and so run on one member only.

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    code::Code,
    limits::MAX_PAGE,
    method::Reply,
    shard_map::ShardKey,
    shard_request::{CallResult, ShardOperation, ShardRequest},
    weight::reply_weight,
};

use crate::{actors::PREFETCHED_CALLS, invoker::TurnInput, output::Halt, shard::Shard, work::QueuedRead};

impl Shard {
    pub fn prefetch_reads(&self, reads: &[QueuedRead]) {
        let keys = reads.iter().take(PREFETCHED_CALLS).filter_map(|read| match &read.request.operation {
            ShardOperation::Invoke(call) => Some(&*call.key),
            _ => None,
        });
        self.actors.prefetch(keys);
    }

    /// `fuel` goes down by what a sandboxed actor burns.
    pub fn read(
        &mut self,
        request: &ShardRequest,
        unix_millis: u64,
        fuel: &mut u64,
    ) -> Result<CallResult, Halt> {
        let code_handle = self.code_handle();
        let code = code_handle.code()?;
        self.captures.expire(unix_millis);
        self.aggregations.expire(unix_millis);
        if let (false, Err(unready)) = (self.header.closed, self.check_ready()) {
            return Ok(CallResult::Done(Err(unready)));
        }
        Ok(match &request.operation {
            ShardOperation::Capture(capture_id, step) if !self.header.closed => {
                CallResult::Done(self.capture(code, (*capture_id, request.attempt.count), *step, unix_millis))
            }
            ShardOperation::Invoke(call) if !self.header.closed => {
                match self.moved(ShardKey::Actor(&call.key)) {
                    Some(child) => CallResult::Moved(child),
                    None => {
                        let call = (&*call.key, &*call.message.method, &*call.message.arguments);
                        self.read_call(code, call, unix_millis, fuel)
                            .map_or(CallResult::Writes, CallResult::Done)
                    }
                }
            }
            ShardOperation::Batch(batch) if !self.header.closed => {
                CallResult::Done(self.read_batch(code, &batch.calls, unix_millis, fuel))
            }
            operation @ (ShardOperation::Query(_) | ShardOperation::Inspect(_))
                if let Some(child) = operation.shard_key().and_then(|key| self.moved(key)) =>
            {
                CallResult::Moved(child)
            }
            ShardOperation::Query(query) if !self.header.closed => CallResult::Done(
                self.query(code, query, unix_millis, fuel).map(|it| codec::encode(&it).into()),
            ),
            ShardOperation::Inspect(inspection) if !self.header.closed => {
                CallResult::Done(self.inspect(code, inspection))
            }
            ShardOperation::FindMiddle { even_if_empty } if !self.header.closed => {
                CallResult::Done(self.find_middle(*even_if_empty).map(|middle| codec::encode(&middle).into()))
            }
            ShardOperation::ListActors { after, limit } => self.scan(code, after.as_deref(), *limit),
            _ => CallResult::Closed,
        })
    }

    /// `None` if the method writes.
    pub(super) fn read_call(
        &mut self,
        code: &Code,
        (key, method, arguments): (&str, &str, &[u8]),
        unix_millis: u64,
        fuel: &mut u64,
    ) -> Option<Reply> {
        match self.methods.find(code, method, false) {
            Err(error) => return Some(Err(error)),
            Ok(method) if method.writes => return None,
            Ok(_) => {}
        }
        let input = TurnInput {
            method: method.into(),
            arguments: arguments.into(),
            outcome: None,
            unix_millis: unix_millis.max(self.header.time),
            serial: 0,
        };
        let (output, large_bytes) = self.read_actor(code, key, &input, fuel);
        let reply = output.map(|output| output.returned.into_json());
        self.note_call(code, key, input.weight(self.identity.format) + reply_weight(&reply), large_bytes);
        Some(reply)
    }

    /// Empty if the actor has none.
    pub(super) fn encoded_state(&mut self, code: &Code, key: &str) -> Bytes {
        let invoker = self.identity.invoker(code, key);
        self.actors.read(invoker, |cell| cell.map(|cell| cell.store(invoker).state)).unwrap_or_default()
    }

    /// Yields the keys and encoded states of the next few actors.
    fn scan(&mut self, code: &Code, after: Option<&str>, limit: usize) -> CallResult {
        let keys = self.own_keys(after.unwrap_or_default()).filter(|key| Some(&**key) > after);
        let page = Vec::from_iter(
            keys.take(MAX_PAGE.min(limit)).map(|key| (key.clone(), self.encoded_state(code, &key))),
        );
        CallResult::Done(Ok(codec::encode(&page).into()))
    }
}
