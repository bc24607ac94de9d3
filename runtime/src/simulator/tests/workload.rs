//! Clients that append to and read a few lists through random peers, and keep what they saw.

use std::time::Duration;

use momonga_base::Time;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::history::{self, Ending, Record};
use crate::{
    Applied, Deployment, Error, ErrorCode, JsonCall, Kinds, ServiceStatus, State,
    call::Reply,
    core::Order,
    protocol::{Management, Request},
    simulator::world::World,
};

pub(super) const SERVICE: &str = "lists";
const KEYS: usize = 3;

#[derive(Default, Serialize, Deserialize)]
struct List(Vec<u64>);

#[crate::actor]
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

pub(super) fn kinds() -> Kinds {
    Kinds::new().with::<List>()
}

impl World {
    /// Gives an order, and runs until it is answered.
    pub fn ask(&mut self, index: usize, order: Order) -> Reply {
        let (client, limit) = (self.order(index, order), self.now + Duration::from_secs(600));
        loop {
            if let Some(response) = self.responses.remove(&client) {
                return response;
            }
            assert!(self.step(limit), "an order was never answered");
        }
    }
}

pub(super) fn call(key: usize, method: &str) -> JsonCall {
    JsonCall::new(SERVICE, key.to_string(), method, "")
}

pub(super) fn append(key: usize, id: u64) -> JsonCall {
    JsonCall { arguments: format!(r#"{{"id": {id}}}"#).into(), ..call(key, "append") }
}

pub(super) fn order(call: JsonCall) -> Order {
    Request::Call(call, None).into_order().unwrap().unwrap()
}

pub(super) fn value<T: DeserializeOwned>(reply: Reply) -> Result<T, Error> {
    serde_json::from_slice(&reply?).map_err(Error::bad_reply)
}

pub(super) fn deploy(name: &str, replicas: u32, shards: u32) -> Order {
    Order::Manage(Management::Deploy(Deployment { replicas, shards, ..Deployment::new(name, "list") }))
}

pub(super) fn status(world: &mut World, through: usize, name: &str) -> Result<ServiceStatus, Error> {
    value(world.ask(through, Order::Manage(Management::Status(name.to_owned()))))
}

pub(super) fn is_healthy(world: &mut World, through: usize, name: &str) -> bool {
    status(world, through, name)
        .is_ok_and(|status| status.virtual_peers.iter().all(|it| it.state == State::Healthy))
}

pub(super) struct Workload {
    clients: Vec<Client>,
    records: [Vec<Record>; KEYS],
    next_id: u64,
}

#[derive(Default)]
struct Client {
    next_call: Time,
    busy: Option<Busy>,
}

struct Busy {
    key: usize,
    record: usize,
    call: JsonCall,
    order: u64,
    /// An earlier try under the same idempotency key may have been applied.
    in_doubt: bool,
}

impl Workload {
    pub fn new(clients: usize) -> Self {
        Self {
            clients: (0..clients).map(|_| Client::default()).collect(),
            records: Default::default(),
            next_id: 0,
        }
    }

    /// Collects answers and, if `more`, makes new calls. Returns whether any call is under way.
    pub fn advance(&mut self, world: &mut World, more: bool) -> bool {
        for index in 0..self.clients.len() {
            let mut client = std::mem::take(&mut self.clients[index]);
            if let Some(response) = client.busy.as_ref().and_then(|busy| world.responses.remove(&busy.order))
            {
                client.busy = client.busy.take().and_then(|busy| self.finish(world, busy, value(response)));
                client.next_call = world.now + Duration::from_millis(world.rng.u64(..60));
            }
            if more && client.busy.is_none() && world.now >= client.next_call {
                client.busy = self.begin(world);
            }
            self.clients[index] = client;
        }
        self.clients.iter().any(|client| client.busy.is_some())
    }

    pub fn check(&self, world: &mut World) -> Result<(), String> {
        let through = world.running()[0];
        for (key, records) in self.records.iter().enumerate() {
            let list: Vec<u64> =
                value(world.ask(through, order(call(key, "all")))).map_err(|error| error.to_string())?;
            history::check(records, &list)?;
        }
        Ok(())
    }

    fn begin(&mut self, world: &mut World) -> Option<Busy> {
        let through = world.pick()?;
        self.next_id += 1;
        let (key, id) = (world.rng.usize(..KEYS), (world.rng.u8(..3) > 0).then_some(self.next_id));
        let mut call = id.map_or_else(|| call(key, "length"), |id| append(key, id));
        call.timeout = Duration::from_millis(world.rng.u64(50..3000));
        call.idempotency_key = id.filter(|_| world.rng.bool()).map(|id| id.to_string());
        self.records[key].push(Record { append: id, began: world.now, ending: Ending::Unknown });
        let order = world.order(through, order(call.clone()));
        Some(Busy { key, record: self.records[key].len() - 1, call, order, in_doubt: false })
    }

    /// Returns the call if it is being repeated.
    fn finish(&mut self, world: &mut World, mut busy: Busy, result: Result<usize, Error>) -> Option<Busy> {
        let ending = &mut self.records[busy.key][busy.record].ending;
        let error = match result {
            Ok(length) => {
                world.observer.mark(if busy.in_doubt {
                    "call answered on a keyed repeat"
                } else {
                    "call answered"
                });
                *ending = Ending::Length(length, world.now);
                return None;
            }
            Err(error) => error,
        };
        if !matches!(
            error.code(),
            ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::Expired | ErrorCode::Stopped
        ) {
            world.observer.fail(format!("a sound call failed: {error}"));
        }
        busy.in_doubt |= error.applied() == Applied::Unknown;
        if let Some(through) =
            world.pick().filter(|_| busy.call.idempotency_key.is_some() && world.rng.u8(..5) > 0)
        {
            busy.order = world.order(through, order(busy.call.clone()));
            return Some(busy);
        }
        world.observer.mark(if busy.in_doubt {
            "call failed, applied unknown"
        } else {
            "call failed, applied no"
        });
        *ending = if busy.in_doubt { Ending::Unknown } else { Ending::NotApplied };
        None
    }
}
