//! The samples of peers that the replicas wait for, and the latest ones, by the zone that they cover.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use momonga_base::{Time, VirtualPeerId, Zone};
use momonga_migration::Candidate;

const RECENT_FOR: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Samples {
    wanted: BTreeMap<Zone, BTreeSet<VirtualPeerId>>,
    latest: BTreeMap<Zone, (Time, Vec<Candidate>)>,
}

impl Samples {
    pub fn want(&mut self, scope: Zone, id: VirtualPeerId) {
        self.wanted.entry(scope).or_default().insert(id);
    }

    pub fn take_waiting(&mut self, scope: &Zone) -> BTreeSet<VirtualPeerId> {
        self.wanted.remove(scope).unwrap_or_default()
    }

    pub fn keep(&mut self, now: Time, scope: Zone, sample: Vec<Candidate>) {
        self.latest.retain(|_, (taken, _)| now - *taken < RECENT_FOR);
        self.latest.insert(scope, (now, sample));
    }

    pub fn recent(&mut self, now: Time, scope: &Zone) -> &mut [Candidate] {
        let recent = self.latest.get_mut(scope).filter(|(taken, _)| now - *taken < RECENT_FOR);
        recent.map_or(&mut [], |(_, sample)| sample)
    }
}
