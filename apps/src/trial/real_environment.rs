//! The environment of a trial on real processes.

use std::{cell::RefCell, time::Duration};

use momonga::Client;
use tokio::time::{Instant, sleep};

use super::Environment;

/// Real peers and a real clock.
pub struct RealEnvironment {
    client: Client,
    began: Instant,
    rng: RefCell<fastrand::Rng>,
}

impl RealEnvironment {
    /// `seed` decides the workloads' random choices.
    pub fn new(client: Client, seed: u64) -> Self {
        Self { client, began: Instant::now(), rng: fastrand::Rng::with_seed(seed).into() }
    }
}

impl Environment for RealEnvironment {
    fn client(&self) -> Client {
        self.client.clone()
    }

    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    async fn sleep(&self, span: Duration) {
        sleep(span).await;
    }

    fn random(&self, bound: u64) -> u64 {
        self.rng.borrow_mut().u64(..bound)
    }
}
