//! The demo's clients. Each repeats a call through other peers, under one idempotency key, until it is answered.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use momonga::Call;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{PATIENCE, SERVICE, audit::Record, network::Entrances};
use crate::Failure;

pub(super) const CLIENTS: usize = 8;
/// A client waits this long for one peer, which may be frozen, before it tries the next.
const TRY_TIMEOUT: Duration = Duration::from_millis(700);
const PAUSE: Duration = Duration::from_millis(1);

pub(super) struct Load {
    entrances: Entrances,
    answered: Arc<AtomicU64>,
    stopping: Arc<AtomicBool>,
    clients: JoinSet<Vec<Record>>,
}

impl Load {
    pub fn new(entrances: Entrances) -> Self {
        Self { entrances, answered: Arc::default(), stopping: Arc::default(), clients: JoinSet::new() }
    }

    /// The number of calls answered so far.
    pub fn tally(&self) -> Arc<AtomicU64> {
        self.answered.clone()
    }

    pub fn start(&mut self) {
        for number in 0..CLIENTS {
            let mut client = Client { entrances: self.entrances.clone(), turn: number };
            let (answered, stopping) = (self.answered.clone(), self.stopping.clone());
            self.clients.spawn(async move {
                let mut records = Vec::new();
                while !stopping.load(Relaxed) {
                    let adds = records.len() % 4 != 3;
                    let mut call =
                        if adds { counter_call("add", r#"{"amount": 1}"#) } else { counter_call("get", "") };
                    call.idempotency_key = adds.then(|| format!("{number}-{}", records.len()));
                    let began = Instant::now();
                    let total = client.insist(&call).await;
                    records.push(Record { adds, began, ended: Instant::now(), total });
                    answered.fetch_add(1, Relaxed);
                    sleep(PAUSE).await;
                }
                records
            });
        }
    }

    /// Lets every call finish. Returns them all, and the counter's total afterwards.
    pub async fn finish(&mut self) -> Result<(Vec<Record>, u64), Failure> {
        self.stopping.store(true, Relaxed);
        let finish = async {
            let records = std::mem::take(&mut self.clients).join_all().await.concat();
            (
                records,
                Client { entrances: self.entrances.clone(), turn: 0 }.insist(&counter_call("get", "")).await,
            )
        };
        timeout(PATIENCE, finish)
            .await
            .map_err(|_| format!("some calls got no answer within {PATIENCE:?}").into())
    }
}

fn counter_call(method: &str, arguments: &'static str) -> Call {
    let mut call = Call::new(SERVICE, "home", method, arguments);
    call.timeout = TRY_TIMEOUT;
    call
}

struct Client {
    entrances: Entrances,
    turn: usize,
}

impl Client {
    async fn insist(&mut self, call: &Call) -> u64 {
        loop {
            let reply = timeout(TRY_TIMEOUT, self.entrances.nth(self.turn).call(call)).await;
            if let Some(total) =
                reply.ok().and_then(Result::ok).and_then(|json| serde_json::from_slice(&json).ok())
            {
                return total;
            }
            self.turn += 1;
            sleep(PAUSE).await;
        }
    }
}
