//! A peer that leaves on purpose. One that stops gives away its leads, and one that is drained its seats too.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use momonga_base::{Time, VirtualPeerId, Zone};
use momonga_migration::{Candidate, ReplacementRequest, shortlist};
use momonga_model::{Drain, status};

use crate::{
    node::Shared,
    replicas::{Host, balance::others, hosted::VirtualPeerCopy},
    tasks::background::Chore,
};

const ROUND: Duration = Duration::from_millis(100);
/// While draining, it keeps a lead for so long. If all members are being drained, one must have time to replace another.
const TERM: Duration = Duration::from_secs(3);
/// Each leader admits only a few at a time.
const MAX_RESIGNATIONS: usize = 32;

#[derive(Default)]
pub struct Departure {
    is_draining: bool,
    /// Set once it is stopping: the leads that it had then, and still has.
    leads: Option<BTreeSet<VirtualPeerId>>,
    /// For these, the last sample had no peer to take the seat.
    stranded: BTreeSet<VirtualPeerId>,
    /// While draining: from when on each lead may be given away.
    terms: BTreeMap<VirtualPeerId, Time>,
    next_round: Time,
}

impl Departure {
    pub fn is_leaving(&self) -> bool {
        self.is_draining || self.leads.is_some()
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining
    }
}

impl Host {
    pub fn set_draining(&mut self, shared: &Shared, is_draining: bool) -> Drain {
        if std::mem::replace(&mut self.departure.is_draining, is_draining) != is_draining {
            tracing::info!("{}", if is_draining { "draining" } else { "no longer draining" });
            self.departure.stranded.clear();
            let led = self.copies.iter().filter(|(_, copy)| copy.replica.is_leading());
            self.departure.terms = led.map(|(id, _)| (*id, shared.now)).collect();
        }
        self.departure.stranded.retain(|id| self.copies.get(id).is_some_and(|copy| copy.replica.is_member()));
        let is_held_up = |copy: &&VirtualPeerCopy| copy.replica.is_member() && !copy.is_at_ease(shared);
        let waiting = self.copies.values().map(Box::as_ref).filter(is_held_up).count() as u32;
        status::drain(
            shared.network.me().id,
            self.copies.len() as u32,
            waiting,
            self.departure.stranded.len() as u32,
        )
    }

    pub fn begin_stopping(&mut self) {
        let led = self.copies.iter().filter(|(_, copy)| copy.replica.is_leading());
        self.departure.leads = Some(led.map(|(id, _)| *id).collect());
    }

    pub fn has_leads_to_give(&self) -> bool {
        self.departure.leads.iter().flatten().any(|id| self.leads(*id))
    }

    pub fn depart(&mut self, shared: &mut Shared) {
        if shared.now < self.departure.next_round {
            return;
        }
        self.departure.next_round = shared.now + ROUND;
        if let Some(mut leads) = self.departure.leads.take() {
            leads.retain(|id| self.give_lead(shared, *id));
            self.departure.leads = Some(leads);
            return;
        }
        let led =
            self.copies.iter().filter(|(_, copy)| copy.replica.is_leading() || copy.replica.is_campaigning());
        let term = |id| self.departure.terms.get(id).copied().unwrap_or(shared.now + TERM);
        self.departure.terms = led.map(|(id, _)| (*id, term(id))).collect();
        for (id, ends) in self.departure.terms.clone() {
            let is_needed = self.departure.stranded.contains(&id) || self.copies[&id].has_learner();
            if shared.now >= ends && !is_needed {
                self.give_lead(shared, id);
            }
        }
        let seated = self.copies.values().filter(|copy| copy.replica.is_member());
        shared.chores.extend(
            BTreeSet::from_iter(seated.map(|copy| copy.scope().clone())).into_iter().map(Chore::Sample),
        );
    }

    /// Returns whether it has offered it. The heir is random, since any one may be leaving too.
    fn give_lead(&mut self, shared: &mut Shared, id: VirtualPeerId) -> bool {
        let Some(copy) = self.copies.get(&id).filter(|copy| copy.replica.is_leading()) else { return false };
        let heirs: Vec<_> = copy.working(shared).filter(|peer| *peer != shared.network.me().id).collect();
        let Some((heir, (copy, _))) = shared.rng.choice(heirs).zip(self.touch(id)) else { return false };
        copy.replica.transfer_leadership(heir);
        true
    }

    pub fn give_seats(&mut self, shared: &mut Shared, scope: &Zone, mut sample: Vec<Candidate>) {
        let mut copies =
            Vec::from_iter(self.copies.values().filter(|it| it.scope() == scope && it.replica.is_member()));
        shared.rng.shuffle(&mut copies);
        let mut resignations = 0;
        for copy in copies {
            let (id, staying, bytes) = (copy.replica.id(), others(shared, copy), copy.snapshot_bytes());
            let zones: Vec<_> = staying.iter().map(|member| member.zone.clone()).collect();
            let is_spare = |peer: &&mut Candidate| {
                peer.stats.is_some() && peer.has_room(bytes) && !copy.is_colleague(peer.contact.id)
            };
            let successors = shortlist(sample.iter_mut().filter(is_spare), &zones, bytes);
            if successors.is_empty() && copy.members().count() <= copy.service.size().fallback {
                self.departure.stranded.insert(id);
                continue;
            }
            self.departure.stranded.remove(&id);
            let may_resign = staying.is_empty() || !copy.replica.is_leading();
            if resignations < MAX_RESIGNATIONS && may_resign && copy.is_at_ease(shared) {
                resignations += 1;
                let epoch = copy.replica.configuration().epoch;
                copy.ask_relief(
                    shared,
                    ReplacementRequest { epoch, successors, max_replicas: None, must_go: true },
                );
            }
        }
    }
}
