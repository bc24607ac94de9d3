//! Queries stay right while suffixes or members are out of reach, behind, or recovered.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Client, Condition, Deployment, Destination, ErrorCode, Index, IndexKind, Kinds,
    simulator::lab::{Lab, Setup, laboratory},
};

#[derive(Default, Serialize, Deserialize)]
struct Note(String);

#[crate::actor]
impl Note {
    pub fn set(&mut self, text: String) {
        self.0 = text;
    }

    pub fn get(&self) -> String {
        self.0.clone()
    }
}

async fn set(client: &Client, key: &str, text: &str) {
    client.service::<Note>("notes").actor(key).set(text.to_owned()).await.unwrap();
}

async fn find(client: &Client, part: &str) -> Vec<String> {
    let query = client.service::<Note>("notes").query().filter("text", Condition::contains(part));
    query.await.unwrap().items.into_iter().map(|item| item.key).collect()
}

async fn is_behind(client: &Client) -> bool {
    client.indexes("notes").await.unwrap()[0].behind
}

/// The notes and the upper half of the suffixes are on the first peer, and the lower half is on the last.
fn with_divided_suffixes(story: impl AsyncFnOnce(&Lab, &Client, &str)) {
    let setup = Setup {
        seed: 0,
        delay: Duration::from_millis(1),
        replace_after: Duration::from_hours(1),
        coarse_tick: None,
    };
    laboratory(setup, Kinds::new().with::<Note>(), async |lab| {
        (0..4).for_each(|peer| _ = lab.add("", (peer > 0).then_some(0)));
        lab.sleep(Duration::from_secs(5)).await;
        let client = lab.client_at(0);
        client.deploy(Deployment::new("notes", "note").with_replicas(1)).await.unwrap();
        set(&client, "old", "abcdefghijklmnopqrstuvwxyz").await;
        client.add_index("notes", Index::new("text", "get").with_kind(IndexKind::Substring)).await.unwrap();
        let suffixes = "_suffixes.1.text";
        let to = |peer: usize| {
            Destination::Peers(vec![lab.with_world(|world| world.machines[peer].id.to_string())])
        };
        client.scale(suffixes, Some(2), None).await.unwrap();
        for (service, shard, peer) in [("notes", 0, 0), (suffixes, 0, 0), (suffixes, 1, 3)] {
            client.move_service(service, Some(shard), to(peer)).await.unwrap();
        }
        story(&lab, &client, suffixes).await;
    });
}

#[test]
fn a_shard_that_cannot_send_its_suffixes_goes_on_writing_and_says_that_it_is_behind() {
    with_divided_suffixes(async |lab, client, _| {
        lab.cut_off(&[3]);
        set(client, "first", "aaa").await;
        // Its suffixes wait behind those of the first, although their shard is in reach.
        set(client, "second", "zzz").await;
        lab.sleep(Duration::from_secs(1)).await;
        assert!(find(client, "zzz").await.is_empty() && !is_behind(client).await);
        lab.sleep(Duration::from_millis(4100)).await;
        assert!(is_behind(client).await);
        assert_eq!([find(client, "zzz").await, find(client, "aaa").await], [["second"], ["first"]]);

        lab.mend();
        lab.sleep(Duration::from_secs(10)).await;
        assert!(!is_behind(client).await);
        assert_eq!([find(client, "zzz").await, find(client, "aaa").await], [["second"], ["first"]]);
    });
}

#[test]
fn a_stale_query_is_not_told_that_an_index_is_missing_by_a_member_that_lags() {
    with_divided_suffixes(async |lab, client, _| {
        client.deploy(Deployment::new("wide", "note").with_replicas(4)).await.unwrap();
        let count = async || {
            lab.client_at(3)
                .service::<Note>("wide")
                .query()
                .filter("text", Condition::eq(""))
                .count()
                .stale()
                .await
        };
        lab.sleep(Duration::from_secs(1)).await;
        assert_eq!(count().await.unwrap_err().code(), ErrorCode::BadRequest);
        lab.cut_off(&[3]);
        client.add_index("wide", Index::new("text", "get")).await.unwrap();
        assert_ne!(count().await.unwrap_err().code(), ErrorCode::BadRequest);
    });
}

#[test]
fn suffixes_that_are_recovered_by_force_are_made_anew() {
    with_divided_suffixes(async |lab, client, suffixes| {
        lab.unplug(3);
        lab.sleep(Duration::from_secs(5)).await;
        let mut plan = client.plan_recovery(suffixes).await.unwrap();
        plan.allow_empty = true;
        client.recover(&plan).await.unwrap();
        assert_eq!(find(client, "abc").await, ["old"]);
        set(client, "new", "abc").await;
        lab.sleep(Duration::from_secs(30)).await;
        assert!(!is_behind(client).await);
        assert_eq!(find(client, "abc").await, ["new", "old"]);
    });
}
