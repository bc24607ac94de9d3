//! What commands print.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Write},
};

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
    let notices = BTreeSet::from_iter(services.iter().filter_map(|service| service.notice.as_deref()));
    let notices = notices.into_iter().map(|notice| format!("notice: {}", printable(notice)));
    let lines = [table(head, rows)].into_iter().chain(warnings).chain(services.iter().flat_map(code_lines));
    lines.chain(notices).collect::<Vec<_>>().join("\n")
}

/// Standby members and pending switches. A deploy affects all shards alike, so those share their lines.
fn code_lines(service: &ServiceStatus) -> Vec<String> {
    let (name, shards) = (printable(&service.name), &service.virtual_peers);
    let standby = BTreeSet::from_iter(shards.iter().flat_map(|shard| &shard.standby).map(String::as_str));
    let standby =
        (!standby.is_empty()).then(|| format!("standby, {name}: {}", Vec::from_iter(standby).join(" ")));
    let mut switches = BTreeMap::<_, usize>::new();
    shards
        .iter()
        .flat_map(|shard| &shard.switch)
        .for_each(|switch| *switches.entry(switch).or_default() += 1);
    let switches = switches.into_iter().map(|(switch, count)| match shards.len() {
        1 => format!("switch, {name}: {}", printable(switch)),
        all => format!("switch, {name} ({count} of {all} shards): {}", printable(switch)),
    });
    standby.into_iter().chain(switches).collect()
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
    let row = |peer: &PeerInfo| {
        let format = peer.data_format.zip(peer.format).map(|(data, speaks)| match data < speaks {
            true => format!("{data} (speaks {speaks})"),
            false => data.to_string(),
        });
        let [zone, release, build, format] =
            [&peer.zone, &peer.release, &peer.build, &format].map(|cell| cell.as_deref().unwrap_or("-"));
        [&peer.id, zone, &peer.address, release, build, format].map(printable)
    };
    let table = match peers.iter().any(|peer| peer.release.is_some()) {
        true => table(["PEER", "ZONE", "ADDRESS", "RELEASE", "BUILD", "FORMAT"], peers.iter().map(row)),
        // The first release does not tell.
        false => table(
            ["PEER", "ZONE", "ADDRESS"],
            peers.iter().map(row).map(|[id, zone, address, ..]| [id, zone, address]),
        ),
    };
    let marks = [false].into_iter().chain(peers.iter().map(|peer| peer.draining));
    let lines = table
        .lines()
        .zip(marks)
        .map(|(line, draining)| format!("{line}{}", if draining { "  draining" } else { "" }));
    lines.chain(upgrade_advice(peers)).collect::<Vec<_>>().join("\n")
}

/// What is left to do, if some peer speaks a newer format than some folder has.
pub(crate) fn upgrade_advice(peers: &[PeerInfo]) -> Option<String> {
    let newest = peers.iter().filter_map(|peer| peer.format).max()?;
    peers.iter().filter_map(|peer| peer.data_format).find(|format| *format < newest)?;
    let mut behind = BTreeMap::<_, usize>::new();
    for peer in peers.iter().filter(|peer| peer.format != Some(newest)) {
        let what =
            peer.release.as_ref().map_or("no answer".to_owned(), |it| format!("release {}", printable(it)));
        *behind.entry(what).or_default() += 1;
    }
    if behind.is_empty() {
        return Some(format!("upgrade: all peers speak format {newest}; run `momonga upgrade`"));
    }
    let behind = behind.iter().map(|(what, count)| format!("{what} on {count} of {} peers", peers.len()));
    Some(format!(
        "upgrade: format {newest} waits until all peers speak it; {}",
        Vec::from_iter(behind).join(", ")
    ))
}

pub(crate) fn table<const N: usize>(head: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    columns(&Vec::from_iter([head.map(String::from)].into_iter().chain(rows).map(Vec::from)))
}

/// All rows have as many cells as the first.
pub(crate) fn columns(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..rows.first().map_or(0, Vec::len)).map(width));
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    fn peer(release: &str, format: u32, data_format: u32) -> PeerInfo {
        let peer = json!({"id": "7", "address": "a:1", "release": release, "format": format, "data_format": data_format});
        from_value(peer).unwrap()
    }

    #[test]
    fn an_upgrade_is_advised_only_once_all_peers_can() {
        let (old, new, upgraded) = (peer("0.1.0", 1, 1), peer("0.1.1", 2, 1), peer("0.1.1", 2, 2));
        let silent: PeerInfo = from_value(json!({"id": "7", "address": "a:1"})).unwrap();
        let early = upgrade_advice(&[old.clone(), new.clone(), silent.clone()]).unwrap();
        assert!(early.ends_with("no answer on 1 of 3 peers, release 0.1.0 on 1 of 3 peers"), "{early}");
        assert!(
            peers_table(&[new])
                .ends_with("1 (speaks 2)\nupgrade: all peers speak format 2; run `momonga upgrade`")
        );
        assert_eq!([upgrade_advice(&[old]), upgrade_advice(&[upgraded, silent.clone()])], [None, None]);
        assert_eq!(peers_table(&[silent]), "PEER  ZONE  ADDRESS\n7     -     a:1");
    }

    #[test]
    fn what_shards_and_services_have_in_common_is_said_once() {
        let shard = |standby: &[&str], switch: Option<&str>| json!({"id": "1.0", "epoch": 1, "members": [], "state": "healthy", "standby": standby, "switch": switch});
        let service = |name, shards| {
            let service =
                json!({"name": name, "actor": "kv", "replicas": 3, "virtual_peers": shards, "notice": "old"});
            from_value(service).unwrap()
        };
        let changing = vec![shard(&["8"], Some("soon")), shard(&["7", "8"], Some("soon")), shard(&[], None)];
        let text = status_table(&[service("a", changing), service("b", vec![shard(&[], None)])]);
        let notes = Vec::from_iter(text.lines().skip(5));
        assert_eq!(notes, ["standby, a: 7 8", "switch, a (2 of 3 shards): soon", "notice: old"]);
    }

    #[test]
    fn control_characters_are_shown_not_obeyed() {
        assert_eq!(super::printable("é\n\u{1b}[2J"), r"é\n\u{1b}[2J");
    }
}
