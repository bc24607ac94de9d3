//! Transfers between accounts on four shards and three peers. They go on when the founder stops.

use std::{error::Error, path::Path, time::Duration};

use momonga::{Context, Deployment, Kinds, Later, Outcome, Peer, PeerOptions, State, Ticket};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Account {
    balance: u64,
}

#[derive(Debug, Serialize, Deserialize)]
enum Declined {
    Overdrawn,
    Bounced,
}

#[momonga::actor]
impl Account {
    pub fn deposit(&mut self, amount: u64) {
        self.balance = self.balance.strict_add(amount);
    }

    pub fn balance(&self) -> u64 {
        self.balance
    }

    /// The withdrawal and the message that deposits the money are one step in the log, and the
    /// message arrives once. So no crash can lose or double the amount.
    pub fn transfer(
        &mut self,
        context: &mut Context<Self>,
        to: String,
        amount: u64,
    ) -> Result<Later<(), Declined>, Declined> {
        self.balance = self.balance.checked_sub(amount).ok_or(Declined::Overdrawn)?;
        let reply = context.later();
        context.call(context.actor(to).deposit(amount), context.me().settle(reply, amount));
        Ok(reply)
    }

    #[internal]
    fn settle(
        &mut self,
        context: &mut Context<Self>,
        reply: Later<(), Declined>,
        amount: u64,
        deposit: Outcome<()>,
    ) {
        if deposit.is_err() {
            self.balance += amount;
        }
        context.reply(reply, deposit.map_err(|_| Declined::Bounced));
    }
}

async fn start(data: &Path, join: Option<Ticket>) -> Result<Peer, Box<dyn Error>> {
    let mut options = PeerOptions::new(data, Kinds::new().with::<Account>());
    (options.listen, options.join) = ("127.0.0.1:0".into(), join);
    Ok(Peer::start(options).await?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    Peer::init(folder.path().join("a"))?;
    let founder = start(&folder.path().join("a"), None).await?;
    let second = start(&folder.path().join("b"), Some(founder.ticket())).await?;
    let third = start(&folder.path().join("c"), Some(founder.ticket())).await?;

    let client = third.client();
    client.deploy(Deployment::new("bank", "account").with_shards(4)).await?;
    while client.status("bank").await?.virtual_peers.iter().any(|shard| shard.state != State::Healthy) {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let bank = client.service::<Account>("bank");
    bank.actor("savings").deposit(100).await?;
    bank.actor("savings").transfer("rent", 30).await?;
    founder.stop().await?;
    bank.actor("savings").transfer("food", 20).await?;
    println!("{:?}", bank.actor("savings").transfer("yacht", 1000).await);
    for key in ["savings", "rent", "food"] {
        println!("{key}: {}", bank.actor(key).balance().await?);
    }

    second.stop().await?;
    Ok(third.stop().await?)
}
