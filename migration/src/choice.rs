//! Weighs peers as members: first by how they spread a virtual peer over zones, then by what a replica costs there.

use std::time::Duration;

use momonga_base::{Contact, Crowding, Zone};
use serde::{Deserialize, Serialize};

/// Beyond twice the snapshot, since a new one is written before the old one goes.
const SPARE_BYTES: u64 = 128 << 20;
/// Each of these doubles a peer's cost factor.
const DOUBLING_ROUND_TRIP: Duration = Duration::from_millis(100);
const DOUBLING_FREE_BYTES: f64 = (1 << 30) as f64;
const DOUBLING_UPTIME: Duration = Duration::from_secs(20);
/// A peer that has just started is given work only where it is needed.
const LEAST_UPTIME: Duration = Duration::from_secs(10);
const SHORTLIST: usize = 8;

/// What a peer says of itself.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PeerStats {
    /// Since it started, or was last cut off from all others.
    pub uptime: Duration,
    pub replicas: u32,
    pub leaderships: u32,
    pub free_bytes: Option<u64>,
    /// The same for peers with the same kinds of actor, in the same versions.
    pub program: u32,
    /// It is being drained or stopped, and takes no work.
    pub is_leaving: bool,
}

/// A peer that could be given a replica or a leadership.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub contact: Contact,
    /// `None` if it did not answer.
    pub stats: Option<PeerStats>,
    pub round_trip: Duration,
    /// Its program differs from ours, so it may be unable to run the replica, or in the middle of an upgrade.
    pub is_unlike: bool,
}

/// The two kinds of work that peers share out.
#[derive(Clone, Copy)]
pub enum LoadKind {
    Replicas,
    Leaderships,
}

/// The least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct CandidateRank {
    is_silent: bool,
    is_unlike: bool,
    lacks_room: bool,
    crowding: Crowding,
    cost: u64,
}

impl Candidate {
    /// As a member beside others in these zones, for a state of this size.
    pub fn rank(&self, others: &[Zone], state_bytes: u64) -> CandidateRank {
        CandidateRank {
            is_silent: self.stats.is_none(),
            is_unlike: self.is_unlike,
            lacks_room: !self.has_room(state_bytes),
            crowding: self.contact.zone.crowding(others),
            cost: self.cost(LoadKind::Replicas),
        }
    }

    pub fn has_room(&self, state_bytes: u64) -> bool {
        let needed = state_bytes.saturating_mul(2).saturating_add(SPARE_BYTES);
        self.stats.and_then(|stats| stats.free_bytes).is_none_or(|free| free >= needed)
    }

    /// The cost of its load if it took one more.
    pub fn cost(&self, kind: LoadKind) -> u64 {
        ((f64::from(self.share(kind)) + 1.0) * self.cost_factor() * 1e3) as u64
    }

    /// How many it has now.
    pub fn share(&self, kind: LoadKind) -> u32 {
        self.stats.map_or(0, |stats| match kind {
            LoadKind::Replicas => stats.replicas,
            LoadKind::Leaderships => stats.leaderships,
        })
    }

    /// Counts work that is on its way to the peer or from it, so that one sample serves for many choices.
    pub fn add(&mut self, kind: LoadKind, count: i32) {
        if let Some(PeerStats { replicas, leaderships, .. }) = &mut self.stats {
            let share = if let LoadKind::Replicas = kind { replicas } else { leaderships };
            *share = share.saturating_add_signed(count);
        }
    }

    /// Whether it should take one replica or leadership from `giver`.
    ///
    /// Each such move lowers the sum of the squares of all shares. So moves come to an end, whatever the cost factors
    /// do.
    pub fn should_take_from(&self, giver: &Self, kind: LoadKind) -> bool {
        let (own, theirs) = (self.share(kind), giver.share(kind));
        self.stats.is_some_and(|stats| stats.uptime >= LEAST_UPTIME)
            && theirs.saturating_sub(own) > (theirs / 10).max(1)
            && (f64::from(own) + 1.0) * self.cost_factor() < f64::from(theirs) * giver.cost_factor()
    }

    /// 1 for a near peer that has long been up and has plenty of room.
    fn cost_factor(&self) -> f64 {
        let Some(PeerStats { uptime, free_bytes, .. }) = self.stats else { return 1.0 };
        let youth = 3.0 / (1.0 + 2.0 * uptime.div_duration_f64(DOUBLING_UPTIME));
        let fullness = free_bytes.map_or(0.0, |free| DOUBLING_FREE_BYTES / (free as f64 + 1.0));
        (1.0 + youth) * (1.0 + fullness) * (1.0 + self.round_trip.div_duration_f64(DOUBLING_ROUND_TRIP))
    }
}

/// The median, which a peer takes for its own, since it is nearer than the others only to itself.
pub fn usual_round_trip<'a>(others: impl IntoIterator<Item = &'a Candidate>) -> Duration {
    let answered = others.into_iter().filter(|peer| peer.stats.is_some());
    let mut round_trips: Vec<_> = answered.map(|peer| peer.round_trip).collect();
    round_trips.sort();
    round_trips.get(round_trips.len() / 2).copied().unwrap_or_default()
}

/// The best few successors to a member, of which the first is counted as chosen.
pub fn shortlist<'a>(
    candidates: impl Iterator<Item = &'a mut Candidate>,
    others: &[Zone],
    state_bytes: u64,
) -> Vec<Contact> {
    let mut candidates: Vec<_> = candidates.collect();
    candidates.sort_by_cached_key(|peer| peer.rank(others, state_bytes));
    candidates.iter_mut().take(1).for_each(|best| best.add(LoadKind::Replicas, 1));
    candidates.into_iter().take(SHORTLIST).map(|peer| peer.contact.clone()).collect()
}

/// The first members of one virtual peer, as indexes in `candidates`, with the one to lead first.
/// `shards` is how many virtual peers will have these members.
pub fn choose_founders(candidates: &mut [Candidate], members: usize, shards: i32) -> Vec<usize> {
    let (mut chosen, mut zones) = (Vec::new(), Vec::new());
    while chosen.len() < members
        && let Some(best) = (0..candidates.len())
            .filter(|index| !chosen.contains(index))
            .min_by_key(|index| candidates[*index].rank(&zones, 0))
    {
        candidates[best].add(LoadKind::Replicas, shards);
        zones.push(candidates[best].contact.zone.clone());
        chosen.push(best);
    }
    chosen.sort_by_key(|index| candidates[*index].cost(LoadKind::Leaderships));
    chosen.iter().take(1).for_each(|leader| candidates[*leader].add(LoadKind::Leaderships, shards));
    chosen
}

#[cfg(test)]
mod tests {
    use momonga_base::PeerId;

    use super::*;

    fn candidate(zone: &str, change: fn(&mut PeerStats)) -> Candidate {
        let uptime = Duration::from_hours(24);
        let mut stats = PeerStats {
            uptime,
            replicas: 4,
            leaderships: 1,
            free_bytes: Some(1 << 40),
            program: 0,
            is_leaving: false,
        };
        change(&mut stats);
        Candidate {
            contact: Contact {
                id: PeerId(0),
                incarnation: 0,
                address: "".into(),
                zone: zone.parse().unwrap(),
            },
            stats: Some(stats),
            round_trip: Duration::from_millis(1),
            is_unlike: false,
        }
    }

    #[test]
    fn each_weakness_counts_and_the_zone_counts_for_more_than_any_that_a_replica_can_live_with() {
        let rank = |candidate: &Candidate| candidate.rank(&["eu".parse().unwrap()], 1 << 20);
        let (sound, beside) = (candidate("us", |_| {}), candidate("eu", |_| {}));
        for weak in [
            candidate("us", |stats| stats.replicas += 1),
            candidate("us", |stats| stats.uptime = Duration::from_mins(1)),
            candidate("us", |stats| stats.free_bytes = Some(1 << 30)),
            Candidate { round_trip: Duration::from_millis(80), ..sound.clone() },
        ] {
            assert!(rank(&sound) < rank(&weak) && rank(&weak) < rank(&beside), "{weak:?}");
        }
        assert!(rank(&beside) < rank(&candidate("us", |stats| stats.free_bytes = Some(1 << 20))));
        assert!(rank(&beside) < rank(&Candidate { is_unlike: true, ..sound.clone() }));
        assert!(rank(&beside) < rank(&Candidate { stats: None, ..sound }));
    }

    #[test]
    fn work_moves_only_across_a_gap_of_two_and_of_a_tenth() {
        let moves = |from, to| {
            let [giver, taker] = [from, to].map(|count| {
                let mut peer = candidate("", |stats| stats.replicas = 0);
                peer.add(LoadKind::Replicas, count);
                peer
            });
            taker.should_take_from(&giver, LoadKind::Replicas)
        };
        assert_eq!([moves(2, 0), moves(1, 0), moves(100, 89), moves(100, 90)], [true, false, true, false]);
    }

    #[test]
    fn founders_span_the_zones_and_share_the_replicas_and_leaderships() {
        let mut peers = ["a", "a", "b", "b", "c", "c"].map(|zone| candidate(zone, |_| {}));
        for _ in 0..12 {
            let mut zones: Vec<_> = choose_founders(&mut peers, 3, 1).iter().map(|index| index / 2).collect();
            zones.sort();
            assert_eq!(zones, [0, 1, 2]);
        }
        assert!(
            peers
                .iter()
                .all(|peer| (peer.share(LoadKind::Replicas), peer.share(LoadKind::Leaderships)) == (10, 3))
        );
    }
}
