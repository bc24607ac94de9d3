//! One shard, with the log that a leader would write for it.

use std::sync::Arc;

use momonga_base::PeerId;
use momonga_model::{
    Deployment, ErrorCode, JsonCall,
    call::{CallerId, ClientCall, ClientOrigin},
    change::ShardChange,
    code::Code,
    entry::EntryData,
    job::LeaderInput,
    kinds::{Kind, KindTable},
    method::Reply,
    service::ServiceRecord,
    shard_request::{AttemptId, CallResult, ShardOperation, ShardRequest, ShardRequests},
};

use crate::{
    output::ApplyOutput,
    settings::{ExecutorSettings, StateLimits},
    shard::Shard,
};

const KIND: &str = "test";

pub struct TestShard {
    pub shard: Shard,
    pub service: Arc<ServiceRecord>,
    /// The leader's clock for the next entries.
    pub stamp: u64,
    kind: Arc<Kind>,
    settings: ExecutorSettings,
    position: u64,
}

pub fn with_limits(limits: StateLimits) -> ExecutorSettings {
    ExecutorSettings { limits, ..ExecutorSettings::default() }
}

impl TestShard {
    /// The only shard of a service that has `id` as its number and its name. It begins with the first version.
    pub fn new(versions: impl IntoIterator<Item = Code>, id: u64, settings: ExecutorSettings) -> Self {
        let mut kinds = KindTable::default();
        kinds.insert(KIND, (1..).zip(versions).collect());
        let service = ServiceRecord { id, ..ServiceRecord::draft(1, Deployment::new(id.to_string(), KIND)) };
        Self::open(Arc::new(service), kinds.get(KIND).unwrap().clone(), settings)
    }

    /// A shard that runs `guest.wat`. It is reloaded from a snapshot after each step of the upload.
    pub fn sandboxed(settings: ExecutorSettings) -> Self {
        let mut deployment = Deployment::new("1", KIND);
        deployment.wasm = true;
        let mut tested = Self::open(Arc::new(ServiceRecord::draft(1, deployment)), Arc::default(), settings);
        let bytes = wat::parse_str(include_str!("../../../tests/actors/guest.wat")).unwrap().into();
        for change in [
            ShardChange::Begin { upload: None, is_state: false },
            ShardChange::Chunk { upload: 1, index: 0, bytes },
            ShardChange::Install { upload: 1, options: Default::default(), is_trial: false },
        ] {
            assert_eq!(tested.call("bump", "").unwrap_err().code(), ErrorCode::NotReady);
            tested.apply(vec![], Some(ShardOperation::Change(change.into())));
            tested.reload();
        }
        tested
    }

    /// The shard of a fork of this one's service, which has yet to get its state.
    pub fn fork(&self) -> Self {
        let service = ServiceRecord { source: Some(self.service.id), ..(*self.service).clone() };
        Self::open(Arc::new(service), self.kind.clone(), self.settings)
    }

    fn open(service: Arc<ServiceRecord>, kind: Arc<Kind>, settings: ExecutorSettings) -> Self {
        let shard = Shard::new(service.clone(), 0, kind.clone(), settings);
        Self { shard, service, stamp: 0, kind, settings, position: 0 }
    }

    /// Applies one entry, and returns its last answer.
    pub fn apply(
        &mut self,
        inputs: Vec<LeaderInput>,
        operation: Option<ShardOperation>,
    ) -> Option<CallResult> {
        self.position += 1;
        let (caller, call) = (CallerId { peer: PeerId(0), run: 0 }, self.position);
        let requests = operation.map(|operation| ShardRequest {
            attempt: AttemptId { call, count: 1 },
            since: call,
            as_read: false,
            operation,
        });
        let requests = ShardRequests { caller, finished: call, requests: requests.into_iter().collect() };
        let writes = vec![(&requests).into()];
        let mut output = ApplyOutput::default();
        self.shard
            .apply(call, EntryData { stamp: self.stamp, elapsed: 0, inputs, writes }, &mut output)
            .unwrap();
        output.answers.pop().map(|(_, answer)| answer.result)
    }

    pub fn call_from(
        &mut self,
        origin: Option<ClientOrigin>,
        method: &str,
        arguments: &str,
    ) -> Option<CallResult> {
        let call = JsonCall::new("any", "key", method, arguments.to_owned());
        self.apply(
            vec![],
            Some(ShardOperation::Invoke(ClientCall::from(call).into_invocation(origin).unwrap().into())),
        )
    }

    pub fn call(&mut self, method: &str, arguments: &str) -> Reply {
        let Some(CallResult::Done(reply)) = self.call_from(None, method, arguments) else {
            panic!("no answer")
        };
        reply
    }

    /// Goes on from a snapshot, and returns its size.
    pub fn reload(&mut self) -> usize {
        let (mut loaded, mut bytes) =
            (Shard::new(self.service.clone(), 0, self.kind.clone(), self.settings), 0);
        loop {
            let (chunk, last) = self.shard.encode(bytes == 0).unwrap();
            loaded.load(&chunk).unwrap();
            bytes += chunk.len();
            if last {
                self.shard = loaded;
                return bytes;
            }
        }
    }

    pub fn call_key(&mut self, key: &str, method: &str) -> Reply {
        let call = ClientCall::from(JsonCall::new("any", key, method, "")).into_invocation(None).unwrap();
        match self.apply(vec![], Some(ShardOperation::Invoke(call.into()))) {
            Some(CallResult::Done(reply)) => reply,
            _ => Ok("later".into()),
        }
    }
}
