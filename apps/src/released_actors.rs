//! Pins the built-in actors and the directory, whose calls stand in users' logs.

use std::{fmt::Write, fs};

use bytes::Bytes;
use momonga::{
    __private::{MethodInput, Returned, StateEncoding, Turn, kind_table},
    Error, Kinds,
};
use serde_json::{Value, json};

use crate::built_in_kinds;

type Reply = Result<Bytes, Error>;

/// A peer replays its log only with the methods that the log names. So after a release that changes a fingerprint,
/// even by renaming a variable, a shard whose peers were all killed waits for the earlier program. Add a method, or
/// a version, instead. If all of them differ, the macro's rules have changed, and with them every user's fingerprints.
#[test]
fn the_methods_keep_their_fingerprints() {
    let (kinds, mut found) = (built_in_kinds(), String::new());
    for kind in ["account", "counter", "kv", "lease", "_swarm"] {
        for method in &kind_table(&kinds).get(kind).unwrap().code(1).unwrap().methods {
            writeln!(found, "{kind} {} {:016x}", method.name, method.fingerprint).unwrap();
        }
    }
    assert_recorded("fingerprints", &found);
}

/// Fingerprints do not see helpers and constants, and a log of format 1 has none at all.
#[test]
fn the_methods_keep_their_outcomes() {
    let mut found = String::new();
    for (kind, story) in [
        ("account", account as fn(&mut LoneActor)),
        ("counter", counter),
        ("kv", kv),
        ("lease", lease),
        ("_swarm", swarm),
        ("_directory", directory),
    ] {
        let mut actor = LoneActor {
            kinds: built_in_kinds(),
            kind,
            state: None,
            serial: 0,
            now: 1 << 40,
            lines: String::new(),
        };
        story(&mut actor);
        found += &actor.lines;
    }
    assert_recorded("outcomes", &found);
}

fn assert_recorded(name: &str, found: &str) {
    let path = format!("{}/golden/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    let recorded = fs::read_to_string(&path).unwrap();
    found.lines().zip(recorded.lines()).for_each(|(found, recorded)| assert_eq!(found, recorded, "{path}"));
    assert_eq!(found.lines().count(), recorded.lines().count(), "{path}");
}

/// One actor without a shard. It notes a line for each call: the reply, and checksums of the actions and the state.
struct LoneActor {
    kinds: Kinds,
    kind: &'static str,
    state: Option<Vec<u8>>,
    serial: u64,
    now: u64,
    lines: String,
}

impl LoneActor {
    fn call(&mut self, method: &str, arguments: Value) {
        _ = self.run(method, &arguments, None);
    }

    fn run(&mut self, method: &str, arguments: &Value, outcome: Option<&Reply>) -> Reply {
        self.serial += 1;
        let code = kind_table(&self.kinds).get(self.kind).unwrap().code(1).unwrap();
        let mut actor = code.load(self.state.as_deref()).unwrap();
        let turn = Turn::new("service".into(), "key".into(), self.now, 7, self.serial);
        let arguments = arguments.to_string();
        let input = MethodInput { arguments: arguments.as_bytes(), outcome };
        let (turn, returned) = code.find(method).unwrap().run(&mut actor, turn, input);
        let reply = returned.map(|returned| match returned {
            Returned::Now(json) => json,
            Returned::Later(later) => format!("later {later}").into(),
        });
        let outcome = match &reply {
            Err(error) => format!("{:?} {}", error.code(), error.actor_error().unwrap_or("-")),
            Ok(json) => {
                let state = self.state.insert(Vec::new());
                code.store(&mut actor, StateEncoding::Unchecked, state).unwrap();
                let actions = serde_json::to_vec(&turn.actions).unwrap();
                let [sum, actions, state] = [&json[..], &actions, state].map(crc32fast::hash);
                format!(
                    "{:.40} reply {sum:08x} actions {actions:08x} state {state:08x}",
                    String::from_utf8_lossy(json)
                )
            }
        };
        writeln!(self.lines, "{} {method}: {outcome}", self.kind).unwrap();
        reply
    }
}

fn account(actor: &mut LoneActor) {
    actor.call("deposit", json!({"amount": 100}));
    actor.call("transfer", json!({"to": "b", "amount": 101}));
    let refused = actor.run("deposit", &json!({"amount": u64::MAX - 99}), None);
    let failed = actor.run("deposit", &json!({}), None);
    for outcome in [refused, failed, Ok("1".into())] {
        actor.call("transfer", json!({"to": "b", "amount": 100}));
        let settled = json!({"reply": actor.serial, "amount": 100});
        actor.call("deposit", json!({"amount": u64::MAX - 99}));
        actor.run("settle", &settled, Some(&outcome)).unwrap();
        actor.call("balance", json!({}));
    }
    actor.call("deposit", json!({"amount": u64::MAX}));
}

fn counter(actor: &mut LoneActor) {
    for amount in [i64::MAX, 1, i64::MIN, i64::MIN, -5] {
        actor.call("add", json!({"amount": amount}));
    }
    actor.call("get", json!({}));
}

fn kv(actor: &mut LoneActor) {
    for version in [1, 0, 0, 1] {
        actor.call("cas", json!({"version": version, "value": [version, 1.5]}));
        actor.call("get", json!({}));
    }
    actor.call("delete", json!({}));
    actor.call("get", json!({}));
    for version in [2, 0] {
        actor.call("cas", json!({"version": version, "value": null}));
    }
    for bytes in [1_048_535, 1_048_536] {
        actor.call("put", json!({"value": "x".repeat(bytes - 2)}));
    }
}

fn lease(actor: &mut LoneActor) {
    for (bytes, ttl_ms) in [(0, 5), (1025, 5), (1, 0), (1024, u64::MAX), (1, 5), (1024, 5)] {
        actor.call("acquire", json!({"holder": "h".repeat(bytes), "ttl_ms": ttl_ms}));
    }
    actor.call("expire", json!({}));
    for method in ["renew", "release"] {
        for named in
            [json!({}), json!({"holder": "b"}), json!({"holder": "a", "token": 1}), json!({"holder": "a"})]
        {
            actor.call("acquire", json!({"holder": "a", "ttl_ms": 1000}));
            actor.now += 10;
            actor.call(method, named);
        }
        actor.call("get", json!({}));
    }
    actor.call("acquire", json!({"holder": "a", "ttl_ms": 1000}));
    actor.call("renew", json!({"token": 11, "ttl_ms": 7}));
    actor.call("release", json!({"token": 11}));
    // A reset moves a lease from before it, and not one that has been renewed since.
    actor.call("acquire", json!({"holder": "a", "ttl_ms": 1000}));
    actor.now -= 5000;
    for _ in 0..2 {
        actor.call("_time_reset", json!({"at_ms": actor.now, "back_ms": 5000}));
        let holding: Value = serde_json::from_slice(&actor.run("get", &json!({}), None).unwrap()).unwrap();
        assert_eq!(holding["expires_at_ms"], actor.now + 1000);
        actor.call("renew", json!({"holder": "a"}));
    }
}

fn swarm(actor: &mut LoneActor) {
    const IPV4: u128 = 0xffff << 32;
    const IPV6: u128 = 0x2001 << 112;
    let announce = |actor: &mut LoneActor, first: u128, count: u128, event: &str, room: &str| {
        let one = |host| json!([format!("{host:032x}1ae1"), format!("{host:040x}"), event]);
        let terms = json!({"wanted": count, "with_ids": count < 9, "lifetime_seconds": 60, "room": room});
        actor.call(
            "announce",
            json!({"all": Vec::from_iter((first..first + count).map(one)), "terms": terms}),
        );
        actor.now += 10_000;
    };
    announce(actor, IPV4, 1, "Leeching", "NoMoreSwarms");
    announce(actor, IPV4, 3, "Leeching", "Plenty");
    announce(actor, IPV6, 2, "Seeding", "NoMoreSwarms");
    announce(actor, IPV4, 2, "Completed", "Plenty");
    announce(actor, IPV4, 1, "Completed", "Plenty");
    announce(actor, IPV4 + 256, 10, "Leeching", "NoMorePlaces");
    announce(actor, IPV4, 1, "Stopped", "Plenty");
    actor.now += 10_000;
    actor.call("expire", json!({}));
    announce(actor, IPV6, 16_400, "Leeching", "Plenty");
    announce(actor, IPV4 + (1 << 24), 10, "Seeding", "Plenty");
    for _ in 0..2 {
        actor.call("scrape", json!({}));
        actor.now += 40_000;
        actor.call("expire", json!({}));
        actor.call("census", json!({}));
        actor.call("count", json!({"swarms": 2, "places": -3}));
    }
}

fn directory(actor: &mut LoneActor) {
    let service = |id: u64| {
        let deployment = json!({"name": "s", "actor": "kv", "replicas": 3, "shards": 1, "wasm": false});
        json!({"id": id, "nonce": 8, "version": 1, "deployment": deployment})
    };
    let owner = |id| json!({"owner": {"service": service(id), "founders": {"members": [], "seating": []}, "removing": false}});
    let fates =
        |actor: &mut LoneActor, ids: &[u64]| ids.iter().for_each(|id| actor.call("fate", json!({"id": id})));
    (0..17).for_each(|_| actor.call("claim", json!({})));
    fates(actor, &[1, 2]);
    actor.call("abandon", json!({"id": 3}));
    actor.call("begin_removal", json!({}));
    [1, 3, 4, 5].into_iter().for_each(|id| actor.call("commit", owner(id)));
    for method in ["claim", "begin_removal", "owner"] {
        actor.call(method, json!({}));
    }
    for method in ["abandon", "finish_removal"] {
        [5, 4].into_iter().for_each(|id| actor.call(method, json!({"id": id})));
    }
    [4, 9, 8].into_iter().for_each(|id| actor.call("adopt", json!({"service": service(id)})));
    // The 64th removal fills the list.
    for id in 10..74 {
        let noted = actor.lines.len();
        actor.call("adopt", json!({"service": service(id)}));
        actor.call("finish_removal", json!({"id": id}));
        actor.lines.truncate(noted);
        fates(actor, if id < 71 { &[] } else { &[1, 4, 5] });
    }
    actor.call("adopt", json!({"service": service(80)}));
    let range = |end: &str| json!({"start": "", "end": end});
    // Too long, for another service, with a number that is not next, taken, and behind the open one.
    for (id, child, end) in
        [(80, 1, &*"8".repeat(256 << 10)), (79, 1, "8"), (80, 2, "8"), (80, 1, "8"), (80, 1, "4")]
    {
        actor.call(
            "plan_split",
            json!({"id": id, "plan": {"parent": 0, "child": child, "range": range(end)}}),
        );
    }
    for id in [79, 80] {
        actor.call(
            "add_children",
            json!({"id": id, "children": [{"number": 1, "range": range("8"), "born_at": 9}]}),
        );
        actor.call("set_replicas", json!({"id": id, "replicas": 5}));
    }
    // Its maker has not heard of the first child.
    actor.call("plan_split", json!({"id": 80, "plan": {"parent": 0, "child": 2, "range": range("4")}}));
}
