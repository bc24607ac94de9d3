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

use crate::actor::{
    Actor,
    context::{Context, set_timer},
    coroutine::Coroutine,
    description::Work,
};

/// The call that a coroutine stems from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Origin {
    pub later: u64,
    pub method: &'static str,
}

pub(super) struct Scheduler<A> {
    pub actor: RefCell<A>,
    pub context: RefCell<Context<A>>,
    agenda: RefCell<Agenda>,
    woken: Arc<Mutex<VecDeque<u64>>>,
}

type Task = Pin<Box<dyn Future<Output = ()>>>;

#[derive(Default)]
struct Agenda {
    last_number: u64,
    /// Without the one that is running.
    tasks: BTreeMap<u64, (Origin, Task)>,
    waits: BTreeMap<u64, Slot>,
    /// Of a method that has ended in the turn in which it began.
    at_once: Option<Result<Returned, Error>>,
}

struct Slot {
    origin: Origin,
    reply: Option<Reply>,
    waker: Option<Waker>,
}

#[derive(Deserialize)]
struct Resumption {
    wait: u64,
}

struct Alarm(u64, Arc<Mutex<VecDeque<u64>>>);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        lock(&self.1).push_back(self.0);
    }
}

impl<A: Actor> Scheduler<A> {
    pub fn new(context: Context<A>) -> Rc<Self> {
        let (actor, agenda, woken) = Default::default();
        Rc::new(Self { actor, context: RefCell::new(context), agenda, woken })
    }

    pub fn start(
        self: &Rc<Self>,
        method: &'static str,
        begin: impl FnOnce(Coroutine<A>) -> Result<Work, Error>,
    ) -> Result<Returned, Error> {
        let later = self.context.borrow().serial();
        let (origin, scheduler) = (Origin { later, method }, self.clone());
        let work = begin(Coroutine { scheduler: self.clone(), origin })?;
        self.spawn(origin, async move {
            match work.await {
                result if scheduler.context.borrow().serial() == later => {
                    scheduler.agenda.borrow_mut().at_once = Some(result)
                }
                result => scheduler.reply(later, result.map(Returned::into_json)),
            }
        });
        self.run();
        self.agenda.borrow_mut().at_once.take().unwrap_or(Ok(Returned::Later(later)))
    }

    pub fn resume(&self, input: MethodInput) -> Result<(), Error> {
        let Resumption { wait } = input.arguments(RESUME)?;
        let waker = self.agenda.borrow_mut().waits.get_mut(&wait).and_then(|slot| {
            slot.reply = Some(input.outcome.cloned().unwrap_or_else(|| Ok(Default::default())));
            slot.waker.take()
        });
        waker.into_iter().for_each(Waker::wake);
        self.run();
        Ok(())
    }

    /// Ends the method whose resumption has failed, with all that it has spawned.
    pub fn abort(&self, input: MethodInput) -> Result<(), Error> {
        let Resumption { wait } = input.arguments(RESUME)?;
        let origin = self.agenda.borrow().waits.get(&wait).map(|slot| slot.origin);
        if let Some((origin, failure)) = origin.zip(input.outcome) {
            let tasks: Vec<_> =
                self.agenda.borrow_mut().tasks.extract_if(.., |_, it| it.0 == origin).collect();
            drop(tasks);
            self.reply(origin.later, failure.clone());
        }
        Ok(())
    }

    pub fn suspended(&self) -> Vec<Suspended> {
        let mut origins: Vec<_> = self.agenda.borrow().tasks.values().map(|(origin, _)| *origin).collect();
        origins.sort_unstable();
        origins.dedup();
        origins.into_iter().map(|it| Suspended { method: it.method.to_owned(), later: it.later }).collect()
    }

    pub fn spawn(&self, origin: Origin, work: impl Future<Output = ()> + 'static) {
        let mut agenda = self.agenda.borrow_mut();
        let number = agenda.next_number();
        agenda.tasks.insert(number, (origin, Box::pin(work)));
        lock(&self.woken).push_back(number);
    }

    /// Until every coroutine waits.
    pub fn run(&self) {
        let next = || lock(&self.woken).pop_front();
        while let Some(number) = next() {
            let Some((origin, mut work)) = self.agenda.borrow_mut().tasks.remove(&number) else { continue };
            let waker = Waker::from(Arc::new(Alarm(number, self.woken.clone())));
            if work.as_mut().poll(&mut task::Context::from_waker(&waker)).is_pending() {
                self.agenda.borrow_mut().tasks.insert(number, (origin, work));
            }
        }
    }

    fn reply(&self, later: u64, reply: Reply) {
        self.context.borrow_mut().turn.act(Ok(ActorAction::Reply { later, reply }));
    }
}

impl Agenda {
    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

/// Yields what the actor is resumed with.
pub(super) struct Wait<A> {
    scheduler: Rc<Scheduler<A>>,
    number: u64,
    timer: Option<String>,
}

impl<A> Wait<A> {
    pub fn new(coroutine: &Coroutine<A>) -> Self {
        let mut agenda = coroutine.scheduler.agenda.borrow_mut();
        let number = agenda.next_number();
        agenda.waits.insert(number, Slot { origin: coroutine.origin, reply: None, waker: None });
        Self { scheduler: coroutine.scheduler.clone(), number, timer: None }
    }

    pub fn for_timer(coroutine: &Coroutine<A>, span: Duration) -> Self {
        let mut wait = Self::new(coroutine);
        let name = format!("\0sleep {}", wait.number);
        wait.scheduler.context.borrow_mut().turn.act(set_timer(&name, span, false, Ok(wait.resumption())));
        wait.timer = Some(name);
        wait
    }

    pub fn resumption(&self) -> MethodCall {
        MethodCall { method: RESUME.into(), arguments: format!(r#"{{"wait":{}}}"#, self.number).into() }
    }
}

impl<A> Future for Wait<A> {
    type Output = Reply;

    fn poll(self: Pin<&mut Self>, task: &mut task::Context) -> Poll<Reply> {
        let mut agenda = self.scheduler.agenda.borrow_mut();
        let Some(slot) = agenda.waits.get_mut(&self.number) else { return Poll::Pending };
        let Some(reply) = slot.reply.take() else {
            slot.waker = Some(task.waker().clone());
            return Poll::Pending;
        };
        agenda.waits.remove(&self.number);
        Poll::Ready(reply)
    }
}

impl<A> Drop for Wait<A> {
    fn drop(&mut self) {
        let slot = self.scheduler.agenda.borrow_mut().waits.remove(&self.number);
        // A timer that cannot be cancelled just now will fire to no effect.
        if let (Some(_), Some(name), Ok(mut context)) =
            (slot, self.timer.take(), self.scheduler.context.try_borrow_mut())
        {
            context.turn.act(Ok(ActorAction::CancelTimer(name)));
        }
    }
}
