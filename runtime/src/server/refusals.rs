//! Warns of peers whose program is too old for this network, without filling the log as they keep trying.

use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use momonga_base::PeerId;
use momonga_model::sync::lock;

const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// In one interval. Further peers are refused in silence until there is room.
const MAX_WARNINGS: usize = 64;

/// A peer, and its incarnation if it has stated one. One that is started again is thus told again.
type PeerRun = (PeerId, Option<u64>);

#[derive(Default)]
pub(super) struct Refusals(Mutex<HashMap<PeerRun, Instant>>);

impl Refusals {
    /// Returns whether it was time to.
    pub fn warn(&self, run: PeerRun, address: &str) -> bool {
        let is_due = self.is_due(run, Instant::now());
        if is_due {
            tracing::warn!(
                peer = %run.0,
                %address,
                "refused a peer whose program is too old for this upgraded network; restart it with this release"
            );
        }
        is_due
    }

    fn is_due(&self, run: PeerRun, now: Instant) -> bool {
        let mut warned = lock(&self.0);
        warned.retain(|_, at| now - *at < WARNING_INTERVAL);
        let is_due = warned.len() < MAX_WARNINGS && !warned.contains_key(&run);
        warned.extend(is_due.then_some((run, now)));
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_run_is_warned_of_once_in_an_interval_and_only_so_many_are() {
        let (refusals, now) = (Refusals::default(), Instant::now());
        let is_due = |incarnation, now| refusals.is_due((PeerId(1), Some(incarnation)), now);
        assert_eq!([1, 1, 2].map(|incarnation| is_due(incarnation, now)), [true, false, true]);
        assert_eq!((3..1000).filter(|incarnation| is_due(*incarnation, now)).count(), MAX_WARNINGS - 2);
        assert!(is_due(1, now + WARNING_INTERVAL));
    }
}
