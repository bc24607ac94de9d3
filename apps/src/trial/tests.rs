//! Whole trials in the simulator, to show that their checks can fail.

use momonga::{Simulation, simulate};

use super::*;

const PLAN: TrialPlan = TrialPlan {
    replicas: 3,
    shards: 1,
    clients: 2,
    pause: Duration::from_millis(50),
    min_writes: 10,
    keyed_one_in: 2,
    bank_clients: 0,
    deploys_and_removes: false,
    sandboxed: false,
    moves_data: false,
    scales: false,
    queries: false,
    ordered: false,
};

async fn run_for(network: &Simulation, plan: TrialPlan, span: Duration) -> Trial<'_, Simulation> {
    let trial = Trial::prepare(network, plan).await.unwrap();
    let end = async {
        network.sleep(span).await;
        trial.end();
    };
    tokio::join!(biased; trial.work(), end).0.unwrap();
    trial
}

#[test]
fn a_trial_with_too_few_acknowledged_writes_fails() {
    let result = |millis| {
        simulate(0, kinds(), async |network| {
            run_for(&network, PLAN, Duration::from_millis(millis)).await.check().await
        })
    };
    assert!(result(2000).unwrap() >= PLAN.min_writes);
    assert!(result(50).unwrap_err().contains("writes were acknowledged, and a trial needs 10"));
}

#[test]
fn a_healthy_network_makes_up_for_missing_writes() {
    simulate(0, kinds(), async |network| {
        let trial = Trial::prepare(&network, PLAN).await.unwrap();
        trial.make_up_writes().await.unwrap();
        assert_eq!(trial.acknowledged_writes(), PLAN.min_writes);
        trial.check().await.unwrap();
    });
}

#[test]
fn the_bank_meets_refusals_and_can_explain_them() {
    simulate(0, kinds(), async |network| {
        let plan = TrialPlan { clients: 0, min_writes: 0, bank_clients: 4, ..PLAN };
        // So many transfers pass the check only if some were refused.
        assert!(run_for(&network, plan, Duration::from_secs(20)).await.check().await.unwrap() > 200);
    });
}

#[test]
fn a_fork_that_cannot_be_read_or_lacks_acknowledged_writes_fails() {
    simulate(0, kinds(), async |network| {
        let (trial, client) = (run_for(&network, PLAN, Duration::from_secs(1)).await, network.client());
        let check = async |fork| trial.lists.check_fork(&network, &client, fork, network.elapsed()).await;
        client.fork(lists::SERVICE, "whole").await.unwrap();
        client.deploy(Deployment::new("empty", "list")).await.unwrap();
        assert_eq!(check("whole").await, Ok(()));
        assert!(check("empty").await.unwrap_err().contains("was forked as []"));
        assert!(check("missing").await.unwrap_err().contains("of missing cannot be read"));
    });
}
