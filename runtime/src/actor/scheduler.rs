//! Runs the coroutines of one WebAssembly actor. All of it lies in the actor's memory, and so travels with that.
// A peer's own build needs the types, so that its clients can share an actor's source, but starts no coroutine.
#![cfg_attr(not(target_family = "wasm"), allow(dead_code))]

use std::{
    cell::RefCell,
    collections::{BTreeMap, VecDeque},
    pin::Pin,
    rc::Rc,
    sync::{Arc, Mutex},
    task,
    task::{Poll, Wake, Waker},
    time::Duration,
};

use momonga_model::{
    Error,
    abi::{RESUME, Suspended},
    action::ActorAction,
    method::{MethodCall, MethodInput, Reply, Returned},
    sync::lock,
};
use serde::Deserialize;

use crate::actor::context::{Context, set_timer};

/// One run of an `async` method.
pub type MethodFuture = Pin<Box<dyn Future<Output = Result<Returned, Error>>>>;

/// The call of an `async` method that started a coroutine, directly or by `spawn`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RootCall {
    /// The id of the reply that its caller waits for.
    pub later: u64,
    pub method: &'static str,
}

pub(super) struct Scheduler<A> {
    pub actor: RefCell<A>,
    pub context: RefCell<Context<A>>,
    state: RefCell<SchedulerState>,
    woken: WokenQueue,
}

/// The numbers of the coroutines to poll. It has a lock only because a `Waker` must be `Sync`.
type WokenQueue = Arc<Mutex<VecDeque<u64>>>;

type SpawnedFuture = Pin<Box<dyn Future<Output = ()>>>;

#[derive(Default)]
struct SchedulerState {
    /// Coroutines and waits share one sequence of numbers.
    last_number: u64,
    /// Without the one that is running.
    coroutines: BTreeMap<u64, (RootCall, SpawnedFuture)>,
    waits: BTreeMap<u64, WaitState>,
    /// The result of a method that has ended in the turn in which it began, and so needs no later reply.
    immediate_result: Option<Result<Returned, Error>>,
}

struct WaitState {
    root: RootCall,
    reply: Option<Reply>,
    waker: Option<Waker>,
}

/// The arguments of the methods that resume and abort a coroutine.
#[derive(Deserialize)]
struct Resumption {
    wait: u64,
}

struct CoroutineWaker {
    number: u64,
    woken: WokenQueue,
}

impl Wake for CoroutineWaker {
    fn wake(self: Arc<Self>) {
        lock(&self.woken).push_back(self.number);
    }
}

impl<A: 'static> Scheduler<A> {
    pub fn new(context: Context<A>) -> Rc<Self>
    where
        A: Default,
    {
        let (actor, state, woken) = Default::default();
        Rc::new(Self { actor, context: RefCell::new(context), state, woken })
    }

    /// Runs an `async` method until it ends or waits. `begin` makes its future.
    pub fn start(
        self: &Rc<Self>,
        method: &'static str,
        begin: impl FnOnce(RootCall) -> Result<MethodFuture, Error>,
    ) -> Result<Returned, Error> {
        let later = self.context.borrow().serial();
        let (root, scheduler) = (RootCall { later, method }, self.clone());
        let work = begin(root)?;
        self.spawn(root, async move {
            match work.await {
                result if scheduler.context.borrow().serial() == later => {
                    scheduler.state.borrow_mut().immediate_result = Some(result)
                }
                result => scheduler.reply(later, result.map(Returned::into_json)),
            }
        });
        self.run();
        self.state.borrow_mut().immediate_result.take().unwrap_or(Ok(Returned::Later(later)))
    }

    /// Hands an outcome to the coroutine that waits for it.
    pub fn resume(&self, input: MethodInput) -> Result<(), Error> {
        let Resumption { wait } = input.arguments(RESUME)?;
        let waker = self.state.borrow_mut().waits.get_mut(&wait).and_then(|waiting| {
            waiting.reply = Some(input.outcome.cloned().unwrap_or_else(|| Ok(Default::default())));
            waiting.waker.take()
        });
        waker.into_iter().for_each(Waker::wake);
        self.run();
        Ok(())
    }

    /// Ends the method whose resumption has failed, with all that it has spawned.
    pub fn abort(&self, input: MethodInput) -> Result<(), Error> {
        let Resumption { wait } = input.arguments(RESUME)?;
        let root = self.state.borrow().waits.get(&wait).map(|waiting| waiting.root);
        if let Some((root, failure)) = root.zip(input.outcome) {
            let coroutines: Vec<_> =
                self.state.borrow_mut().coroutines.extract_if(.., |_, it| it.0 == root).collect();
            drop(coroutines);
            self.reply(root.later, failure.clone());
        }
        Ok(())
    }

    pub fn suspended(&self) -> Vec<Suspended> {
        let mut roots: Vec<_> = self.state.borrow().coroutines.values().map(|(root, _)| *root).collect();
        roots.sort_unstable();
        roots.dedup();
        roots.into_iter().map(|it| Suspended { method: it.method.to_owned(), later: it.later }).collect()
    }

    pub fn spawn(&self, root: RootCall, work: impl Future<Output = ()> + 'static) {
        let mut state = self.state.borrow_mut();
        let number = state.next_number();
        state.coroutines.insert(number, (root, Box::pin(work)));
        lock(&self.woken).push_back(number);
    }

    /// Polls the woken coroutines until all of them wait.
    pub fn run(&self) {
        let next = || lock(&self.woken).pop_front();
        while let Some(number) = next() {
            let Some((root, mut work)) = self.state.borrow_mut().coroutines.remove(&number) else { continue };
            let waker = Waker::from(Arc::new(CoroutineWaker { number, woken: self.woken.clone() }));
            if work.as_mut().poll(&mut task::Context::from_waker(&waker)).is_pending() {
                self.state.borrow_mut().coroutines.insert(number, (root, work));
            }
        }
    }

    fn reply(&self, later: u64, reply: Reply) {
        self.context.borrow_mut().turn.act(Ok(ActorAction::Reply { later, reply }));
    }
}

impl SchedulerState {
    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

/// A coroutine's wait for a call, an effect or a timer. It yields the outcome that the actor is resumed with.
pub(super) struct Wait<A> {
    scheduler: Rc<Scheduler<A>>,
    number: u64,
    timer: Option<String>,
}

impl<A> Wait<A> {
    pub fn new(scheduler: &Rc<Scheduler<A>>, root: RootCall) -> Self {
        let mut state = scheduler.state.borrow_mut();
        let number = state.next_number();
        state.waits.insert(number, WaitState { root, reply: None, waker: None });
        Self { scheduler: scheduler.clone(), number, timer: None }
    }

    pub fn for_timer(scheduler: &Rc<Scheduler<A>>, root: RootCall, span: Duration) -> Self {
        let mut wait = Self::new(scheduler, root);
        let name = format!("\0sleep {}", wait.number);
        wait.scheduler.context.borrow_mut().turn.act(set_timer(&name, span, false, Ok(wait.resumption())));
        wait.timer = Some(name);
        wait
    }

    /// The callback that ends this wait.
    pub fn resumption(&self) -> MethodCall {
        MethodCall { method: RESUME.into(), arguments: format!(r#"{{"wait":{}}}"#, self.number).into() }
    }
}

impl<A> Future for Wait<A> {
    type Output = Reply;

    fn poll(self: Pin<&mut Self>, task: &mut task::Context) -> Poll<Reply> {
        let mut state = self.scheduler.state.borrow_mut();
        let Some(waiting) = state.waits.get_mut(&self.number) else { return Poll::Pending };
        let Some(reply) = waiting.reply.take() else {
            waiting.waker = Some(task.waker().clone());
            return Poll::Pending;
        };
        state.waits.remove(&self.number);
        Poll::Ready(reply)
    }
}

impl<A> Drop for Wait<A> {
    fn drop(&mut self) {
        let waiting = self.scheduler.state.borrow_mut().waits.remove(&self.number);
        // A timer that cannot be cancelled just now will fire to no effect.
        if let (Some(_), Some(name), Ok(mut context)) =
            (waiting, self.timer.take(), self.scheduler.context.try_borrow_mut())
        {
            context.turn.act(Ok(ActorAction::CancelTimer(name)));
        }
    }
}
