//! The work that a shard's state has for its leader, such as delivering messages.

use momonga_model::job::{Job, JobId};

use crate::{output::Jobs, shard::Shard};

impl Shard {
    pub fn all_jobs(&self) -> Jobs {
        self.jobs(self.job_ids())
    }

    /// The jobs that have begun, changed or ended since the last call. A follower gets none.
    pub fn changed_jobs(&mut self, leading: bool) -> Jobs {
        let changed = [&mut self.outbox.changed, &mut self.groups.changed, &mut self.topics.changed]
            .map(std::mem::take);
        self.jobs(changed.into_iter().flatten().filter(|_| leading))
    }

    pub(super) fn job_ids(&self) -> impl Iterator<Item = JobId> {
        let awaited = self.splits.awaited_child().map(|_| JobId::AwaitChild);
        let others = self.groups.job_ids().chain(self.topics.job_ids()).chain(self.feed_job_ids());
        self.outbox.job_ids().chain(others).chain(awaited)
    }

    fn jobs(&self, ids: impl Iterator<Item = JobId>) -> Jobs {
        ids.map(|id| (self.job(&id), id)).map(|(job, id)| (id, job)).collect()
    }

    fn job(&self, id: &JobId) -> Option<Job> {
        if *id == JobId::AwaitChild {
            return Some(Job::AwaitChild(self.own_map(), self.splits.awaited_child()?));
        }
        let service = &self.identity.service;
        let may_fork = self.installed.as_ref().is_none_or(|it| it.allow_fork);
        self.outbox
            .job(id, service, self.identity.shard)
            .map(|job| job.or_move_or_fork(&self.own_map(), self.placement.as_ref(), may_fork))
            .or_else(|| self.groups.job(id, self.identity.origin as u64))
            .or_else(|| self.topics.job(id))
            .or_else(|| self.feed_job(id))
            .filter(|_| !self.header.closed)
    }
}
