//! `momonga recover`: says what would be lost, asks, and only then rebuilds.

use std::time::{Duration, SystemTime};

use momonga::{LostVirtualPeer, RecoveryPlan};

use crate::{
    Failure, arguments,
    commands::{confirm, connect},
    output::{self, print},
};

pub(crate) async fn run(arguments: arguments::RecoverArgs) -> Result<(), Failure> {
    let arguments::RecoverArgs { name, yes, allow_empty, remote } = arguments;
    let client = connect(&remote).await?;
    let mut plan = client.plan_recovery(&name).await?;
    plan.allow_empty = allow_empty;
    if plan.lost.is_empty() {
        print(&format!("Each shard of {name:?} has a majority, so there is nothing to recover."));
        return Ok(());
    }
    print(&describe(&plan));
    if !allow_empty && plan.lost.iter().any(|it| it.survivor.is_none()) {
        return Err(
            "nothing was changed: bring back a peer with a copy, or give up that data with --allow-empty"
                .into(),
        );
    }
    if !yes {
        confirm(&name)?;
    }
    client.recover(&plan).await?;
    print(&format!(
        "{name:?} is recovered. It has one member for each such shard, and takes on more by itself."
    ));
    Ok(())
}

fn describe(plan: &RecoveryPlan) -> String {
    let row = |lost: &LostVirtualPeer| {
        let time = lost.last_entry_unix_millis.and_then(time);
        let loses = match (&lost.survivor, time) {
            (None, _) => "ALL ITS DATA".to_owned(),
            (_, None) => "any write that this copy lacks".to_owned(),
            (_, Some(time)) => format!("any write after {time}"),
        };
        let survivor = lost.survivor.clone().unwrap_or_else(|| "nothing".to_owned());
        [lost.id.clone(), survivor, loses, lost.missing.join(" ")]
    };
    let table =
        output::table(["VIRTUAL PEER", "REBUILT FROM", "LOSES", "SILENT MEMBERS"], plan.lost.iter().map(row));
    format!(
        "{table}\n\n\
         Writes are lost even if they were acknowledged, and so are the messages that came with them.\n\
         All other copies are deleted, also on peers that come back. If those can be brought back, do that instead."
    )
}

/// `None` past the year 9999, which cannot be printed.
fn time(unix_millis: u64) -> Option<String> {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(unix_millis);
    (unix_millis < 253_402_300_800_000).then(|| humantime::format_rfc3339_millis(time).to_string())
}
