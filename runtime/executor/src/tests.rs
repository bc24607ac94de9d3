//! Single shards, fed by hand: for what would take too long in the simulator.

mod replay;

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use momonga::{
    actor::{Actor, context::Context},
    kinds::Kinds,
};
use momonga_base::PeerId;
use momonga_model::{
    Deployment, ErrorCode, JsonCall,
    call::{ClientCall, ClientOrigin},
    change::{Capture, ShardChange},
    entry::EntryData,
    job::LeaderInput,
    method::Reply,
    shard_request::{AttemptId, CallResult, ShardOperation, ShardRequests},
};
use serde::{Deserialize, Serialize, Serializer};

use super::*;

struct Bench {
    shard: Shard,
    service: Arc<ServiceRecord>,
    kind: Arc<Kind>,
    settings: ExecutorSettings,
    position: u64,
    stamp: u64,
}

impl Bench {
    fn new<A: Actor>(id: u64, settings: ExecutorSettings) -> Self {
        let service = Arc::new(ServiceRecord {
            id,
            ..ServiceRecord::draft(1, Deployment::new(id.to_string(), A::KIND))
        });
        let kind = Kinds::new().with::<A>().get(A::KIND).unwrap().clone();
        Self {
            shard: Shard::new(service.clone(), 0, kind.clone(), settings),
            service,
            kind,
            settings,
            position: 0,
            stamp: 0,
        }
    }

    fn apply(&mut self, inputs: Vec<LeaderInput>, operation: Option<ShardOperation>) -> Option<CallResult> {
        self.position += 1;
        let (caller, call) = (CallerId { peer: PeerId(0), run: 0 }, self.position);
        let requests = operation.map(|operation| ShardRequest {
            attempt: AttemptId { call, count: 1 },
            since: call,
            as_read: false,
            operation,
        });
        let requests = ShardRequests { caller, finished: call, requests: requests.into_iter().collect() };
        let writes = vec![(&requests).into()];
        let mut output = ApplyOutput::default();
        self.shard
            .apply(call, EntryData { stamp: self.stamp, elapsed: 0, inputs, writes }, &mut output)
            .unwrap();
        output.answers.pop().map(|(_, answer)| answer.result)
    }

    fn call_from(
        &mut self,
        origin: Option<ClientOrigin>,
        method: &str,
        arguments: &str,
    ) -> Option<CallResult> {
        let call = JsonCall::new("any", "key", method, arguments.to_owned());
        self.apply(
            vec![],
            Some(ShardOperation::Invoke(ClientCall::from(call).into_invocation(origin).unwrap().into())),
        )
    }

    fn call(&mut self, method: &str, arguments: &str) -> Reply {
        let Some(CallResult::Done(reply)) = self.call_from(None, method, arguments) else {
            panic!("no answer")
        };
        reply
    }

    /// Goes on from a snapshot, and returns its size.
    fn reload(&mut self) -> usize {
        let (mut loaded, mut bytes) =
            (Shard::new(self.service.clone(), 0, self.kind.clone(), self.settings), 0);
        loop {
            let (chunk, last) = self.shard.encode(bytes == 0).unwrap();
            loaded.load(&chunk).unwrap();
            bytes += chunk.len();
            if last {
                self.shard = loaded;
                return bytes;
            }
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Tally(u64);

#[crate::actor]
impl Tally {
    pub fn add(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }

    pub fn start(&mut self, context: &mut Context<Self>) {
        context.every("tick", Duration::from_secs(1), context.me().add());
    }
}

#[test]
fn a_million_one_shot_clients_leave_a_bounded_table_and_a_very_late_retry_is_refused() {
    let mut bench = Bench::new::<Tally>(1, ExecutorSettings::default());
    let origin = |run, since| {
        Some(ClientOrigin {
            client: CallerId { peer: PeerId(1), run },
            service: 1,
            call: 1,
            finished: 1,
            since,
        })
    };
    let mut sizes = Vec::new();
    for run in 1..=1_000_000 {
        assert_eq!(
            bench.call_from(origin(run, run), "add", ""),
            Some(CallResult::Done(Ok(run.to_string().into())))
        );
        if run % 250_000 == 0 {
            sizes.push(bench.reload());
        }
    }
    assert!(sizes.iter().all(|bytes| *bytes < 500_000), "{sizes:?}");
    assert_eq!(
        bench.call_from(origin(995_000, 995_000), "add", ""),
        Some(CallResult::Done(Ok("995000".into())))
    );
    assert_eq!(bench.call_from(origin(1, 1), "add", ""), Some(CallResult::Forgotten));
    assert_eq!(bench.call("add", "").unwrap(), "1000001");
}

impl Bench {
    fn sandboxed(settings: ExecutorSettings) -> Self {
        let mut bench = Self::new::<Tally>(1, settings);
        let deployment = Deployment { wasm: true, ..bench.service.deployment.clone() };
        bench.service = Arc::new(ServiceRecord::draft(1, deployment));
        bench.shard = Shard::new(bench.service.clone(), 0, bench.kind.clone(), settings);
        let bytes = wat::parse_str(include_str!("../../tests/actors/guest.wat")).unwrap().into();
        for change in [
            ShardChange::Begin { upload: None, is_state: false },
            ShardChange::Chunk { upload: 1, index: 0, bytes },
            ShardChange::Install { upload: 1, options: Default::default(), is_trial: false },
        ] {
            assert_eq!(bench.call("bump", "").unwrap_err().code(), ErrorCode::NotReady);
            bench.apply(vec![], Some(ShardOperation::Change(change.into())));
            bench.reload();
        }
        bench
    }

    fn call_key(&mut self, key: &str, method: &str) -> Reply {
        let call = ClientCall::from(JsonCall::new("any", key, method, "")).into_invocation(None).unwrap();
        match self.apply(vec![], Some(ShardOperation::Invoke(call.into()))) {
            Some(CallResult::Done(reply)) => reply,
            _ => Ok("later".into()),
        }
    }
}

#[test]
fn an_idle_sandboxed_actor_is_stored_as_what_it_has_changed() {
    let mut bench = Bench::sandboxed(ExecutorSettings::default());
    (0..10_000).for_each(|key| assert_eq!(bench.call_key(&key.to_string(), "bump").unwrap(), "1"));
    assert!(bench.reload() < 10_000 * 200);
    assert_eq!(bench.call_key("9999", "bump").unwrap(), "2");
}

#[test]
fn sandboxed_actors_stop_growing_at_their_shards_limit_also_after_a_snapshot() {
    let mut bench =
        Bench::sandboxed(ExecutorSettings { sandboxed_bytes: 6 << 20, ..ExecutorSettings::default() });
    assert!(bench.call_key("a", "swell").is_ok() && bench.call_key("b", "swell").is_ok());
    bench.call_key("a", "bump").unwrap();
    bench.reload();
    for key in ["a", "c"] {
        assert_eq!(bench.call_key(key, "swell").unwrap_err().code(), ErrorCode::TooLarge);
    }
    assert_eq!([bench.call_key("a", "bump").unwrap(), bench.call_key("c", "bump").unwrap()], ["3", "1"]);
}

#[test]
fn a_sandboxed_actor_cannot_pile_up_timers_without_end() {
    let mut bench =
        Bench::sandboxed(ExecutorSettings { sandboxed_bytes: 100_000, ..ExecutorSettings::default() });
    let refusal = (0..1000).find_map(|key| bench.call_key(&key.to_string(), "run").err()).unwrap();
    assert!(refusal.to_string().contains("too many timers"), "{refusal}");
    assert!(bench.call_key("0", "bump").is_ok());
}

#[test]
fn a_copy_for_a_fork_answers_only_to_its_own_edition_and_is_not_confirmed_after_a_write() {
    let mut bench = Bench::new::<Tally>(1, ExecutorSettings::default());
    let is_done = |bench: &mut Bench, step| {
        let operation = ShardOperation::Capture(7, step);
        let request =
            ShardRequest { attempt: AttemptId { call: 0, count: 2 }, since: 0, as_read: true, operation };
        matches!(bench.shard.read(&request, 0, &mut 0), Ok(CallResult::Done(Ok(_))))
    };
    assert!(
        is_done(&mut bench, Capture::Freeze { hold: true })
            && is_done(&mut bench, Capture::Confirm { edition: 2 })
    );
    assert!(!is_done(&mut bench, Capture::Chunk { edition: 1, index: 0 }));
    bench.call("add", "").unwrap();
    assert!(!is_done(&mut bench, Capture::Confirm { edition: 2 }));
    assert!(is_done(&mut bench, Capture::Chunk { edition: 2, index: 0 }));
}

#[test]
fn a_cargo_that_has_been_overtaken_cannot_be_added_to_or_installed() {
    let mut bench = Bench::sandboxed(ExecutorSettings::default());
    let mut is_taken = |change: ShardChange| {
        matches!(
            bench.apply(vec![], Some(ShardOperation::Change(change.into()))),
            Some(CallResult::Done(Ok(_)))
        )
    };
    assert!(is_taken(ShardChange::Begin { upload: Some(3), is_state: false }));
    assert!(!is_taken(ShardChange::Begin { upload: Some(2), is_state: false }));
    assert!(!is_taken(ShardChange::Chunk { upload: 2, index: 0, bytes: "x".into() }));
    assert!(is_taken(ShardChange::Chunk { upload: 3, index: 0, bytes: "x".into() }));
    assert!(!is_taken(ShardChange::Install { upload: 3, options: Default::default(), is_trial: false }));
    assert_eq!(bench.call("bump", "").unwrap(), "1");
}

#[test]
fn a_repeating_timer_fires_once_after_downtime_and_then_keeps_its_pace() {
    let mut bench = Bench::new::<Tally>(1, ExecutorSettings::default());
    bench.call("start", "").unwrap();
    bench.reload();
    for stamp in [999, 1010, 3_600_000, 3_600_001, 5, 3_600_999] {
        bench.stamp = stamp;
        bench.apply(vec![], None);
    }
    assert_eq!(
        (bench.call("add", "").unwrap(), bench.shard.summary().next_timer),
        ("3".into(), Some(3_601_000))
    );
}

static ENCODINGS: AtomicUsize = AtomicUsize::new(0);

#[derive(Default, Serialize, Deserialize)]
struct Hoard {
    #[serde(serialize_with = "counted")]
    items: Vec<u64>,
}

fn counted<S: Serializer>(items: &[u64], serializer: S) -> Result<S::Ok, S::Error> {
    ENCODINGS.fetch_add(1, Relaxed);
    items.serialize(serializer)
}

#[crate::actor]
impl Hoard {
    pub fn grow(&mut self, context: &mut Context<Self>, by: usize, then: String) -> Result<u64, ()> {
        self.items.extend((0..by).map(|_| context.random()));
        assert_ne!(then, "panic", "a planted panic");
        if then == "fail" { Err(()) } else { Ok(self.items.iter().fold(0, |sum, item| sum ^ item)) }
    }
}

#[test]
fn a_failed_call_is_undone_at_any_size_without_a_copy_for_each_call() {
    let grow = |bench: &mut Bench, by: usize, then: &str| {
        bench.call("grow", &format!(r#"{{"by": {by}, "then": "{then}"}}"#))
    };
    let mut bench =
        Bench::new::<Hoard>(1, ExecutorSettings { chunk_bytes: 1000, ..ExecutorSettings::default() });
    for by in [1, 20_000] {
        grow(&mut bench, by, "").unwrap();
        for (then, code) in [("panic", ErrorCode::ActorPanicked), ("fail", ErrorCode::ActorError)] {
            let before = grow(&mut bench, 3, "").unwrap();
            assert_eq!(grow(&mut bench, 5, then).unwrap_err().code(), code);
            assert_eq!(grow(&mut bench, 0, "").unwrap(), before);
            bench.reload();
            assert_eq!(grow(&mut bench, 0, "").unwrap(), before);
        }
    }
    let before = ENCODINGS.load(Relaxed);
    (0..3000).for_each(|_| _ = grow(&mut bench, 1, "").unwrap());
    assert!(ENCODINGS.load(Relaxed) - before <= 3);
}

#[derive(Default, Serialize, Deserialize)]
struct Bouncer(u64);

#[crate::actor]
impl Bouncer {
    /// Sends `count` letters to another service, each of which comes back and forth `hops` times.
    pub fn bounce(&mut self, context: &mut Context<Self>, to: String, count: u32, hops: u32) -> u64 {
        self.0 += 1;
        for _ in 0..count {
            let back = context.service_name().to_owned();
            context.send(context.service::<Self>(&to).actor("key").bounce(
                back,
                u32::from(hops > 0),
                hops.saturating_sub(1),
            ));
        }
        self.0
    }
}

/// Does the sender's jobs as its leader would. Returns whether any letter arrived.
fn deliver(sender: &mut Bench, receiver: &mut Bench) -> bool {
    let mut any = false;
    for job in sender.shard.all_jobs().into_iter().filter_map(|(_, job)| job) {
        let input = match job {
            Job::Bind { name, upto } => {
                LeaderInput::Bound { name, upto, service: Some(receiver.service.clone()) }
            }
            Job::Deliver { to, parcel, .. } => {
                let first = parcel.messages[0].0;
                // Twice, as after a change of leader.
                receiver.apply(vec![], Some(ShardOperation::Deliver(parcel.clone())));
                let Some(CallResult::Done(Ok(upto))) =
                    receiver.apply(vec![], Some(ShardOperation::Deliver(parcel)))
                else {
                    panic!()
                };
                let upto = codec::decode(&upto).unwrap();
                if upto < first {
                    continue;
                }
                LeaderInput::Delivered { to: to.virtual_peer(0), upto }
            }
            other => panic!("{other:?}"),
        };
        sender.apply(vec![input], None);
        sender.reload();
        any = true;
    }
    any
}

#[test]
fn two_full_backlogs_refuse_clients_but_do_not_block_each_other() {
    let settings = ExecutorSettings { backlog_bytes: 4096, ..ExecutorSettings::default() };
    let [mut one, mut two] = [1, 2].map(|id| Bench::new::<Bouncer>(id, settings));
    let bounce = |bench: &mut Bench, to: u64, count: u32| {
        bench.call("bounce", &format!(r#"{{"to": "{to}", "count": {count}, "hops": 4}}"#))
    };
    bounce(&mut one, 2, 100).unwrap();
    bounce(&mut two, 1, 100).unwrap();
    assert_eq!(bounce(&mut one, 2, 1).unwrap_err().code(), ErrorCode::Overloaded);
    while deliver(&mut one, &mut two) | deliver(&mut two, &mut one) {}
    assert_eq!(
        (bounce(&mut one, 2, 0).unwrap(), bounce(&mut two, 1, 0).unwrap()),
        ("502".into(), "502".into())
    );
}

#[test]
fn a_backlog_that_cannot_drain_holds_back_those_that_feed_it() {
    let settings = ExecutorSettings { backlog_bytes: 4096, ..ExecutorSettings::default() };
    let [mut first, mut stuck] = [1, 2].map(|id| Bench::new::<Bouncer>(id, settings));
    let accepted = (0..1000).take_while(|_| {
        deliver(&mut first, &mut stuck);
        first.call("bounce", r#"{"to": "2", "count": 1, "hops": 1}"#).is_ok()
    });
    assert!((50..100).contains(&accepted.count()));
}

#[derive(Default, Serialize, Deserialize)]
struct Fussy(u64);

#[crate::actor(kind = "tally", version = 2, upgrades = Tally)]
impl Fussy {
    pub fn add(&mut self) -> u64 {
        self.0 += 10;
        self.0
    }
}

impl TryFrom<Tally> for Fussy {
    type Error = &'static str;

    fn try_from(old: Tally) -> Result<Self, Self::Error> {
        if old.0 == 1 { Ok(Self(1)) } else { Err("not the state that was tried") }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Demanding(u64);

#[crate::actor(kind = "tally", version = 2, upgrades = Tally)]
impl Demanding {
    pub fn add(&mut self, amount: u64) {
        self.0 += amount;
    }
}

impl From<Tally> for Demanding {
    fn from(old: Tally) -> Self {
        Self(old.0)
    }
}

#[test]
fn a_timer_that_falls_due_during_the_trial_fires_on_the_new_version() {
    let mut bench = Bench::new::<Fussy>(1, ExecutorSettings::default());
    bench.call("add", "").unwrap();
    bench.call("start", "").unwrap();
    assert!(bench.shard.convert(2).is_ok());
    bench.stamp = 1000;
    bench.apply(vec![LeaderInput::Upgrade(2)], None);
    assert_eq!(bench.call("add", "").unwrap(), "21");
}

#[test]
fn a_timer_whose_arguments_would_not_fit_stops_the_upgrade() {
    let mut bench = Bench::new::<Demanding>(1, ExecutorSettings::default());
    assert!(bench.shard.convert(2).is_ok());
    bench.call("start", "").unwrap();
    assert!(bench.shard.convert(2).unwrap_err().contains(r#""add" that version 2 cannot take"#));
}

#[derive(Default, Serialize, Deserialize)]
struct OneWay {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    items: Vec<u8>,
    writes: u8,
}

#[crate::actor]
impl OneWay {
    pub fn set(&mut self, items: Vec<u8>) -> u8 {
        (self.items, self.writes) = (items, self.writes + 1);
        self.writes
    }
}

#[test]
fn a_state_that_cannot_be_read_back_is_never_acknowledged() {
    let mut bench = Bench::new::<OneWay>(1, ExecutorSettings::default());
    assert_eq!(bench.call("set", r#"{"items": []}"#).unwrap_err().code(), ErrorCode::ActorPanicked);
    assert_eq!(bench.call("set", r#"{"items": [1]}"#).unwrap(), "1");
}

#[test]
fn a_large_actor_that_cannot_be_read_back_survives_a_snapshot_as_its_last_calls() {
    let mut bench = Bench::new::<OneWay>(1, ExecutorSettings::default());
    bench.call("set", &format!(r#"{{"items": {:?}}}"#, [1; 5000])).unwrap();
    bench.call("set", r#"{"items": []}"#).unwrap();
    bench.reload();
    assert_eq!(bench.call("set", r#"{"items": [1]}"#).unwrap(), "3");
}

#[test]
fn a_name_is_looked_up_again_after_idle_time_that_no_leader_counted() {
    let [mut sender, mut receiver] = [1, 2].map(|id| Bench::new::<Bouncer>(id, ExecutorSettings::default()));
    sender.call("bounce", r#"{"to": "2", "count": 1, "hops": 0}"#).unwrap();
    while deliver(&mut sender, &mut receiver) {}
    sender.stamp = 60_000;
    sender.call("bounce", r#"{"to": "2", "count": 1, "hops": 0}"#).unwrap();
    assert!(matches!(sender.shard.all_jobs()[..], [(_, Some(Job::Bind { .. }))]));
}
