//! Ten times the load that a service can take: the excess is refused, and nothing else happens.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::try_join_all;
use momonga::{Applied, CallError, Client, ErrorCode, Outcome};
use serde::{Deserialize, Serialize};
use tokio::{
    task::JoinSet,
    time::{Instant, interval, sleep},
};

use crate::{
    Failure,
    hosts::Hosts,
    network::{self, SoakNetwork},
};

const SERVICE: &str = "slow";
const MEASURE_FOR: Duration = Duration::from_secs(3);
const OVERLOAD_FOR: Duration = Duration::from_secs(15);
const PROMPT: Duration = Duration::from_millis(50);
const RECOVERED_WITHIN: Duration = Duration::from_secs(3);

/// Slow enough that one machine can offer ten times what it takes.
#[derive(Default, Serialize, Deserialize)]
pub struct Slow(u64);

#[momonga::actor]
impl Slow {
    pub fn work(&mut self) -> u64 {
        std::thread::sleep(Duration::from_millis(1));
        self.0 += 1;
        self.0
    }
}

pub async fn run() -> Result<(), Failure> {
    let mut network = SoakNetwork::new(Hosts::loopback(), 4, Some("1s"))?;
    let result = async { measure(&network.found().await?).await }.await;
    network.shut_down().await;
    result
}

async fn measure(client: &Client) -> Result<(), Failure> {
    let service = client.service::<Slow>(SERVICE);
    service.deploy().await?;
    network::healed(client).await?;
    let (actor, before) = (service.actor("one"), network::first_shard(client, SERVICE).await?);

    let (rate, measuring_calls) = measure_capacity(&actor).await?;
    let calls = offer(&actor, rate * 10.0).await;
    let offered = calls.len();
    let (recovery, probing_calls) = wait_until_prompt(&actor).await;
    let outcomes = count_outcomes(calls).await;
    let applied = measuring_calls + probing_calls + outcomes.get("answered").copied().unwrap_or(0);

    let (total, after) = (actor.work().await?, network::first_shard(client, SERVICE).await?);
    println!(
        "it takes {rate:.0} calls/s; of {offered} in {OVERLOAD_FOR:?}: {outcomes:?}; prompt again after {recovery:.1?}"
    );
    if total != applied + 1 || outcomes.keys().ne(["answered", "refused"]) {
        Err(format!("{applied} calls were answered and {} applied; all others should be refused", total - 1)
            .into())
    } else if before != after || recovery > RECOVERED_WITHIN {
        Err(format!("it did not recover within {RECOVERED_WITHIN:?}, or went from {before:?} to {after:?}")
            .into())
    } else {
        println!("PASSED: the leader and the members are the same");
        Ok(())
    }
}

/// Returns the calls per second that the actor takes, and how many were made.
async fn measure_capacity(actor: &SlowRef) -> Result<(f64, u64), Failure> {
    let (began, mut calls) = (Instant::now(), 0);
    while began.elapsed() < MEASURE_FOR {
        calls += try_join_all((0..200).map(|_| actor.work().into_future())).await?.len() as u64;
    }
    Ok((calls as f64 / began.elapsed().as_secs_f64(), calls))
}

/// Starts so many calls per second, without waiting for their answers.
async fn offer(actor: &SlowRef, rate: f64) -> JoinSet<Outcome<u64>> {
    let (began, mut calls) = (Instant::now(), JoinSet::new());
    let mut ticks = interval(Duration::from_millis(2));
    while began.elapsed() < OVERLOAD_FOR {
        ticks.tick().await;
        while (calls.len() as f64) < began.elapsed().as_secs_f64() * rate {
            calls.spawn(actor.work().into_future());
        }
    }
    calls
}

/// Calls until one is answered promptly. Returns how long that took, and how many were answered.
async fn wait_until_prompt(actor: &SlowRef) -> (Duration, u64) {
    let (began, mut answered) = (Instant::now(), 0);
    loop {
        let asked = Instant::now();
        let is_answered = actor.work().await.is_ok();
        answered += u64::from(is_answered);
        if is_answered && asked.elapsed() < PROMPT || began.elapsed() > OVERLOAD_FOR * 10 {
            return (began.elapsed(), answered);
        }
        sleep(Duration::from_millis(10)).await;
    }
}

/// By "answered", "refused", or the text of any other error.
async fn count_outcomes(calls: JoinSet<Outcome<u64>>) -> BTreeMap<String, u64> {
    let mut outcomes = BTreeMap::new();
    for outcome in calls.join_all().await {
        let name = match outcome {
            Ok(_) => "answered".to_owned(),
            Err(CallError::Failed(it))
                if (it.code(), it.applied()) == (ErrorCode::Overloaded, Applied::No) =>
            {
                "refused".to_owned()
            }
            Err(error) => error.to_string(),
        };
        *outcomes.entry(name).or_default() += 1;
    }
    outcomes
}
