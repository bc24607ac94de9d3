//! A durable counter, on one peer inside this program.

use momonga::{Kinds, Peer, PeerOptions};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Counter {
    total: i64,
}

#[momonga::actor]
impl Counter {
    pub fn add(&mut self, amount: i64) -> i64 {
        self.total += amount;
        self.total
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    Peer::init(&folder)?;
    let mut options = PeerOptions::new(folder.path(), Kinds::new().with::<Counter>());
    options.listen = "127.0.0.1:0".into();
    let peer = Peer::start(options).await?;

    let visits = peer.client().service::<Counter>("visits");
    visits.deploy().await?;
    visits.actor("home").add(1).await?;
    println!("{}", visits.actor("home").add(2).await?);
    Ok(peer.stop().await?)
}
