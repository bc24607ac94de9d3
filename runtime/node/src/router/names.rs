//! Which service has which name, learnt by multicast. The directory is asked only when that finds nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use momonga_base::{Backoff, Time};
use momonga_model::{Error, ErrorCode, error::ErrorExt, service::ServiceRecord};

use super::{
    action::{RouterAction, RouterEnv},
    pending::{Admission, PendingCall},
};
use crate::{
    keys,
    request::CallTarget,
    wire::{Message, RouteQuery},
};

const SEARCH_FIRST_WAIT: Duration = Duration::from_millis(20);
const SEARCH_LONGEST_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct NameCache {
    names: BTreeMap<String, NameEntry>,
    searching: BTreeSet<String>,
}

#[derive(Default)]
struct NameEntry {
    service: Option<Arc<ServiceRecord>>,
    /// Services with lower numbers have been closed.
    least_id: u64,
    waiting: Vec<PendingCall>,
    search: Option<Backoff>,
    used: bool,
}

impl NameCache {
    pub fn service(&mut self, name: &str) -> Option<Arc<ServiceRecord>> {
        let known = self.names.get_mut(name)?;
        known.used = true;
        known.service.clone()
    }

    pub fn wait(&mut self, env: &mut RouterEnv, call: PendingCall) {
        let CallTarget::Key { name, .. } = &call.target else { return };
        let name = name.to_string();
        let entry = self.names.entry(name.clone()).or_default();
        entry.waiting.push(call);
        if entry.waiting.len() == 1 {
            entry.search =
                Some(Backoff::new(env.now + SEARCH_FIRST_WAIT, SEARCH_FIRST_WAIT, SEARCH_LONGEST_WAIT));
            entry.multicast(env);
            self.searching.insert(name);
        }
    }

    /// Returns the calls that waited for this.
    pub fn resolve(&mut self, service: &Arc<ServiceRecord>) -> Vec<PendingCall> {
        let Some(name) = self.names.get_mut(service.name()) else { return Vec::new() };
        if name.service.is_some() || service.id < name.least_id {
            return Vec::new();
        }
        name.service = Some(service.clone());
        std::mem::take(&mut name.waiting)
    }

    pub fn forget(&mut self, name: &str) {
        if let Some(name) = self.names.get_mut(name) {
            name.service = None;
        }
    }

    pub fn rule_out(&mut self, service: &ServiceRecord) {
        let name = self.names.entry(service.name().to_owned()).or_default();
        name.least_id = name.least_id.max(service.id.saturating_add(1));
        name.service.take_if(|known| known.id <= service.id);
    }

    pub fn is_ruled_out(&self, service: &ServiceRecord) -> bool {
        self.names.get(service.name()).is_some_and(|name| service.id < name.least_id)
    }

    pub fn take_older(&mut self, name: &str, time: Time) -> Vec<PendingCall> {
        let waiting = self.names.get_mut(name).map(|name| &mut name.waiting);
        waiting.into_iter().flat_map(|waiting| waiting.extract_if(.., |call| call.made < time)).collect()
    }

    pub fn tick(&mut self, env: &mut RouterEnv, admission: &mut Admission) {
        self.searching.retain(|text| {
            let Some(name) = self.names.get_mut(text) else { return false };
            for call in name.waiting.extract_if(.., |call| call.deadline <= env.now) {
                let cause = match env.network.hears_nobody(env.now) {
                    true => "this peer hears from no other; if it is cut off, use another peer, or else start the others",
                    false => "check that the peers are running, with `momonga status`",
                };
                let detail = format!("neither a member of {text:?} nor a majority of the directory answered in time; {cause}");
                admission.settle(call, Err(Error::new(ErrorCode::NoMajority, detail)));
            }
            if !name.waiting.is_empty() && name.search.as_mut().is_some_and(|search| search.fire(env.now)) {
                name.multicast(env);
                env.emit(RouterAction::LookUp(text.clone()));
            }
            let waited_for = !name.waiting.is_empty();
            if !waited_for && name.service.is_none() {
                self.names.remove(text);
            }
            waited_for
        });
    }

    pub fn sweep(&mut self) {
        self.names.retain(|_, name| std::mem::take(&mut name.used) || !name.waiting.is_empty());
    }
}

impl NameEntry {
    fn multicast(&self, env: &mut RouterEnv) {
        if let Some(CallTarget::Key { name, hash }) = self.waiting.last().map(|call| &call.target) {
            let find = Message::FindRoute(RouteQuery::Owner { name: name.to_string(), hash: *hash });
            // It may be pinned to any zone round this peer, and is then found without leaving that.
            let home = env.me().zone.clone();
            for zone in (0..=home.parts().count()).rev().map(|parts| home.widened(parts)) {
                env.multicast_first(keys::shards_from(&zone, name, *hash), &find);
            }
        }
    }
}
