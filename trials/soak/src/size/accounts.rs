//! A bank is split, and gains and loses members, while money moves between its accounts and peers are killed.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use futures_util::future::try_join_all;
use momonga::{Client, Deployment};
use momonga_cli::actors::Account;
use tokio::time::{Instant, sleep};

use crate::{
    Failure,
    hosts::Hosts,
    network::{self, SoakNetwork},
};

const SERVICE: &str = "bank";
const HOSTS: usize = 6;
const ACCOUNTS: usize = 1000;
/// No transfer is ever refused.
const FIRST_BALANCE: u64 = 1 << 40;
const CLIENTS: usize = 32;
/// Each with the shards and the replicas.
const STEPS: [(u32, u32); 5] = [(2, 3), (4, 3), (8, 3), (8, 5), (8, 3)];

pub async fn run() -> Result<(), Failure> {
    let mut network = SoakNetwork::new(Hosts::loopback(), HOSTS, Some("5s"))?;
    let result = scale_under_load(&mut network).await;
    network.shut_down().await;
    result
}

async fn scale_under_load(network: &mut SoakNetwork) -> Result<(), Failure> {
    let client = network.found().await?;
    client.deploy(Deployment::new(SERVICE, "account")).await?;
    let account = |number: usize| client.service::<Account>(SERVICE).actor(number.to_string());
    try_join_all((0..ACCOUNTS).map(|number| account(number).deposit(FIRST_BALANCE).into_future())).await?;

    let (balances, is_done) = (RefCell::new(vec![FIRST_BALANCE; ACCOUNTS]), Cell::new(false));
    let (transfers, slowest) = (Cell::new(0), Cell::new(Duration::ZERO));
    let transfer = async |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        while !is_done.get() {
            let (from, to, amount, began) =
                (rng.usize(..ACCOUNTS), rng.usize(..ACCOUNTS), rng.u64(1..100), Instant::now());
            account(from)
                .transfer(to.to_string(), amount)
                .await
                .map_err(|error| format!("a transfer failed: {error}"))?;
            balances.borrow_mut()[from] -= amount;
            balances.borrow_mut()[to] += amount;
            transfers.update(|count| count + 1);
            slowest.update(|slowest| slowest.max(began.elapsed()));
        }
        Ok::<_, Failure>(())
    };
    let scale = async {
        let mut rng = fastrand::Rng::with_seed(0);
        for (shards, replicas) in STEPS {
            sleep(Duration::from_secs(1)).await;
            let began = Instant::now();
            let scaled = async {
                Ok(client.scale(SERVICE, Some(shards), Some(replicas)).await.map(|_| began.elapsed())?)
            };
            let (took, ()) = tokio::try_join!(scaled, kill_a_leader(network, &client, &mut rng))?;
            network::healed(&client).await?;
            println!(
                "{shards} shards of {replicas} in {took:.1?}, with a kill; the slowest transfer took {:.0?}",
                slowest.take()
            );
        }
        is_done.set(true);
        Ok(())
    };
    tokio::try_join!(try_join_all((0..CLIENTS as u64).map(transfer)), scale)?;

    for (number, expected) in balances.into_inner().into_iter().enumerate() {
        let found = account(number).balance().await?;
        if found != expected {
            return Err(format!("the account {number} has {found}, and should have {expected}").into());
        }
    }
    println!("none of {} transfers failed, and all {ACCOUNTS} balances are exact", transfers.get());
    Ok(())
}

/// Within the first moments of a step. The peer comes back a second later.
async fn kill_a_leader(
    network: &mut SoakNetwork,
    client: &Client,
    rng: &mut fastrand::Rng,
) -> Result<(), Failure> {
    let leaders = client.status(SERVICE).await?.virtual_peers.into_iter().filter_map(|shard| shard.leader);
    let host = network.host_of(&rng.choice(Vec::from_iter(leaders)).ok_or("no shard has a leader")?)?;
    sleep(Duration::from_millis(rng.u64(..40))).await;
    network.kill(host).await?;
    sleep(Duration::from_secs(1)).await;
    network.start_all().await
}
