//! Runs a golden log on an executor, and makes the lines of its file of digests.

use std::{collections::BTreeMap, mem, sync::Arc};

use bytes::Bytes;
use momonga_base::{PeerId, SnapshotId, Time, codec};
use momonga_consensus::Entry;
use momonga_model::{
    Deployment, Error,
    batch::{BatchResult, read_results},
    call::CallerId,
    change::Capture,
    entry::{self, Command},
    error::ErrorExt,
    job::Job,
    messaging::{ActorMessage, MessageBody},
    program::Build,
    provenance::EntryDigests,
    service::ServiceRecord,
    shard_request::{Answer, AttemptId, CallResult, ShardOperation, ShardRequest},
};

use super::{file::Record, puppet};
use crate::{
    Executor, ExecutorSettings, ExecutorTask, QueuedRead, Runner, SnapshotStep, StateLimits, Summary, Work,
    WorkResult,
    outbox::snapshot::OutboxItem,
    sessions::CachedReply,
    snapshot_item::SnapshotItem,
    table_ids,
    tests::harness::{executor, with_limits},
};

/// No story has a longer batch.
const BATCH_CALLS: usize = 16;

/// The build that runs the logs. Another one has written them.
const BUILD: Build = Build(2);

#[derive(Clone, Copy, Debug, Default)]
pub struct ReplayOptions {
    /// The texts of errors count in the digests.
    pub keeps_texts: bool,
    /// The shard goes on from its snapshot after each check.
    pub reloads: bool,
    /// The native actor words its errors differently.
    pub rewords: bool,
}

pub struct Replayer {
    options: ReplayOptions,
    executor: Executor,
    pub service: Arc<ServiceRecord>,
    /// Of the next entry.
    pub position: u64,
    /// How many answers there have been since the last check, and their digest.
    answers: (usize, crc32fast::Hasher),
    pub lines: Vec<String>,
    pub summary: Summary,
    /// What the turns have done, since this was last emptied.
    pub digests: Vec<EntryDigests>,
}

/// Returns a line for each check.
pub fn replay(records: &[Record], options: ReplayOptions) -> Vec<String> {
    let mut replayer = Replayer::new(options);
    records.iter().for_each(|record| _ = replayer.replay(record));
    replayer.lines
}

impl Replayer {
    pub fn new(options: ReplayOptions) -> Self {
        Self {
            options,
            summary: Summary::default(),
            digests: Vec::new(),
            executor: executor(ExecutorSettings::default()),
            service: Arc::new(ServiceRecord::draft(1, Deployment::new("", ""))),
            position: 0,
            answers: Default::default(),
            lines: Vec::new(),
        }
    }

    /// The only way in which golden logs reach the executor.
    fn run(&mut self, work: Work) -> Option<WorkResult> {
        let task = ExecutorTask { id: self.service.virtual_peer(0), generation: 0, work };
        let after = self.lines.last().map_or("the start", String::as_str);
        let halted = |halt| panic!("the shard has halted with {halt:?}, behind this check: {after}");
        self.executor.run(task).map(|finished| finished.result.unwrap_or_else(halted))
    }

    pub fn replay(&mut self, record: &Record) -> Vec<CallResult> {
        match *record {
            Record::Open { ref service, remembered_callers, backlog_bytes, sandboxed_bytes } => {
                let limits = StateLimits {
                    remembered_callers,
                    backlog_bytes,
                    sandboxed_bytes,
                    ..StateLimits::default()
                };
                self.executor = executor(with_limits(limits));
                (self.service, self.position) = (service.clone(), 1);
                (self.summary, self.digests) = Default::default();
                self.open();
            }
            Record::Entry(ref entry) => return self.apply(vec![Entry::Data(entry.clone())]),
            Record::Series { ref first, number_at, count } => {
                let (before, rest) = first.split_at(number_at);
                let (number, after) = rest.split_first_chunk().unwrap();
                let entry = |number: u32| Entry::Data([before, &number.to_le_bytes(), after].concat().into());
                return self.apply((u32::from_le_bytes(*number)..).take(count as usize).map(entry).collect());
            }
            Record::Check(ref label) => self.check(label),
        }
        Vec::new()
    }

    fn open(&mut self) {
        let kind =
            if self.service.deployment.wasm { Arc::default() } else { puppet::kind(self.options.rewords) };
        self.run(Work::Open(self.service.clone(), kind));
    }

    fn apply(&mut self, entries: Vec<Entry>) -> Vec<CallResult> {
        let (runner, has_batch) =
            (Runner { build: BUILD, ..Runner::default() }, entries.iter().any(is_batch));
        let Some(WorkResult::Applied { position, summary, output }) =
            self.run(Work::Apply { from: self.position, entries, leading: true, runner })
        else {
            panic!("the entries at {} were not applied", self.position)
        };
        assert_eq!(output.obstacle, None);
        (self.position, self.summary) = (position, summary);
        self.digests.extend(output.ran.into_iter().map(|entry| entry.digests));
        for (caller, Answer { attempt, result }) in &output.answers {
            self.answers.0 += 1;
            self.answers.1.update(&codec::encode(&(caller, attempt)));
            match result {
                CallResult::Done(Ok(results)) if has_batch => {
                    for result in read_results(results).take(BATCH_CALLS) {
                        self.answers.1.update(&textless_result(result));
                    }
                }
                CallResult::Done(Ok(reply)) => self.answers.1.update(reply),
                CallResult::Done(Err(error)) if !self.options.keeps_texts => {
                    self.answers.1.update(&codec::encode(&error.clone().without_text()))
                }
                other => self.answers.1.update(&codec::encode(other)),
            }
        }
        output.answers.into_iter().map(|(_, answer)| answer.result).collect()
    }

    pub fn jobs(&mut self) -> Vec<Job> {
        let Some(WorkResult::Jobs(jobs)) = self.run(Work::Lead) else { panic!("no jobs were listed") };
        jobs.into_iter().filter_map(|(_, job)| job).collect()
    }

    pub fn snapshot(&mut self) -> Vec<Bytes> {
        let (snapshot, mut chunks) = (SnapshotId { position: self.position, serial: 0 }, Vec::new());
        let mut work = Work::BeginSnapshot { snapshot, frees_memory: false };
        loop {
            match self.run(mem::replace(&mut work, Work::ContinueSnapshot(snapshot))) {
                Some(WorkResult::Snapshot(_, SnapshotStep::Preparing)) => {}
                Some(WorkResult::Snapshot(_, SnapshotStep::Chunk { data, last })) => {
                    chunks.push(data);
                    if last {
                        return chunks;
                    }
                }
                _ => panic!("no chunk was encoded"),
            }
        }
    }

    /// The state as a fork gets it.
    pub fn capture(&mut self) -> Vec<Bytes> {
        let mut step = |step| {
            let (attempt, operation) =
                (AttemptId { call: 0, count: 1 }, ShardOperation::Capture(self.position, step));
            let request = ShardRequest { attempt, since: 0, as_read: true, operation };
            let reads = vec![QueuedRead {
                caller: CallerId { peer: PeerId(0), run: 0 },
                request,
                queued: Time::ZERO,
            }];
            let Some(WorkResult::Read { mut answers, .. }) = self.run(Work::Read { reads, unix_millis: 0 })
            else {
                panic!("nothing was read")
            };
            let CallResult::Done(Ok(bytes)) = answers.remove(0).1.result else {
                panic!("nothing was captured")
            };
            bytes
        };
        step(Capture::Freeze { hold: false });
        (0..)
            .map(|index| step(Capture::Chunk { edition: 1, index }))
            .take_while(|chunk| !chunk.is_empty())
            .collect()
    }

    fn check(&mut self, label: &str) {
        let chunks = self.snapshot();
        let (state, (count, answers)) =
            (digest_of_state(&chunks, self.options), mem::take(&mut self.answers));
        let (position, answers) = (self.position, answers.finalize());
        self.lines
            .push(format!("at {position:<6} {count:>6} answers {answers:08x}  state {state:08x}  {label}"));
        if self.options.reloads {
            self.open();
            chunks.into_iter().for_each(|chunk| _ = self.run(Work::Load(chunk)));
        }
    }
}

/// A story gives each batch an entry of its own.
fn is_batch(entry: &Entry) -> bool {
    let Entry::Data(bytes) = entry else { return false };
    let (data, _) = entry::decode(bytes).unwrap();
    data.writes.iter().flat_map(|writes| &writes.writes).any(|it| matches!(it.command, Command::Batch(..)))
}

fn textless_result(result: BatchResult) -> Vec<u8> {
    match result {
        BatchResult::Done(reply) => codec::encode(&reply.map_err(Error::without_text)),
        other => format!("{other:?}").into(),
    }
}

/// The items of a snapshot, each with its bytes.
fn items(chunks: &[Bytes]) -> impl Iterator<Item = (SnapshotItem, &[u8])> {
    chunks.iter().flat_map(|chunk| {
        let mut rest = &chunk[..];
        std::iter::from_fn(move || {
            let before = Some(rest).filter(|rest| !rest.is_empty())?;
            Some((codec::decode_next(&mut rest).unwrap(), &before[..before.len() - rest.len()]))
        })
    })
}

/// Of the items of a snapshot, with the actors sorted by key, since members may hold those in any order.
fn digest_of_state(chunks: &[Bytes], options: ReplayOptions) -> u32 {
    let (mut tables, mut actors, mut unplaced) = (crc32fast::Hasher::new(), BTreeMap::new(), Vec::new());
    for (item, bytes) in items(chunks) {
        let reduced = if options.keeps_texts { None } else { reduce(&item) };
        unplaced.extend_from_slice(reduced.as_deref().unwrap_or(bytes));
        match item {
            SnapshotItem::Fragment(_) | SnapshotItem::Turn(_) => {}
            SnapshotItem::Actor { key, .. } => _ = actors.insert(key, mem::take(&mut unplaced)),
            _ => tables.update(&mem::take(&mut unplaced)),
        }
    }
    actors.values().for_each(|actor| tables.update(actor));
    tables.finalize()
}

/// An item without what members of format 2 may differ in, or `None` if it has nothing of that.
fn reduce(item: &SnapshotItem) -> Option<Vec<u8>> {
    let textless = |cached: &CachedReply| match cached {
        CachedReply::Reply(Err(error)) => Some(error.clone().without_text()),
        _ => None,
    };
    let response = |message: &ActorMessage| match &message.body {
        MessageBody::Response { service, callback, reply: Err(error) } => {
            Some((message.to.clone(), message.depth, *service, *callback, error.clone().without_text()))
        }
        _ => None,
    };
    Some(match item {
        SnapshotItem::Reply(caller, call, cached) => codec::encode(&(caller, call, textless(cached)?)),
        SnapshotItem::Record(table_ids::IDEMPOTENCY, key, Some(value)) => {
            let (fingerprint, age, cached): (u64, u64, _) = codec::decode(value).unwrap();
            codec::encode(&(key, fingerprint, age, textless(&cached)?))
        }
        SnapshotItem::Failure(it) => codec::encode(&(&it.time, &it.key, &it.method, it.code, it.count)),
        // It is an estimate.
        SnapshotItem::LiveBytes(..) => Vec::new(),
        SnapshotItem::Outbox(OutboxItem::UnboundMessage(name, number, message)) => {
            codec::encode(&(name, number, response(message)?))
        }
        SnapshotItem::Outbox(OutboxItem::ChannelMessage(to, number, message)) => {
            codec::encode(&(to, number, response(message)?))
        }
        // The executor itself compares the turns' digests with those of a later entry.
        SnapshotItem::Unconfirmed(entry, traces) => {
            codec::encode(&(entry.position(), entry.author, traces.len()))
        }
        _ => return None,
    })
}
