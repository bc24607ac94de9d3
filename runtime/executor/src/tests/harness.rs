//! One shard, with the log that a leader would write for it.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use momonga_base::{Format, PeerId, SnapshotId, disk::MemoryDisk};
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
    shard_map::ShardRange,
    shard_request::{AttemptId, CallResult, ShardOperation, ShardRequest, ShardRequests},
    split::{Split, SplitPlan},
};
use momonga_store::{BlockCache, FileRegistry, JobResult, Manifest, Reader, StoreTuning};

use crate::{
    Executor,
    memory::{MemoryBudget, SharedCaches},
    output::{ApplyOutput, SnapshotStep},
    settings::{ExecutorResources, ExecutorSettings, StateLimits},
    shard::Shard,
};

const KIND: &str = "test";

pub struct TestShard {
    pub shard: Shard,
    pub service: Arc<ServiceRecord>,
    /// The leader's clock for the next entries.
    pub stamp: u64,
    kind: Arc<Kind>,
    pub resources: ExecutorResources,
    pub disk: Arc<Mutex<MemoryDisk>>,
    rng: fastrand::Rng,
    position: u64,
}

/// For tables that get no files.
pub fn reader() -> Arc<Reader> {
    Arc::new(Reader::new(Arc::new(BlockCache::new(0)), Arc::new(Mutex::new(MemoryDisk::default()))))
}

/// The same for an executor.
pub fn executor(settings: ExecutorSettings) -> Executor {
    let settings = ExecutorSettings { least_flush_bytes: usize::MAX, least_idle_weight: 0, ..settings };
    Executor::new(
        settings,
        SharedCaches::new(MemoryBudget(1 << 40)),
        Arc::new(Mutex::new(MemoryDisk::default())),
    )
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
        Self::open(Arc::new(service), self.kind.clone(), self.resources.settings)
    }

    fn open(service: Arc<ServiceRecord>, kind: Arc<Kind>, settings: ExecutorSettings) -> Self {
        let (disk, caches) =
            (Arc::new(Mutex::new(MemoryDisk::default())), SharedCaches::new(MemoryBudget(4 << 20)));
        let reader = Arc::new(Reader::new(caches.blocks, disk.clone()));
        let resources = ExecutorResources { settings, reader, decoded: caches.decoded };
        let shard = Shard::new(service.clone(), 0, kind.clone(), resources.clone());
        Self {
            shard,
            service,
            stamp: 0,
            kind,
            resources,
            disk,
            rng: fastrand::Rng::with_seed(1),
            position: 0,
        }
    }

    pub fn change(&mut self, change: ShardChange) -> Reply {
        let Some(CallResult::Done(reply)) = self.apply(vec![], Some(ShardOperation::Change(change.into())))
        else {
            panic!("no answer")
        };
        reply
    }

    /// From then on, [`Self::reload`] puts all tables in files.
    pub fn in_format_2(mut self) -> Self {
        self.shard.set_format(Format::SECOND).unwrap();
        self
    }

    /// Applies one entry, and returns its last answer.
    pub fn apply(
        &mut self,
        inputs: Vec<LeaderInput>,
        operation: Option<ShardOperation>,
    ) -> Option<CallResult> {
        self.apply_all(inputs, operation).pop()
    }

    pub fn apply_all(
        &mut self,
        inputs: Vec<LeaderInput>,
        operations: impl IntoIterator<Item = ShardOperation>,
    ) -> Vec<CallResult> {
        self.position += 1;
        let (caller, call) = (CallerId { peer: PeerId(0), run: 0 }, self.position);
        let requests = operations.into_iter().map(|operation| ShardRequest {
            attempt: AttemptId { call, count: 1 },
            since: call,
            as_read: false,
            operation,
        });
        let requests = ShardRequests { caller, finished: call, requests: requests.collect() };
        let writes = vec![(&requests).into()];
        let mut output = ApplyOutput::default();
        self.shard
            .apply(call, EntryData { stamp: self.stamp, elapsed: 0, inputs, writes }, &mut output)
            .unwrap();
        output.answers.into_iter().map(|(_, answer)| answer.result).collect()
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

    /// Goes on from a snapshot, and returns the size of its chunks.
    pub fn reload(&mut self) -> usize {
        self.begin_snapshot();
        let (manifest, chunks) = self.finish_snapshot();
        self.load(manifest, &chunks);
        chunks.iter().map(Bytes::len).sum()
    }

    pub fn begin_snapshot(&mut self) {
        self.shard.begin_snapshot(SnapshotId { position: self.position + 1, serial: self.rng.u64(..) }, true);
    }

    pub fn finish_snapshot(&mut self) -> (Arc<Manifest>, Vec<Bytes>) {
        let (mut manifest, mut chunks) = (Manifest::default(), Vec::new());
        loop {
            match self.shard.continue_snapshot().unwrap().unwrap() {
                SnapshotStep::Preparing => {}
                SnapshotStep::Flush(mut flush) => {
                    let mut registry = FileRegistry::default();
                    while let Some(mut job) =
                        flush.next_job(StoreTuning::default(), &mut registry, &mut self.rng)
                    {
                        loop {
                            match job.perform(&mut *self.disk.lock().unwrap()).unwrap() {
                                JobResult::Unfinished(next) => job = next,
                                JobResult::Written(written) => break flush.handle_written(written),
                                _ => panic!("no result of a flush"),
                            }
                        }
                    }
                    manifest = flush.finish(None);
                }
                SnapshotStep::Chunk { data, last } => {
                    chunks.push(data);
                    if last {
                        return (Arc::new(manifest), chunks);
                    }
                }
            }
        }
    }

    pub fn load(&mut self, manifest: Arc<Manifest>, chunks: &[Bytes]) {
        self.shard = Shard::new(self.service.clone(), 0, self.kind.clone(), self.resources.clone());
        self.shard.load_manifest(manifest);
        chunks.iter().for_each(|chunk| self.shard.load(chunk).unwrap());
    }

    /// Splits off all keys but those with the very highest hash, and goes on as the child.
    pub fn become_child(&mut self) {
        let range = ShardRange { start: String::new(), end: Some("f".repeat(16)) };
        let (plan, era, founders) =
            (SplitPlan { parent: 0, child: 1, range }, Default::default(), Arc::default());
        self.apply(vec![LeaderInput::Split(Arc::new(Split { plan, era, founders }))], None);
        let seed = self.shard.seed_child().unwrap().unwrap();
        self.shard = Shard::new(self.service.clone(), 1, self.kind.clone(), self.resources.clone());
        self.shard.load_manifest(seed.manifest);
        seed.chunks.iter().for_each(|chunk| self.shard.load(chunk).unwrap());
    }

    pub fn call_key(&mut self, key: &str, method: &str) -> Reply {
        self.call_with(key, method, "")
    }

    pub fn call_with(&mut self, key: &str, method: &str, arguments: &str) -> Reply {
        let call = ClientCall::from(JsonCall::new("any", key, method, arguments.to_owned()))
            .into_invocation(None)
            .unwrap();
        match self.apply(vec![], Some(ShardOperation::Invoke(call.into()))) {
            Some(CallResult::Done(reply)) => reply,
            _ => Ok("later".into()),
        }
    }
}
