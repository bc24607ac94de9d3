//! Clients that append to lists and read their lengths, in every way that a call can be made.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use momonga::{__private::call_once, Applied, CallError, Client, JsonCall};
use serde::{Deserialize, Serialize};

use super::{
    Environment, HEALTHY_TIMEOUT, expect_fault,
    history::{self, ListAnswer, ListCall},
    linearizability::ListOperation,
};

pub(super) const SERVICE: &str = "lists";
const LISTS_AT_ONCE: u64 = 3;
/// After so many calls new lists are begun, so that none outgrows a reply.
const CALLS_PER_ROUND: u64 = 10_000;
/// Long ids make a short list a large actor, which is stored in another way.
const FIRST_ID: u64 = 1 << 40;
/// For a read that begins under faults: long enough for them to end, and for the network to heal.
const LONGEST_READ: Duration = Duration::from_secs(120);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct List(Vec<u64>);

#[momonga::actor]
impl List {
    pub fn append(&mut self, id: u64) -> usize {
        self.0.push(id);
        self.0.len()
    }

    pub fn length(&self) -> usize {
        self.0.len()
    }

    pub fn all(&self) -> Vec<u64> {
        self.0.clone()
    }
}

/// [`List`] in WebAssembly. Each edition has another hash, and so takes an upgrade.
pub fn module(edition: u8) -> Vec<u8> {
    let custom_section = [0, 2, 0, edition];
    [&include_bytes!(concat!(env!("OUT_DIR"), "/list.wasm"))[..], &custom_section].concat()
}

#[derive(Default)]
pub(super) struct ListWorkload {
    calls: Cell<u64>,
    pub acknowledged_appends: Cell<usize>,
    histories: RefCell<BTreeMap<String, Vec<ListCall>>>,
}

impl ListWorkload {
    /// Makes one random call, and notes what came of it.
    pub async fn call(
        &self,
        environment: &impl Environment,
        client: &Client,
        keyed_one_in: u64,
    ) -> Result<(), String> {
        let number = self.calls.replace(self.calls.get() + 1);
        let (key, id) = (
            format!("{}-{}", number / CALLS_PER_ROUND, environment.random(LISTS_AT_ONCE)),
            FIRST_ID + number,
        );
        let (operation, method, arguments) = match environment.random(12) {
            0 => (ListOperation::StaleRead, "length", String::new()),
            1..=4 => (ListOperation::Read, "length", String::new()),
            _ => (ListOperation::Append(id), "append", format!(r#"{{"id": {id}}}"#)),
        };
        let mut call = JsonCall::new(SERVICE, &key, method, arguments);
        call.stale = operation == ListOperation::StaleRead;
        call.idempotency_key = (operation == ListOperation::Append(id)
            && environment.random(keyed_one_in) == 0)
            .then(|| id.to_string());

        let began = environment.now();
        let answer = Self::attempt(environment, client, call).await?;
        if let (ListOperation::Append(_), ListAnswer::Length(..)) = (operation, answer) {
            self.acknowledged_appends.update(|count| count + 1);
        }
        self.histories.borrow_mut().entry(key).or_default().push(ListCall { operation, began, answer });
        Ok(())
    }

    async fn attempt(
        environment: &impl Environment,
        client: &Client,
        mut call: JsonCall,
    ) -> Result<ListAnswer, String> {
        let mut maybe_applied = false;
        loop {
            // With short timeouts, clients make new calls in the middle of a fault, and do not just wait it out.
            call.timeout = Duration::from_millis(
                30 + environment.random([100, 300, 3000][environment.random(3) as usize]),
            );
            let reply = match environment.random(2) {
                0 => client.call(call.clone()).await,
                _ => call_once(client, call.clone(), environment.random(8) as usize).await,
            };
            match reply {
                Ok(json) => {
                    if maybe_applied {
                        tracing::debug!("a call in doubt was answered on a keyed repeat");
                    }
                    let length = serde_json::from_slice(&json).map_err(|cause| cause.to_string())?;
                    return Ok(ListAnswer::Length(length, environment.now()));
                }
                Err(error) => {
                    expect_fault(&error)?;
                    maybe_applied |= error.applied() != Applied::No;
                }
            }
            if call.idempotency_key.is_none() || environment.random(5) == 0 {
                return Ok(if maybe_applied { ListAnswer::Unknown } else { ListAnswer::NotApplied });
            }
        }
    }

    /// Each list of a fork must be the start of the original's, and hold all that was acknowledged before `began`.
    pub async fn check_fork(
        &self,
        environment: &impl Environment,
        client: &Client,
        fork: &str,
        began: Duration,
    ) -> Result<(), String> {
        let acknowledged = |records: &Vec<ListCall>| {
            let early = |it: &ListCall| {
                if let ListAnswer::Length(length, at) = it.answer
                    && at < began
                {
                    length
                } else {
                    0
                }
            };
            records.iter().map(early).max().unwrap_or(0)
        };
        let least: Vec<_> =
            self.histories.borrow().iter().map(|(key, it)| (key.clone(), acknowledged(it))).collect();
        for (key, least) in least {
            let copy = read_despite_faults(environment, client, fork, &key).await?;
            let original = read_despite_faults(environment, client, SERVICE, &key).await?;
            if !original.starts_with(&copy) || copy.len() < least {
                return Err(format!(
                    "list {key} had {least} items or more, and was forked as {copy:?}, from {original:?}"
                ));
            }
        }
        Ok(())
    }

    /// Returns the number of calls that were answered.
    pub async fn check(&self, client: &Client) -> Result<usize, String> {
        let mut answered = 0;
        for (key, records) in self.histories.take() {
            let list = client.service::<List>(SERVICE).actor(&key).all().timeout(HEALTHY_TIMEOUT).await;
            let list = list.map_err(|error| format!("list {key} cannot be read: {error}"))?;
            answered += history::check(&records, &list).map_err(|flaw| format!("list {key}: {flaw}"))?;
        }
        Ok(answered)
    }
}

/// Repeats the read for as long as faults can explain its failure.
async fn read_despite_faults(
    environment: &impl Environment,
    client: &Client,
    service: &str,
    key: &str,
) -> Result<Vec<u64>, String> {
    let deadline = environment.now() + LONGEST_READ;
    loop {
        match client.service::<List>(service).actor(key).all().await {
            Ok(list) => return Ok(list),
            Err(CallError::Failed(error)) if expect_fault(&error).is_ok() && environment.now() < deadline => {
            }
            Err(error) => return Err(format!("list {key} of {service} cannot be read: {error}")),
        }
        environment.sleep(Duration::from_millis(100)).await;
    }
}
