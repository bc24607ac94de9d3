//! Typed actors on a real executor: what the macro and the context add to the outcome of an entry, which is part of
//! the format too.

use std::{sync::Arc, time::Duration};

use momonga_base::{PeerId, codec};
use momonga_consensus::Entry;
use momonga_executor::{
    Executor, ExecutorSettings, ExecutorTask, MemoryBudget, SharedCaches, Work, WorkResult,
};
use momonga_model::{
    call::{CallerId, ClientCall},
    entry::EntryData,
    method::Reply,
    service::ServiceRecord,
    shard_request::{AttemptId, CallResult, ShardOperation, ShardRequest, ShardRequests},
};
use serde::{Deserialize, Serialize};

use crate::{Actor, Context, Deployment, ErrorCode, JsonCall, Kinds};

struct OneShard {
    executor: Executor,
    service: Arc<ServiceRecord>,
    position: u64,
}

impl OneShard {
    /// At version 1 of the kind.
    fn new<A: Actor>() -> Self {
        let service =
            Arc::new(ServiceRecord { id: 1, ..ServiceRecord::draft(1, Deployment::new("1", A::KIND)) });
        let kind = Kinds::new().with::<A>().0.get(A::KIND).unwrap().clone();
        let mut shard = Self {
            executor: Executor::new(
                ExecutorSettings::default(),
                SharedCaches::new(MemoryBudget(1 << 30)),
                Arc::new(std::sync::Mutex::new(momonga_base::disk::MemoryDisk::default())),
            ),
            service,
            position: 0,
        };
        shard.run(Work::Open(shard.service.clone(), kind));
        shard
    }

    fn run(&mut self, work: Work) -> Option<WorkResult> {
        let task = ExecutorTask { id: self.service.virtual_peer(0), generation: 0, work };
        self.executor.run(task).map(|finished| finished.result.unwrap())
    }

    fn call(&mut self, method: &str, arguments: &str) -> Reply {
        self.position += 1;
        let (call, json) = (self.position, JsonCall::new("1", "key", method, arguments.to_owned()));
        let operation = ShardOperation::Invoke(ClientCall::from(json).into_invocation(None).unwrap().into());
        let request =
            ShardRequest { attempt: AttemptId { call, count: 1 }, since: call, as_read: false, operation };
        let caller = CallerId { peer: PeerId(0), run: 0 };
        let requests = ShardRequests { caller, finished: call, requests: vec![request] };
        let data = EntryData { stamp: 0, elapsed: 0, inputs: Vec::new(), writes: vec![(&requests).into()] };
        let entries = vec![Entry::Data(codec::encode(&data).into())];
        let Some(WorkResult::Applied { mut output, .. }) =
            self.run(Work::Apply { from: call, entries, leading: true, runner: Default::default() })
        else {
            panic!("the entry was not applied")
        };
        let CallResult::Done(reply) = output.answers.remove(0).1.result else { panic!("no reply") };
        reply
    }

    fn try_upgrade(&mut self) -> Result<(), String> {
        let Some(WorkResult::Tried(result)) =
            self.run(Work::TryUpgrade(2, momonga_executor::TrialStep::Last))
        else {
            panic!("not tried")
        };
        result.map(|is_done| assert!(is_done))
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Dice;

#[crate::actor]
impl Dice {
    pub fn throw(&mut self, context: &mut Context<Self>) -> (u64, String) {
        (context.random(), context.new_id())
    }

    pub fn bits(&mut self, number: f64) -> u64 {
        number.to_bits()
    }
}

#[test]
fn random_numbers_and_ids_are_drawn_alike() {
    let mut shard = OneShard::new::<Dice>();
    assert_eq!(
        [(); 2].map(|()| shard.call("throw", "").unwrap()),
        [
            r#"[4602127770263731110,"8cb4e0ea55633e87c03da25d6951b480"]"#,
            r#"[4471243701526614658,"e78f64cee688654e514bc6b1ff09665b"]"#
        ]
    );
}

#[test]
fn a_float_reaches_the_actor_exactly() {
    let (mut shard, mut rng) = (OneShard::new::<Dice>(), fastrand::Rng::with_seed(1));
    for number in (0..1000).map(|_| rng.f64() * 1e3) {
        let reply = shard.call("bits", &format!(r#"{{"number": {number}}}"#));
        assert_eq!(reply.unwrap(), number.to_bits().to_string());
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Fragile {
    total: u64,
    /// Once set, the state has a field that cannot be read back.
    #[serde(default, skip_serializing_if = "Option::is_none", rename(serialize = "total"))]
    again: Option<u64>,
}

#[crate::actor(kind = "fragile")]
impl Fragile {
    pub fn add(&mut self) -> u64 {
        self.total += 1;
        self.total
    }

    pub fn add_and_refuse(&mut self) -> Result<(), String> {
        self.total += 1;
        Err("no".to_owned())
    }

    pub fn add_and_panic(&mut self) {
        self.total += 1;
        panic!("on purpose");
    }

    pub fn add_unreadably(&mut self) {
        (self.total, self.again) = (self.total + 1, Some(0));
    }

    pub fn add_soon(&mut self, context: &mut Context<Self>) {
        context.after("soon", Duration::from_secs(1), context.me().add());
    }
}

#[test]
fn an_error_a_panic_and_a_state_that_cannot_be_read_back_are_all_undone() {
    let mut shard = OneShard::new::<Fragile>();
    let failures = ["add_and_refuse", "add_and_panic", "add_unreadably"]
        .map(|it| shard.call(it, "").unwrap_err().code());
    assert_eq!(failures, [ErrorCode::ActorError, ErrorCode::ActorPanicked, ErrorCode::ActorPanicked]);
    assert_eq!(shard.call("add", "").unwrap(), "1");
}

#[derive(Default, Serialize, Deserialize)]
struct Demanding;

#[crate::actor(kind = "fragile", version = 2, upgrades = Fragile)]
impl Demanding {
    pub fn add(&mut self, amount: u64) -> u64 {
        amount
    }
}

impl TryFrom<Fragile> for Demanding {
    type Error = &'static str;

    fn try_from(old: Fragile) -> Result<Self, Self::Error> {
        if old.total < 2 { Ok(Self) } else { Err("too large") }
    }
}

#[test]
fn a_conversion_that_fails_stops_an_upgrade() {
    let mut shard = OneShard::new::<Demanding>();
    shard.call("add", "").unwrap();
    assert_eq!(shard.try_upgrade(), Ok(()));
    shard.call("add", "").unwrap();
    assert!(shard.try_upgrade().unwrap_err().contains("too large"));
}

#[test]
fn a_timer_whose_arguments_would_not_fit_stops_an_upgrade() {
    let mut shard = OneShard::new::<Demanding>();
    shard.call("add_soon", "").unwrap();
    assert!(shard.try_upgrade().unwrap_err().contains(r#""add""#));
}
