//! Effects, and the workers that do them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use momonga::{Attempt, Context, Effect, EffectError, Kinds, Outcome, Worker, simulate};
use serde::{Deserialize, Serialize};

use crate::{PATIENCE, seconds, seeds};

#[derive(Serialize, Deserialize)]
struct Double(u32);

impl Effect for Double {
    const NAME: &str = "double";
    type Output = u32;
}

/// Panics at first, then fails, and then works. It gives up on multiples of ten.
#[derive(Clone, Default)]
struct Flaky(Arc<Mutex<BTreeMap<u32, Vec<String>>>>);

impl Worker<Double> for Flaky {
    async fn perform(&self, Double(number): Double, attempt: Attempt) -> Result<u32, EffectError> {
        let tries = {
            let mut keys = self.0.lock().unwrap();
            keys.entry(number).or_default().push(attempt.idempotency_key);
            keys[&number].len()
        };
        match tries {
            1 if number == 1 => panic!("a planted panic"),
            1 | 2 => Err(EffectError::retry("not yet")),
            _ if number % 10 == 0 => Err(EffectError::give_up("round")),
            _ => Ok(number * 2),
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Doubler(Vec<(u32, Option<u32>)>);

#[momonga::actor]
impl Doubler {
    pub fn ask(&mut self, context: &mut Context<Self>, number: u32) {
        context.perform(Double(number), context.me().done(number));
    }

    pub fn results(&self) -> Vec<(u32, Option<u32>)> {
        self.0.clone()
    }

    #[internal]
    fn done(&mut self, number: u32, outcome: Outcome<u32>) {
        self.0.push((number, outcome.ok()));
    }
}

#[test]
fn an_effect_keeps_its_key_through_all_tries_and_ends_once() {
    for seed in seeds() {
        let worker = Flaky::default();
        simulate(seed, Kinds::new().with::<Doubler>().with_worker(worker.clone()), async |network| {
            let doublers = network.client().service::<Doubler>("doublers");
            doublers.deploy().await.unwrap();
            network.start_faults();
            for number in 0..50 {
                doublers.actor("one").ask(number).timeout(PATIENCE).await.unwrap();
                network.sleep(Duration::from_millis(300)).await;
            }
            network.heal().await;
            network.sleep(seconds(5)).await;
            let mut results = doublers.actor("one").results().await.unwrap();
            results.sort();
            assert_eq!(results, (0..50).map(|it| (it, (it % 10 != 0).then_some(it * 2))).collect::<Vec<_>>());
        });
        let keys = worker.0.lock().unwrap();
        assert!(keys.values().all(|tries| tries.iter().all(|key| *key == tries[0])));
        assert_eq!(keys.values().flatten().collect::<BTreeSet<_>>().len(), 50);
    }
}

#[test]
fn an_effect_waits_for_a_program_that_has_its_worker() {
    simulate(1, Kinds::new().with::<Doubler>(), async |network| {
        let doublers = network.client().service::<Doubler>("doublers");
        doublers.deploy().await.unwrap();
        doublers.actor("one").ask(2).await.unwrap();
        network.sleep(seconds(10)).await;
        assert_eq!(doublers.actor("one").results().await.unwrap(), []);
        network.restart_with(Kinds::new().with::<Doubler>().with_worker(Flaky::default())).await;
        network.sleep(seconds(10)).await;
        assert_eq!(doublers.actor("one").results().await.unwrap(), [(2, Some(4))]);
    });
}
