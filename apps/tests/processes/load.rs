//! Runs a test's clients on a thread of their own, round after round, while the test restarts peers.
//! `trials/deploys` uses this too.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::Instant,
};

use momonga::{Client, Error, ErrorCode, JsonCall};
use serde_json::Value;

use crate::harness::{HANG, wait_for};

/// What the clients have seen in each round so far.
pub struct Rounds<T> {
    done: Mutex<Vec<T>>,
    is_ending: AtomicBool,
}

impl<T> Rounds<T> {
    pub fn are_wanted(&self) -> bool {
        !self.is_ending.load(Ordering::Relaxed)
    }

    pub fn push(&self, round: T) {
        self.done.lock().unwrap().push(round);
    }
}

pub struct Load<T> {
    rounds: Arc<Rounds<T>>,
    thread: Option<JoinHandle<()>>,
}

impl<T: Clone + Send + 'static> Load<T> {
    /// `work` does rounds while they are wanted, and then its last checks. It panics on anything wrong.
    pub fn start(urls: Vec<String>, work: impl AsyncFnOnce(Client, &Rounds<T>) + Send + 'static) -> Self {
        let rounds = Arc::new(Rounds { done: Mutex::default(), is_ending: AtomicBool::new(false) });
        let shared = rounds.clone();
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(async { work(Client::connect(urls).await.unwrap(), &shared).await });
        });
        let load = Self { rounds, thread: Some(thread) };
        load.next_round();
        load
    }

    /// Waits for a whole round that begins from now on.
    pub fn next_round(&self) -> T {
        let next = self.rounds.done.lock().unwrap().len() + 1;
        wait_for("a round of the load", || {
            assert!(!self.thread.as_ref().unwrap().is_finished(), "the load has failed");
            self.rounds.done.lock().unwrap().get(next).cloned()
        })
    }

    /// Returns all the rounds, of which the last began after this call.
    pub fn finish(mut self) -> Vec<T> {
        self.next_round();
        self.rounds.is_ending.store(true, Ordering::Relaxed);
        self.thread.take().unwrap().join().expect("the load has failed");
        self.rounds.done.lock().unwrap().clone()
    }
}

impl<T> Drop for Load<T> {
    fn drop(&mut self) {
        self.rounds.is_ending.store(true, Ordering::Relaxed);
    }
}

/// Repeats a read, or a write with an idempotency key, for as long as a restart explains its failure.
pub async fn answer(client: &Client, call: &JsonCall) -> Result<Value, Error> {
    use ErrorCode::{Deadline, Expired, NoMajority, Stopped, Unreachable};
    let began = Instant::now();
    loop {
        match client.call(call.clone()).await {
            Err(error)
                if matches!(error.code(), Deadline | Expired | NoMajority | Stopped | Unreachable)
                    && began.elapsed() < HANG => {}
            result => return result.map(|json| serde_json::from_slice(&json).unwrap()),
        }
    }
}
