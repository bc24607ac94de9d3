//! The directory: a service whose actors are the service names.
//!
//! A service is created in three steps. `claim` hands out a number; the chosen peers store empty
//! replicas under it; `commit` gives the name to the first claim that gets so far. Only then do the
//! replicas learn their first epoch, so a claim that loses never runs.

use std::sync::Arc;

use momonga_model::{
    directory::{Claim, Fate, Owner},
    service::{Founders, ServiceRecord},
    shard_map::{Children, ShardRange},
    split::SplitPlan,
};
use serde::{Deserialize, Serialize};

use crate::actor::context::Context;

/// How many open claims one name can have. One more voids the oldest.
const MAX_CLAIMS: usize = 16;
const MAX_REMOVED: usize = 64;
/// Of the keys at which a service has been split. Its owner must fit in one reply.
const MAX_BOUNDARY_BYTES: usize = 256 << 10;

/// The actor for one service name.
///
/// Its fields, its methods and their arguments are stored and logged by name, so none can be renamed. The struct's
/// own path is in the simulator's digest.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Name {
    owner: Option<Owner>,
    /// The numbers that have been handed out for this name, and may still be committed.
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
            self.owner = Some(Owner::new(service, Founders::default()));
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

    /// Once the list is full, a number below all that it holds counts as removed too.
    fn is_removed(&self, id: u64) -> bool {
        self.removed.contains(&id)
            || self.removed.len() == MAX_REMOVED && self.removed.iter().all(|later| id < *later)
    }

    pub fn abandon(&mut self, id: u64) -> Fate {
        self.claims.retain(|claim| *claim != id);
        self.fate(id)
    }

    /// Takes the plan if no other is open, and it was made with all shards known. Returns the owner afterwards.
    pub fn plan_split(&mut self, id: u64, plan: SplitPlan) -> Result<Option<Owner>, String> {
        let Some(owner) = self.running_owner(id) else { return Ok(None) };
        let bytes = |range: &ShardRange| serde_json::json!([range.start, range.end]).to_string().len();
        let ranges = owner.scaling.children.iter().map(|child| &child.range).chain([&plan.range]);
        if ranges.map(bytes).sum::<usize>() > MAX_BOUNDARY_BYTES {
            return Err("the keys at which it has been split are too long to keep more of them".to_owned());
        }
        let map = owner.map();
        if map.shards().max().map(|last| last + 1) == Some(plan.child) && plan.fits(&map.range(plan.parent)) {
            owner.scaling.planned.get_or_insert(plan);
        }
        Ok(Some(owner.clone()))
    }

    pub fn add_children(&mut self, id: u64, children: Children) {
        if let Some(Owner { scaling, .. }) = self.running_owner(id) {
            scaling.children.add(children.iter());
            scaling.planned.take_if(|plan| children.get(plan.child).is_some());
        }
    }

    pub fn set_replicas(&mut self, id: u64, replicas: u32) {
        self.running_owner(id).into_iter().for_each(|owner| owner.scaling.replicas = Some(replicas));
    }

    fn running_owner(&mut self, id: u64) -> Option<&mut Owner> {
        self.owner.as_mut().filter(|owner| owner.service.id == id && !owner.removing)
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
    use momonga_model::{Deployment, directory::ListedName};

    use super::*;

    /// A name's state as existing data folders hold it. Each value is distinct, so that swapped fields show too.
    const STORED: &[u8] = b"\x83\
        \xa5owner\x83\
            \xa7service\x85\xa2id\x07\xa5nonce\x08\xa7version\x09\
                \xaadeployment\x86\xa4name\xa1s\xa5actor\xa2kv\xa8replicas\x03\xa6shards\x02\
                    \xa4zone\xa2eu\xa4wasm\xc2\
                \xa6source\x06\
            \xa8founders\x82\
                \xa7members\x91\x82\
                    \xa7contact\x84\xa2id\x0a\xabincarnation\x0b\xa7address\xa3a:1\xa4zone\xa8eu/paris\
                    \xa5token\x0c\
                \xa7seating\x91\x91\x00\
            \xa8removing\xc3\
        \xa6claims\x91\x0d\
        \xa7removed\x92\x04\x05";

    #[test]
    fn a_stored_name_is_read_and_written_back_byte_for_byte() {
        let name: Name = rmp_serde::from_slice(STORED).unwrap();
        assert_eq!((&name.claims[..], &name.removed[..]), (&[13][..], &[4, 5][..]));
        assert_eq!(rmp_serde::to_vec_named(&name).unwrap(), STORED);
    }

    #[test]
    fn the_listing_reads_the_owner_of_a_stored_name() {
        let owner = |state: &[u8]| rmp_serde::from_slice::<ListedName>(state).unwrap().owner;
        let Owner { service, founders, removing, .. } = owner(STORED).unwrap();
        assert_eq!((service.id, service.nonce, service.version, service.source), (7, 8, 9, Some(6)));
        assert_eq!(service.deployment, Deployment::new("s", "kv").with_shards(2).with_zone("eu"));
        let [member] = &founders.first_epoch(0).members[..] else { panic!("there is one founder") };
        assert_eq!((member.contact.id.0, member.contact.incarnation, member.replica_id.0), (10, 11, 12));
        assert!(removing);
        assert!(owner(&rmp_serde::to_vec_named(&Name::default()).unwrap()).is_none());
    }

    fn commit(name: &mut Name, id: u64) -> Option<u64> {
        let service = Arc::new(ServiceRecord { id, ..ServiceRecord::draft(1, Deployment::new("s", "kv")) });
        name.commit(Owner::new(service, Founders::default())).map(|owner| owner.service.id)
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
