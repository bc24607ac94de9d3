//! The checked load: each reply must follow from the one before, so that no write is lost, doubled or changed.

use std::time::Duration;

use momonga::{Applied, Client, ErrorCode, JsonCall};
use tokio::time::sleep;

use crate::{
    fixed_network::FixedNetwork,
    load::{Load, answer},
};

/// The changed code adds 5 of it. It is not 10, so that a doubled write cannot pass for one by the first code.
const COUNT: u64 = 12;
/// Of each writer's calls, about so many are repeated at the end.
const REPEATS: usize = 100;

/// Which code has answered in one round, in which each of three writers calls `put`, `double` and `get`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Round {
    /// How many of the three puts added only 5.
    pub limited: usize,
    /// How many of the three calls of `double` ran. The others were refused.
    pub doubled: usize,
}

impl Round {
    pub const FIRST: Self = Self { limited: 0, doubled: 0 };
    pub const LIMITED: Self = Self { limited: 3, doubled: 0 };
    pub const DOUBLED: Self = Self { limited: 0, doubled: 3 };
}

pub fn start(network: &FixedNetwork) -> Load<Round> {
    Load::start(network.urls(), async |client, rounds| {
        let [mut x, mut y, mut z] = ["x", "y", "z"].map(|key| Writer::new(&client, key));
        while rounds.are_wanted() {
            let (x, y, z) = tokio::join!(x.round(), y.round(), z.round());
            let (limited, doubled) = (x.limited + y.limited + z.limited, x.doubled + y.doubled + z.doubled);
            rounds.push(Round { limited, doubled });
            sleep(Duration::from_millis(5)).await;
        }
        tokio::join!(x.repeat(), y.repeat(), z.repeat());
    })
}

/// The only caller of one tally.
struct Writer {
    client: Client,
    key: &'static str,
    total: u64,
    calls: u64,
    acknowledged: Vec<(JsonCall, u64)>,
}

impl Writer {
    fn new(client: &Client, key: &'static str) -> Self {
        Self { client: client.clone(), key, total: 0, calls: 0, acknowledged: Vec::new() }
    }

    async fn round(&mut self) -> Round {
        let before = self.total;
        let after_put =
            self.write("put", format!(r#"{{"count": {COUNT}}}"#)).await.expect("`put` is unknown");
        assert!([before + COUNT, before + 5].contains(&after_put), "a put made {after_put} of {before}");
        let doubled = self.write("double", String::new()).await;
        assert!(
            doubled.is_none_or(|it| it == after_put * 2 % 1_000_003),
            "{doubled:?} is not twice {after_put}"
        );
        self.read().await;
        Round { limited: (after_put == before + 5).into(), doubled: doubled.is_some().into() }
    }

    /// Returns the new total, unless the method is unknown.
    async fn write(&mut self, method: &str, arguments: String) -> Option<u64> {
        self.calls += 1;
        let mut call = JsonCall::new("tallies", self.key, method, arguments);
        call.idempotency_key = Some(format!("{}{}", self.key, self.calls));
        match answer(&self.client, &call).await {
            Err(error) if error.code() == ErrorCode::UnknownMethod && error.applied() == Applied::No => None,
            reply => {
                self.total = reply.unwrap().as_u64().unwrap();
                self.acknowledged.push((call, self.total));
                Some(self.total)
            }
        }
    }

    async fn read(&self) {
        let total = answer(&self.client, &JsonCall::new("tallies", self.key, "get", "")).await.unwrap();
        assert_eq!(total, self.total, "a read differs from the last acknowledged write");
    }

    /// Whatever code runs by now, a repeat gets the first reply and changes nothing.
    async fn repeat(&self) {
        for (call, total) in self.acknowledged.iter().step_by(self.acknowledged.len() / REPEATS + 1) {
            assert_eq!(answer(&self.client, call).await.unwrap(), *total, "a repeat of {call:?}");
        }
        self.read().await;
    }
}
