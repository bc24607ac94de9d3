//! `momonga reset-time`: the way back for a service whose time has run ahead.

use crate::{
    Failure,
    arguments::ConfirmedArgs,
    commands::{confirm, connect},
    output::{self, print, printable},
};

const WHAT_MAY_CHANGE: &str = "\
Each shard whose time is ahead of its members' clocks will go back to their time. Set those clocks right first.
Timers and built-in leases keep the time that they have left. But actors will see `now` go back, and times that they have
stored in their own states stay as they are, and may then lie in the future.";

pub(crate) async fn run(ConfirmedArgs { name, yes, remote }: ConfirmedArgs) -> Result<(), Failure> {
    let client = connect(&remote).await?;
    let status = client.status(&name).await?;
    // In the first format there is nothing to confirm, and the peer says why.
    if status.virtual_peers.iter().all(|shard| shard.format != Some(1)) {
        print(&format!("{}\n\n{WHAT_MAY_CHANGE}", output::status_table(&[status])));
        if !yes {
            confirm(&name)?;
        }
    }
    print(&printable(&client.reset_time(&name).await?.notice.unwrap_or_default()));
    Ok(())
}
