//! The actor that knows who shares one torrent.

use std::time::{Duration, SystemTime};

use momonga::Context;
use serde::{Deserialize, Serialize};

use super::{
    MAX_WANTED,
    client_table::{ClientEndpoint, ClientTable, TorrentPeerId},
    totals::{self, TrackerCapacity, TrackerTotals},
};

const MAX_CLIENTS: usize = 16_384;
/// Each try to make room in a full swarm looks at all its clients.
const ROOM_TRIES_PER_CALL: usize = 4;
const FEWEST_PLACES: usize = 8;
const EXPIRY: &str = "expiry";

/// The names of its fields, methods and arguments are stored.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Swarm {
    roster: ClientTable,
    completed: u32,
    /// The places for clients that this swarm has reported to the totals.
    places: usize,
    /// Set only in the actor with the key [`totals::KEY`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    census: Option<TrackerTotals>,
}

/// A tuple, so that no field names are logged with each of the many in a call.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Announcement(
    #[serde(with = "hex")] pub ClientEndpoint,
    #[serde(with = "hex")] pub TorrentPeerId,
    pub AnnounceEvent,
);

#[derive(Clone, Copy, PartialEq, Hash, Serialize, Deserialize)]
pub(crate) enum AnnounceEvent {
    Leeching,
    Seeding,
    Completed,
    Stopped,
}

/// What a tracker asks for along with its announcements.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct AnnounceOptions {
    /// How many clients to list of each address family.
    pub wanted: usize,
    pub with_ids: bool,
    pub lifetime_seconds: u64,
    pub room: TrackerCapacity,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct SwarmCounts {
    pub seeders: u32,
    pub leechers: u32,
    pub completed: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub counts: SwarmCounts,
    pub ipv4: EndpointSample,
    pub ipv6: EndpointSample,
}

/// Compact endpoints, and if they were asked for, the ids that go with them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct EndpointSample(#[serde(with = "hex")] pub Vec<u8>, #[serde(with = "hex")] pub Vec<u8>);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TooManySwarms;

#[momonga::actor(kind = "_swarm")]
impl Swarm {
    /// A client that a full swarm has no place for is still told of others.
    pub fn announce(
        &mut self,
        context: &mut Context<Self>,
        all: Vec<Announcement>,
        terms: AnnounceOptions,
    ) -> Result<Listing, TooManySwarms> {
        let is_new = self.places == 0;
        if is_new && terms.room != TrackerCapacity::Plenty {
            return Err(TooManySwarms);
        }
        let most = if terms.room == TrackerCapacity::NoMorePlaces { self.places } else { MAX_CLIENTS };
        let expiry = seconds(context.now()) + terms.lifetime_seconds;
        let mut tries = 0..ROOM_TRIES_PER_CALL;
        for Announcement(client, id, event) in all {
            let was_seeder = self.roster.is_seeder(&client);
            if event == AnnounceEvent::Stopped {
                self.roster.remove(&client);
            } else if was_seeder.is_some()
                || self.roster.len() < most
                || tries.next().is_some() && self.roster.make_room_for(&client)
            {
                self.roster.put(&client, &id, event != AnnounceEvent::Leeching, expiry);
            }
            // A request that is repeated does not count again.
            self.completed = self
                .completed
                .saturating_add((event == AnnounceEvent::Completed && was_seeder != Some(true)).into());
        }
        if is_new {
            context.after(EXPIRY, Duration::from_secs(terms.lifetime_seconds), context.me().expire());
        }
        let random = context.random();
        self.report_size(context);
        let [ipv4, ipv6] = [true, false].map(|is_ipv4| {
            let mut sample = EndpointSample::default();
            // One of them may be the client that asks.
            for (endpoint, id) in self.roster.sample(is_ipv4, terms.wanted.min(MAX_WANTED) + 1, random) {
                sample.0.extend_from_slice(endpoint);
                sample.1.extend_from_slice(if terms.with_ids { id } else { &[] });
            }
            sample
        });
        Ok(Listing { counts: self.scrape(), ipv4, ipv6 })
    }

    pub fn scrape(&self) -> SwarmCounts {
        let seeders = self.roster.seeders();
        SwarmCounts { seeders, leechers: self.roster.len() as u32 - seeders, completed: self.completed }
    }

    pub fn census(&mut self, context: &mut Context<Self>) -> TrackerTotals {
        let census = self.census.get_or_insert_default();
        if census.secret.is_empty() {
            census.secret = context.new_id();
        }
        census.clone()
    }

    pub fn count(&mut self, swarms: i64, places: i64) {
        let census = self.census.get_or_insert_default();
        (census.swarms, census.places) = (census.swarms + swarms, census.places + places);
    }

    #[internal]
    fn expire(&mut self, context: &mut Context<Self>) {
        let now = seconds(context.now());
        if let Some(next) = self.roster.expire(now) {
            context.after(EXPIRY, Duration::from_secs(next - now), context.me().expire());
        }
        self.report_size(context);
    }

    fn report_size(&mut self, context: &mut Context<Self>) {
        let needed = match self.roster.len() {
            0 => 0,
            clients => clients.next_power_of_two().max(FEWEST_PLACES),
        };
        if needed > self.places || needed < self.places / 2 {
            let swarms = i64::from(needed > 0) - i64::from(self.places > 0);
            context.send(context.actor(totals::KEY).count(swarms, needed as i64 - self.places as i64));
            self.places = needed;
        }
        if needed == 0 {
            context.delete();
        }
    }
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use momonga::{CallError, Kinds};

    use super::*;
    use crate::tracker::client_table::endpoint;

    #[test]
    fn swarms_keep_to_their_caps_and_give_back_all_their_places_when_their_clients_fall_silent() {
        momonga::simulate(0, Kinds::new().with::<Swarm>(), async |network| {
            let swarms = network.client().service::<Swarm>("_tracker");
            swarms.deploy().await.unwrap();
            let announce = async |key: &str, hosts: std::ops::Range<u32>, room| {
                let one = |host| {
                    Announcement(endpoint(Ipv4Addr::from(host).into(), 1), [0; 20], AnnounceEvent::Leeching)
                };
                let terms = AnnounceOptions { wanted: 1000, with_ids: false, lifetime_seconds: 60, room };
                let listing = swarms.actor(key).announce(hosts.map(one).collect(), terms).await;
                listing.map(|it| (it.counts.leechers, it.ipv4.0.len() / 6))
            };
            let census = async |wait| {
                network.sleep(Duration::from_secs(wait)).await;
                let census = swarms.actor(totals::KEY).census().await.unwrap();
                (census.swarms, census.places)
            };
            announce("large", 0..9000, TrackerCapacity::Plenty).await.unwrap();
            assert_eq!(
                announce("large", 9000..18_000, TrackerCapacity::NoMoreSwarms).await.unwrap(),
                (16_384, 201)
            );
            assert!(matches!(
                announce("small", 0..1, TrackerCapacity::NoMoreSwarms).await,
                Err(CallError::Refused(_))
            ));
            announce("small", 0..1, TrackerCapacity::Plenty).await.unwrap();
            assert_eq!(announce("small", 0..20, TrackerCapacity::NoMorePlaces).await.unwrap(), (8, 8));
            assert_eq!(census(40).await, (2, 16_392));
            announce("large", 0..9, TrackerCapacity::Plenty).await.unwrap();
            assert_eq!(census(40).await, (1, 16));
            assert_eq!(swarms.actor("large").scrape().await.unwrap().leechers, 9);
            assert_eq!(census(40).await, (0, 0));
        });
    }
}
