//! A peer that leaves on purpose. One that stops gives away its leaderships; one that is drained, its memberships too.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    time::Duration,
};

use momonga_base::{Time, VirtualPeerId, Zone};
use momonga_migration::{Candidate, ReplacementRequest, shortlist};
use momonga_model::{Drain, status};

use super::{
    action::{ReplicaAction, ReplicaEnv},
    table::ReplicaTable,
};

const ROUND: Duration = Duration::from_millis(100);
/// While draining, a new leadership is kept for so long. If all members are being drained, one must have time to
/// replace another.
const KEEP_LEADING_FOR: Duration = Duration::from_secs(3);
/// Each leader admits only a few at a time.
const MAX_REPLACEMENT_REQUESTS: usize = 32;

#[derive(Default)]
pub struct Leaving {
    is_draining: bool,
    /// Set once it is stopping: the virtual peers that it led then, and still leads.
    led: Option<BTreeSet<VirtualPeerId>>,
    /// For these, the last sample had no peer to take over.
    stranded: BTreeSet<VirtualPeerId>,
    /// While draining: from when on each leadership may be given away.
    hand_over_from: BTreeMap<VirtualPeerId, Time>,
    next_round: Time,
}

impl Leaving {
    pub fn is_leaving(&self) -> bool {
        self.is_draining || self.led.is_some()
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    pub fn set_draining(&mut self, env: &ReplicaEnv, table: &ReplicaTable, is_draining: bool) -> Drain {
        if mem::replace(&mut self.is_draining, is_draining) != is_draining {
            tracing::info!("{}", if is_draining { "draining" } else { "no longer draining" });
            self.stranded.clear();
            self.hand_over_from = led(table).map(|id| (id, env.now)).collect();
        }
        self.stranded.retain(|id| table.get(*id).is_some_and(|hosted| hosted.replica.is_member()));
        let waiting = table.iter().filter(|it| it.replica.is_member() && !it.is_stable(env.network)).count();
        status::drain(env.me().id, table.replicas.len() as u32, waiting as u32, self.stranded.len() as u32)
    }

    /// Calls wait from now until others lead, so that does not wait for a tick.
    pub fn begin_stopping(&mut self, env: &mut ReplicaEnv, table: &mut ReplicaTable) {
        (self.led, self.next_round) = (Some(led(table).collect()), env.now);
        self.tick(env, table);
    }

    pub fn has_leaderships_to_give(&self, table: &ReplicaTable) -> bool {
        self.led.iter().flatten().any(|id| table.leads(*id))
    }

    pub fn tick(&mut self, env: &mut ReplicaEnv, table: &mut ReplicaTable) {
        if env.now < self.next_round {
            return;
        }
        self.next_round = env.now + ROUND;
        match &mut self.led {
            Some(led) => led.retain(|id| give_leadership(env, table, *id)),
            None => self.drain(env, table),
        }
    }

    fn drain(&mut self, env: &mut ReplicaEnv, table: &mut ReplicaTable) {
        let leading = table.iter().map(|it| &it.replica).filter(|it| it.is_leading() || it.is_campaigning());
        let from = |id| self.hand_over_from.get(&id).copied().unwrap_or(env.now + KEEP_LEADING_FOR);
        self.hand_over_from = leading.map(|replica| (replica.id(), from(replica.id()))).collect();
        for (id, from) in &self.hand_over_from {
            let is_needed = self.stranded.contains(id) || table.replicas[id].has_learner();
            if env.now >= *from && !is_needed {
                give_leadership(env, table, *id);
            }
        }
        let members = table.iter().filter(|hosted| hosted.replica.is_member());
        for scope in BTreeSet::from_iter(members.map(|hosted| hosted.scope.clone())) {
            env.emit(ReplicaAction::Sample(scope));
        }
    }

    /// Asks the leaders of the replicas that belong in `scope` to replace this peer by one of the sample.
    pub fn give_memberships(
        &mut self,
        env: &mut ReplicaEnv,
        table: &ReplicaTable,
        scope: &Zone,
        mut sample: Vec<Candidate>,
    ) {
        let mut members =
            Vec::from_iter(table.iter().filter(|it| it.scope == *scope && it.replica.is_member()));
        env.rng.shuffle(&mut members);
        let mut requests = 0;
        for hosted in members {
            let (id, staying, bytes) =
                (hosted.replica.id(), hosted.co_members(env.network), hosted.state_bytes());
            let zones: Vec<_> = staying.iter().map(|member| member.zone.clone()).collect();
            let is_spare = |peer: &&mut Candidate| {
                peer.stats.is_some() && peer.has_room(bytes) && !hosted.has_member(peer.contact.id)
            };
            let successors = shortlist(sample.iter_mut().filter(is_spare), &zones, bytes);
            if successors.is_empty() && hosted.members().count() <= hosted.size().fallback {
                self.stranded.insert(id);
                continue;
            }
            self.stranded.remove(&id);
            let may_go = staying.is_empty() || !hosted.replica.is_leading();
            if requests < MAX_REPLACEMENT_REQUESTS && may_go && hosted.is_stable(env.network) {
                requests += 1;
                let epoch = hosted.replica.configuration().epoch;
                let request = ReplacementRequest { epoch, successors, max_replicas: None, must_go: true };
                hosted.ask_to_be_replaced(env, request);
            }
        }
    }
}

fn led(table: &ReplicaTable) -> impl Iterator<Item = VirtualPeerId> {
    table.iter().filter(|hosted| hosted.replica.is_leading()).map(|hosted| hosted.replica.id())
}

/// Returns whether it has offered it. The successor is random, since any one may be leaving too.
fn give_leadership(env: &mut ReplicaEnv, table: &mut ReplicaTable, id: VirtualPeerId) -> bool {
    let Some(hosted) = table.get(id).filter(|hosted| hosted.replica.is_leading()) else { return false };
    let others: Vec<_> =
        hosted.working(env.network).filter(|peer| hosted.may_follow_as_leader(env.network, *peer)).collect();
    let Some((successor, (hosted, resources))) = env.rng.choice(others).zip(table.touch(id)) else {
        return false;
    };
    match resources.is_stopping() {
        true => hosted.leave_leadership(env, successor),
        false => hosted.replica.transfer_leadership(successor),
    }
    true
}
