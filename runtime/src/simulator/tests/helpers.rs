//! What the stories share: an actor, a network that serves it, and short ways to call it.

use std::time::Duration;

use momonga_model::{
    Deployment, Error, JsonCall, ServiceStatus, State, VirtualPeerStatus,
    error::ErrorExt,
    method::Reply,
    protocol::{AdminRequest, ClientRequest},
};
use momonga_node::{Node, NodeRequest};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{kinds::Kinds, simulator::world::World};

pub(super) const SERVICE: &str = "lists";

#[derive(Default, Serialize, Deserialize)]
struct List(Vec<u64>);

#[crate::actor]
impl List {
    pub fn append(&mut self, id: u64) -> usize {
        self.0.push(id);
        self.0.len()
    }

    pub fn forward(&mut self, context: &mut crate::Context<Self>, id: u64) -> usize {
        context.send(context.service::<Self>("far").actor("0").append(id));
        0
    }

    pub fn length(&self) -> usize {
        self.0.len()
    }

    pub fn all(&self) -> Vec<u64> {
        self.0.clone()
    }

    /// A write that makes the log grow, and not the state.
    pub fn weigh(&mut self, ballast: String) -> usize {
        ballast.len()
    }
}

pub(super) fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(super) fn kinds() -> Kinds {
    Kinds::new().with::<List>()
}

pub(super) fn network(peers: usize) -> World {
    seeded_network(7, peers)
}

pub(super) fn seeded_network(seed: u64, peers: usize) -> World {
    unstarted(seed, kinds()).with_peers(peers)
}

/// A world with no peer yet. `RUST_LOG=debug` shows the story's trace.
pub(super) fn unstarted(seed: u64, kinds: Kinds) -> World {
    if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_default_env() {
        _ = tracing_subscriber::fmt().with_env_filter(filter).without_time().with_test_writer().try_init();
    }
    World::new(seed, kinds)
}

/// A network with the service deployed, and one item in list 0.
pub(super) fn serving(peers: usize) -> World {
    network(peers).with_service(3)
}

/// Ends a story: none of the observer's checks may have failed.
pub(super) fn assert_invariants(world: World) {
    assert_eq!(world.observer.failure, None);
}

pub(super) fn call(key: usize, method: &str) -> JsonCall {
    JsonCall::new(SERVICE, key.to_string(), method, "")
}

pub(super) fn append(key: usize, id: u64) -> JsonCall {
    call(key, "append").with_arguments(format!(r#"{{"id": {id}}}"#))
}

pub(super) fn weigh(bytes: usize) -> JsonCall {
    call(0, "weigh").with_arguments(format!(r#"{{"ballast": "{}"}}"#, "x".repeat(bytes)))
}

pub(super) fn request(call: JsonCall) -> NodeRequest {
    NodeRequest::from_client(ClientRequest::Call(call.into(), None), &Default::default()).unwrap().unwrap()
}

pub(super) fn value<T: DeserializeOwned>(reply: Reply) -> Result<T, Error> {
    serde_json::from_slice(&reply?).map_err(Error::bad_reply)
}

pub(super) fn deploy(name: &str, replicas: u32, shards: u32) -> NodeRequest {
    NodeRequest::Admin(AdminRequest::Deploy(
        Deployment::new(name, "list").with_replicas(replicas).with_shards(shards),
    ))
}

impl World {
    pub fn with_peers(mut self, peers: usize) -> Self {
        (0..peers).for_each(|index| _ = self.add(index.checked_sub(1)));
        self.run_for(seconds(3));
        self
    }

    pub fn with_service(mut self, replicas: u32) -> Self {
        self.ask(0, deploy(SERVICE, replicas, 1)).unwrap();
        assert_eq!(self.call(0, append(0, 1)), Ok(1));
        self
    }

    pub fn call(&mut self, through: usize, call: JsonCall) -> Result<usize, Error> {
        value(self.ask(through, request(call)))
    }

    /// The length of a list, with time allowed for healing.
    pub fn length(&mut self, through: usize, key: usize) -> Result<usize, Error> {
        self.call(through, call(key, "length").within(seconds(20)))
    }

    pub fn node(&self, index: usize) -> &Node {
        &self.machines[index].process.as_ref().unwrap().node
    }

    pub fn shard(&mut self, name: &str) -> VirtualPeerStatus {
        let awake =
            self.running().into_iter().rfind(|it| !self.machines[*it].process.as_ref().unwrap().frozen);
        self.shard_through(awake.unwrap(), name).unwrap()
    }

    pub fn shard_through(&mut self, through: usize, name: &str) -> Result<VirtualPeerStatus, Error> {
        let status = self.ask(through, NodeRequest::Admin(AdminRequest::Status(name.to_owned())));
        Ok(value::<ServiceStatus>(status)?.virtual_peers.remove(0))
    }

    /// Runs until the service and the directory are healthy, and no peer keeps a replica without a leader.
    pub fn heal(&mut self) {
        self.heal_only(&[SERVICE, momonga_model::directory::NAME]);
    }

    pub fn heal_only(&mut self, names: &[&str]) {
        for _ in 0..60 {
            self.run_for(seconds(1));
            let is_led = |index| {
                self.node(index)
                    .replicas()
                    .all(|(service, replica)| replica.leader().is_some() || !names.contains(&service.name()))
            };
            if self.running().into_iter().all(is_led)
                && names.iter().all(|name| self.shard(name).state == State::Healthy)
            {
                return;
            }
        }
        let shards = Vec::from_iter(names.iter().map(|name| self.shard(name)));
        panic!("not healed: {:?} {shards:?}", self.observer.failure);
    }

    /// The leader comes first.
    pub fn members(&mut self, name: &str) -> Vec<usize> {
        let mut shard = self.shard(name);
        shard.members.sort_by_key(|member| Some(member) != shard.leader.as_ref());
        shard.members.iter().map(|member| self.index_of(member.parse().unwrap())).collect()
    }

    pub fn holders(&self, name: &str) -> Vec<usize> {
        let holds = |index: &usize| self.node(*index).replicas().any(|(service, _)| service.name() == name);
        self.running().into_iter().filter(holds).collect()
    }

    /// A peer's replica of the service.
    pub fn replica(&self, index: usize) -> &momonga_consensus::Replica {
        self.node(index).replicas().find(|(service, _)| service.name() == SERVICE).unwrap().1
    }

    pub fn isolate(&mut self, victim: usize) {
        self.links.cut.extend((0..self.machines.len()).flat_map(|other| [(victim, other), (other, victim)]));
    }

    /// Appends to list 1.
    pub fn fill(&mut self, items: u64) {
        let through = self.running()[0];
        (0..items).for_each(|id| _ = self.call(through, append(1, u64::MAX - id)).unwrap());
    }

    /// Gives so many further lists an item, so that a snapshot has many chunks.
    pub fn add_lists(&mut self, count: usize) {
        let through = self.running()[0];
        for first in (2..2 + count).step_by(50) {
            let keys = (first..2 + count).take(50);
            let requests =
                Vec::from_iter(keys.map(|key| self.submit(through, request(append(key, u64::MAX)))));
            self.run_until(|world| requests.iter().all(|request| world.responses.contains_key(request)));
        }
    }

    pub fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let limit = self.now + seconds(60);
        while !is_done(self) {
            assert!(self.step(limit), "it never came to that");
        }
    }

    /// How often the observer has made this mark.
    pub fn count(&self, mark: &str) -> u64 {
        self.observer.marks.get(mark).copied().unwrap_or(0)
    }

    pub fn elections(&self) -> u64 {
        self.count("an election") + self.count("a hand-over")
    }
}

/// Sets the fields of a call in one expression.
pub(super) trait CallOptions {
    fn stale(self) -> Self;
    fn within(self, timeout: Duration) -> Self;
    fn keyed(self, key: &str) -> Self;
    fn with_arguments(self, json: String) -> Self;
    fn to_service(self, name: String) -> Self;
}

impl CallOptions for JsonCall {
    fn stale(mut self) -> Self {
        self.stale = true;
        self
    }

    fn within(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    fn keyed(mut self, key: &str) -> Self {
        self.idempotency_key = Some(key.to_owned());
        self
    }

    fn with_arguments(mut self, json: String) -> Self {
        self.arguments = json.into();
        self
    }

    fn to_service(mut self, name: String) -> Self {
        self.service = name;
        self
    }
}
