//! The demo's clients. They make plain typed calls, and leave all retries to the platform.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::{task::JoinSet, time::sleep};

use super::{SERVICE, STEP_TIMEOUT, audit::AnsweredCall};
use crate::{
    Failure,
    local::{LatestClient, LoadCounter},
};

pub(super) const CLIENTS: usize = 8;
const PAUSE: Duration = Duration::from_millis(1);

pub(super) struct DemoLoad {
    latest_client: LatestClient,
    answered: Arc<AtomicU64>,
    stopping: Arc<AtomicBool>,
    tasks: JoinSet<Result<Vec<AnsweredCall>, Failure>>,
}

impl DemoLoad {
    pub fn new(latest_client: LatestClient) -> Self {
        Self { latest_client, answered: Arc::default(), stopping: Arc::default(), tasks: JoinSet::new() }
    }

    /// The number of calls answered so far.
    pub fn answered(&self) -> Arc<AtomicU64> {
        self.answered.clone()
    }

    pub fn start(&mut self) {
        for _ in 0..CLIENTS {
            let (latest_client, answered, stopping) =
                (self.latest_client.clone(), self.answered.clone(), self.stopping.clone());
            self.tasks.spawn(async move {
                let mut calls = Vec::new();
                while !stopping.load(Relaxed) {
                    let (adds, began) = (calls.len() % 4 != 3, Instant::now());
                    let total = call(&latest_client, adds).await?;
                    calls.push(AnsweredCall { adds, began, ended: Instant::now(), total });
                    answered.fetch_add(1, Relaxed);
                    sleep(PAUSE).await;
                }
                Ok(calls)
            });
        }
    }

    /// Lets every call finish. Returns them all, and the counter's total afterwards.
    pub async fn finish(&mut self) -> Result<(Vec<AnsweredCall>, u64), Failure> {
        self.stopping.store(true, Relaxed);
        let calls: Result<Vec<_>, _> = std::mem::take(&mut self.tasks).join_all().await.into_iter().collect();
        Ok((calls?.concat(), call(&self.latest_client, false).await?))
    }
}

async fn call(latest_client: &LatestClient, adds: bool) -> Result<u64, Failure> {
    let home = latest_client.get()?.service::<LoadCounter>(SERVICE).actor("home");
    let total = if adds {
        home.add(1).timeout(STEP_TIMEOUT).await?
    } else {
        home.get().timeout(STEP_TIMEOUT).await?
    };
    Ok(total.try_into()?)
}
