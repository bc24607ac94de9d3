//! The compiled modules in the simulator. Run `examples/wasm/build` first, and then these with `--ignored`.
#![cfg(test)]

mod probe;

use std::{cell::Cell, path::Path, time::Duration};

use momonga::{
    Applied, Attempt, CallError, Client, Deployed, Destination, EffectError, Error, ErrorCode, Forked,
    JsonCall, Kinds, ModuleDeployment, Outcome, Worker, simulate,
};
use momonga_wasm_examples::{Counter, CounterError, Progress, Workflow};
use probe::{Double, Probe};

const PATIENCE: Duration = Duration::from_secs(300);

fn module(service: &str, file: &str) -> ModuleDeployment {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("../wasm");
    ModuleDeployment::new(service, std::fs::read(target.join(file).with_extension("wasm")).unwrap())
}

async fn deploy(client: &Client, service: &str, file: &str) -> Result<Deployed, Error> {
    client.deploy_module(module(service, file)).await
}

fn failure<T: std::fmt::Debug, E: std::fmt::Debug>(outcome: Outcome<T, E>) -> Error {
    let Err(CallError::Failed(error)) = outcome else { panic!("{outcome:?}") };
    error
}

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

struct Doubler;

impl Worker<Double> for Doubler {
    async fn perform(&self, Double(number): Double, _: Attempt) -> Result<u32, EffectError> {
        Ok(number * 2)
    }
}

#[test]
#[should_panic = "only a WebAssembly actor's can be"]
fn a_native_peer_refuses_an_actor_that_awaits() {
    _ = Kinds::new().with::<Workflow>();
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn callers_cannot_tell_the_module_from_the_same_source_run_natively() {
    simulate(1, Kinds::new().with::<Counter>(), async |network| {
        let client = network.client();
        client.service::<Counter>("native").deploy().await.unwrap();
        deploy(&client, "sandboxed", "counter").await.unwrap();
        let most = format!(r#"{{"amount": {}}}"#, i64::MAX);
        for (method, arguments) in [
            ("get", ""),
            ("add", r#"{"amount": 2}"#),
            ("add", &most),
            ("add", r#"{"amount": "é"}"#),
            ("add", ""),
            ("sub", ""),
            ("_resume", ""),
            ("get", ""),
        ] {
            let call =
                async |service| client.call(JsonCall::new(service, "k", method, arguments.to_owned())).await;
            assert_eq!(call("sandboxed").await, call("native").await);
        }
        let typed = client.service::<Counter>("sandboxed").actor("k");
        assert_eq!(typed.add(i64::MAX).await, Err(CallError::Refused(CounterError::Overflow)));
        assert_eq!(typed.get().stale().await, Ok(2));
    });
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn a_workflow_takes_each_step_once_under_faults() {
    for seed in 0..std::env::var("MOMONGA_ACTOR_SEEDS").map_or(4, |count| count.trim().parse().unwrap()) {
        simulate(seed, Kinds::new(), async |network| {
            let client = network.client();
            deploy(&client, "counters", "counter").await.unwrap();
            deploy(&client, "flows", "workflow").await.unwrap();
            network.start_faults();
            let flow = client.service::<Workflow>("flows").actor("k");
            assert_eq!(flow.run("counters", 40, 500).timeout(PATIENCE).await, Ok(820));
            network.heal().await;
            let totals = (1..=40).map(|step| step * (step + 1) / 2).collect();
            assert_eq!(flow.progress().await, Ok(Progress { totals, done: true }));
        });
    }
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn a_module_has_the_whole_context_and_its_coroutines_run_side_by_side() {
    simulate(2, Kinds::new().with_worker(Doubler), async |network| {
        deploy(&network.client(), "probes", "probe").await.unwrap();
        let probe = network.client().service::<Probe>("probes").actor("é");
        assert_eq!((probe.tour().await, probe.race().await), (Ok(5), Ok(8)));
        assert_eq!(probe.notes().await.unwrap(), ["probes/é", "group failed", "1", "3"]);
        let wake = async {
            network.sleep(seconds(1)).await;
            probe.add(3).await.unwrap();
            probe.wake().await
        };
        assert_eq!(tokio::join!(probe.await_sum(), wake), (Ok(3), Ok(())));
        probe.forget().await.unwrap();
        assert!(probe.notes().await.unwrap().is_empty());
    });
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn a_failure_undoes_only_the_stretch_since_the_last_await() {
    simulate(3, Kinds::new(), async |network| {
        deploy(&network.client(), "probes", "probe").await.unwrap();
        let probe = network.client().service::<Probe>("probes").actor("k");
        assert!(failure(probe.panic().await).to_string().contains("a planted panic"));
        assert!(failure(probe.hoard(70).await).to_string().contains("out of memory"));
        assert_eq!(probe.nap(0, false).await, Err(CallError::Refused("no nap".to_owned())));
        assert_eq!(probe.get().await, Ok(0));

        let (doomed, sound) = tokio::join!(probe.nap(1, true), probe.nap(2, false));
        let doomed = failure(doomed);
        assert!(doomed.to_string().contains("a planted panic") && doomed.applied() == Applied::Unknown);
        assert_eq!(sound, Ok(12));
        // Nothing is left suspended, or it would stop an upgrade.
        deploy_edition(&network.client(), false).await.unwrap();
    });
}

/// The probe under another hash.
async fn deploy_edition(client: &Client, interrupt: bool) -> Result<Deployed, Error> {
    let mut deployment = module("probes", "probe");
    (deployment.module, deployment.interrupt) =
        ([&deployment.module[..], &[0, 1, 0]].concat().into(), interrupt);
    client.deploy_module(deployment).await
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn an_upgrade_under_load_loses_no_call_and_cannot_be_taken_back_by_an_older_module() {
    simulate(4, Kinds::new(), async |network| {
        let (client, is_done) = (network.client(), Cell::new(false));
        let mut first = module("probes", "counter");
        first.shards = Some(3);
        client.deploy_module(first).await.unwrap();
        let load = async |key| {
            let (counter, mut total) = (client.service::<Counter>("probes").actor(key), 0);
            while !is_done.get() {
                total += 1;
                assert_eq!(counter.add(1).await, Ok(total));
            }
        };
        let upgrade = async {
            network.sleep(seconds(1)).await;
            let status = deploy(&client, "probes", "probe").await.unwrap().status;
            assert!(status.virtual_peers.iter().all(|it| it.version == Some(2)));
            for (file, cause) in [("counter", "does not upgrade version 2"), ("workflow", "exists with")] {
                let refusal = deploy(&client, "probes", file).await.unwrap_err();
                assert!(refusal.to_string().contains(cause) && refusal.applied() == Applied::No, "{refusal}");
            }
            is_done.set(true);
        };
        tokio::join!(load("a"), load("b"), load("c"), upgrade);
    });
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn a_suspended_method_stops_an_upgrade_or_is_ended_with_an_error_to_its_caller() {
    simulate(5, Kinds::new(), async |network| {
        let client = network.client();
        deploy(&client, "probes", "probe").await.unwrap();
        let probe = client.service::<Probe>("probes").actor("k");
        let upgrade = async {
            network.sleep(seconds(1)).await;
            let refusal = deploy_edition(&client, false).await.unwrap_err().to_string();
            assert!(refusal.contains(r#"the method "nap" of the actor "k" is suspended"#), "{refusal}");
            assert_eq!(deploy_edition(&client, true).await.unwrap().interrupted, 1);
        };
        let (nap, ()) = tokio::join!(probe.nap(10, false).timeout(PATIENCE), upgrade);
        assert_eq!(failure(nap).code(), ErrorCode::Interrupted);
        // The old sleep's timer must not end the new one's, which has the same number.
        let began = network.elapsed();
        assert_eq!(probe.nap(30, false).timeout(PATIENCE).await, Ok(12));
        assert!(network.elapsed() - began > seconds(29));
    });
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn a_method_goes_on_at_its_destination_and_then_in_both_services() {
    simulate(6, Kinds::new(), async |network| {
        let client = network.client();
        let members =
            deploy(&client, "probes", "probe").await.unwrap().status.virtual_peers.remove(0).members;
        let mut others: Vec<_> =
            client.peers(None).await.unwrap().items.into_iter().map(|it| it.id).collect();
        others.retain(|peer| !members.contains(peer));
        let [probe, copy] = ["probes", "copy"].map(|name| client.service::<Probe>(name).actor("k"));
        let wander = || probe.wander(Destination::Peers(others.clone()), "copy").timeout(PATIENCE);
        assert!(matches!(wander().await, Err(CallError::Refused(cause)) if cause.contains("--allow-fork")));
        let arrived = client.status("probes").await.unwrap().virtual_peers.remove(0).members;
        assert!(others.iter().all(|peer| arrived.contains(peer)));

        let mut allowing = module("probes", "probe");
        allowing.allow_fork = true;
        client.deploy_module(allowing).await.unwrap();
        assert_eq!(wander().await, Ok(Forked::Original));
        let (notes, copied) = (probe.notes().await.unwrap(), copy.notes().await.unwrap());
        assert_eq!([&copied[0], &copied[1], &notes[1]], [&notes[0], "Copy copy", "Original probes"]);
        network.sleep(seconds(1)).await;
        for name in ["probes", "copy"] {
            assert_eq!(client.service::<Probe>(name).actor("neighbour").get().await, Ok(1));
        }
    });
}

#[test]
#[ignore = "needs examples/wasm/build, and clang"]
fn an_actor_in_c_counts_sets_a_timer_and_is_upgraded() {
    simulate(7, Kinds::new(), async |network| {
        let client = network.client();
        deploy(&client, "tallies", "tally").await.unwrap();
        let call = async |method| client.call(JsonCall::new("tallies", "k", method, "")).await.unwrap();
        assert_eq!([call("bump").await, call("bump_later").await], ["1", "1"]);
        let mut edition = module("tallies", "tally");
        edition.module = [&edition.module[..], &[0, 1, 0]].concat().into();
        client.deploy_module(edition).await.unwrap();
        network.sleep(seconds(1)).await;
        assert_eq!(call("count").await, "2");
    });
}
