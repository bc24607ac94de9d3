//! The entry peer's side of a call: it finds the shard's leader, and tries until the deadline.
//!
//! A call waits with its name until that is resolved to a service (`names`), and then on the route to its shard
//! (`route`). Its reply is collected by [`Router::take_settled`].

mod action;
mod names;
mod outage;
mod pending;
mod route;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::Duration,
};

pub use action::{RouterAction, RouterEnv};
use momonga_base::{PeerId, Time, VirtualPeerId};
use momonga_model::{
    Error,
    call::CallerId,
    directory,
    error::ErrorExt,
    method::Reply,
    service::ServiceRecord,
    shard_map::{ChildShard, Children, ShardMap},
    shard_request::ShardOperation,
};
use names::NameCache;
use pending::{Admission, Ended, PendingCall};
use route::{Refusals, Route};

use crate::{
    request::{CallTarget, Submission, Waiter},
    wire::{Answers, Message, RouteInfo, RouteQuery},
};

/// Routes and names that have not been used for this long are dropped.
const FORGET_AFTER: Duration = Duration::from_secs(20);
/// Each active route adds this to the wait before a search for a leader, so that load causes no storm of searches.
const PATIENCE_PER_ROUTE: Duration = Duration::from_micros(100);

pub struct Router {
    id: CallerId,
    names: NameCache,
    routes: BTreeMap<VirtualPeerId, Route>,
    /// By service, for as long as it has routes. No call waits on the route to a shard that is known to have lost its
    /// key: it could be overtaken by a later number, and would then be ignored.
    children: BTreeMap<u64, Children>,
    /// The routes that have calls, and those among them that have something to send.
    active: BTreeSet<VirtualPeerId>,
    touched: BTreeSet<VirtualPeerId>,
    next_number: u64,
    next_sweep: Time,
    admission: Admission,
}

impl Router {
    pub fn new(id: CallerId) -> Self {
        Self {
            id,
            names: NameCache::default(),
            routes: BTreeMap::new(),
            children: BTreeMap::new(),
            active: BTreeSet::new(),
            touched: BTreeSet::new(),
            next_number: 0,
            next_sweep: Time::ZERO,
            admission: Admission::default(),
        }
    }

    pub fn submit(&mut self, env: &mut RouterEnv, submission: Submission, waiter: Waiter) {
        if let Some(call) = self.admission.admit(env.now, submission, waiter) {
            self.place(env, call);
        }
    }

    /// What it knows of the service with this name, which may be out of date.
    pub fn map_of(&mut self, name: &str) -> Option<ShardMap> {
        let service = self.names.service(name)?;
        Some(ShardMap { children: self.children.get(&service.id).cloned().unwrap_or_default(), service })
    }

    pub fn take_settled(&mut self) -> Vec<(Waiter, Reply)> {
        mem::take(&mut self.admission.settled)
    }

    pub fn drain_ended(&mut self) -> impl Iterator<Item = Ended> {
        self.admission.ended.drain(..)
    }

    /// Of a shard that this peer leads, so that a call to it needs no search.
    pub fn add_own_route(&mut self, env: &mut RouterEnv, map: &ShardMap, info: RouteInfo) {
        let id = map.virtual_peer(info.shard);
        if !self.routes.contains_key(&id) {
            self.routes.insert(id, Route::new(env, self.id, map, info.shard));
            self.handle_route_info(env, env.me().id, info);
        }
    }

    /// A replica's word on who leads. If it is from the leader itself, first raise the fence to its era.
    pub fn handle_route_info(&mut self, env: &mut RouterEnv, from: PeerId, info: RouteInfo) {
        self.resolve(env, &info.service);
        let id = info.service.virtual_peer(info.shard);

        if let Some(route) = self.routes.get_mut(&id).filter(|_| info.era == env.fences.of(id)) {
            route.handle_route_info(env, from, info);
            self.touched.insert(id);
        }
    }

    pub fn handle_answers(&mut self, env: &mut RouterEnv, from: PeerId, answers: Answers) {
        let id = answers.id;
        let Some(route) = self.routes.get_mut(&id).filter(|_| answers.run == self.id.run) else { return };
        let Refusals { closed, moved_to } = route.handle_answers(env.now, from, answers, &mut self.admission);
        self.touched.insert(id);
        if closed.is_empty() && moved_to.is_empty() {
            return;
        }
        let service = route.service().clone();
        if self.learn(env, &service, &moved_to) {
            // The parent's leader most likely has a replica of each.
            let find = |child: &Arc<ChildShard>| RouteQuery::VirtualPeer(service.virtual_peer(child.number));
            moved_to.iter().for_each(|child| env.send(from, Message::FindRoute(find(child))));
        }
        if !closed.is_empty() {
            // The name may have passed to a new service.
            self.names.rule_out(&service);
            closed.into_iter().for_each(|call| self.place(env, call));
        }
    }

    /// The directory's word on a name, as of some moment after `asked_at`.
    pub fn handle_lookup(
        &mut self,
        env: &mut RouterEnv,
        name: &str,
        asked_at: Time,
        service: Option<ShardMap>,
    ) {
        let known = self.names.service(name);
        if known.as_ref().map(|it| it.id) != service.as_ref().map(|it| it.id) {
            // What we know may be newer than the answer, so only calls older than the question give it up.
            let older = known.filter(|known| service.as_ref().is_none_or(|service| known.id < service.id));
            older.into_iter().for_each(|known| self.abandon(env, &known, Some(asked_at)));
        }
        match service {
            Some(map) if !self.names.is_ruled_out(&map) => {
                // So a shard that is down keeps no calls from its children.
                self.learn(env, &map.service, map.children.iter());
                self.resolve(env, &map.service);
            }
            _ => {
                for call in self.names.take_older(name, asked_at) {
                    self.admission.settle(call, Err(Error::unknown_service(name)));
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

    pub fn tick(&mut self, env: &mut RouterEnv) {
        self.names.tick(env, &mut self.admission);
        self.active
            .retain(|id| self.routes.get_mut(id).is_some_and(|route| route.tick(env, &mut self.admission)));
        self.touched.extend(&self.active);
        if env.now >= self.next_sweep {
            self.next_sweep = env.now + FORGET_AFTER;
            self.routes.retain(|id, route| route.take_used() || self.active.contains(id));
            self.children
                .retain(|service, _| self.routes.range(VirtualPeerId::all_of(*service)).next().is_some());
            self.names.sweep();
        }
    }

    pub fn flush(&mut self, env: &mut RouterEnv) {
        let patience = PATIENCE_PER_ROUTE * self.active.len() as u32;
        for id in mem::take(&mut self.touched) {
            if let Some(route) = self.routes.get_mut(&id) {
                route.flush(env, patience);
            }
        }
    }

    /// Puts a call on its route, or with its name until that is resolved.
    fn place(&mut self, env: &mut RouterEnv, call: PendingCall) {
        let (service, shard) = match &call.target {
            CallTarget::Shard(map, shard) => {
                // A report may be asked of a child that is only planned.
                let child =
                    map.children.get(*shard).filter(|_| !matches!(call.operation, ShardOperation::Report));
                self.learn(env, &map.service, child);
                let fresh = || Route::new(env, self.id, map, *shard);
                self.routes.entry(map.virtual_peer(*shard)).or_insert_with(fresh);
                (map.service.clone(), *shard)
            }
            CallTarget::Key { name, .. } if name == directory::NAME => (directory::service(), 0),
            CallTarget::Key { name, .. } => {
                let Some(service) = self.names.service(name) else { return self.names.wait(env, call) };
                let shard = call.owner(&service, self.children.get(&service.id)).unwrap_or_default();
                (service, shard)
            }
        };
        self.next_number += 1;
        let number = self.next_number;
        self.activate(env, service, shard).add(env.now, number, call);
    }

    /// The route to a shard, which is about to get a call.
    fn activate(&mut self, env: &RouterEnv, service: Arc<ServiceRecord>, shard: u16) -> &mut Route {
        let id = service.virtual_peer(shard);
        self.active.insert(id);
        self.touched.insert(id);
        self.routes.entry(id).or_insert_with(|| {
            let children = self.children.get(&id.service).cloned().unwrap_or_default();
            Route::new(env, self.id, &ShardMap { service, children }, shard)
        })
    }

    /// Takes note of a service's children, and moves the calls that are for them. Returns whether any is new.
    fn learn<'a>(
        &mut self,
        env: &RouterEnv,
        service: &Arc<ServiceRecord>,
        news: impl IntoIterator<Item = &'a Arc<ChildShard>>,
    ) -> bool {
        let mut news = news.into_iter().peekable();
        if news.peek().is_none() || !self.children.entry(service.id).or_default().add(news) {
            return false;
        }
        let children = self.children[&service.id].clone();
        let routes = self.routes.range_mut(VirtualPeerId::all_of(service.id));
        let mut moved = Vec::from_iter(routes.flat_map(|(_, route)| route.take_moved(&children)));
        moved.sort_by_key(|call| call.number);
        for call in moved {
            self.activate(env, service.clone(), call.to.number).take_over(env.now, call);
        }
        true
    }

    fn resolve(&mut self, env: &mut RouterEnv, service: &Arc<ServiceRecord>) {
        if let Some(older) = self.names.service(service.name()).filter(|known| known.id < service.id) {
            self.abandon(env, &older, None);
        }
        self.names.resolve(service).into_iter().for_each(|call| self.place(env, call));
    }

    /// Takes calls off the routes of a service that has lost its name: all, or those made before a time.
    fn abandon(&mut self, env: &mut RouterEnv, service: &ServiceRecord, before: Option<Time>) {
        self.names.forget(service.name());
        let routes = self.routes.range_mut(VirtualPeerId::all_of(service.id));
        for call in routes.flat_map(|(_, route)| route.take_by_name(before)).collect::<Vec<_>>() {
            if call.may_have_applied() {
                self.admission.settle(call, Err(Error::unknown_service(service.name()).maybe_applied(true)));
            } else {
                self.place(env, call);
            }
        }
    }
}
