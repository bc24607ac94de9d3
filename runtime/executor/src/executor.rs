//! Holds the shards, and runs each task on the shard that it names.

use std::{
    collections::BTreeSet,
    mem,
    sync::{Arc, Mutex},
};

use momonga_base::{QuickMap, VirtualPeerId, disk::Disk};
use momonga_consensus::Entry;
use momonga_model::{entry, limits::MAX_FUEL, shard_request::Answer, weight::MAX_BATCH_BYTES};
use momonga_store::Reader;

use crate::{
    actors::PREFETCHED_CALLS,
    busy_actors::BusyActors,
    cell::Scratch,
    memory::SharedCaches,
    output::{ApplyOutput, Finished, Halt, WorkResult},
    settings::{ExecutorResources, ExecutorSettings},
    shard::Shard,
    work::{ExecutorTask, QueuedRead, Runner, Work},
};

const KEPT_SCRATCH_BYTES: usize = 16 << 10;

/// The states of some of a peer's replicas.
pub struct Executor {
    resources: ExecutorResources,
    shards: QuickMap<VirtualPeerId, Box<Shard>>,
    /// The shards that may have decoded actors.
    with_decoded: BTreeSet<VirtualPeerId>,
    scratch: Scratch,
}

impl Executor {
    /// It only reads the disk.
    pub fn new(settings: ExecutorSettings, caches: SharedCaches, disk: Arc<Mutex<dyn Disk + Send>>) -> Self {
        let (reader, decoded) = (Arc::new(Reader::new(caches.blocks, disk)), caches.decoded);
        let scratch = Scratch { encoded: Vec::new(), busy: BusyActors::new(decoded.busy_slots()) };
        let resources = ExecutorResources { settings, reader, decoded };
        Self { resources, shards: QuickMap::default(), with_decoded: BTreeSet::new(), scratch }
    }

    /// `None` for work that has no result, and for a shard that is not open.
    pub fn run(&mut self, ExecutorTask { id, generation, work }: ExecutorTask) -> Option<Finished> {
        let result = match work {
            Work::Open(service, kind) => {
                self.shards.insert(id, Box::new(Shard::new(service, id.shard, kind, self.resources.clone())));
                return None;
            }
            Work::Drop => {
                self.shards.remove(&id);
                Ok(WorkResult::Dropped)
            }
            work => {
                let is_dropped = |shard: &Shard| {
                    shard.stopped_in == Some(generation) && !matches!(work, Work::UseManifest(_))
                };
                let shard = self.shards.get_mut(&id).filter(|shard| !is_dropped(shard))?;
                let result = perform(shard, generation, work, &mut self.scratch).transpose();
                if shard.has_decoded_actors() {
                    self.with_decoded.insert(id);
                }
                // A read that has failed has found nothing, and all that has followed from that must stay in here.
                let damage = self.resources.reader.take_damage().map(Halt::DamagedFile);
                damage.or_else(|| shard.take_failure()).map(Err).or(result)?
            }
        };
        if result.is_err() {
            // Tasks that are queued behind this one expect a state that it never reached.
            self.shards.remove(&id);
        }
        self.free_decoded_beside(id);
        Some(Finished { id, generation, result })
    }

    /// The busy shard has evicted what it can. Those that are idle would otherwise keep their actors for ever.
    fn free_decoded_beside(&mut self, busy: VirtualPeerId) {
        while self.resources.decoded.is_exceeded()
            && let Some(id) = self.with_decoded.iter().copied().find(|id| *id != busy)
        {
            let shard = self.shards.get_mut(&id);
            if shard.is_none_or(|shard| shard.free_decoded()) {
                self.with_decoded.remove(&id);
            }
        }
    }
}

fn perform(
    shard: &mut Shard,
    generation: u64,
    work: Work,
    scratch: &mut Scratch,
) -> Result<Option<WorkResult>, Halt> {
    Ok(Some(match work {
        Work::Open(..) | Work::Drop => return Ok(None),
        Work::LoadManifest(manifest) => {
            shard.load_manifest(manifest);
            return Ok(None);
        }
        Work::Load(data) => {
            shard.load(&data).map(|()| WorkResult::Loaded(shard.summary(), shard.unconfirmed()))?
        }
        Work::Apply { from, entries, leading, runner } => {
            let mut output = Box::new(ApplyOutput {
                run: runner.run,
                scratch: mem::take(scratch),
                ..ApplyOutput::default()
            });
            let applied = apply(shard, generation, (from, &entries), (leading, runner), &mut output);
            *scratch = mem::take(&mut output.scratch);
            scratch.encoded.clear();
            scratch.encoded.shrink_to(KEPT_SCRATCH_BYTES);
            WorkResult::Applied { position: applied?, summary: shard.summary(), output }
        }
        Work::SeedChild => WorkResult::Seeded(shard.seed_child()?),
        Work::Lead => WorkResult::Jobs(shard.all_jobs()),
        Work::Read { reads, unix_millis } => read(shard, reads, unix_millis)?,
        Work::TryUpgrade(version, step) => WorkResult::Tried(shard.try_upgrade(version, step)),
        Work::Compact { unix_millis } => {
            shard.compact(unix_millis).map(|()| WorkResult::Resized(shard.summary()))?
        }
        Work::UseManifest(manifest) => {
            shard.use_manifest(manifest);
            WorkResult::Resized(shard.summary())
        }
        Work::BeginSnapshot { snapshot, frees_memory } => {
            shard.begin_snapshot(snapshot, frees_memory);
            return perform(shard, generation, Work::ContinueSnapshot(snapshot), scratch);
        }
        Work::CancelSnapshot => {
            shard.cancel_snapshot();
            return Ok(None);
        }
        Work::ContinueSnapshot(snapshot) => {
            return Ok(shard.continue_snapshot()?.map(|step| WorkResult::Snapshot(snapshot, step)));
        }
    }))
}

fn read(shard: &mut Shard, reads: Vec<QueuedRead>, unix_millis: u64) -> Result<WorkResult, Halt> {
    let are_stale = reads.iter().all(|it| it.request.operation.is_stale());
    let (mut reads, mut answers, mut bytes, mut fuel_burnt) = (reads.into_iter(), Vec::new(), 0, 0);
    while bytes < MAX_BATCH_BYTES && fuel_burnt < MAX_FUEL {
        if answers.len() % PREFETCHED_CALLS == 0 {
            shard.prefetch_reads(reads.as_slice());
        }
        let Some(QueuedRead { caller, request, .. }) = reads.next() else { break };
        let mut fuel = MAX_FUEL;
        let answer =
            Answer { attempt: request.attempt, result: shard.read(&request, unix_millis, &mut fuel)? };
        (bytes, fuel_burnt) = (bytes + answer.weight(), fuel_burnt + MAX_FUEL - fuel);
        answers.push((caller, answer));
    }
    Ok(WorkResult::Read { answers, rest: reads.collect(), are_stale })
}

/// Returns the position that it has reached.
fn apply(
    shard: &mut Shard,
    generation: u64,
    (from, entries): (u64, &[Entry]),
    (leading, runner): (bool, Runner),
    output: &mut ApplyOutput,
) -> Result<u64, Halt> {
    let mut position = from;
    for entry in entries {
        if let Entry::Data(bytes) = entry {
            output.obstacle = shard.apply_logged(position, entry::decode(bytes)?, runner, output)?;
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
    if !leading {
        shard.stop_leading();
    }
    output.jobs = shard.changed_jobs(leading);
    Ok(position)
}
