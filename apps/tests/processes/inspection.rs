//! Looking inside an actor, mending it, and listing what has failed with nobody waiting.

use std::time::Duration;

use momonga::{Context, Index, Kinds, simulate};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{harness::LoopbackNetwork, queries::query};

#[test]
fn a_state_is_shown_and_replaced_through_the_log() {
    let mut network = LoopbackNetwork::counting(3, "1h");
    let (peer, file) = (&network.peers[0], network.folder.path().join("state.json"));
    peer.command(&["index", "visits", "total", "--method", "get"]).unwrap();
    peer.call("visits/a%2Fb/add", r#"{"amount": 2}"#);
    let shown = peer.command(&["inspect", "visits/a/b"]).unwrap();
    let expected = json!({"state": {"total": 2}, "timers": [], "callbacks": [], "subscriptions": []});
    assert_eq!(serde_json::from_str::<Value>(&shown).unwrap(), expected);

    std::fs::write(&file, format!("\u{feff}{}", shown.replace('2', "7").replace('\n', "\r\n"))).unwrap();
    peer.command(&["inspect", "visits/a/b", "--set", file.to_str().unwrap()]).unwrap();
    let unfit = peer.request("PUT /v1/services/visits/actors/a%2Fb", r#"{"state": {"total": "many"}}"#);
    assert_eq!(unfit.problem(), "400 bad_arguments no");
    let leader = network.leader("visits");
    network.peers[leader].kill();
    assert_eq!(query(&network.peers[(leader + 1) % 3], "visits", json!({"aggregate": "total"}))["sum"], 7);
}

#[derive(Default, Serialize, Deserialize)]
struct Order {
    is_stuck: bool,
}

#[momonga::actor]
impl Order {
    pub fn place(&mut self, context: &mut Context<Self>) {
        self.is_stuck = true;
        context.every("ship", Duration::from_secs(1), context.me().ship());
    }

    pub fn is_sound(&self) -> bool {
        assert!(!self.is_stuck, "it is stuck");
        true
    }

    #[internal]
    fn ship(&mut self, context: &mut Context<Self>) {
        self.is_sound();
        context.cancel("ship");
    }
}

#[test]
fn a_timer_that_keeps_failing_is_listed_once_and_its_actor_is_mended() {
    simulate(0, Kinds::new().with::<Order>(), async |network| {
        let client = network.client();
        let orders = client.service::<Order>("orders");
        orders.deploy().await.unwrap();
        client.add_index("orders", Index::new("sound", "is_sound")).await.unwrap();
        orders.actor("7").place().await.unwrap();
        network.sleep(Duration::from_millis(3500)).await;

        let [failure] = &client.failures("orders").await.unwrap()[..] else { panic!("not one failure") };
        assert!(
            (&*failure.key, &*failure.method, failure.count) == ("7", "ship", 3)
                && failure.error.contains("stuck"),
            "{failure:?}"
        );
        let timers = async || {
            serde_json::from_slice::<Value>(&client.inspect("orders", "7").await.unwrap()).unwrap()["timers"]
                .take()
        };
        assert_eq!(
            (&timers().await[0]["name"], client.indexes("orders").await.unwrap()[0].left_out),
            (&json!("ship"), 1)
        );

        client.set_state("orders", "7", r#"{"is_stuck": false}"#).await.unwrap();
        network.sleep(Duration::from_secs(2)).await;
        assert_eq!((timers().await, client.indexes("orders").await.unwrap()[0].left_out), (json!([]), 0));
    });
}
