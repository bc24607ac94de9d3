//! Says why a shard has not answered, as far as the entry peer can tell.

use std::time::Duration;

use momonga_base::{PeerId, Time};
use momonga_consensus::Configuration;
use momonga_model::report::shell_word;

use crate::network::Network;

/// A search asks each member at least twice in this time.
const RECENT: Duration = Duration::from_millis(1500);

/// The peers that have answered a route's search for its leader, and when.
#[derive(Default)]
pub struct Responders(Vec<(PeerId, Time)>);

impl Responders {
    pub fn note(&mut self, now: Time, peer: PeerId) {
        self.0.retain(|(known, heard)| *known != peer && now - *heard < RECENT);
        self.0.push((peer, now));
    }

    /// The cause and the next step, for a shard of the service `name` that has no leader.
    pub fn explain(&self, now: Time, network: &Network, name: &str, configuration: &Configuration) -> String {
        let answers = |peer: &PeerId| self.0.iter().any(|(it, heard)| it == peer && now - *heard < RECENT);
        let (answering, silent): (Vec<_>, Vec<_>) = configuration.peers().partition(answers);
        let recover = format!("`momonga recover {}`", shell_word(name));
        if answering.len() >= configuration.majority() {
            let cause = network.disks.warning(configuration.peers()).unwrap_or_else(|| {
                format!(
                    "see their logs, and `GET /v1/ready` on each: their disks or links may fail, and only damaged copies need {recover}"
                )
            });
            return format!("a majority of its members runs, but none leads; {cause}");
        }
        let silent = match Vec::from_iter(silent.iter().map(PeerId::to_string)).join(" ") {
            names if names.is_empty() => names,
            names => format!(" (silent: {names})"),
        };
        let advice = format!("bring them back, or if they are gone for good, run {recover}");
        match network.hears_nobody(now) {
            true => format!(
                "this peer hears from no other{silent}; if it is cut off, use another peer; if they are down, {advice}"
            ),
            false => format!("no majority of its members answers{silent}; {advice}"),
        }
    }
}
