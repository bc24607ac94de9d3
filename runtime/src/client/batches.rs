//! Gathers the calls that are made to one shard at about the same time, and sends them as [batches](momonga_model::batch).
//!
//! The first call starts a task, which sends all that have come by the time it runs. So no call waits for a timer.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use compact_str::CompactString;
use futures_util::future::join_all;
use momonga_base::{PeerId, VirtualPeerId};
use momonga_model::{
    ErrorCode,
    batch::{BatchOrigin, BatchResult, BatchedCall, ClientBatch, batch_weight, read_results},
    call::{ClientCall, ClientOrigin},
    protocol::ClientRequest,
    sync::lock,
    weight::MAX_BATCH_BYTES,
};
use tokio::sync::oneshot;

use crate::client::{
    routes::NumberedCall,
    transport::{PeerChoice, Transport},
};

/// A batch takes no further sequence from here on. So the peer can work on one while the next is on its way.
const FULL_BATCH_CALLS: usize = 64;

pub(super) struct Batches {
    transport: Arc<dyn Transport>,
    gathering: Mutex<BTreeMap<BatchKey, Vec<GatheredBatch>>>,
}

/// What the calls of one batch have in common.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BatchKey {
    pub shard: VirtualPeerId,
    pub timeout: Duration,
    pub intent: Intent,
}

/// What calls do, as far as the client knows. A batch is logged unless all its calls only read.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Intent {
    Reads,
    Writes,
    /// The peers know what this method does.
    Unknown(CompactString),
}

struct GatheredBatch {
    service: CompactString,
    origin: BatchOrigin,
    leader: PeerId,
    calls: Vec<u8>,
    waiters: Vec<oneshot::Sender<BatchResult>>,
}

/// Resolves to what has become of a call in its batch.
pub(super) struct PendingResult(oneshot::Receiver<BatchResult>);

impl PendingResult {
    pub async fn wait(self) -> BatchResult {
        // The runtime has dropped the batch's task.
        self.0.await.unwrap_or(BatchResult::Skipped { maybe_applied: true })
    }
}

/// The duty to send what gathers under a key. If it is dropped, so are those calls, which their callers notice.
struct Dispatch {
    batches: Arc<Batches>,
    key: Option<BatchKey>,
}

impl Batches {
    pub fn new(transport: Arc<dyn Transport>) -> Arc<Self> {
        Arc::new(Self { transport, gathering: Mutex::default() })
    }

    /// Puts checked calls into one batch, in their order. All but the last must weigh less than [`MAX_BATCH_BYTES`].
    pub fn add<'a>(
        self: &Arc<Self>,
        key: BatchKey,
        calls: impl Iterator<Item = (&'a ClientCall, &'a NumberedCall<'a>)> + Clone,
        mut take_pending: impl FnMut(PendingResult),
    ) {
        let Some((first, numbered)) = calls.clone().next() else { return };
        let weight = calls.clone().map(|(call, _)| call.weight()).sum();
        let mut gathering = lock(&self.gathering);
        let mut dispatch = None;
        let batches = gathering.entry(key).or_insert_with_key(|key| {
            dispatch = Some(Dispatch { batches: self.clone(), key: Some(key.clone()) });
            Vec::new()
        });
        let batch = match batches.last_mut().filter(|last| last.has_room_for(weight)) {
            Some(last) => last,
            None => batches.push_mut(GatheredBatch::new(first, numbered)),
        };
        calls.for_each(|(call, numbered)| take_pending(batch.push(call, numbered.origin())));
        drop(gathering);
        if let Some(dispatch) = dispatch {
            self.transport.spawn(Box::pin(dispatch.run()));
        }
    }

    async fn send(
        &self,
        key: &BatchKey,
        GatheredBatch { service, origin, leader, calls, waiters }: GatheredBatch,
    ) {
        let (timeout, read_only) = (key.timeout, key.intent == Intent::Reads);
        let request =
            ClientRequest::Batch(ClientBatch { service, origin, timeout, read_only, calls: calls.into() });
        match self
            .transport
            .exchange(PeerChoice { leader: Some(leader), rotation: 0 }, &request, timeout)
            .await
        {
            Ok(results) => {
                waiters.into_iter().zip(read_results(&results)).for_each(|(waiter, it)| _ = waiter.send(it))
            }
            Err(error) if error.code() == ErrorCode::UpgradeNeeded => waiters
                .into_iter()
                .for_each(|waiter| _ = waiter.send(BatchResult::Skipped { maybe_applied: false })),
            Err(error) => {
                waiters.into_iter().for_each(|waiter| _ = waiter.send(BatchResult::Done(Err(error.clone()))))
            }
        }
    }
}

impl GatheredBatch {
    fn new(first: &ClientCall, numbered: &NumberedCall) -> Self {
        let ClientOrigin { client, service, finished, since, .. } = numbered.origin();
        Self {
            service: first.service.clone(),
            origin: BatchOrigin { client, service, finished, since },
            leader: numbered.leader,
            calls: Vec::with_capacity((first.weight() * FULL_BATCH_CALLS).min(8 << 10)),
            waiters: Vec::with_capacity(FULL_BATCH_CALLS),
        }
    }

    fn has_room_for(&self, weight: usize) -> bool {
        let count = self.waiters.len();
        count < FULL_BATCH_CALLS && batch_weight(count, self.calls.len()) + weight <= MAX_BATCH_BYTES
    }

    fn push(&mut self, call: &ClientCall, origin: ClientOrigin) -> PendingResult {
        // Lower values than its own are right for any call.
        (self.origin.finished, self.origin.since) =
            (self.origin.finished.min(origin.finished), self.origin.since.min(origin.since));
        let batched = BatchedCall {
            number: origin.call,
            key: &call.key,
            method: &call.message.method,
            idempotency: call.idempotency_key.as_deref().unwrap_or_default().as_bytes(),
            arguments: &call.message.arguments,
        };
        batched.write(&mut self.calls);
        let (sender, receiver) = oneshot::channel();
        self.waiters.push(sender);
        PendingResult(receiver)
    }
}

impl Dispatch {
    async fn run(mut self) {
        let Some(key) = self.key.take() else { return };
        let gathered = lock(&self.batches.gathering).remove(&key).unwrap_or_default();
        join_all(gathered.into_iter().map(|batch| self.batches.send(&key, batch))).await;
    }
}

impl Drop for Dispatch {
    fn drop(&mut self) {
        self.key.take().map(|key| lock(&self.batches.gathering).remove(&key));
    }
}
