//! What commands print.

use std::io::{self, Write};

use momonga::{Applied, Destination, Error, PeerInfo, ServiceStatus, State, VirtualPeerStatus};

use crate::Failure;

/// Prints a line of results. A reader that has gone away, such as `head`, is no failure.
pub(crate) fn print(line: &str) {
    _ = writeln!(io::stdout(), "{line}");
}

/// Keeps users' text from moving the cursor or forging a line.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|it| if it.is_control() { it.escape_debug().to_string() } else { it.to_string() })
        .collect()
}

pub(crate) fn explain(failure: &Failure) -> String {
    let Some(error) = failure.downcast_ref::<Error>() else { return failure.to_string() };
    let own = error.actor_error().map(|json| format!(": {json}")).unwrap_or_default();
    format!("{error}{own}{}", if error.applied() == Applied::No { "" } else { " (it may have been applied)" })
}

pub(crate) fn state_name(state: State) -> &'static str {
    match state {
        State::Healthy => "healthy",
        State::Degraded => "degraded",
        _ => "unavailable",
    }
}

pub(crate) fn status_table(services: &[ServiceStatus]) -> String {
    let mut rows = Vec::new();
    for service in services {
        rows.extend(service.virtual_peers.iter().map(|it| {
            [
                printable(&service.name),
                printable(&service.actor),
                printable(place(service, it)),
                version(it),
                it.id.clone(),
                state_name(it.state).to_owned(),
                it.epoch.to_string(),
                it.leader.clone().unwrap_or_else(|| "-".to_owned()),
                format!("{}/{} {}", it.members.len(), service.replicas, it.members.join(" ")),
            ]
        }));
    }
    let head = ["SERVICE", "ACTOR", "ZONE", "VERSION", "VIRTUAL PEER", "STATE", "EPOCH", "LEADER", "MEMBERS"];
    let shards = services.iter().flat_map(|service| &service.virtual_peers);
    let warnings =
        shards.filter_map(|it| Some(format!("warning, {}: {}", it.id, printable(it.warning.as_ref()?))));
    [table(head, rows)].into_iter().chain(warnings).collect::<Vec<_>>().join("\n")
}

fn place<'a>(service: &'a ServiceStatus, shard: &'a VirtualPeerStatus) -> &'a str {
    match &shard.moved_to {
        None => service.zone.as_deref().unwrap_or("-"),
        Some(Destination::Zone(zone)) => zone,
        Some(Destination::Peers(_)) => "(given peers)",
        Some(_) => "-",
    }
}

/// With the start of the module's hash, if it has one.
fn version(shard: &VirtualPeerStatus) -> String {
    let module = shard.module.as_ref().map(|hash| format!(" ({hash:.8})")).unwrap_or_default();
    shard.version.map_or_else(|| "-".to_owned(), |version| format!("{version}{module}"))
}

pub(crate) fn peers_table(peers: &[PeerInfo]) -> String {
    let row = |peer: &PeerInfo| [&peer.id, peer.zone.as_deref().unwrap_or("-"), &peer.address].map(printable);
    table(["PEER", "ZONE", "ADDRESS"], peers.iter().map(row))
}

pub(crate) fn table<const N: usize>(head: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [head.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_are_shown_not_obeyed() {
        assert_eq!(super::printable("é\n\u{1b}[2J"), r"é\n\u{1b}[2J");
    }
}
