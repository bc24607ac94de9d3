//! Shares out copies and leads, a few at a time, and mends the spread of virtual peers over zones.
//!
//! Only the giver begins a move, since only it knows how much it is giving away already.

use std::{collections::BTreeMap, ops::Bound, time::Duration};

use momonga_base::{Contact, Time, VirtualPeerId, Zone};
use momonga_migration::{Candidate, LoadKind, PeerStats, ReplacementRequest, shortlist, usual_round_trip};

use crate::{
    node::Shared,
    replicas::{Host, hosted::VirtualPeerCopy},
    tasks::background::Chore,
};

/// In each round: how many copies are looked at, and how many copies, and leads, may be given away.
const WINDOW: usize = 256;
const MAX_MOVES: usize = 8;
const MAX_SOUNDED: usize = 8;
/// Rounds are spaced so that they ask two peers a second, however large the samples are.
const PAUSE_PER_PEER: Duration = Duration::from_millis(500);
const LEAST_PAUSE: Duration = Duration::from_secs(2);
const HASTE_WHILE_MOVING: u32 = 4;
/// A copy counts as gone for this long after each word that it is going.
const LEAVING_FOR: Duration = Duration::from_secs(1);
/// States that differ by less cost about as much to move.
const SIZE_STEP_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Balance {
    /// The copies that have a seat, and those among them that lead.
    pub seats: u32,
    pub leads: u32,
    leaving: BTreeMap<VirtualPeerId, Time>,
    round: Round,
}

#[derive(Default)]
struct Round {
    began: Time,
    /// Keeps peers from acting in step.
    jitter: Duration,
    /// By the zone that they are pinned to, until a sample of it comes.
    unjudged: BTreeMap<Zone, Vec<VirtualPeerId>>,
    led: Vec<VirtualPeerId>,
    last: Option<VirtualPeerId>,
    asked: u32,
    moves: usize,
}

impl Balance {
    pub fn note_leaving(&mut self, now: Time, id: VirtualPeerId) {
        self.leaving.insert(id, now + LEAVING_FOR);
    }
}

impl Host {
    pub fn stats(&self, shared: &Shared) -> PeerStats {
        PeerStats {
            uptime: shared.now - self.in_touch_since,
            replicas: self.copies.len() as u32,
            leaderships: self.commons.balance.leads,
            free_bytes: self.gauge.free_bytes,
            program: shared.settings.kinds.fingerprint(),
            is_leaving: self.departure.is_leaving(),
        }
    }

    pub fn begin_round_if_due(&mut self, shared: &mut Shared) {
        let last = &self.commons.balance.round;
        if shared.now < last.began + LEAST_PAUSE / HASTE_WHILE_MOVING {
            return;
        }
        let pause = (PAUSE_PER_PEER * last.asked).max(LEAST_PAUSE) + last.jitter;
        if shared.now - last.began < pause / if last.moves > 0 { HASTE_WHILE_MOVING } else { 1 } {
            return;
        }
        // A sample that is still on its way will be as large as the last.
        let asked = if last.unjudged.is_empty() { 0 } else { last.asked };
        let jitter = LEAST_PAUSE.mul_f64(shared.rng.f64());
        let mut round =
            Round { began: shared.now, jitter, asked: asked.min(WINDOW as u32), ..Round::default() };
        let from = last.last.map_or(Bound::Unbounded, Bound::Excluded);
        let mut colleagues = BTreeMap::new();
        for (count, (id, copy)) in (1..=WINDOW).zip(self.copies.range((from, Bound::Unbounded))) {
            round.last = (count == WINDOW).then_some(*id);
            if !copy.is_at_ease(shared) {
                continue;
            }
            if copy.replica.is_leading() {
                round.led.push(*id);
                colleagues.extend(others(shared, copy).into_iter().map(|it| (it.id, it)));
            } else if copy.may_leave(shared.network.me().id) {
                round.unjudged.entry(copy.scope().clone()).or_default().push(*id);
            }
        }
        for scope in round.unjudged.keys().cloned() {
            let is_settled = last.moves == 0 && scope.contains(&shared.network.me().zone);
            shared.chores.push(if is_settled { Chore::Browse(scope) } else { Chore::Sample(scope) });
        }
        if !colleagues.is_empty() {
            let sounded = shared.rng.choose_multiple(colleagues.into_values(), MAX_SOUNDED);
            shared.chores.push(Chore::Sound(sounded));
        }
        self.commons.balance.round = round;
    }

    /// Only a follower gives up its seat. A leader that should has given up the lead first.
    pub fn share_copies(&mut self, shared: &mut Shared, scope: &Zone, mut sample: Vec<Candidate>) {
        let mut me = self.as_giver(shared, &sample);
        let Balance { round, leaving, seats, .. } = &mut self.commons.balance;
        let Some(mut ids) = round.unjudged.remove(scope) else { return };
        round.asked += sample.len() as u32;
        sample.retain(|peer| !peer.is_unlike);
        leaving.retain(|id, until| {
            shared.now < *until && self.copies.get(id).is_some_and(|it| it.replica.is_member())
        });
        me.add(
            LoadKind::Replicas,
            *seats as i32 - leaving.len() as i32 - me.share(LoadKind::Replicas) as i32,
        );

        ids.retain(|id| !leaving.contains_key(id));
        shared.rng.shuffle(&mut ids);
        let mut copies: Vec<_> = ids.iter().filter_map(|id| self.copies.get(id)).collect();
        copies.sort_by_key(|copy| copy.snapshot_bytes() / SIZE_STEP_BYTES);
        for copy in copies {
            if round.moves >= MAX_MOVES || !copy.is_at_ease(shared) {
                continue;
            }
            let (staying, bytes) = (others(shared, copy), copy.snapshot_bytes());
            let zones: Vec<_> = staying.iter().map(|member| member.zone.clone()).collect();
            let own = scope.contains(&me.contact.zone).then(|| me.contact.zone.crowding(&zones));
            let spreads = |peer: &Contact| own.is_none_or(|own| peer.zone.crowding(&zones) < own);
            let is_better = |peer: &&mut Candidate| {
                let relieves = || {
                    own == Some(peer.contact.zone.crowding(&zones))
                        && peer.should_take_from(&me, LoadKind::Replicas)
                };
                !copy.is_colleague(peer.contact.id)
                    && peer.has_room(bytes)
                    && (spreads(&peer.contact) || relieves())
            };
            let mut successors = shortlist(sample.iter_mut().filter(is_better), &zones, bytes);
            let Some(best) = successors.first() else { continue };
            let max_replicas = (!spreads(best)).then(|| me.share(LoadKind::Replicas) - 1);
            match max_replicas {
                // The load can wait for the best, whose share has been counted on. The spread cannot.
                Some(_) => successors.truncate(1),
                None => successors.retain(spreads),
            }
            let epoch = copy.replica.configuration().epoch;
            copy.ask_relief(shared, ReplacementRequest { epoch, successors, max_replicas, must_go: false });
            me.add(LoadKind::Replicas, -1);
            round.moves += 1;
        }
    }

    pub fn share_leads(
        &mut self,
        shared: &mut Shared,
        mut colleagues: Vec<Candidate>,
        must_stay: impl Fn(VirtualPeerId) -> bool,
    ) {
        let (mut me, mut moves) = (self.as_giver(shared, &colleagues), 0);
        self.commons.balance.round.asked += colleagues.len() as u32;
        colleagues.retain(|peer| !peer.is_unlike);
        let mut ids = std::mem::take(&mut self.commons.balance.round.led);
        shared.rng.shuffle(&mut ids);
        for id in ids {
            let may_give = |copy: &&VirtualPeerCopy| copy.replica.is_open() && copy.is_at_ease(shared);
            let Some(copy) = self.copies.get(&id).map(Box::as_ref).filter(may_give) else { continue };
            let scope = copy.scope();
            let is_stray = !scope.contains(&me.contact.zone);
            let is_better = |peer: &&mut Candidate| {
                copy.is_colleague(peer.contact.id)
                    && scope.contains(&peer.contact.zone)
                    && (is_stray || peer.should_take_from(&me, LoadKind::Leaderships))
            };
            if let Some(best) =
                colleagues.iter_mut().filter(is_better).min_by_key(|peer| peer.cost(LoadKind::Leaderships))
                && moves < MAX_MOVES
                && !must_stay(id)
                && let Some((copy, _)) = self.touch(id)
            {
                tracing::debug!(virtual_peer = %id, peer = %best.contact.id, "offered the lead");
                copy.replica.transfer_leadership(best.contact.id);
                best.add(LoadKind::Leaderships, 1);
                me.add(LoadKind::Leaderships, -1);
                moves += 1;
            }
        }
        self.commons.balance.round.moves += usize::from(moves > 0);
    }

    fn as_giver(&self, shared: &Shared, sample: &[Candidate]) -> Candidate {
        let (contact, stats) = (shared.network.me().clone(), Some(self.stats(shared)));
        Candidate { contact, stats, round_trip: usual_round_trip(sample), is_unlike: false }
    }
}

/// The other members, as last heard of.
pub fn others(shared: &Shared, copy: &VirtualPeerCopy) -> Vec<Contact> {
    let others = copy.members().filter(|member| *member != shared.network.me().id);
    others.filter_map(|member| shared.network.contact(member)).cloned().collect()
}
