//! Holds the shards, and runs each task on the shard that it names.

use std::collections::BTreeMap;

use momonga_base::VirtualPeerId;
use momonga_consensus::Entry;
use momonga_model::{
    entry,
    limits::MAX_FUEL,
    shard_request::{Answer, ShardOperation},
    weight::MAX_BATCH_BYTES,
};

use crate::{
    output::{ApplyOutput, Finished, Halt, WorkResult},
    settings::ExecutorSettings,
    shard::Shard,
    work::{ExecutorTask, QueuedRead, Runner, Work},
};

/// The states of some of a peer's replicas.
pub struct Executor {
    settings: ExecutorSettings,
    shards: BTreeMap<VirtualPeerId, Shard>,
}

impl Executor {
    pub fn new(settings: ExecutorSettings) -> Self {
        Self { settings, shards: BTreeMap::new() }
    }

    /// `None` for work that has no result, and for a shard that is not open.
    pub fn run(&mut self, ExecutorTask { id, generation, work }: ExecutorTask) -> Option<Finished> {
        let result = match work {
            Work::Open(service, kind) => {
                self.shards.insert(id, Shard::new(service, id.shard, kind, self.settings));
                return None;
            }
            Work::Drop => {
                self.shards.remove(&id);
                Ok(WorkResult::Dropped)
            }
            work => {
                let shard = self.shards.get_mut(&id).filter(|shard| shard.stopped_in != Some(generation))?;
                perform(shard, generation, work)?
            }
        };
        if result.is_err() {
            // Tasks that are queued behind this one expect a state that it never reached.
            self.shards.remove(&id);
        }
        Some(Finished { id, generation, result })
    }
}

fn perform(shard: &mut Shard, generation: u64, work: Work) -> Option<Result<WorkResult, Halt>> {
    Some(match work {
        Work::Open(..) | Work::Drop => return None,
        Work::Load(data) => {
            shard.load(&data).map(|()| WorkResult::Loaded(shard.summary(), shard.unconfirmed()))
        }
        Work::Apply { from, entries, leading, runner } => {
            apply(shard, generation, (from, &entries), leading, runner)
        }
        Work::Lead => Ok(WorkResult::Jobs(shard.all_jobs())),
        Work::Read { reads, unix_millis } => read(shard, reads, unix_millis),
        Work::TryUpgrade(version) => Ok(WorkResult::Tried(shard.convert(version).map(drop))),
        Work::Compact => shard.compact().map(|()| WorkResult::Compacted(shard.summary())),
        Work::Encode { snapshot, first } => {
            shard.encode(first).map(|(data, last)| WorkResult::Encoded { snapshot, data: data.into(), last })
        }
    })
}

fn read(shard: &mut Shard, reads: Vec<QueuedRead>, unix_millis: u64) -> Result<WorkResult, Halt> {
    let are_stale =
        reads.iter().all(|it| matches!(&it.request.operation, ShardOperation::Invoke(call) if call.stale));
    let (mut reads, mut answers, mut bytes, mut fuel_burnt) = (reads.into_iter(), Vec::new(), 0, 0);
    while bytes < MAX_BATCH_BYTES
        && fuel_burnt < MAX_FUEL
        && let Some(QueuedRead { caller, request, .. }) = reads.next()
    {
        let mut fuel = MAX_FUEL;
        let answer =
            Answer { attempt: request.attempt, result: shard.read(&request, unix_millis, &mut fuel)? };
        (bytes, fuel_burnt) = (bytes + answer.weight(), fuel_burnt + MAX_FUEL - fuel);
        answers.push((caller, answer));
    }
    Ok(WorkResult::Read { answers, rest: reads.collect(), are_stale })
}

fn apply(
    shard: &mut Shard,
    generation: u64,
    (from, entries): (u64, &[Entry]),
    leading: bool,
    runner: Runner,
) -> Result<WorkResult, Halt> {
    let (mut output, mut position) = (ApplyOutput { run: runner.run, ..ApplyOutput::default() }, from);
    for entry in entries {
        if let Entry::Data(bytes) = entry {
            output.obstacle = shard.apply_logged(position, entry::decode(bytes)?, runner, &mut output)?;
        }
        if !leading {
            output.answers.clear();
            output.warnings.clear();
            output.unawaited_failures = 0;
        }
        if output.obstacle.is_some() {
            shard.stopped_in = Some(generation);
            break;
        }
        position += 1;
    }
    output.scratch = Vec::new();
    output.jobs = shard.changed_jobs(leading);
    Ok(WorkResult::Applied { position, summary: shard.summary(), output: Box::new(output) })
}
