//! The directory: a service whose actors are the service names.
//!
//! A service is created in three steps. `claim` hands out a number; the chosen peers store empty
//! copies under it; `commit` gives the name to the first claim that gets so far. Only then do the
//! copies learn their first epoch, so a claim that loses never runs.

use std::sync::Arc;

use momonga_model::{
    directory::{Claim, Fate, Owner},
    service::{Founders, ServiceRecord},
};
use serde::{Deserialize, Serialize};

use crate::actor::context::Context;

/// For one name. One more voids the oldest.
const MAX_CLAIMS: usize = 16;
const MAX_REMOVED: usize = 64;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Name {
    pub owner: Option<Owner>,
    claims: Vec<u64>,
    /// The last services of this name that were removed. One in between may only have been forgotten in a recovery.
    removed: Vec<u64>,
}

#[crate::actor(kind = "_directory")]
impl Name {
    pub fn claim(&mut self, context: &mut Context<Self>) -> Claim {
        self.grant(context.serial())
    }

    pub fn owner(&self) -> Option<Owner> {
        self.owner.clone()
    }

    fn grant(&mut self, id: u64) -> Claim {
        if let Some(owner) = &self.owner {
            return Claim::Taken(owner.clone());
        }
        if self.claims.len() == MAX_CLAIMS {
            self.claims.remove(0);
        }
        self.claims.push(id);
        Claim::Granted(id)
    }

    /// Returns the owner afterwards, which may be another claim's, or none if this one is void.
    pub fn commit(&mut self, owner: Owner) -> Option<Owner> {
        if self.claims.contains(&owner.service.id) {
            self.claims.clear();
            self.owner = Some(owner);
        }
        self.owner.clone()
    }

    /// After a recovery of the directory: this service runs, and keeps its name unless a later one has that.
    pub fn adopt(&mut self, service: Arc<ServiceRecord>) {
        if !self.is_removed(service.id) && self.owner.as_ref().is_none_or(|it| it.service.id < service.id) {
            self.claims.clear();
            self.owner = Some(Owner { service, founders: Founders::default(), removing: false });
        }
    }

    pub fn fate(&self, id: u64) -> Fate {
        match &self.owner {
            Some(owner) if owner.service.id == id => Fate::Owner(owner.clone()),
            _ if self.claims.contains(&id) => Fate::Claimed,
            _ if self.is_removed(id) => Fate::Removed,
            _ => Fate::Unfounded,
        }
    }

    /// A full list stands for all before it too.
    fn is_removed(&self, id: u64) -> bool {
        self.removed.contains(&id)
            || self.removed.len() == MAX_REMOVED && self.removed.iter().all(|later| id < *later)
    }

    pub fn abandon(&mut self, id: u64) -> Fate {
        self.claims.retain(|claim| *claim != id);
        self.fate(id)
    }

    pub fn begin_removal(&mut self) -> Option<Owner> {
        self.owner.as_mut()?.removing = true;
        self.owner.clone()
    }

    pub fn finish_removal(&mut self, id: u64) {
        if self.owner.take_if(|owner| owner.service.id == id).is_some() {
            self.removed.push(id);
            self.removed.drain(..self.removed.len().saturating_sub(MAX_REMOVED));
        }
    }
}

#[cfg(test)]
mod tests {
    use momonga_model::Deployment;

    use super::*;

    fn commit(name: &mut Name, id: u64) -> Option<u64> {
        let service = Arc::new(ServiceRecord { id, ..ServiceRecord::draft(1, Deployment::new("s", "kv")) });
        name.commit(Owner { service, founders: Founders::default(), removing: false })
            .map(|owner| owner.service.id)
    }

    #[test]
    fn the_first_commit_wins_and_a_loser_never_returns() {
        let mut name = Name::default();
        name.grant(1);
        name.grant(2);
        assert_eq!((commit(&mut name, 2), commit(&mut name, 1)), (Some(2), Some(2)));
        assert!(matches!(name.fate(1), Fate::Unfounded));
        name.finish_removal(2);
        assert!(matches!((name.fate(2), name.fate(3)), (Fate::Removed, Fate::Unfounded)));
        assert_eq!((commit(&mut name, 1), commit(&mut name, 2)), (None, None));
    }

    #[test]
    fn a_forgotten_service_is_not_removed_with_a_later_one_of_its_name() {
        let service =
            |id| Arc::new(ServiceRecord { id, ..ServiceRecord::draft(1, Deployment::new("s", "kv")) });
        let mut name = Name::default();
        [5, 9, 5].into_iter().for_each(|id| name.adopt(service(id)));
        name.finish_removal(9);
        assert!(matches!((name.fate(5), name.fate(9)), (Fate::Unfounded, Fate::Removed)));
        [9, 5].into_iter().for_each(|id| name.adopt(service(id)));
        assert!(matches!(name.fate(5), Fate::Owner(_)));
        name.finish_removal(5);
        for id in 10..100 {
            name.adopt(service(id));
            name.finish_removal(id);
        }
        assert!(matches!(name.fate(5), Fate::Removed));
    }

    #[test]
    fn abandoning_stops_a_claim_but_not_an_owner() {
        let mut name = Name::default();
        name.grant(1);
        assert!(matches!(name.abandon(1), Fate::Unfounded));
        assert_eq!(commit(&mut name, 1), None);
        name.grant(2);
        commit(&mut name, 2);
        assert!(matches!(name.abandon(2), Fate::Owner(_)));
    }
}
