//! Runs what simulated clients do in the background, in the order in which it is woken.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, mpsc,
        mpsc::{Receiver, Sender},
    },
    task::{Context, Wake, Waker},
};

use tokio::task::coop::unconstrained;

use crate::client::transport::BackgroundFuture;

pub(super) struct BackgroundFutures {
    running: BTreeMap<u64, (BackgroundFuture, Waker)>,
    last: u64,
    waker_queue: Sender<u64>,
    woken: Receiver<u64>,
}

struct QueueWaker(u64, Sender<u64>);

impl Wake for QueueWaker {
    fn wake(self: Arc<Self>) {
        _ = self.1.send(self.0);
    }
}

impl BackgroundFutures {
    pub fn new() -> Self {
        let (waker_queue, woken) = mpsc::channel();
        Self { running: BTreeMap::new(), last: 0, waker_queue, woken }
    }

    pub fn spawn(&mut self, task: BackgroundFuture) {
        self.last += 1;
        let waker = Waker::from(Arc::new(QueueWaker(self.last, self.waker_queue.clone())));
        waker.wake_by_ref();
        self.running.insert(self.last, (Box::pin(unconstrained(task)), waker));
    }

    pub fn run(&mut self) {
        while let Ok(id) = self.woken.try_recv() {
            let is_done = |(task, waker): &mut (BackgroundFuture, Waker)| {
                task.as_mut().poll(&mut Context::from_waker(waker)).is_ready()
            };
            if self.running.get_mut(&id).is_some_and(is_done) {
                self.running.remove(&id);
            }
        }
    }
}
