//! The number of the last message that a shard has taken from each other shard, by which it takes none twice.
//!
//! From format 2 it forgets the services that have been removed. It looks for those whenever the number of services has
//! doubled. A batch from one may still be under way, so a service that is no newer than a forgotten one is taken on only
//! once the directory has said that it exists.

use std::{collections::BTreeMap, sync::Arc};

use momonga_base::VirtualPeerId;
use momonga_model::{job::Job, service::ServiceRecord};
use serde::{Deserialize, Serialize};

#[derive(Default)]
pub(crate) struct Senders {
    pub received: BTreeMap<VirtualPeerId, u64>,
    pub services: SendingServices,
}

/// By number, each with its name.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SendingServices {
    known: BTreeMap<u64, Arc<str>>,
    doubtful: BTreeMap<u64, Arc<str>>,
    highest_forgotten: u64,
    /// How many were left by the last check of all.
    checked_count: usize,
}

pub(crate) struct Admission {
    pub is_known: bool,
    /// There may be more to check.
    pub is_news: bool,
}

impl Senders {
    pub fn admit(&mut self, service: &ServiceRecord) -> Admission {
        let SendingServices { known, doubtful, highest_forgotten, .. } = &mut self.services;
        if known.contains_key(&service.id) {
            return Admission { is_known: true, is_news: false };
        }
        let has_sent = self.received.range(VirtualPeerId::all_of(service.id)).next().is_some();
        let is_known = has_sent || service.id > *highest_forgotten;
        let is_news =
            if is_known { known } else { doubtful }.insert(service.id, service.name().into()).is_none();
        Admission { is_known, is_news }
    }

    pub fn job(&self) -> Option<Job> {
        let SendingServices { known, doubtful, .. } = &self.services;
        let services = doubtful.iter().chain(known.iter().filter(|_| self.is_check_due()));
        let services = Vec::from_iter(services.map(|(id, name)| (*id, name.clone())));
        (!services.is_empty()).then_some(Job::CheckSenders(services))
    }

    pub fn handle_checked(&mut self, results: &[(u64, bool)]) {
        let is_of_all = results.iter().any(|(id, _)| self.services.known.contains_key(id));
        let SendingServices { known, doubtful, highest_forgotten, checked_count } = &mut self.services;
        for &(id, is_removed) in results {
            known.extend(doubtful.remove_entry(&id));
            if is_removed {
                known.remove(&id);
                self.received.extract_if(VirtualPeerId::all_of(id), |_, _| true).for_each(drop);
                *highest_forgotten = id.max(*highest_forgotten);
            }
        }
        if is_of_all {
            *checked_count = known.len();
        }
    }

    fn is_check_due(&self) -> bool {
        self.services.known.len() >= 2 * self.services.checked_count.max(1)
    }
}

#[cfg(test)]
mod tests {
    use momonga_model::Deployment;

    use super::*;

    fn service(id: u64) -> ServiceRecord {
        ServiceRecord { id, ..ServiceRecord::draft(1, Deployment::new("a", "b")) }
    }

    /// Answers the job, if there is one, as a directory would in which only these services exist.
    fn check(senders: &mut Senders, existing: &[u64]) {
        if let Some(Job::CheckSenders(services)) = senders.job() {
            senders.handle_checked(&Vec::from_iter(
                services.iter().map(|(id, _)| (*id, !existing.contains(id))),
            ));
        }
        assert!(senders.job().is_none());
    }

    #[test]
    fn removed_senders_are_forgotten_and_their_late_batches_are_not_taken() {
        let mut senders = Senders::default();
        for id in 10..1000 {
            assert!(senders.admit(&service(id)).is_known);
            senders.received.insert(service(id).virtual_peer(0), 7);
            check(&mut senders, &[5, 10, id]);
            assert!(senders.received.len() <= 3 && senders.received[&service(10).virtual_peer(0)] == 7);
        }
        for (id, exists) in [(500, false), (5, true)] {
            assert!(!senders.admit(&service(id)).is_known);
            check(&mut senders, &[5, 10]);
            assert_eq!(senders.admit(&service(id)).is_known, exists);
        }
    }
}
