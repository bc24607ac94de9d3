//! The built-in actors in the simulator.

use std::{cell::RefCell, time::Duration};

use momonga::{CallError, Deployment, simulate};
use momonga_cli::{
    actors::{Account, AccountError, Lease, LeaseError},
    built_in_kinds,
};

use crate::balances;

const CALL_TIMEOUT: Duration = Duration::from_secs(300);

/// `MOMONGA_ACTOR_SEEDS=500` runs more.
#[test]
fn random_transfers_on_four_shards_leave_every_balance_exact() {
    for seed in 0..std::env::var("MOMONGA_ACTOR_SEEDS").map_or(10, |count| count.trim().parse().unwrap()) {
        simulate(seed, built_in_kinds(), async |network| {
            network.client().deploy(Deployment::new("bank", "account").with_shards(4)).await.unwrap();
            let account =
                |number: usize| network.client().service::<Account>("bank").actor(number.to_string());
            let expected = RefCell::new([100_i64; 10]);
            for number in 0..10 {
                account(number).deposit(100).await.unwrap();
            }
            network.start_faults();
            let bank_client = async || {
                for _ in 0..60 {
                    let (from, to, amount) =
                        (network.random(10) as usize, network.random(10) as usize, network.random(60));
                    let outcome = account(from).transfer(to.to_string(), amount).timeout(CALL_TIMEOUT).await;
                    balances::note_transfer(&expected, from, to, amount, outcome);
                    network.sleep(Duration::from_millis(network.random(500))).await;
                }
            };
            tokio::join!(bank_client(), bank_client(), bank_client(), bank_client());
            network.heal().await;
            for (number, balance) in expected.into_inner().into_iter().enumerate() {
                assert_eq!(account(number).balance().await, Ok(balance as u64), "account {number}");
            }
        });
    }
}

#[test]
fn money_that_cannot_be_deposited_comes_back() {
    simulate(1, built_in_kinds(), async |network| {
        let bank = network.client().service::<Account>("bank");
        bank.deploy().await.unwrap();
        bank.actor("full").deposit(u64::MAX).await.unwrap();
        bank.actor("a").deposit(5).await.unwrap();
        assert_eq!(
            bank.actor("a").transfer("full", 1).await,
            Err(CallError::Refused(AccountError::Overflow))
        );
        assert!(bank.actor("a").transfer("", 1).await.is_err());
        assert_eq!(bank.actor("a").transfer("a", 5).await, Ok(5));
    });
}

#[test]
fn a_lease_passes_on_only_when_released_or_expired_and_its_token_rises() {
    simulate(1, built_in_kinds(), async |network| {
        let leases = network.client().service::<Lease>("leases");
        leases.deploy().await.unwrap();
        let (lease, pause) = (leases.actor("printer"), || network.sleep(Duration::from_millis(700)));
        assert_eq!(lease.acquire("a", 1000).await, Ok(1));
        pause().await;
        assert_eq!(lease.renew(None, Some(1), None).await, Ok(1));
        pause().await;
        assert_eq!(
            lease.acquire("b", 1000).await,
            Err(CallError::Refused(LeaseError::Held { holder: "a".into() }))
        );
        for (holder, token) in [(None, None), (Some("b".into()), Some(1)), (None, Some(2))] {
            assert_eq!(lease.release(holder, token).await, Err(CallError::Refused(LeaseError::NotHolder)));
        }
        pause().await;
        assert_eq!((lease.get().await, lease.acquire("b", 1000).await), (Ok(None), Ok(2)));
        lease.release(Some("b".into()), None).await.unwrap();
        assert_eq!(lease.acquire("c", u64::MAX).await, Ok(3));
        network.sleep(Duration::from_secs(30)).await;
        assert_eq!(lease.get().await.unwrap().unwrap().holder, "c");
    });
}
