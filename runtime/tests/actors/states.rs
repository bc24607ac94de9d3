//! Values that an encoding could lose: each is kept, or refused at the call that makes it.

use std::{net::IpAddr, time::Duration};

use momonga::{CallError, Context, Kinds, Simulation, State, simulate};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{PATIENCE, seconds};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Address {
        value: IpAddr,
    },
    /// serde cannot read this inside a tagged enum, in any format.
    Wide {
        value: u128,
    },
}

#[derive(Default, Serialize, Deserialize)]
struct Keeper {
    ballast: String,
    tagged: Option<Tagged>,
    json: Option<Value>,
    writes: u64,
}

#[momonga::actor]
impl Keeper {
    pub fn grow(&mut self, bytes: usize) {
        self.ballast = "x".repeat(bytes);
    }

    pub fn keep(&mut self, what: String) {
        match &*what {
            "address" => self.tagged = Some(Tagged::Address { value: [10, 0, 0, 1].into() }),
            "wide" => self.tagged = Some(Tagged::Wide { value: u128::MAX }),
            "null" => self.json = Some(Value::Null),
            _ => (self.tagged, self.json) = (None, None),
        }
    }

    pub fn count(&mut self) -> u64 {
        self.writes += 1;
        self.writes
    }

    pub fn show(&self) -> String {
        format!("{:?} {:?}", self.tagged, self.json)
    }

    pub fn divide(&mut self, context: &mut Context<Self>, by: f64, into: String) -> Option<f64> {
        self.writes += 1;
        match &*into {
            "send" => context.send(context.me().take(Some(1.0 / by))),
            "timer" => context.after("later", Duration::ZERO, context.me().take(Some(0.0 / by))),
            _ => return Some(1.0 / by),
        }
        None
    }

    pub fn take(&mut self, number: Option<f64>) -> bool {
        number.is_some()
    }
}

fn kinds() -> Kinds {
    Kinds::new().with::<Keeper>()
}

async fn warning(network: &Simulation) -> Option<String> {
    network.sleep(seconds(25)).await;
    let shard = network.client().status("keepers").await.unwrap().virtual_peers.remove(0);
    assert_eq!(shard.state == State::Healthy, shard.warning.is_none());
    shard.warning
}

#[test]
fn an_address_in_a_tagged_enum_is_kept_at_any_size_and_can_be_forked() {
    simulate(1, kinds(), async |network| {
        let (client, keepers) = (network.client(), network.client().service::<Keeper>("keepers"));
        keepers.deploy().await.unwrap();
        for bytes in [0, 5000] {
            let keeper = keepers.actor(bytes.to_string());
            keeper.grow(bytes).await.unwrap();
            keeper.keep("address").await.unwrap();
            for expected in 1..100 {
                assert_eq!(keeper.count().await, Ok(expected));
            }
        }
        client.fork("keepers", "copy").await.unwrap();
        for key in ["0", "5000"] {
            let shown = client.service::<Keeper>("copy").actor(key).show().await.unwrap();
            assert_eq!(shown, "Some(Address { value: 10.0.0.1 }) None");
        }
    });
}

#[test]
fn what_cannot_be_read_back_is_refused_by_a_small_actor_and_kept_with_a_warning_by_a_large_one() {
    for (what, shown) in [("wide", "Some(Wide"), ("null", "Some(Null)")] {
        simulate(1, kinds(), async |network| {
            let keepers = network.client().service::<Keeper>("keepers");
            keepers.deploy().await.unwrap();
            let [small, large] = ["small", "large"].map(|key| keepers.actor(key));
            assert!(matches!(small.keep(what).await, Err(CallError::Failed(_))));
            assert_eq!(small.show().await.unwrap(), "None None");

            large.grow(5000).await.unwrap();
            large.keep(what).await.unwrap();
            network.start_faults();
            for expected in 1..200 {
                assert_eq!(large.count().timeout(PATIENCE).await, Ok(expected));
            }
            network.stop_faults();
            network.sleep(seconds(30)).await;
            assert!(large.show().await.unwrap().contains(shown));
            assert!(warning(&network).await.unwrap().contains(r#"the actor "large" is kept as its calls"#));
            large.keep("nothing").await.unwrap();
            assert_eq!(warning(&network).await, None);
        });
    }
}

#[test]
fn nan_and_infinity_fail_the_call_that_would_send_them() {
    simulate(1, kinds(), async |network| {
        let keepers = network.client().service::<Keeper>("keepers");
        keepers.deploy().await.unwrap();
        let keeper = keepers.actor("a");
        for into in ["send", "timer", "reply"] {
            let error = keeper.divide(0.0, into).await.unwrap_err();
            assert!(error.to_string().contains("NaN or infinity"), "{into}: {error}");
        }
        assert!(keeper.take(Some(f64::NAN)).await.unwrap_err().to_string().contains("NaN or infinity"));
        assert_eq!((keeper.divide(4.0, "reply").await, keeper.count().await), (Ok(Some(0.25)), Ok(2)));
    });
}
