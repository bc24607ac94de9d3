//! `momonga upgrade` and `momonga accept-replay`: the two steps of a change of program that need an operator.

use momonga::{State, Upgraded};

use crate::{
    Failure, arguments,
    commands::{confirm, connect},
    output::{self, print, printable},
};

const WHAT_MAY_CHANGE: &str = "\
A shard that waits for an earlier program will run the calls since its last snapshot again, with the present code.
Their outcomes may then differ from those that were acknowledged: the actors' states, their replies, and the messages,
timers and effects that came with them. If a member can be started with the earlier program once, do that instead.";

pub(crate) async fn network(remote: &arguments::RemoteArgs) -> Result<(), Failure> {
    let Upgraded { format, peers, shards, away, .. } = connect(remote).await?.upgrade().await?;
    print(&format!("The network is in format {format}. Peers: {peers}. Shards: {shards}."));
    if !away.is_empty() {
        let advice = "Each follows when it returns with this release; an older program is refused";
        print(&format!("These peers are away: {}. {advice}.", away.join(" ")));
    }
    Ok(())
}

pub(crate) async fn accept_replay(arguments: arguments::ConfirmedArgs) -> Result<(), Failure> {
    let arguments::ConfirmedArgs { name, yes, remote } = arguments;
    let client = connect(&remote).await?;
    let mut status = client.status(&name).await?;
    let is_in_first_format = status.virtual_peers.iter().any(|shard| shard.format == Some(1));
    // A shard that waits is unavailable.
    status.virtual_peers.retain(|shard| shard.state == State::Unavailable);
    if !status.virtual_peers.is_empty() {
        print(&format!("{}\n\n{WHAT_MAY_CHANGE}", output::status_table(&[status])));
        if !yes {
            confirm(&name)?;
        }
    } else if !is_in_first_format {
        print(&format!("No shard of {name:?} waits for an earlier program, so nothing was changed."));
        return Ok(());
    }
    // In the first format there is nothing to confirm, and the peer says why.
    let outcome = client.accept_replay(&name).await?.notice;
    print(&printable(&outcome.unwrap_or_default()));
    Ok(())
}
