//! Simulated connections. Like the real ones they delay and lose messages, but never reorder them.

use std::{collections::BTreeSet, time::Duration};

use fastrand::Rng;
use momonga_base::{QuickMap, Time, Zone};
use momonga_node::Lane;

/// From which machine, to which, on which lane.
pub(super) type LinkId = (usize, usize, Lane);

#[derive(Default)]
pub(super) struct SimulatedLinks {
    pub mean_delay: Duration,
    pub extra_delay: Duration,
    /// The chance of each message to take ten times as long.
    pub spikes: f64,
    /// Every message takes just the mean delay.
    pub are_even: bool,
    /// A machine whose links all take this much longer.
    pub far: Option<(usize, Duration)>,
    /// Where each machine really is, and what a link adds by how many parts of that its ends share.
    pub sites: Vec<Zone>,
    pub distances: Vec<Duration>,
    /// The chance of each message to be lost.
    pub loss: f64,
    /// The directions in which nothing gets through.
    pub cut: BTreeSet<(usize, usize)>,
    /// By the machine that they come from.
    links: Vec<QuickMap<LinkId, SimulatedLink>>,
}

#[derive(Default)]
struct SimulatedLink {
    /// Messages of an earlier connection are dropped on arrival.
    connection: u64,
    /// The numbers of the processes at its two ends, while it is connected.
    ends: Option<(u64, u64)>,
    busy_until: Time,
}

pub(super) enum SendOutcome {
    Arrives {
        at: Time,
        connection: u64,
    },
    Lost,
    /// The sender learns that its connection is gone.
    Broken,
}

impl SimulatedLinks {
    pub fn delay(&self, rng: &mut Rng) -> Duration {
        if self.are_even {
            return self.mean_delay;
        }
        let spike = if rng.f64() < self.spikes { 10.0 } else { 1.0 };
        let micros = (self.mean_delay + self.extra_delay).as_micros() as u64 as f64;
        Duration::from_micros((micros * (0.5 + rng.f64()) * spike) as u64)
    }

    pub fn send(&mut self, now: Time, rng: &mut Rng, id: LinkId, processes: (u64, u64)) -> SendOutcome {
        let distance =
            self.far.filter(|(far, _)| [id.0, id.1].contains(far)).map_or(Duration::ZERO, |(_, it)| it);
        let delay = self.delay(rng) + distance + self.between_sites(id.0, id.1).unwrap_or_default();
        self.links.resize_with(self.links.len().max(id.0 + 1), QuickMap::default);
        let link = self.links[id.0].entry(id).or_default();
        if self.cut.contains(&(id.0, id.1)) || rng.f64() < self.loss {
            return SendOutcome::Lost;
        }
        if link.ends.take_if(|ends| ends.0 == processes.0 && ends.1 != processes.1).is_some() {
            return SendOutcome::Broken;
        }
        link.ends = Some(processes);
        link.busy_until = (link.busy_until + Duration::from_micros(1)).max(now + delay);
        SendOutcome::Arrives { at: link.busy_until, connection: link.connection }
    }

    fn between_sites(&self, from: usize, to: usize) -> Option<Duration> {
        let parts = self.sites.get(from)?.parts().zip(self.sites.get(to)?.parts());
        self.distances.get(parts.take_while(|(from, to)| from == to).count()).copied()
    }

    pub fn is_current(&self, id: LinkId, connection: u64) -> bool {
        self.links[id.0].get(&id).is_some_and(|link| link.connection == connection)
    }

    /// Drops what is in flight on the matching links. Returns those that were connected.
    pub fn reset(&mut self, matches: impl Fn(LinkId) -> bool) -> Vec<LinkId> {
        let links = self.links.iter_mut().flatten().filter(|(id, link)| matches(**id) && link.ends.is_some());
        let disconnect = |(id, link): (&LinkId, &mut SimulatedLink)| {
            (link.connection, link.ends) = (link.connection + 1, None);
            *id
        };
        // The order of a table may differ between versions of Rust, and a seed must not.
        BTreeSet::from_iter(links.map(disconnect)).into_iter().collect()
    }

    /// Holds back what is sent on the matching links from now on, and then delivers it all.
    pub fn stall(&mut self, until: Time, matches: impl Fn(LinkId) -> bool) {
        for (_, link) in self.links.iter_mut().flatten().filter(|(id, _)| matches(**id)) {
            link.busy_until = link.busy_until.max(until);
        }
    }
}
