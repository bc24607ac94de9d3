//! Clients that write to journals and read them, while the journals' code changes.

mod outcomes;
mod variants;

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use momonga::{__private::call_once, Applied, Client, Deployment, Error, ErrorCode, JsonCall};
use outcomes::{JournalHistory, JournalRead, JournalWrite, Method, WriteAnswer};
pub(crate) use variants::variants;
use variants::{Contents, KIND};

use super::{Environment, HEALTHY_TIMEOUT, expect_fault};

const SERVICE: &str = "journals";
/// Each sends its messages to the next.
const JOURNALS: usize = 3;
const CLIENTS: usize = 2;

pub(crate) struct JournalWorkload<'a, E> {
    environment: &'a E,
    /// The longest that a client rests between two calls.
    pause: Duration,
    calls: Cell<u64>,
    histories: RefCell<[JournalHistory; JOURNALS]>,
}

impl<'a, E: Environment> JournalWorkload<'a, E> {
    /// Deploys the service. There must be no faults yet.
    pub async fn prepare(environment: &'a E, replicas: u32, shards: u32) -> Result<Self, String> {
        let deployment = Deployment::new(SERVICE, KIND).with_replicas(replicas).with_shards(shards);
        let deployed = environment.client().deploy(deployment).await;
        deployed.map_err(|error| format!("deploying {SERVICE} failed: {error}"))?;
        // With the longest, a shard is often idle when its code changes.
        let pause = Duration::from_millis([200, 400, 3000][environment.random(3) as usize]);
        Ok(Self { environment, pause, calls: Cell::new(0), histories: RefCell::default() })
    }

    /// Makes calls until the time `end`.
    pub async fn work(&self, end: Duration) -> Result<(), String> {
        let client = async || {
            let client = self.environment.client();
            while self.environment.now() < end {
                self.call(&client).await?;
                self.environment.pause(self.pause).await;
            }
            Ok(())
        };
        futures_util::future::join_all((0..CLIENTS).map(|_| client())).await.into_iter().collect()
    }

    /// Compares what the clients were told with what is there. Returns the number of calls that were answered.
    pub async fn check(&self) -> Result<usize, String> {
        let (client, histories) = (self.environment.client(), self.histories.take());
        let deadline = self.environment.now() + HEALTHY_TIMEOUT;
        let mut answered = 0;
        for (journal, history) in histories.iter().enumerate() {
            let blame = |flaw| format!("journal {journal}: {flaw}");
            let sender = read_last(&client, journal).await?;
            let mut receiver = read_last(&client, next(journal)).await?;
            while receiver.received.len() < history.sent(&sender).len() && self.environment.now() < deadline {
                self.environment.sleep(Duration::from_secs(1)).await;
                receiver = read_last(&client, next(journal)).await?;
            }
            answered += history.check(&sender).map_err(blame)?;
            history.check_messages(&sender, &receiver).map_err(blame)?;
        }
        Ok(answered)
    }

    async fn call(&self, client: &Client) -> Result<(), String> {
        let journal = self.environment.random(JOURNALS as u64) as usize;
        match self.environment.random(8) {
            0..3 => self.write(client, journal, Method::Write).await,
            3..5 => self.write(client, journal, Method::Stamp).await,
            5..7 => {
                // Only a read shows what a note has done.
                self.write(client, journal, Method::Note).await?;
                self.read(client, journal).await
            }
            _ => self.read(client, journal).await,
        }
    }

    async fn write(&self, client: &Client, journal: usize, method: Method) -> Result<(), String> {
        let id = self.calls.replace(self.calls.get() + 1);
        let (name, arguments) = match method {
            Method::Write => ("write", format!(r#"{{"id": {id}, "copy_to": "{}"}}"#, next(journal))),
            Method::Note => ("note", format!(r#"{{"id": {id}}}"#)),
            Method::Stamp => ("stamp", format!(r#"{{"id": {id}}}"#)),
        };
        let mut call = JsonCall::new(SERVICE, journal.to_string(), name, arguments);
        call.idempotency_key = (self.environment.random(2) == 0).then(|| id.to_string());
        let mut answer = WriteAnswer::NotApplied;
        loop {
            let error = match self.attempt(client, call.clone()).await {
                Ok(json) => {
                    let reply = serde_json::from_slice(&json).map_err(|cause| cause.to_string())?;
                    answer = WriteAnswer::Acknowledged(self.environment.now(), reply);
                    break;
                }
                Err(error) => error,
            };
            if error.applied() != Applied::No {
                answer = WriteAnswer::Unknown;
            }
            if method == Method::Stamp && error.code() == ErrorCode::UnknownMethod {
                tracing::debug!("a call was refused for want of its method");
                break;
            }
            expect_fault(&error)?;
            if call.idempotency_key.is_none() || self.environment.random(3) == 0 {
                break;
            }
        }
        self.histories.borrow_mut()[journal].writes.push(JournalWrite { id, method, answer });
        Ok(())
    }

    async fn read(&self, client: &Client, journal: usize) -> Result<(), String> {
        let began = self.environment.now();
        let json = match self.attempt(client, read_call(journal)).await {
            Ok(json) => json,
            Err(error) => return expect_fault(&error),
        };
        let contents = serde_json::from_slice(&json).map_err(|cause| cause.to_string())?;
        let read = JournalRead { began, ended: self.environment.now(), contents };
        self.histories.borrow_mut()[journal].reads.push(read);
        Ok(())
    }

    async fn attempt(&self, client: &Client, mut call: JsonCall) -> Result<Vec<u8>, Error> {
        call.timeout = Duration::from_millis(100 + self.environment.random(1500));
        let reply = match self.environment.random(2) {
            0 => client.call(call).await,
            _ => call_once(client, call, self.environment.random(8) as usize).await,
        };
        reply.map(Vec::from)
    }
}

fn next(journal: usize) -> usize {
    (journal + 1) % JOURNALS
}

fn read_call(journal: usize) -> JsonCall {
    JsonCall::new(SERVICE, journal.to_string(), "read", "")
}

async fn read_last(client: &Client, journal: usize) -> Result<Contents, String> {
    let mut call = read_call(journal);
    call.timeout = HEALTHY_TIMEOUT;
    let json =
        client.call(call).await.map_err(|error| format!("journal {journal} cannot be read: {error}"))?;
    serde_json::from_slice(&json).map_err(|cause| cause.to_string())
}
