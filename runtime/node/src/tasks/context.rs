//! A task's only link to the rest of the node: it emits actions, and awaits their answers.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{Contact, Time};
use momonga_model::{
    Error, ErrorCode,
    call::Invocation,
    directory,
    error::ErrorExt,
    method::{MethodCall, Reply},
    shard_request::ShardOperation,
    trace::is_on,
};
use momonga_overlay::{KeyName, NameRange, PathId};
use serde::{Serialize, de::DeserializeOwned};
use tracing::Span;

use super::{
    action::{TaskAction, TaskInput},
    trace,
};
use crate::request::{CallTarget, Submission};

/// A scan is sent again after each of these. The answer to any sending will do, so they allow for slow links.
const SCAN_WAITS_MILLIS: [u64; 6] = [300, 700, 1000, 1000, 2000, 3000];

#[derive(Clone)]
pub struct TaskContext(Rc<RefCell<ContextState>>);

struct ContextState {
    me: Contact,
    program: u32,
    most_direct_shards: usize,
    /// The tasks that hold a liveness path.
    path_holders: BTreeSet<u64>,
    now: Time,
    rng: Rng,
    /// The task that is being polled.
    current: u64,
    ready: BTreeSet<u64>,
    last_request_id: u64,
    slots: BTreeMap<u64, InputSlot>,
    deadlines: BTreeSet<(Time, u64)>,
    actions: Vec<TaskAction>,
}

struct InputSlot {
    task: u64,
    input: Option<TaskInput>,
}

/// Resolves to the first input that comes under its id.
pub struct Expected {
    cx: TaskContext,
    pub request_id: u64,
}

impl TaskContext {
    pub fn new(mut rng: Rng, me: Contact, program: u32, most_direct_shards: usize) -> Self {
        Self(Rc::new(RefCell::new(ContextState {
            me,
            program,
            most_direct_shards,
            path_holders: BTreeSet::new(),
            now: Time::ZERO,
            current: 0,
            ready: BTreeSet::new(),
            // An answer to an earlier run of this peer must not match.
            last_request_id: rng.u64(..),
            rng,
            slots: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            actions: Vec::new(),
        })))
    }

    pub fn make_ready(&self, task: u64) {
        self.0.borrow_mut().ready.insert(task);
    }

    pub fn next_ready(&self, now: Time) -> Option<u64> {
        let mut state = self.0.borrow_mut();
        (state.now, state.current) = (now, state.ready.pop_first()?);
        Some(state.current)
    }

    pub fn deliver(&self, request_id: u64, input: TaskInput) {
        let state = &mut *self.0.borrow_mut();
        if let Some(slot) = state.slots.get_mut(&request_id) {
            match (&mut slot.input, input) {
                (Some(TaskInput::Survivors(earlier)), TaskInput::Survivors(more)) => earlier.extend(more),
                (earlier, input) => _ = earlier.get_or_insert(input),
            }
            state.ready.insert(slot.task);
        }
    }

    pub fn expire(&self, now: Time) {
        let due: Vec<_> = self.0.borrow_mut().deadlines.extract_if(..=(now, u64::MAX), |_| true).collect();
        due.into_iter().for_each(|(_, request_id)| self.deliver(request_id, TaskInput::TimedOut));
    }

    pub fn take_actions(&self) -> Vec<TaskAction> {
        std::mem::take(&mut self.0.borrow_mut().actions)
    }

    pub fn now(&self) -> Time {
        self.0.borrow().now
    }

    pub fn me(&self) -> Contact {
        self.0.borrow().me.clone()
    }

    /// The fingerprint of this program's kinds of actor.
    pub fn program(&self) -> u32 {
        self.0.borrow().program
    }

    pub fn most_direct_shards(&self) -> usize {
        self.0.borrow().most_direct_shards
    }

    pub fn holds_path(&self, task: u64) -> bool {
        self.0.borrow().path_holders.contains(&task)
    }

    pub fn rng(&self) -> Rng {
        self.0.borrow_mut().rng.fork()
    }

    pub fn emit(&self, action: TaskAction) {
        if let TaskAction::Send { to, message } = &action {
            trace::log_sending(to.id, message);
        }
        self.0.borrow_mut().actions.push(action);
    }

    pub fn expect(&self, timeout: Option<Duration>) -> Expected {
        let state = &mut *self.0.borrow_mut();
        state.last_request_id = state.last_request_id.wrapping_add(1);
        let request_id = state.last_request_id;
        state.slots.insert(request_id, InputSlot { task: state.current, input: None });
        state.deadlines.extend(timeout.map(|timeout| (state.now + timeout, request_id)));
        Expected { cx: self.clone(), request_id }
    }

    pub async fn sleep(&self, span: Duration) {
        self.expect(Some(span)).await;
    }

    /// The call starts at once, so several can be made before any is awaited.
    pub fn call(
        &self,
        target: CallTarget,
        operation: ShardOperation,
        timeout: Duration,
    ) -> impl Future<Output = Reply> + use<> {
        let expected = self.expect(None);
        self.emit(TaskAction::Call {
            request_id: expected.request_id,
            submission: Submission { target, operation, timeout },
            span: if is_on() { Span::current() } else { Span::none() },
        });
        async {
            match expected.await {
                TaskInput::Reply(reply) => reply,
                _ => Err(Error::bad_reply("not a reply")),
            }
        }
    }

    /// Calls the directory's actor for a service name.
    pub async fn directory<T: DeserializeOwned>(
        &self,
        name: &str,
        method: &str,
        arguments: impl Serialize,
        timeout: Duration,
    ) -> Result<T, Error> {
        let arguments = serde_json::to_vec(&arguments).map_err(Error::bad_reply)?.into();
        let call = Invocation {
            key: name.into(),
            message: MethodCall { method: method.into(), arguments },
            idempotency: None,
            origin: None,
            read_only: false,
            stale: false,
        };
        let reply = self
            .call(
                CallTarget::Shard(directory::service().into(), 0),
                ShardOperation::Invoke(call.into()),
                timeout,
            )
            .await?;
        serde_json::from_slice(&reply).map_err(Error::bad_reply)
    }

    /// The first keys in a range of the overlay.
    pub async fn scan(&self, range: NameRange, limit: usize) -> Result<Vec<(KeyName, Contact)>, Error> {
        let mut expected = self.expect(None);
        for wait in SCAN_WAITS_MILLIS.map(Duration::from_millis) {
            let due = self.now() + wait;
            self.0.borrow_mut().deadlines.insert((due, expected.request_id));
            self.emit(TaskAction::Scan { request_id: expected.request_id, range: range.clone(), limit });
            if let TaskInput::Keys(keys, _) = (&mut expected).await {
                return Ok(keys);
            }
        }
        Err(Error::new(ErrorCode::Deadline, "the search for peers got no answer in time; try again"))
    }

    /// Holds a liveness path to a peer until it breaks, or this is dropped.
    pub async fn hold_path(&self, home: KeyName, label: Bytes) {
        let task = self.0.borrow().current;
        self.0.borrow_mut().path_holders.insert(task);
        let mut held = HeldPath { broken: self.expect(None), task };
        self.emit(TaskAction::OpenPath { request_id: held.broken.request_id, home, label });
        (&mut held.broken).await;
    }
}

/// Closes its path when it is dropped, which is also how a task is cancelled.
struct HeldPath {
    broken: Expected,
    task: u64,
}

impl Drop for HeldPath {
    fn drop(&mut self) {
        let Expected { cx, request_id } = &self.broken;
        cx.0.borrow_mut().path_holders.remove(&self.task);
        cx.emit(TaskAction::ClosePath(PathId { origin: cx.me().id, number: *request_id }));
    }
}

/// Runs them side by side. Unlike the usual `join_all`, it needs no waker.
pub async fn all<F: Future>(futures: impl IntoIterator<Item = F>) -> Vec<F::Output> {
    let mut futures: Vec<_> = futures.into_iter().map(|future| (Box::pin(future), None)).collect();
    std::future::poll_fn(|context| {
        for (future, output) in futures.iter_mut().filter(|(_, output)| output.is_none()) {
            if let Poll::Ready(ready) = future.as_mut().poll(context) {
                *output = Some(ready);
            }
        }
        if futures.iter().all(|(_, output)| output.is_some()) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    futures.into_iter().filter_map(|(_, output)| output).collect()
}

impl Expected {
    /// What has been delivered so far.
    pub fn take(&self) -> Option<TaskInput> {
        self.cx.0.borrow_mut().slots.get_mut(&self.request_id)?.input.take()
    }
}

impl Future for Expected {
    type Output = TaskInput;

    fn poll(self: Pin<&mut Self>, _: &mut Context) -> Poll<TaskInput> {
        self.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Drop for Expected {
    fn drop(&mut self) {
        self.cx.0.borrow_mut().slots.remove(&self.request_id);
    }
}
