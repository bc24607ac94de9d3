//! What a context gives: time, ids, timers, later replies and deletion. Also the checks on a method's result.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::Poll,
    time::{Duration, SystemTime},
};

use momonga::{
    Applied, CallError, Context, Deployment, ErrorCode, JsonCall, Kinds, Later, Outcome, simulate,
};
use serde::{Deserialize, Serialize};

use crate::{PATIENCE, seconds, seeds};

#[derive(Default, Serialize, Deserialize)]
struct Probe {
    fired: Vec<String>,
    ticks: Vec<SystemTime>,
    waiting: Vec<Later<u32>>,
}

#[momonga::actor]
impl Probe {
    pub fn draw(&mut self, context: &mut Context<Self>) -> (SystemTime, u64, String) {
        (context.now(), context.random(), context.new_id())
    }

    pub fn address(&self, context: &Context<Self>) -> String {
        format!("{}/{}", context.service_name(), context.key())
    }

    pub fn set(&mut self, context: &mut Context<Self>, name: String, r#in: Duration) {
        context.after(&name, r#in, context.me().fire(&name));
    }

    pub fn echo(&mut self, depth: usize, bytes: usize) -> serde_json::Value {
        self.fired.push(String::new());
        (0..depth)
            .fold("x".repeat(bytes - 2 - 2 * depth).into(), |inner, _| serde_json::Value::Array(vec![inner]))
    }

    pub fn unset(&mut self, context: &mut Context<Self>, name: String) {
        context.cancel(&name);
    }

    pub fn tick_ten_times(&mut self, context: &mut Context<Self>) {
        context.every("tick", seconds(1), context.me().tick());
    }

    pub fn report(&self) -> (Vec<String>, Vec<SystemTime>, usize) {
        (self.fired.clone(), self.ticks.clone(), self.waiting.len())
    }

    pub fn wait(&mut self, context: &mut Context<Self>) -> Later<u32> {
        self.waiting.push(context.later());
        context.later()
    }

    pub fn join(&mut self, context: &mut Context<Self>) -> Later<u32> {
        self.waiting.first().copied().unwrap_or_else(|| self.wait(context))
    }

    pub fn wake(&mut self, context: &mut Context<Self>, with: u32) {
        self.waiting.drain(..).for_each(|reply| context.reply(reply, Ok(with)));
    }

    pub fn vanish(&mut self, context: &mut Context<Self>) {
        context.delete();
    }

    pub fn set_and_panic(&mut self, context: &mut Context<Self>) {
        self.fired.push("half done".to_owned());
        self.set(context, "never".to_owned(), seconds(1));
        panic!("a planted panic");
    }

    #[internal]
    fn fire(&mut self, name: String) {
        self.fired.push(name);
    }

    #[internal]
    fn tick(&mut self, context: &mut Context<Self>) {
        self.ticks.push(context.now());
        if self.ticks.len() == 10 {
            context.cancel("tick");
        }
    }
}

fn kinds() -> Kinds {
    Kinds::new().with::<Probe>()
}

fn code<T: std::fmt::Debug>(outcome: Outcome<T>) -> (ErrorCode, Applied) {
    let Err(CallError::Failed(error)) = outcome else { panic!("{outcome:?}") };
    (error.code(), error.applied())
}

#[test]
fn time_never_goes_back_and_ids_never_repeat() {
    let mut ids = BTreeSet::new();
    for seed in seeds() {
        simulate(seed, kinds(), async |network| {
            network.client().deploy(Deployment::new("probes", "probe").with_shards(2)).await.unwrap();
            let probes = network.client().service::<Probe>("probes");
            assert_eq!(probes.actor("é/1").address().await.unwrap(), "probes/é/1");
            network.start_faults();
            let mut last = [SystemTime::UNIX_EPOCH; 4];
            for key in (0..4).cycle().take(100) {
                let (now, random, id) = probes.actor(key.to_string()).draw().timeout(PATIENCE).await.unwrap();
                assert!(
                    now >= std::mem::replace(&mut last[key], now)
                        && ids.insert(id)
                        && ids.insert(random.to_string())
                );
                network.sleep(Duration::from_millis(100)).await;
            }
        });
    }
}

#[test]
fn each_firing_is_applied_once_whatever_fails() {
    for seed in seeds() {
        simulate(seed, kinds(), async |network| {
            let probes = network.client().service::<Probe>("probes");
            probes.deploy().await.unwrap();
            let probe = probes.actor("one");
            probe.tick_ten_times().await.unwrap();
            for number in 1..=20 {
                probe.set(format!("{number:02}"), seconds(number)).await.unwrap();
            }
            probe.set("19", seconds(1000)).await.unwrap();
            probe.unset("20").await.unwrap();
            network.start_faults();
            network.sleep(seconds(20)).await;
            network.heal().await;
            // A clock that was ahead holds up the log's time for as long.
            network.sleep(seconds(45)).await;

            let (fired, ticks, _) = probe.report().await.unwrap();
            assert_eq!(fired, (1..=18).map(|number| format!("{number:02}")).collect::<Vec<_>>());
            assert_eq!(ticks.len(), 10);
            assert!(ticks.windows(3).all(|three| three[2] >= three[0] + seconds(1)), "a burst: {ticks:?}");
        });
    }
}

#[test]
fn a_later_reply_finds_its_caller_and_every_keyed_repeat() {
    for seed in seeds() {
        simulate(seed, kinds(), async |network| {
            let probe = || network.client().service::<Probe>("probes").actor("one");
            network.client().service::<Probe>("probes").deploy().await.unwrap();
            let keyed = || probe().wait().idempotency_key("once");
            assert_eq!(code(keyed().timeout(seconds(1)).await), (ErrorCode::Deadline, Applied::Unknown));

            let wake = async {
                network.sleep(seconds(1)).await;
                network.start_faults();
                network.sleep(seconds(15)).await;
                assert_eq!(probe().report().timeout(PATIENCE).await.unwrap().2, 2);
                probe().wake(7).timeout(PATIENCE).await.unwrap();
            };
            let (plain, repeat, ()) =
                tokio::join!(probe().wait().timeout(PATIENCE), keyed().timeout(PATIENCE), wake);
            assert_eq!((plain, repeat, keyed().timeout(PATIENCE).await), (Ok(7), Ok(7), Ok(7)));
        });
    }
}

#[test]
fn a_crowd_can_share_one_later_reply_however_old() {
    simulate(1, kinds(), async |network| {
        let probes = network.client().service::<Probe>("probes");
        probes.deploy().await.unwrap();
        probes.actor("one").join().timeout(seconds(1)).await.unwrap_err();
        network.sleep(seconds(16 * 60)).await;
        let join = |_| {
            network.client().service::<Probe>("probes").actor("one").join().timeout(PATIENCE).into_future()
        };
        let mut crowd: Vec<_> = (0..300).map(join).collect();
        let all = std::future::poll_fn(|context| {
            crowd.retain_mut(|call| {
                call.as_mut().poll(context).map(|reply| assert_eq!(reply, Ok(7))).is_pending()
            });
            if crowd.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        });
        let wake = async {
            network.sleep(seconds(10)).await;
            probes.actor("one").wake(7).await.unwrap();
        };
        tokio::join!(all, wake);
    });
}

#[test]
fn deleting_and_panicking_leave_nothing_behind() {
    simulate(1, kinds(), async |network| {
        let probes = network.client().service::<Probe>("probes");
        probes.deploy().await.unwrap();
        let probe = probes.actor("one");
        probe.set("soon", seconds(3)).await.unwrap();
        let vanish = async {
            network.sleep(seconds(1)).await;
            probe.vanish().await.unwrap();
        };
        assert_eq!(code(tokio::join!(probe.wait(), vanish).0), (ErrorCode::ActorDeleted, Applied::Unknown));
        assert_eq!(code(probe.set_and_panic().await), (ErrorCode::ActorPanicked, Applied::No));
        assert_eq!(code(probe.set("", seconds(1)).await), (ErrorCode::BadRequest, Applied::No));
        let internal =
            network.client().call(JsonCall::new("probes", "one", "fire", r#"{"name": "x"}"#)).await;
        assert_eq!(internal.unwrap_err().code(), ErrorCode::UnknownMethod);
        network.sleep(seconds(5)).await;
        assert_eq!(probe.report().await.unwrap(), (vec![], vec![], 0));
    });
}

#[derive(Default, Serialize, Deserialize)]
struct Gambler(u64);

#[momonga::actor]
impl Gambler {
    /// Its reply gives nothing away.
    pub fn roll(&mut self) {
        static OUTSIDE: AtomicU64 = AtomicU64::new(1);
        self.0 = OUTSIDE.fetch_add(1, Relaxed);
    }
}

#[test]
#[should_panic = r#"the actor "lucky" is not deterministic: its method "roll""#]
fn an_actor_that_is_not_deterministic_is_named() {
    simulate(1, Kinds::new().with::<Gambler>(), async |network| {
        let gamblers = network.client().service::<Gambler>("gamblers");
        gamblers.deploy().await.unwrap();
        gamblers.actor("lucky").roll().await.unwrap();
    });
}

#[test]
fn a_reply_just_over_either_limit_fails_its_call_and_changes_nothing() {
    simulate(1, Kinds::new().with::<Probe>(), async |network| {
        let probes = network.client().service::<Probe>("probes");
        probes.deploy().await.unwrap();
        let probe = probes.actor("a");
        assert!(probe.echo(64_usize, 1_usize << 20).await.is_ok());
        for (depth, bytes) in [(65_usize, 200_usize), (0, (1 << 20) + 1)] {
            let refusal = probe.echo(depth, bytes).await;
            assert!(matches!(refusal, Err(CallError::Failed(error)) if error.code() == ErrorCode::TooLarge));
        }
        assert_eq!(probe.report().await.unwrap().0.len(), 1);
    });
}
