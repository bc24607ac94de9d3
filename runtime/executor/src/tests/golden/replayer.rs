//! Runs a golden log on an executor, and makes the lines of its file of digests.

use std::{collections::BTreeMap, mem, sync::Arc};

use bytes::Bytes;
use momonga_base::{Format, SnapshotId, codec};
use momonga_consensus::Entry;
use momonga_model::{
    Deployment,
    job::Job,
    service::ServiceRecord,
    shard_request::{Answer, CallResult},
};

use super::{file::Record, puppet};
use crate::{
    Executor, ExecutorSettings, ExecutorTask, StateLimits, Work, WorkResult, snapshot_item::SnapshotItem,
};

pub struct Replayer {
    pub format: Format,
    reloads: bool,
    executor: Executor,
    pub service: Arc<ServiceRecord>,
    /// Of the next entry.
    pub position: u64,
    /// How many answers there have been since the last check, and their digest.
    answers: (usize, crc32fast::Hasher),
    pub lines: Vec<String>,
}

impl Replayer {
    pub fn new(format: Format, reloads: bool) -> Self {
        Self {
            format,
            reloads,
            executor: Executor::new(ExecutorSettings::default()),
            service: Arc::new(ServiceRecord::draft(1, Deployment::new("", ""))),
            position: 0,
            answers: Default::default(),
            lines: Vec::new(),
        }
    }

    /// The only way in which golden logs reach the executor.
    fn run(&mut self, work: Work) -> Option<WorkResult> {
        let task = ExecutorTask { id: self.service.virtual_peer(0), generation: 0, work };
        self.executor.run(task).map(|finished| finished.result.unwrap())
    }

    pub fn replay(&mut self, record: &Record) -> Vec<CallResult> {
        match *record {
            Record::Open { ref service, remembered_callers, backlog_bytes, sandboxed_bytes } => {
                let limits = StateLimits { remembered_callers, backlog_bytes, sandboxed_bytes };
                self.executor = Executor::new(ExecutorSettings { limits, chunk_bytes: 1 << 20 });
                (self.service, self.position) = (service.clone(), 1);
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
        let kind = if self.service.deployment.wasm { Arc::default() } else { puppet::kind() };
        self.run(Work::Open(self.service.clone(), kind));
    }

    fn apply(&mut self, entries: Vec<Entry>) -> Vec<CallResult> {
        let Some(WorkResult::Applied { position, output, .. }) =
            self.run(Work::Apply { from: self.position, entries, leading: true })
        else {
            panic!("the entries at {} were not applied", self.position)
        };
        self.position = position;
        for (caller, Answer { attempt, result }) in &output.answers {
            self.answers.0 += 1;
            self.answers.1.update(&codec::encode(&(caller, attempt)));
            match result {
                CallResult::Done(Ok(reply)) => self.answers.1.update(reply),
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
        loop {
            let Some(WorkResult::Encoded { data, last, .. }) =
                self.run(Work::Encode { snapshot, first: chunks.is_empty() })
            else {
                panic!("no chunk was encoded")
            };
            chunks.push(data);
            if last {
                return chunks;
            }
        }
    }

    fn check(&mut self, label: &str) {
        let chunks = self.snapshot();
        let (state, (count, answers)) = (digest_of_state(&chunks), mem::take(&mut self.answers));
        let (position, answers) = (self.position, answers.finalize());
        self.lines
            .push(format!("at {position:<6} {count:>6} answers {answers:08x}  state {state:08x}  {label}"));
        if self.reloads {
            self.open();
            chunks.into_iter().for_each(|chunk| _ = self.run(Work::Load(chunk)));
        }
    }
}

/// Of the items of a snapshot, with the actors sorted by key, since members may hold those in any order.
fn digest_of_state(chunks: &[Bytes]) -> u32 {
    let (mut tables, mut actors, mut unplaced) = (Vec::new(), BTreeMap::new(), Vec::new());
    for mut rest in chunks.iter().map(|chunk| &chunk[..]) {
        while !rest.is_empty() {
            let before = rest;
            let item = codec::decode_next(&mut rest).unwrap();
            unplaced.extend_from_slice(&before[..before.len() - rest.len()]);
            match item {
                SnapshotItem::Fragment(_) | SnapshotItem::Turn(_) => {}
                SnapshotItem::Actor { key, .. } => _ = actors.insert(key, mem::take(&mut unplaced)),
                _ => tables.append(&mut unplaced),
            }
        }
    }
    actors.values().for_each(|actor| tables.extend_from_slice(actor));
    crc32fast::hash(&tables)
}
