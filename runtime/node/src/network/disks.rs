//! Which peers' disks are nearly full: this one's, and its co-members'.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{PeerId, Time};

use crate::wire::condition::Room;

/// Under load, a disk that is too small is short again after every snapshot. `status` should not miss that.
const REMEMBER_FOR: Duration = Duration::from_secs(10);

/// Each peer that has lacked room lately, with its room now, and when it last lacked any.
#[derive(Default)]
pub struct Disks(BTreeMap<PeerId, (Room, Time)>);

impl Disks {
    pub fn note(&mut self, now: Time, peer: PeerId, room: Room) {
        if room < Room::Enough {
            self.0.insert(peer, (room, now));
        } else if let Some((known, _)) = self.0.get_mut(&peer) {
            *known = room;
        }
    }

    /// `me` stays until it has been noted with enough room: it may not get to look while its disk is full.
    pub fn forget_old(&mut self, now: Time, me: PeerId) {
        self.0.retain(|peer, (room, seen)| now - *seen < REMEMBER_FOR || *peer == me && *room < Room::Enough);
    }

    pub fn room_of(&self, peer: PeerId) -> Room {
        self.0.get(&peer).map_or(Room::Enough, |(room, _)| *room)
    }

    pub fn have_all_had_room(&self) -> bool {
        self.0.is_empty()
    }

    /// Names those of these peers that have lacked room lately.
    pub fn warning(&self, peers: impl Iterator<Item = PeerId>) -> Option<String> {
        let full =
            Vec::from_iter(peers.filter(|peer| self.0.contains_key(peer)).map(|peer| peer.to_string()));
        (!full.is_empty()).then(|| {
            format!(
                "the disk is nearly full on {}; delete data, remove a service, or add space there",
                full.join(" ")
            )
        })
    }
}
