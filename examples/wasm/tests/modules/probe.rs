//! Version 2 of the counter, with a method for each thing that the tests ask of a module.

use std::{
    future::poll_fn,
    task::{Poll, Waker},
    time::Duration,
};

use momonga::{Context, Coroutine, Destination, Effect, Forked, Group, Later, Outcome};
use momonga_wasm_examples::Counter;
use serde::{Deserialize, Serialize};

momonga::export!(Probe);

#[derive(Default, Serialize, Deserialize)]
pub struct Probe {
    sum: i64,
    notes: Vec<String>,
    gate: Option<Later<u8>>,
    #[serde(skip)]
    ballast: Vec<Vec<u8>>,
    #[serde(skip)]
    sleeper: Option<Waker>,
}

impl From<Counter> for Probe {
    fn from(old: Counter) -> Self {
        Self { sum: old.total, ..Self::default() }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Double(pub u32);

impl Effect for Double {
    const NAME: &str = "double";
    type Output = u32;
}

#[momonga::actor(kind = "counter", version = 2, upgrades = Counter)]
impl Probe {
    pub fn add(&mut self, amount: i64) -> i64 {
        self.sum += amount;
        self.sum
    }

    pub fn get(&self) -> i64 {
        self.sum
    }

    pub fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }

    pub fn panic(&mut self) {
        self.sum += 1;
        panic!("a planted panic");
    }

    pub fn hoard(&mut self, mebibytes: usize) {
        self.sum += 1;
        self.ballast.extend((0..mebibytes).map(|_| vec![1; 1 << 20]));
    }

    /// Uses each part of the context, and notes what comes of it.
    pub fn tour(&mut self, context: &mut Context<Self>) -> Later<u8> {
        self.notes.push(format!("{}/{}", context.service_name(), context.key()));
        assert!(context.new_id() != context.new_id() && context.now() > std::time::UNIX_EPOCH);
        context.every("never", Duration::from_secs(1), context.me().note("cancelled"));
        context.cancel("never");
        let group: Group = context.new_group();
        context.join(&group, context.me().note("group failed"));
        context.signal(&group);
        context.call(context.actor("other").add(5), context.me().open());
        *self.gate.insert(context.later())
    }

    pub fn forget(&mut self, context: &mut Context<Self>) {
        context.delete();
    }

    #[internal]
    fn note(&mut self, text: String) {
        self.notes.push(text);
    }

    #[internal]
    fn open(&mut self, context: &mut Context<Self>, outcome: Outcome<i64>) {
        self.gate
            .take()
            .into_iter()
            .for_each(|gate| context.reply(gate, Ok(outcome.clone().unwrap_or(0) as u8)));
    }

    /// The longest sleeper is spawned first, and so the notes show that they ran side by side.
    pub async fn race(co: Coroutine<Self>) -> u32 {
        let sleeper = |seconds: u32| {
            let own = co.clone();
            co.spawn(async move {
                own.sleep(Duration::from_secs(seconds.into())).await;
                own.with(|this, _| this.notes.push(seconds.to_string()));
                own.perform(Double(seconds)).await.unwrap_or(0)
            })
        };
        let (slow, quick) = (sleeper(3), sleeper(1));
        slow.await + quick.await
    }

    pub async fn nap(co: Coroutine<Self>, seconds: u64, then_panic: bool) -> Result<i64, String> {
        co.with(|this, _| this.sum += 1);
        if seconds == 0 {
            return Err("no nap".to_owned());
        }
        co.sleep(Duration::from_secs(seconds)).await;
        let sum = co.with(|this, _| this.add(10));
        assert!(!then_panic, "a planted panic");
        Ok(sum)
    }

    /// Ends once `add` and `wake` have been called.
    pub async fn await_sum(co: Coroutine<Self>) -> i64 {
        poll_fn(|task| {
            co.with(|this, _| {
                this.sleeper = Some(task.waker().clone());
                if this.sum == 0 { Poll::Pending } else { Poll::Ready(this.sum) }
            })
        })
        .await
    }

    pub fn wake(&mut self) {
        self.sleeper.take().into_iter().for_each(Waker::wake);
    }

    pub async fn wander(co: Coroutine<Self>, to: Destination, copy: String) -> Result<Forked, String> {
        let (local, neighbour) = (co.with(|_, context| context.random()), co.actor("neighbour"));
        co.go(to).await.map_err(|error| error.to_string())?;
        let side = co.fork(&copy).await.map_err(|error| error.to_string())?;
        co.with(|this, context| {
            this.notes.extend([local.to_string(), format!("{side:?} {}", context.service_name())])
        });
        co.call(neighbour.add(1)).await.map_err(|error| error.to_string())?;
        Ok(side)
    }
}
