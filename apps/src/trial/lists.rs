//! Clients that append to lists and read their lengths, in every way that a call can be made.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::join_all;
use momonga::{
    __private::{call_in_order, call_once},
    Applied, CallError, Client, Error, Index, JsonCall,
};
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
const MAX_CALLS_AT_ONCE: u64 = 6;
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

pub(super) fn index() -> Index {
    Index::new("length", "length")
}

#[derive(Default)]
pub(super) struct ListWorkload {
    calls: Cell<u64>,
    pub acknowledged_appends: Cell<usize>,
    histories: RefCell<BTreeMap<String, Vec<ListCall>>>,
    /// By list: pairs of ids of which the second must not come before the first.
    ordered: RefCell<BTreeMap<String, Vec<[u64; 2]>>>,
}

impl ListWorkload {
    /// Makes one random call, or a few at once, and notes what came of them.
    pub async fn call(
        &self,
        environment: &impl Environment,
        client: &Client,
        keyed_one_in: u64,
    ) -> Result<(), String> {
        let draw = || self.draw_call(environment, keyed_one_in);
        let draw_several =
            || Vec::from_iter((0..2 + environment.random(MAX_CALLS_AT_ONCE - 1)).map(|_| draw()));
        let calls = match environment.random(12) {
            0 => return self.call_in_order(environment, client, draw_several()).await,
            // The client puts these into batches by itself.
            1 => draw_several(),
            _ => vec![draw()],
        };
        let make = async |(operation, call): (_, JsonCall)| {
            let (key, began) = (call.key.clone(), environment.now());
            let answer = Self::attempt(environment, client, call).await?;
            self.note(key, ListCall { operation, began, answer });
            Ok(())
        };
        join_all(calls.into_iter().map(make)).await.into_iter().collect()
    }

    /// The index must hold what its method returns, for each list that there is. No write may be under way.
    pub async fn check_index(&self, client: &Client, service: &str) -> Result<(), String> {
        let query =
            client.service::<List>(service).query().timeout(HEALTHY_TIMEOUT).read(|list| list.length());
        let unanswered = |error| format!("the lists cannot be queried: {error}");
        let all = query.clone().await.map_err(unanswered)?.items;
        let mut indexed = query.order("length").await.map_err(unanswered)?.items;
        indexed.sort_by(|one, other| one.key.cmp(&other.key));
        let all = Vec::from_iter(all.into_iter().map(|it| (it.value.ok(), it.key)));
        let indexed = Vec::from_iter(indexed.into_iter().map(|it| (it.field::<usize>("length"), it.key)));
        if all == indexed {
            Ok(())
        } else {
            Err(format!("the lists' lengths are {all:?}, and their index has {indexed:?}"))
        }
    }

    fn draw_call(&self, environment: &impl Environment, keyed_one_in: u64) -> (ListOperation, JsonCall) {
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
        (operation, call)
    }

    fn note(&self, key: String, call: ListCall) {
        if let (ListOperation::Append(_), ListAnswer::Length(..)) = (call.operation, call.answer) {
            self.acknowledged_appends.update(|count| count + 1);
        }
        self.histories.borrow_mut().entry(key).or_default().push(call);
    }

    async fn attempt(
        environment: &impl Environment,
        client: &Client,
        mut call: JsonCall,
    ) -> Result<ListAnswer, String> {
        let mut maybe_applied = false;
        loop {
            call.timeout = draw_timeout(environment);
            let reply = match environment.random(2) {
                0 => client.call(call.clone()).await,
                _ => call_once(client, call.clone(), environment.random(8) as usize).await,
            };
            match to_answer(reply, environment.now())? {
                ListAnswer::Unknown => maybe_applied = true,
                ListAnswer::NotApplied => {}
                answer => {
                    if maybe_applied {
                        tracing::debug!("a call in doubt was answered on a keyed repeat");
                    }
                    return Ok(answer);
                }
            }
            if call.idempotency_key.is_none() || environment.random(5) == 0 {
                return Ok(if maybe_applied { ListAnswer::Unknown } else { ListAnswer::NotApplied });
            }
        }
    }

    /// As `POST /v1/batch` does: the calls to one list must run in their order.
    async fn call_in_order(
        &self,
        environment: &impl Environment,
        client: &Client,
        mut drawn: Vec<(ListOperation, JsonCall)>,
    ) -> Result<(), String> {
        drawn.retain(|(_, call)| !call.stale);
        let (began, calls) = (environment.now(), drawn.iter().map(|(_, call)| call.clone()).collect());
        let replies = call_in_order(client, calls, draw_timeout(environment)).await;
        if replies.len() != drawn.len() {
            return Err(format!("{} calls in order got {} replies", drawn.len(), replies.len()));
        }
        let (mut lengths, mut ids) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for ((operation, JsonCall { key, .. }), reply) in drawn.into_iter().zip(replies) {
            let answer = to_answer(reply, environment.now())?;
            if let ListAnswer::Length(length, _) = answer
                && let Some(earlier) = lengths.insert(key.clone(), length).filter(|earlier| *earlier > length)
            {
                return Err(format!(
                    "calls in order found list {key} with {earlier} items, and then {length}"
                ));
            }
            if let ListOperation::Append(id) = operation {
                let earlier = ids.entry(key.clone()).or_default();
                self.ordered
                    .borrow_mut()
                    .entry(key.clone())
                    .or_default()
                    .extend(earlier.iter().map(|it| [*it, id]));
                earlier.push(id);
            }
            self.note(key, ListCall { operation, began, answer });
        }
        Ok(())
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
            let ordered = self.ordered.borrow_mut().remove(&key).unwrap_or_default();
            answered += history::check_order(&ordered, &list)
                .and_then(|()| history::check(&records, &list))
                .map_err(|flaw| format!("list {key}: {flaw}"))?;
        }
        Ok(answered)
    }
}

/// With short timeouts, clients make new calls in the middle of a fault, and do not just wait it out.
fn draw_timeout(environment: &impl Environment) -> Duration {
    Duration::from_millis(30 + environment.random([100, 300, 3000][environment.random(3) as usize]))
}

fn to_answer(reply: Result<Bytes, Error>, now: Duration) -> Result<ListAnswer, String> {
    match reply {
        Ok(json) => Ok(ListAnswer::Length(serde_json::from_slice(&json).map_err(|it| it.to_string())?, now)),
        Err(error) => {
            expect_fault(&error)?;
            Ok(if error.applied() == Applied::No { ListAnswer::NotApplied } else { ListAnswer::Unknown })
        }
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
