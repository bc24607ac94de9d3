//! Evens out memberships and leaderships between peers, a few at a time, and spreads virtual peers over zones.
//!
//! Only the giver begins a move, since only it knows how much it is giving away already.

use std::{collections::BTreeMap, mem, ops::Bound, time::Duration};

use momonga_base::{Contact, Time, VirtualPeerId, Zone};
use momonga_migration::{Candidate, LoadKind, ReplacementRequest, shortlist};

use super::{
    action::{ReplicaAction, ReplicaEnv},
    hosted::HostedReplica,
    table::ReplicaTable,
};

/// In each round: how many replicas are looked at, how many memberships, and leaderships, may be given away, and
/// how many co-members are asked for their load.
const WINDOW: usize = 256;
const MAX_MOVES: usize = 8;
const MAX_ASKED: usize = 8;
/// Rounds are spaced so that they ask two peers a second, however large the samples are.
const PAUSE_PER_PEER: Duration = Duration::from_millis(500);
const LEAST_PAUSE: Duration = Duration::from_secs(2);
/// Rounds come so many times as often while they find something to move.
const SPEED_UP_WHILE_MOVING: u32 = 4;
/// States that differ by less cost about as much to move.
const SIZE_STEP_BYTES: u64 = 16 << 20;

/// The present round. It picks some replicas, asks for samples of peers, and moves what it can when those come.
#[derive(Default)]
pub struct Balancer {
    began: Time,
    /// Keeps peers from acting in step.
    jitter: Duration,
    /// The followers, by the zone that they are pinned to, until a sample of it comes.
    followers: BTreeMap<Zone, Vec<VirtualPeerId>>,
    leaders: Vec<VirtualPeerId>,
    /// The next round goes on after this replica.
    last: Option<VirtualPeerId>,
    asked: u32,
    moves: usize,
}

impl Balancer {
    pub fn tick(&mut self, env: &mut ReplicaEnv, table: &ReplicaTable) {
        if self.is_over(env.now) {
            *self = self.next_round(env, table);
        }
    }

    fn is_over(&self, now: Time) -> bool {
        let pause = (PAUSE_PER_PEER * self.asked).max(LEAST_PAUSE) + self.jitter;
        now - self.began >= pause / if self.moves > 0 { SPEED_UP_WHILE_MOVING } else { 1 }
    }

    fn next_round(&self, env: &mut ReplicaEnv, table: &ReplicaTable) -> Self {
        // A sample that is still on its way will be as large as the last.
        let asked = if self.followers.is_empty() { 0 } else { self.asked };
        let jitter = LEAST_PAUSE.mul_f64(env.rng.f64());
        let mut round = Self { began: env.now, jitter, asked: asked.min(WINDOW as u32), ..Self::default() };
        let from = self.last.map_or(Bound::Unbounded, Bound::Excluded);
        let mut co_members = BTreeMap::new();
        for (count, (id, hosted)) in (1..=WINDOW).zip(table.replicas.range((from, Bound::Unbounded))) {
            round.last = (count == WINDOW).then_some(*id);
            if !hosted.is_stable(env.network) {
                continue;
            }
            if hosted.replica.is_leading() {
                round.leaders.push(*id);
                co_members.extend(hosted.co_members(env.network).into_iter().map(|it| (it.id, it)));
            } else if hosted.may_leave(env.me().id) {
                round.followers.entry(hosted.scope.clone()).or_default().push(*id);
            }
        }
        for scope in round.followers.keys().cloned() {
            let is_settled = self.moves == 0 && scope.contains(&env.me().zone);
            env.emit(if is_settled {
                ReplicaAction::SampleNearby(scope)
            } else {
                ReplicaAction::Sample(scope)
            });
        }
        if !co_members.is_empty() {
            let chosen = env.rng.choose_multiple(co_members.into_values(), MAX_ASKED);
            env.emit(ReplicaAction::AskStats(chosen));
        }
        round
    }

    /// Only a follower gives up its membership. A leader that should has given up the leadership first.
    pub fn share_replicas(
        &mut self,
        env: &mut ReplicaEnv,
        table: &mut ReplicaTable,
        mut me: Candidate,
        scope: &Zone,
        mut sample: Vec<Candidate>,
    ) {
        let Some(mut ids) = self.followers.remove(scope) else { return };
        self.asked += sample.len() as u32;
        sample.retain(|peer| !peer.is_unlike);

        // What is on its way out already must not be given away twice.
        let load = &mut table.resources.load;
        load.outgoing.retain(|id, until| {
            env.now < *until && table.replicas.get(id).is_some_and(|it| it.replica.is_member())
        });
        let staying = load.memberships as i32 - load.outgoing.len() as i32;
        me.add(LoadKind::Replicas, staying - me.share(LoadKind::Replicas) as i32);
        ids.retain(|id| !load.outgoing.contains_key(id));

        env.rng.shuffle(&mut ids);
        let mut followers: Vec<_> = ids.iter().filter_map(|id| table.get(*id)).collect();
        followers.sort_by_key(|hosted| hosted.state_bytes() / SIZE_STEP_BYTES);
        for hosted in followers {
            if self.moves < MAX_MOVES
                && hosted.is_stable(env.network)
                && let Some(request) = plan_move(env, hosted, &me, scope, &mut sample)
            {
                hosted.ask_to_be_replaced(env, request);
                me.add(LoadKind::Replicas, -1);
                self.moves += 1;
            }
        }
    }

    pub fn share_leaderships(
        &mut self,
        env: &mut ReplicaEnv,
        table: &mut ReplicaTable,
        mut me: Candidate,
        mut co_members: Vec<Candidate>,
        must_stay: impl Fn(VirtualPeerId) -> bool,
    ) {
        self.asked += co_members.len() as u32;
        co_members.retain(|peer| !peer.is_unlike);
        let (mut ids, mut moves) = (mem::take(&mut self.leaders), 0);
        env.rng.shuffle(&mut ids);
        for id in ids {
            let may_give = |hosted: &&HostedReplica| {
                hosted.replica.is_open()
                    && hosted.is_stable(env.network)
                    && !hosted.should_keep_leading(env.now)
            };
            let Some(hosted) = table.get(id).filter(may_give) else { continue };
            let is_outside = !hosted.scope.contains(&me.contact.zone);
            let is_better = |peer: &&mut Candidate| {
                hosted.has_member(peer.contact.id)
                    && hosted.may_follow_as_leader(env.network, peer.contact.id)
                    && hosted.scope.contains(&peer.contact.zone)
                    && (is_outside || peer.should_take_from(&me, LoadKind::Leaderships))
            };
            if let Some(best) =
                co_members.iter_mut().filter(is_better).min_by_key(|peer| peer.cost(LoadKind::Leaderships))
                && moves < MAX_MOVES
                && !must_stay(id)
                && let Some((hosted, _)) = table.touch(id)
            {
                tracing::debug!(virtual_peer = %id, peer = %best.contact.id, "offered the lead");
                hosted.replica.transfer_leadership(best.contact.id);
                best.add(LoadKind::Leaderships, 1);
                me.add(LoadKind::Leaderships, -1);
                moves += 1;
            }
        }
        self.moves += usize::from(moves > 0);
    }
}

/// Who should take this membership, if anybody: a peer that spreads the members better, or one with less load.
fn plan_move(
    env: &ReplicaEnv,
    hosted: &HostedReplica,
    me: &Candidate,
    scope: &Zone,
    sample: &mut [Candidate],
) -> Option<ReplacementRequest> {
    let bytes = hosted.state_bytes();
    let zones: Vec<_> = hosted.co_members(env.network).into_iter().map(|member| member.zone).collect();
    let own = scope.contains(&me.contact.zone).then(|| me.contact.zone.crowding(&zones));
    let spreads = |peer: &Contact| own.is_none_or(|own| peer.zone.crowding(&zones) < own);
    let evens_load = |peer: &Candidate| {
        own == Some(peer.contact.zone.crowding(&zones)) && peer.should_take_from(me, LoadKind::Replicas)
    };
    let is_better = |peer: &&mut Candidate| {
        !hosted.has_member(peer.contact.id)
            && peer.has_room(bytes)
            && (spreads(&peer.contact) || evens_load(peer))
    };
    let mut successors = shortlist(sample.iter_mut().filter(is_better), &zones, bytes);
    let max_replicas = (!spreads(successors.first()?)).then(|| me.share(LoadKind::Replicas) - 1);
    match max_replicas {
        // The load can wait for the best, whose share has been counted on. The spread cannot.
        Some(_) => successors.truncate(1),
        None => successors.retain(spreads),
    }
    let epoch = hosted.replica.configuration().epoch;
    Some(ReplacementRequest { epoch, successors, max_replicas, must_go: false })
}
