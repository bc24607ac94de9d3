//! The demo's clients. They make plain typed calls, and leave all retries to the platform.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::{task::JoinSet, time::sleep};

use super::{PATIENCE, SERVICE, audit::Record};
use crate::{
    Failure,
    local::{Clients, LoadCounter},
};

pub(super) const CLIENTS: usize = 8;
const PAUSE: Duration = Duration::from_millis(1);

pub(super) struct Load {
    clients: Clients,
    answered: Arc<AtomicU64>,
    stopping: Arc<AtomicBool>,
    tasks: JoinSet<Result<Vec<Record>, Failure>>,
}

impl Load {
    pub fn new(clients: Clients) -> Self {
        Self { clients, answered: Arc::default(), stopping: Arc::default(), tasks: JoinSet::new() }
    }

    /// The number of calls answered so far.
    pub fn tally(&self) -> Arc<AtomicU64> {
        self.answered.clone()
    }

    pub fn start(&mut self) {
        for _ in 0..CLIENTS {
            let (clients, answered, stopping) =
                (self.clients.clone(), self.answered.clone(), self.stopping.clone());
            self.tasks.spawn(async move {
                let mut records = Vec::new();
                while !stopping.load(Relaxed) {
                    let (adds, began) = (records.len() % 4 != 3, Instant::now());
                    let total = call(&clients, adds).await?;
                    records.push(Record { adds, began, ended: Instant::now(), total });
                    answered.fetch_add(1, Relaxed);
                    sleep(PAUSE).await;
                }
                Ok(records)
            });
        }
    }

    /// Lets every call finish. Returns them all, and the counter's total afterwards.
    pub async fn finish(&mut self) -> Result<(Vec<Record>, u64), Failure> {
        self.stopping.store(true, Relaxed);
        let records: Result<Vec<_>, _> =
            std::mem::take(&mut self.tasks).join_all().await.into_iter().collect();
        Ok((records?.concat(), call(&self.clients, false).await?))
    }
}

async fn call(clients: &Clients, adds: bool) -> Result<u64, Failure> {
    let home = clients.latest()?.service::<LoadCounter>(SERVICE).actor("home");
    let total =
        if adds { home.add(1).timeout(PATIENCE).await? } else { home.get().timeout(PATIENCE).await? };
    Ok(total.try_into()?)
}
