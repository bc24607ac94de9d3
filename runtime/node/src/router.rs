//! The entry peer's side of a call: finding the virtual peer, and trying until the deadline.

pub mod names;
pub mod pending;
pub mod route;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use momonga_base::{PeerId, Time, VirtualPeerId};
use momonga_model::{
    Error, call::CallerId, directory, error::ErrorExt, method::Reply, service::ServiceRecord,
};

use crate::{
    node::{Shared, Waiter},
    router::{
        names::Names,
        pending::{CallTarget, Ledger, Pending, Submission},
        route::Route,
    },
    wire::{Answers, RouteInfo},
};

/// Routes and names that have not been used for this long are dropped.
const FORGET_AFTER: Duration = Duration::from_secs(20);
/// With calls on many routes, answers are slow for that reason alone, and searches on all would slow them further.
const PATIENCE_PER_ROUTE: Duration = Duration::from_micros(100);

pub struct Caller {
    id: CallerId,
    names: Names,
    routes: BTreeMap<VirtualPeerId, Route>,
    /// The routes that have calls, and those among them that have something to send.
    active: BTreeSet<VirtualPeerId>,
    touched: BTreeSet<VirtualPeerId>,
    next_number: u64,
    next_sweep: Time,
    ledger: Ledger,
}

impl Caller {
    pub fn new(id: CallerId) -> Self {
        Self {
            id,
            names: Names::default(),
            routes: BTreeMap::new(),
            active: BTreeSet::new(),
            touched: BTreeSet::new(),
            next_number: 0,
            next_sweep: Time::ZERO,
            ledger: Ledger::default(),
        }
    }

    pub fn submit(&mut self, shared: &mut Shared, order: Submission, waiter: Waiter) {
        if let Some(call) = self.ledger.admit(shared.now, order, waiter) {
            self.place(shared, call);
        }
    }

    pub fn take_settled(&mut self, shared: &mut Shared) -> Vec<(Waiter, Reply)> {
        self.ledger.take_settled(shared)
    }

    pub fn handle_sighting(&mut self, shared: &mut Shared, from: PeerId, sighting: RouteInfo) {
        self.resolve(shared, &sighting.service);
        let id = sighting.service.virtual_peer(sighting.shard);
        if sighting.leading.is_some() {
            shared.fences.raise(id, sighting.era);
        }
        if let Some(route) = self.routes.get_mut(&id).filter(|_| sighting.era == shared.fences.of(id)) {
            route.handle_sighting(shared, from, sighting);
            self.touched.insert(id);
        }
    }

    pub fn handle_answers(&mut self, shared: &mut Shared, from: PeerId, answers: Answers) {
        let id = answers.id;
        let Some(route) = self.routes.get_mut(&id).filter(|_| answers.run == self.id.run) else { return };
        let turned_away = route.handle_answers(shared.now, from, answers, &mut self.ledger);
        self.touched.insert(id);
        if !turned_away.is_empty() {
            // The name may have passed to a new service.
            self.names.rule_out(route.service());
            turned_away.into_iter().for_each(|call| self.place(shared, call));
        }
    }

    /// The directory's word on a name, as of some moment after `asked_at`.
    pub fn handle_lookup(
        &mut self,
        shared: &mut Shared,
        name: &str,
        asked_at: Time,
        service: Option<Arc<ServiceRecord>>,
    ) {
        let known = self.names.service(name);
        if known.as_ref().map(|it| it.id) != service.as_ref().map(|it| it.id) {
            // What we know may be newer than the answer, so only calls older than the question give it up.
            let older = known.filter(|known| service.as_ref().is_none_or(|service| known.id < service.id));
            older.into_iter().for_each(|known| self.abandon(shared, &known, Some(asked_at)));
        }
        match service {
            Some(service) if !self.names.is_ruled_out(&service) => self.resolve(shared, &service),
            _ => {
                for call in self.names.take_older(name, asked_at) {
                    self.ledger.settle(call, Err(Error::unknown_service(name)));
                }
            }
        }
    }

    pub fn handle_link_down(&mut self, peer: PeerId) {
        for (id, route) in &mut self.routes {
            if route.lose(peer) {
                self.touched.insert(*id);
            }
        }
    }

    /// Calls to this peer, or their answers, may have been lost.
    pub fn recheck(&mut self, peer: PeerId) {
        for id in &self.active {
            if self.routes.get_mut(id).is_some_and(|route| route.recheck(peer)) {
                self.touched.insert(*id);
            }
        }
    }

    pub fn tick(&mut self, shared: &mut Shared) {
        self.names.tick(shared, &mut self.ledger);
        self.active.retain(|id| {
            self.routes.get_mut(id).is_some_and(|route| route.tick(shared.now, &mut self.ledger))
        });
        self.touched.extend(&self.active);
        if shared.now >= self.next_sweep {
            self.next_sweep = shared.now + FORGET_AFTER;
            self.routes.retain(|id, route| route.take_used() || self.active.contains(id));
            self.names.sweep();
        }
    }

    pub fn flush(&mut self, shared: &mut Shared) {
        let patience = PATIENCE_PER_ROUTE * self.active.len() as u32;
        for id in std::mem::take(&mut self.touched) {
            if let Some(route) = self.routes.get_mut(&id) {
                route.flush(shared, self.id, patience);
            }
        }
    }

    /// Puts a call on its route, or with its name until that is resolved.
    fn place(&mut self, shared: &mut Shared, call: Pending) {
        let (service, shard) = match &call.target {
            CallTarget::Shard(service, shard) => (service.clone(), *shard),
            CallTarget::Key { name, .. } if name == directory::NAME => (directory::service(), 0),
            CallTarget::Key { name, hash } => match self.names.service(name) {
                Some(service) => (service.clone(), service.shard_of(*hash)),
                None => return self.names.wait(shared, call),
            },
        };
        let id = service.virtual_peer(shard);
        let route = self.routes.entry(id).or_insert_with(|| Route::new(shared, service, shard));
        self.next_number += 1;
        route.add(shared.now, self.next_number, call);
        self.active.insert(id);
        self.touched.insert(id);
    }

    fn resolve(&mut self, shared: &mut Shared, service: &Arc<ServiceRecord>) {
        if let Some(older) = self.names.service(service.name()).filter(|known| known.id < service.id) {
            self.abandon(shared, &older, None);
        }
        self.names.resolve(service).into_iter().for_each(|call| self.place(shared, call));
    }

    /// Takes calls off the routes of a service that has lost its name: all, or those made before a time.
    fn abandon(&mut self, shared: &mut Shared, service: &ServiceRecord, before: Option<Time>) {
        self.names.forget(service.name());
        let routes = self.routes.range_mut(VirtualPeerId::all_of(service.id));
        for call in routes.flat_map(|(_, route)| route.take_by_name(before)).collect::<Vec<_>>() {
            if call.is_in_doubt() {
                self.ledger.settle(call, Err(Error::unknown_service(service.name()).maybe_applied(true)));
            } else {
                self.place(shared, call);
            }
        }
    }
}
