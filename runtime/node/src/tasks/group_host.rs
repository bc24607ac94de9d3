//! The host's side of failure groups: which members have a tether to this leader. See [`momonga_model::failure_group`].

use std::collections::{BTreeMap, BTreeSet};

use momonga_base::{Time, VirtualPeerId, codec};
use momonga_model::failure_group::{GroupMember, PATIENCE};
use momonga_overlay::PathId;

#[derive(Default)]
pub struct Roll {
    seats: BTreeMap<VirtualPeerId, BTreeMap<GroupMember, Presence>>,
    tethers: BTreeMap<PathId, (VirtualPeerId, GroupMember)>,
    deadlines: BTreeSet<(Time, VirtualPeerId, GroupMember)>,
    /// To be untied, which sends their members back to the log for news.
    pub spent: Vec<PathId>,
    is_stalled: bool,
}

enum Presence {
    Awaited(Time),
    Tied(PathId),
}

impl Roll {
    /// Changes nothing for a member that is expected already.
    pub fn expect(&mut self, now: Time, host: VirtualPeerId, seat: GroupMember) {
        if !self.has(host, &seat) {
            self.wait_for(now, host, seat);
        }
    }

    /// A leader that cannot log a signal must not seem to be in touch.
    pub fn set_stalled(&mut self, is_stalled: bool) {
        if is_stalled && !self.is_stalled {
            self.spent.extend(self.tethers.keys());
        }
        self.is_stalled = is_stalled;
    }

    pub fn is_waiting(&self, host: VirtualPeerId) -> bool {
        self.deadlines.iter().any(|(_, id, _)| *id == host)
    }

    pub fn dismiss(&mut self, host: VirtualPeerId, seat: GroupMember) {
        if let Some(presence) = self.seats.get_mut(&host).and_then(|seats| seats.remove(&seat)) {
            self.forget(host, seat, presence);
        }
    }

    pub fn dismiss_all(&mut self, host: VirtualPeerId) {
        let seats = self.seats.remove(&host).into_iter().flatten();
        seats.for_each(|(seat, presence)| self.forget(host, seat, presence));
    }

    pub fn handle_tied(&mut self, tether: PathId, label: &[u8]) {
        let is_known = |(host, seat): &(_, _)| !self.is_stalled && self.has(*host, seat);
        let Some((host, seat)) = codec::decode(label).ok().filter(is_known) else {
            return self.spent.push(tether);
        };
        self.set(host, seat.clone(), Presence::Tied(tether));
        self.tethers.insert(tether, (host, seat));
    }

    pub fn handle_snapped(&mut self, now: Time, tether: PathId) {
        if let Some((host, seat)) = self.tethers.remove(&tether) {
            self.wait_for(now, host, seat);
        }
    }

    /// A member that has stayed away for too long. It is expected no more.
    pub fn poll_absent(&mut self, now: Time) -> Option<(VirtualPeerId, GroupMember)> {
        self.deadlines.first().filter(|(due, ..)| *due <= now)?;
        let (_, host, seat) = self.deadlines.pop_first()?;
        self.dismiss(host, seat.clone());
        Some((host, seat))
    }

    fn has(&self, host: VirtualPeerId, seat: &GroupMember) -> bool {
        self.seats.get(&host).is_some_and(|seats| seats.contains_key(seat))
    }

    fn wait_for(&mut self, now: Time, host: VirtualPeerId, seat: GroupMember) {
        self.set(host, seat.clone(), Presence::Awaited(now + PATIENCE));
        self.deadlines.insert((now + PATIENCE, host, seat));
    }

    fn set(&mut self, host: VirtualPeerId, seat: GroupMember, presence: Presence) {
        if let Some(earlier) = self.seats.entry(host).or_default().insert(seat.clone(), presence) {
            self.forget(host, seat, earlier);
        }
    }

    fn forget(&mut self, host: VirtualPeerId, seat: GroupMember, presence: Presence) {
        match presence {
            Presence::Awaited(due) => _ = self.deadlines.remove(&(due, host, seat)),
            Presence::Tied(tether) => self.spent.extend(self.tethers.remove(&tether).map(|_| tether)),
        }
    }
}
