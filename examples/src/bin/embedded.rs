//! Three peers inside one tokio program. A counter goes on when the founder is stopped.

use std::{error::Error, path::Path, time::Duration};

use momonga::{Call, Deployment, Peer, PeerOptions, State, Ticket};

async fn start(data: &Path, join: Option<Ticket>) -> Result<Peer, Box<dyn Error>> {
    let mut options = PeerOptions::new(data, momonga_cli::built_in_kinds());
    options.listen = "127.0.0.1:0".into();
    options.join = join;
    Ok(Peer::start(options).await?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    Peer::init(folder.path().join("a"))?;
    let founder = start(&folder.path().join("a"), None).await?;
    let second = start(&folder.path().join("b"), Some(founder.ticket())).await?;
    let third = start(&folder.path().join("c"), Some(founder.ticket())).await?;

    founder.deploy(Deployment::new("visits", "counter")).await?;
    while second.status("visits").await?.virtual_peers[0].state != State::Healthy {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }

    let visit = Call::new("visits", "home", "add", r#"{"amount": 1}"#);
    println!("with three peers: {}", str::from_utf8(&second.call(visit.clone()).await?)?);
    founder.stop().await?;
    println!("without the founder: {}", str::from_utf8(&third.call(visit).await?)?);

    second.stop().await?;
    Ok(third.stop().await?)
}
