//! The threads that do what is too slow for the node's: disk work, and running actors.

use std::{
    collections::{BTreeMap, BTreeSet},
    io, mem, panic,
    panic::AssertUnwindSafe,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, Weak, mpsc},
    thread,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use bytes::Bytes;
use momonga_base::disk::DiskOperation;
use momonga_consensus::Entry;
use momonga_executor::{
    Executor, ExecutorSettings, ExecutorTask, MemoryBudget, OutcomeFile, SharedCaches, Work,
};
use momonga_node::{DiskTag, Event, Fatal, JobFailure, JobTag};
use momonga_sandbox::Module;
use momonga_store::{Job, JobError, JobResult};
use tokio::sync::mpsc::UnboundedSender;

use crate::{
    net::error::PeerError,
    server::{
        disk::{self, FolderDisk},
        folder,
        folder_watch::FolderWatch,
        store_files::StoreFiles,
    },
};

/// Results go back in batches. A batch is sent after this long, and before any item that is known to be slow.
const REPORT_AFTER: Duration = Duration::from_micros(500);
/// Such an entry has dozens of calls.
const SLOW_ENTRY_BYTES: usize = 2 << 10;
const MAX_EXECUTORS: usize = 8;
/// Beyond so many sandboxed services on one peer, they share threads.
const MAX_SANDBOX_THREADS: usize = 64;

/// An error ends the thread that sends it, and then the peer.
pub(super) type Completion = Result<Vec<Event>, PeerError>;

pub(super) struct WorkThreads {
    pub log: WorkThread<(DiskTag, DiskOperation)>,
    pub files: WorkThread<FileWork>,
    pub executors: ExecutorPool,
    pub modules: WorkThread<(u64, Bytes)>,
}

pub(super) enum FileWork {
    Operation(DiskTag, DiskOperation),
    Job(JobTag, Job),
}

/// What each executor is made with.
#[derive(Clone)]
struct ExecutorSetup {
    folder: PathBuf,
    caches: SharedCaches,
    store_files: StoreFiles,
    done: UnboundedSender<Completion>,
}

impl WorkThreads {
    pub fn spawn(
        folder: &Path,
        cores: usize,
        memory: MemoryBudget,
        done: &UnboundedSender<Completion>,
    ) -> io::Result<Self> {
        let store_files = StoreFiles::default();
        Ok(Self {
            log: log_thread(folder, done.clone())?,
            files: files_thread(folder, store_files.clone(), done.clone())?,
            executors: ExecutorPool::new(
                cores,
                ExecutorSetup {
                    folder: folder.to_owned(),
                    caches: SharedCaches::new(memory),
                    store_files,
                    done: done.clone(),
                },
            )?,
            modules: module_thread(done.clone())?,
        })
    }

    /// Hands over all that has been submitted, but for the log's work.
    pub fn flush_except_log(&mut self) {
        self.executors.flush();
        self.files.flush();
        self.modules.flush();
    }
}

/// A thread that works off a queue in order. The node bounds the queue:
/// it asks for more only as results come back.
pub(super) struct WorkThread<T> {
    /// Dropping the `Arc` makes a disk thread stop waiting for room on a full disk.
    queue: Option<(mpsc::Sender<Vec<T>>, Arc<()>)>,
    gathered: Vec<T>,
    thread: Option<JoinHandle<()>>,
}

impl<T: Send + 'static> WorkThread<T> {
    fn spawn(
        name: &str,
        running: Arc<()>,
        done: UnboundedSender<Completion>,
        is_slow: fn(&T) -> bool,
        mut work: impl FnMut(T, &mut Vec<Event>) -> Result<(), PeerError> + Send + 'static,
        mut before_report: impl FnMut(&mut [Event]) + Send + 'static,
    ) -> io::Result<Self> {
        let (queue, batches) = mpsc::channel::<Vec<T>>();
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
            let work_off = AssertUnwindSafe(|| {
                for items in batches {
                    let (mut events, mut since, mut items) = (Vec::new(), Instant::now(), items.into_iter());
                    while let Some(item) = items.next() {
                        work(item, &mut events)?;
                        let is_due =
                            items.as_slice().first().is_none_or(is_slow) || since.elapsed() > REPORT_AFTER;
                        if is_due && !events.is_empty() {
                            before_report(&mut events);
                            if done.send(Ok(mem::take(&mut events))).is_err() {
                                return Ok(());
                            }
                            since = Instant::now();
                        }
                    }
                }
                Ok(())
            });
            if let Err(error) = panic::catch_unwind(work_off).unwrap_or_else(|_| Err(PeerError::crashed())) {
                _ = done.send(Err(error));
            }
        })?;
        Ok(Self { queue: Some((queue, running)), gathered: Vec::new(), thread: Some(thread) })
    }

    /// It is not begun before [`WorkThread::flush`].
    pub fn submit(&mut self, item: T) {
        self.gathered.push(item);
    }

    pub fn flush(&mut self) {
        if let Some((queue, _)) = self.queue.as_ref().filter(|_| !self.gathered.is_empty()) {
            // A thread that is gone has reported why.
            _ = queue.send(mem::take(&mut self.gathered));
        }
    }
}

/// Waits for the thread, so that nothing writes to a folder after it is unlocked.
impl<T> Drop for WorkThread<T> {
    fn drop(&mut self) {
        self.queue = None;
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A failed write or sync is never tried again, unless the disk was only full: the system may have dropped
/// the data, and would then call the retry a success.
fn log_thread(
    path: &Path,
    done: UnboundedSender<Completion>,
) -> io::Result<WorkThread<(DiskTag, DiskOperation)>> {
    let running = Arc::new(());
    let (mut disk, path) = (FolderDisk::essential(path, Arc::downgrade(&running)), path.to_owned());
    let work = move |(tag, operation): (DiskTag, DiskOperation), events: &mut Vec<Event>| {
        let bytes = operation.perform(&mut disk).map_err(|cause| folder::explain(&path, &cause.into()))?;
        events.push(Event::DiskDone { tag, bytes });
        Ok(())
    };
    WorkThread::spawn("momonga-log", running, done, |_| true, work, |_| {})
}

fn files_thread(
    path: &Path,
    store_files: StoreFiles,
    done: UnboundedSender<Completion>,
) -> io::Result<WorkThread<FileWork>> {
    let running = Arc::new(());
    let mut disk = FolderDisk::essential(path, Arc::downgrade(&running));
    let mut snapshot_disk = FolderDisk::dispensable(path, Arc::downgrade(&running));
    let mut store_disk = FolderDisk::for_store(path, Arc::downgrade(&running), store_files);
    let (mut watch, path) = (FolderWatch::new(path), path.to_owned());
    let work = move |work: FileWork, events: &mut Vec<Event>| {
        let explain = |fatal: Fatal| folder::explain(&path, &fatal);
        let (tag, operation) = match work {
            FileWork::Operation(tag, operation) => (tag, operation),
            FileWork::Job(tag, job) => {
                let result = perform_job(job, &mut store_disk).map_err(|cause| explain(cause.into()))?;
                events.push(Event::JobDone(tag, result));
                return Ok(());
            }
        };
        if let DiskTag::FreeBytes = tag {
            events.extend(watch.look(&mut disk).map_err(explain)?.into_iter().map(Event::SnapshotLost));
        }
        if let DiskOperation::Remove { file } = &operation {
            snapshot_disk.close(file);
            store_disk.close(file);
        }
        let is_snapshot = matches!(tag, DiskTag::Migration(..));
        events.push(match operation.perform(if is_snapshot { &mut snapshot_disk } else { &mut disk }) {
            Ok(bytes) => Event::DiskDone { tag, bytes },
            Err(cause) if is_snapshot && disk::is_full(&cause) => Event::DiskFull(tag),
            Err(cause) => return Err(explain(cause.into())),
        });
        watch.note(&operation);
        Ok(())
    };
    WorkThread::spawn("momonga-files", running, done, |_| true, work, |_| {})
}

fn perform_job(job: Job, disk: &mut FolderDisk) -> io::Result<Result<JobResult, JobFailure>> {
    match job.perform(disk) {
        Ok(result) => Ok(Ok(result)),
        Err(JobError::Damaged(damage)) => Ok(Err(JobFailure::Damaged(damage))),
        Err(JobError::Write(cause)) if disk::is_full(&cause) => Ok(Err(JobFailure::DiskFull)),
        Err(JobError::Write(cause)) => Err(cause),
    }
}

fn module_thread(done: UnboundedSender<Completion>) -> io::Result<WorkThread<(u64, Bytes)>> {
    let check = |(request_id, module), events: &mut Vec<Event>| {
        events.push(Event::ModuleChecked { request_id, module: Module::load(module) });
        Ok(())
    };
    WorkThread::spawn("momonga-modules", Arc::default(), done, |_| true, check, |_| {})
}

/// The threads that run actors. Each virtual peer keeps to one of them.
///
/// A sandboxed service has its own, so that the system shares out the processor, however long its calls run.
pub(super) struct ExecutorPool {
    native: Vec<WorkThread<ExecutorTask>>,
    /// Each with the number of services that it runs.
    sandboxes: Vec<(WorkThread<ExecutorTask>, usize)>,
    /// By service: its thread, and its shards here.
    sandboxed: BTreeMap<u64, (usize, BTreeSet<u16>)>,
    setup: ExecutorSetup,
}

impl ExecutorPool {
    /// Half of the cores are left to the network, the node and the disk.
    fn new(cores: usize, setup: ExecutorSetup) -> io::Result<Self> {
        let native =
            (0..(cores / 2).clamp(1, MAX_EXECUTORS)).map(|_| executor_thread("momonga-actors", &setup));
        Ok(Self {
            native: native.collect::<io::Result<_>>()?,
            sandboxes: Vec::new(),
            sandboxed: BTreeMap::new(),
            setup,
        })
    }

    pub fn submit(&mut self, task: ExecutorTask) -> io::Result<()> {
        let id = task.id;
        if matches!(&task.work, Work::Open(service, _) if service.deployment.wasm) {
            let (thread, mut shards) =
                self.sandboxed.remove(&id.service).map_or_else(|| self.assign_thread(), Ok)?;
            shards.insert(id.shard);
            self.sandboxed.insert(id.service, (thread, shards));
        }
        let Some((index, shards)) = self.sandboxed.get_mut(&id.service) else {
            let place = id.service.wrapping_add(id.shard.into()) % self.native.len() as u64;
            self.native[place as usize].submit(task);
            return Ok(());
        };
        let (thread, services) = &mut self.sandboxes[*index];
        if matches!(task.work, Work::Drop) && shards.remove(&id.shard) && shards.is_empty() {
            *services -= 1;
            self.sandboxed.remove(&id.service);
        }
        thread.submit(task);
        Ok(())
    }

    pub fn flush(&mut self) {
        self.native
            .iter_mut()
            .chain(self.sandboxes.iter_mut().map(|(thread, _)| thread))
            .for_each(WorkThread::flush);
    }

    fn assign_thread(&mut self) -> io::Result<(usize, BTreeSet<u16>)> {
        if self.sandboxes.len() < MAX_SANDBOX_THREADS
            && self.sandboxes.iter().all(|(_, services)| *services > 0)
        {
            self.sandboxes.push((executor_thread("momonga-sandbox", &self.setup)?, 0));
        }
        let thread = (0..self.sandboxes.len()).min_by_key(|thread| self.sandboxes[*thread].1).unwrap_or(0);
        self.sandboxes[thread].1 += 1;
        Ok((thread, BTreeSet::new()))
    }
}

fn executor_thread(name: &str, setup: &ExecutorSetup) -> io::Result<WorkThread<ExecutorTask>> {
    let (ExecutorSetup { folder, caches, store_files, done }, running) = (setup.clone(), Arc::new(()));
    let store_disk =
        Arc::new(Mutex::new(FolderDisk::for_store(&folder, Arc::downgrade(&running), store_files)));
    let (mut executor, mut file) =
        (Executor::new(ExecutorSettings::default(), caches, store_disk), OutcomeFile::default());
    // It does not wait for room: a write of digests that fails only makes replies wait for the log.
    let mut disk = FolderDisk::dispensable(&folder, Weak::new());
    let record = move |events: &mut [Event]| {
        let results = events
            .iter_mut()
            .filter_map(|it| if let Event::Executed(it) = it { Some(&mut **it) } else { None });
        file.record(&mut disk, &mut Vec::from_iter(results));
    };
    let is_slow = |task: &ExecutorTask| match &task.work {
        Work::Apply { entries, .. } => {
            entries.iter().any(|it| matches!(it, Entry::Data(data) if data.len() > SLOW_ENTRY_BYTES))
        }
        other => !matches!(other, Work::Read { .. } | Work::Lead),
    };
    let run = move |task, events: &mut Vec<Event>| {
        events.extend(executor.run(task).map(Box::new).map(Event::Executed));
        Ok(())
    };
    WorkThread::spawn(name, running, done, is_slow, run, record)
}

#[cfg(test)]
mod tests {
    use momonga_base::VirtualPeerId;
    use momonga_model::{Deployment, directory, service::ServiceRecord};
    use tokio::sync::mpsc::unbounded_channel;

    use super::*;
    use crate::kinds::Kinds;

    fn setup(done: UnboundedSender<Completion>) -> ExecutorSetup {
        let (folder, store_files) = Default::default();
        ExecutorSetup { folder, caches: SharedCaches::new(MemoryBudget(1 << 20)), store_files, done }
    }

    #[test]
    fn each_sandboxed_service_has_a_thread_of_its_own_until_its_last_shard_goes() {
        let mut executors = ExecutorPool::new(2, setup(unbounded_channel().0)).unwrap();
        let mut deployment = Deployment::new("s", "k");
        deployment.wasm = true;
        let module = Arc::new(ServiceRecord::draft(1, deployment));
        let mut threads_after = |service, shard, opens| {
            let work = if opens { Work::Open(module.clone(), Arc::default()) } else { Work::Drop };
            executors
                .submit(ExecutorTask { id: VirtualPeerId { service, shard }, generation: 0, work })
                .unwrap();
            executors.sandboxes.len()
        };
        let steps = [(1, 0, true), (1, 1, true), (1, 0, false), (2, 0, true), (1, 1, false), (3, 0, true)];
        assert_eq!(
            steps.map(|(service, shard, opens)| threads_after(service, shard, opens)),
            [1, 1, 1, 2, 2, 2]
        );
    }

    #[test]
    fn on_many_cores_each_virtual_peer_finds_its_own_state_and_keeps_its_order() {
        let (done, mut completions) = unbounded_channel();
        let mut executors = ExecutorPool::new(6, setup(done)).unwrap();
        let kind = Kinds::new().0.get(directory::NAME).unwrap().clone();
        for generation in 0..4 {
            for shard in 0..10 {
                let work =
                    if generation == 0 { Work::Open(directory::service(), kind.clone()) } else { Work::Lead };
                executors
                    .submit(ExecutorTask { id: VirtualPeerId { service: 7, shard }, generation, work })
                    .unwrap();
            }
            executors.flush();
        }
        drop(executors);

        let mut finished = vec![Vec::new(); 10];
        for event in std::iter::from_fn(|| completions.blocking_recv()).flat_map(Result::unwrap) {
            let Event::Executed(task) = event else { panic!() };
            finished[usize::from(task.id.shard)].push(task.generation);
        }
        assert_eq!(finished, [[1, 2, 3]; 10]);
    }
}
