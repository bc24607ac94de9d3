//! Work that takes several steps across the network, such as deploying a service or delivering actors' messages.
//!
//! A task is an `async fn` only so that it reads from top to bottom. No runtime is involved: the node polls it when
//! an answer that it waits for has come, so it is as deterministic as the rest.
//!
//! | Sort | Asked for by | In |
//! |---|---|---|
//! | Administrative request | a client | `admin` |
//! | Query, or step of an import | a client | `query`, `import` |
//! | Job | the state of a virtual peer that this peer leads | `jobs` |
//! | Background task | another component | `background` |
//! | Place in a failure group | a client | `group_member` |

mod action;
mod admin;
mod background;
mod context;
mod formats;
mod group_host;
mod group_member;
mod import;
mod jobs;
mod query;
mod sampling;
mod topics;
mod trace;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    pin::Pin,
    sync::Weak,
    task::{Context, Waker},
    time::Duration,
};

pub use action::{TaskAction, TaskInput};
pub use background::BackgroundTask;
use bytes::Bytes;
use context::TaskContext;
use fastrand::Rng;
use group_host::GroupHost;
pub use jobs::JobUpdate;
use momonga_base::{Contact, Format, PeerId, Time, VirtualPeerId, codec};
use momonga_model::{
    Error, directory,
    directory::{NoArguments, Owner},
    error::ErrorExt,
    failure_group::GroupMember,
    import::ImportStep,
    job::{Job, JobId, LeaderInput},
    kinds::KindTable,
    method::Reply,
    protocol::AdminRequest,
    query::ServiceQuery,
    trace::TARGET,
};
use momonga_overlay::{NameRange, PathId};
pub use trace::receiving_span;
use tracing::Instrument;

use crate::wire::{Message, gather::Gather};

/// Of each sort: for clients, and in the background. A refused background task is asked for again.
const MAX_TASKS: usize = 256;
/// Of clients' queries and imports, which must not crowd operators out.
const MAX_QUERIES: usize = 1024;
/// Of clients' places in failure groups.
const MAX_HOLDS: usize = 100_000;
const HOLDS_SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// Less than load balancers usually wait.
const PROBE_TIMEOUT: Duration = Duration::from_millis(800);

pub struct Tasks {
    cx: TaskContext,
    kinds: KindTable,
    running: BTreeMap<u64, Task>,
    last_id: u64,
    admin_count: usize,
    query_count: usize,
    /// Background tasks that have been asked for since the last run, and those that are under way.
    requested: Vec<BackgroundTask>,
    background: BTreeSet<BackgroundTask>,
    /// The task of each job. Bounded by the outboxes of the virtual peers that this peer leads.
    jobs: BTreeMap<VirtualPeerId, BTreeMap<JobId, u64>>,
    /// By task: the client's request, and what tells whether that client is still there.
    holds: BTreeMap<u64, (u64, Weak<()>)>,
    next_sweep: Time,
    group_host: GroupHost,
}

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    sort: TaskSort,
}

enum TaskSort {
    Admin,
    Query,
    Background(BackgroundTask),
    Job,
    Hold,
}

impl Tasks {
    pub fn new(rng: Rng, me: Contact, kinds: KindTable, most_direct_shards: usize) -> Self {
        Self {
            cx: TaskContext::new(rng, me, kinds.fingerprint(), most_direct_shards),
            kinds,
            running: BTreeMap::new(),
            last_id: 0,
            admin_count: 0,
            query_count: 0,
            requested: Vec::new(),
            background: BTreeSet::new(),
            jobs: BTreeMap::new(),
            holds: BTreeMap::new(),
            next_sweep: Time::ZERO,
            group_host: GroupHost::default(),
        }
    }

    /// Unless it is refused at once, the client gets a [`TaskAction::Respond`].
    pub fn serve(&mut self, client: u64, request: AdminRequest, folder: Format) -> Result<(), Error> {
        formats::check_format(&request, folder)?;
        if self.admin_count >= MAX_TASKS {
            return Err(Error::overloaded("this peer has too many administrative requests under way"));
        }
        let (cx, kinds) = (self.cx.clone(), self.kinds.clone());
        self.admin_count += 1;
        let span = trace::task_span(self.last_id + 1, &request);
        let task = async move {
            tracing::trace!(target: TARGET, "began");
            let reply = admin::run(&cx, &kinds, request).await;
            tracing::trace!(target: TARGET, error = reply.as_ref().err().map(ToString::to_string), "ended");
            cx.emit(TaskAction::Respond { client, reply });
        };
        self.spawn(TaskSort::Admin, task.instrument(span));
        Ok(())
    }

    pub fn query(&mut self, client: u64, query: ServiceQuery) -> Result<(), Error> {
        let cx = self.cx.clone();
        self.spawn_query(client, async move { query::run(&cx, query).await })
    }

    /// A peer that is too busy answers for nothing, and its shards are then asked directly.
    pub fn gather(&mut self, from: PeerId, request_id: u64, gather: Gather) {
        let (cx, has_room) = (self.cx.clone(), self.query_count < 2 * MAX_QUERIES);
        self.query_count += 1;
        self.spawn(TaskSort::Query, async move {
            let answer = if has_room { query::gather::serve(&cx, gather).await } else { Default::default() };
            cx.emit(TaskAction::Reply(
                from,
                Message::Gathered { request_id, answer: codec::encode(&answer).into() },
            ));
        });
    }

    pub fn import(
        &mut self,
        client: u64,
        service: String,
        step: ImportStep,
        folder: Format,
    ) -> Result<(), Error> {
        if folder < Format::SECOND {
            return Err(formats::upgrade_needed(folder, "nothing can be imported"));
        }
        let cx = self.cx.clone();
        self.spawn_query(client, async move { import::take(&cx, &service, step).await })
    }

    fn spawn_query(
        &mut self,
        client: u64,
        reply: impl Future<Output = Reply> + 'static,
    ) -> Result<(), Error> {
        if self.query_count >= MAX_QUERIES {
            return Err(Error::overloaded("this peer has too many queries and imports under way"));
        }
        let cx = self.cx.clone();
        self.query_count += 1;
        self.spawn(
            TaskSort::Query,
            async move { cx.emit(TaskAction::Respond { client, reply: reply.await }) },
        );
        Ok(())
    }

    /// Answers with nothing once the directory has, or else with `silence`.
    pub fn probe_directory(&mut self, client: u64, silence: Error) {
        let cx = self.cx.clone();
        self.admin_count += 1;
        self.spawn(TaskSort::Admin, async move {
            let owner =
                cx.directory::<Option<Owner>>(directory::NAME, "owner", NoArguments {}, PROBE_TIMEOUT);
            let reply = owner.await.map(|_| Bytes::new()).map_err(|_| silence);
            cx.emit(TaskAction::Respond { client, reply });
        });
    }

    /// Keeps a client's place in a failure group, for as long as `presence` lives.
    pub fn hold(&mut self, client: u64, member: GroupMember, presence: Weak<()>) -> Result<(), Error> {
        if self.holds.len() >= MAX_HOLDS {
            return Err(Error::overloaded("this peer's clients are in too many failure groups"));
        }
        let cx = self.cx.clone();
        let id = self.spawn(TaskSort::Hold, async move {
            group_member::hold(&cx, &member).await;
            cx.emit(TaskAction::Respond { client, reply: Ok(Bytes::new()) });
        });
        self.holds.insert(id, (client, presence));
        Ok(())
    }

    /// Answers with the encoded keys.
    pub fn scan(&mut self, client: u64, range: NameRange, limit: usize) {
        let cx = self.cx.clone();
        self.admin_count += 1;
        self.spawn(TaskSort::Admin, async move {
            let reply = cx.scan(range, limit).await.map(|keys| codec::encode(&keys).into());
            cx.emit(TaskAction::Respond { client, reply });
        });
    }

    /// It starts with the next run, unless the same one is under way.
    pub fn request(&mut self, task: BackgroundTask) {
        self.requested.push(task);
    }

    pub fn update_job(&mut self, now: Time, update: JobUpdate) {
        match update {
            JobUpdate::Set(id, JobId::ExpectMember(member), Some(_)) => {
                self.group_host.expect(now, id, member)
            }
            JobUpdate::Set(id, JobId::ExpectMember(member), None) => self.group_host.dismiss(id, member),
            // A restart would give the group's host its full time to answer all over again.
            JobUpdate::Set(id, job_id @ JobId::JoinGroup(_), Some(_)) if self.is_running(id, &job_id) => {}
            JobUpdate::Set(id, job_id, job) => self.replace_job(id, job_id, job.map(|job| *job)),
            JobUpdate::Clear(id) => {
                self.group_host.dismiss_all(id);
                for task in self.jobs.remove(&id).unwrap_or_default().values() {
                    self.running.remove(task);
                }
            }
        }
    }

    /// Whether a change of leader would be felt: subscribers would be told of a gap, or a failure group's
    /// timeout would begin anew.
    pub fn needs_its_leader(&self, id: VirtualPeerId) -> bool {
        let would_suffer = |(job, task): (&JobId, &u64)| match job {
            JobId::JoinGroup(_) => !self.cx.holds_path(*task),
            job => matches!(job, JobId::Listen(_)),
        };
        self.group_host.is_waiting(id) || self.jobs.get(&id).into_iter().flatten().any(would_suffer)
    }

    pub fn deliver(&self, request_id: u64, input: TaskInput) {
        self.cx.deliver(request_id, input);
    }

    pub fn handle_path_opened(&mut self, path: PathId, label: &[u8]) {
        self.group_host.handle_path_opened(path, label);
    }

    pub fn handle_path_broken(&mut self, now: Time, path: PathId) {
        self.group_host.handle_path_broken(now, path);
        if path.origin == self.cx.me().id {
            self.deliver(path.number, TaskInput::PathBroken);
        }
    }

    /// `is_stalled`: this peer's log does not sync.
    pub fn tick(&mut self, now: Time, is_stalled: bool) {
        self.cx.expire(now);
        while let Some((host, member)) = self.group_host.poll_absent(now) {
            self.cx.emit(TaskAction::Log(host, LeaderInput::GroupLost(member.group)));
        }
        if now >= self.next_sweep {
            self.next_sweep = now + HOLDS_SWEEP_INTERVAL;
            for (task, (client, _)) in self.holds.extract_if(.., |_, (_, it)| it.strong_count() == 0) {
                self.running.remove(&task);
                self.cx.emit(TaskAction::Respond { client, reply: Ok(Bytes::new()) });
            }
        }
        self.group_host.set_stalled(is_stalled);
    }

    /// Runs every task that can go on.
    pub fn run(&mut self, now: Time) -> Vec<TaskAction> {
        for task in mem::take(&mut self.requested) {
            // Summaries, which sort last, are kept for minutes and have a bound of their own.
            let brief = self.background.range(..BackgroundTask::Summarise(Bytes::new()));
            let has_room = task.is_urgent() || self.background.len() < MAX_TASKS || brief.count() < MAX_TASKS;
            if has_room && self.background.insert(task.clone()) {
                self.spawn(TaskSort::Background(task.clone()), task.run(self.cx.clone()));
            }
        }
        while let Some(id) = self.cx.next_ready(now) {
            self.poll(id);
        }
        self.group_host
            .paths_to_close
            .drain(..)
            .map(TaskAction::ClosePath)
            .chain(self.cx.take_actions())
            .collect()
    }

    fn poll(&mut self, id: u64) {
        let Some(task) = self.running.get_mut(&id) else { return };
        if task.future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            return;
        }
        match self.running.remove(&id).map(|task| task.sort) {
            Some(TaskSort::Admin) => self.admin_count -= 1,
            Some(TaskSort::Query) => self.query_count -= 1,
            Some(TaskSort::Background(task)) => _ = self.background.remove(&task),
            Some(TaskSort::Hold) => _ = self.holds.remove(&id),
            Some(TaskSort::Job) | None => {}
        }
    }

    fn replace_job(&mut self, id: VirtualPeerId, job_id: JobId, job: Option<Job>) {
        if let Some(task) = self.jobs.entry(id).or_default().remove(&job_id) {
            self.running.remove(&task);
        }
        if let Some(job) = job {
            let task = self.spawn(TaskSort::Job, jobs::run(self.cx.clone(), self.kinds.clone(), id, job));
            self.jobs.entry(id).or_default().insert(job_id, task);
        }
    }

    fn is_running(&self, id: VirtualPeerId, job: &JobId) -> bool {
        self.jobs.get(&id).and_then(|jobs| jobs.get(job)).is_some_and(|task| self.running.contains_key(task))
    }

    fn spawn(&mut self, sort: TaskSort, future: impl Future<Output = ()> + 'static) -> u64 {
        self.last_id += 1;
        self.running.insert(self.last_id, Task { future: Box::pin(future), sort });
        self.cx.make_ready(self.last_id);
        self.last_id
    }
}
