//! What commands print.

use std::io::{self, Write};

use momonga::{ServiceStatus, State};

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

pub(crate) fn state_name(state: State) -> &'static str {
    match state {
        State::Healthy => "healthy",
        State::Degraded => "degraded",
        _ => "unavailable",
    }
}

pub(crate) fn status_table(services: &[ServiceStatus]) -> String {
    let mut rows =
        vec![["SERVICE", "ACTOR", "VIRTUAL PEER", "STATE", "EPOCH", "LEADER", "MEMBERS"].map(String::from)];
    for service in services {
        rows.extend(service.virtual_peers.iter().map(|it| {
            [
                printable(&service.name),
                printable(&service.actor),
                it.id.clone(),
                state_name(it.state).to_owned(),
                it.epoch.to_string(),
                it.leader.clone().unwrap_or_else(|| "-".to_owned()),
                format!("{}/{} {}", it.members.len(), service.replicas, it.members.join(" ")),
            ]
        }));
    }
    let widths: [usize; 7] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; 7]| {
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
