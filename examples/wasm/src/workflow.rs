//! A loop that calls and sleeps, and carries on from where it was whatever becomes of its peers.

use std::time::Duration;

use momonga::{Context, Coroutine};
use serde::{Deserialize, Serialize};

use crate::Counter;

#[derive(Default, Serialize, Deserialize)]
pub struct Workflow {
    progress: Progress,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// What the counter answered at each step.
    pub totals: Vec<i64>,
    pub done: bool,
}

#[momonga::actor]
impl Workflow {
    /// Adds 1, 2 and so on up to `steps` to this key's counter in the service `counters`. Returns their sum.
    pub async fn run(
        co: Coroutine<Self>,
        counters: String,
        steps: i64,
        pause_ms: u64,
    ) -> Result<i64, String> {
        let key = co.with(|_, context| context.key().to_owned());
        let counter = co.service::<Counter>(&counters).actor(key);
        let mut sum = 0;
        for step in 1..=steps {
            let total = co.call(counter.add(step)).await.map_err(|error| error.to_string())?;
            co.with(|this, _| this.progress.totals.push(total));
            sum += step;
            co.sleep(Duration::from_millis(pause_ms)).await;
        }
        co.with(|this, _| this.progress.done = true);
        Ok(sum)
    }

    /// Begins the same, and replies at once.
    pub fn start(&mut self, context: &mut Context<Self>, counters: String, steps: i64, pause_ms: u64) {
        context.send(context.me().run(counters, steps, pause_ms));
    }

    pub fn progress(&self) -> Progress {
        self.progress.clone()
    }
}
