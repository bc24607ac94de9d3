//! Sends the suffixes of changed texts to their indexes' services, as messages that each arrive once and in order.
//!
//! One batch is under way at a time. A shard that falls behind says so, and searches do without the suffixes meanwhile.

use std::{collections::BTreeSet, sync::Arc};

use momonga_base::planted;
use momonga_model::{
    job::{Job, JobId},
    service::ServiceRecord,
    shard_map::ShardKey,
    suffixes,
};
use momonga_query::{Scalar, suffixes};

use crate::{
    indexes::{Indexes, KeptIndex, decode_fields, first_scalar},
    shard::Shard,
    suffix_feed::{ChangedText, SuffixFeed},
};

// Every member must do the same, so these are part of the format.
/// A shard is behind once a change has waited so long, and current again once none has for a fifth of it.
const MAX_LAG_MILLIS: u64 = 5_000;
/// Of the backlog's limit, for each index. The actors' own messages need the rest.
const BATCH_SHARE: usize = 32;

impl Shard {
    fn feeds(&self) -> impl Iterator<Item = (&str, &SuffixFeed)> {
        let kept = self.index_list().into_iter().flat_map(|list| &list.kept);
        kept.filter_map(|kept| Some((kept.index.name.as_str(), kept.feed.as_ref()?)))
    }

    pub(super) fn feed_job_ids(&self) -> impl Iterator<Item = JobId> {
        self.feeds()
            .filter(|(_, feed)| feed.needs_lookup)
            .map(|(name, _)| JobId::FindSuffixes(name.to_owned()))
    }

    pub(super) fn feed_job(&self, id: &JobId) -> Option<Job> {
        let JobId::FindSuffixes(name) = id else { return None };
        let is_due = self.feed_job_ids().any(|due| due == *id);
        is_due.then(|| Job::FindSuffixes(self.identity.service.clone(), name.clone()))
    }

    /// Has the leader look for the services of some indexes again. One may have been removed.
    pub(super) fn look_up_suffixes(&mut self, is_wanted: impl Fn(&str, &SuffixFeed) -> bool) {
        for KeptIndex { index, feed, .. } in self.indexes.iter_mut().flat_map(|it| &mut it.list.kept) {
            if let Some(feed) = feed.as_mut().filter(|feed| is_wanted(&index.name, feed)) {
                feed.needs_lookup = true;
                self.outbox.changed.insert(JobId::FindSuffixes(index.name.clone()));
            }
        }
    }

    pub(super) fn handle_found_suffixes(&mut self, name: String, service: Arc<ServiceRecord>) {
        let Some(indexes) = &mut self.indexes else { return };
        let kept = indexes.list.kept.iter_mut().find(|kept| kept.index.name == name);
        let Some(feed) = kept.and_then(|kept| kept.feed.as_mut()) else { return };
        feed.needs_lookup = false;
        if feed.service.replace(service.clone()).is_some_and(|former| former.id != service.id) {
            feed.fill_anew();
            indexes.list.begin_pass();
        }
        self.outbox.changed.insert(JobId::FindSuffixes(name));
    }

    /// After the state has gone back, the services may have the suffixes of texts that never were.
    pub(super) fn send_all_suffixes_again(&mut self) {
        if self.feeds().next().is_some() {
            let list = &mut self.indexes_mut().list;
            list.kept.iter_mut().flat_map(|kept| &mut kept.feed).for_each(SuffixFeed::fill_anew);
            list.begin_pass();
        }
    }

    /// As for a timer: when [`Self::feed_suffixes`] next has something to do.
    pub(super) fn next_feeding(&self) -> Option<u64> {
        let due = |(_, feed): (_, &SuffixFeed)| match feed.sending_since {
            _ if feed.needs_lookup => None,
            since if self.outbox.has_messages_for(feed.service.as_ref()?.id) => since
                .filter(|_| feed.reported == Some(true))
                .map(|since| since.saturating_add(MAX_LAG_MILLIS)),
            since => (since.is_some() || !feed.is_empty()).then_some(0),
        };
        let dropped = self.index_list().filter(|list| !list.dropped_feeds.is_empty()).map(|_| 0);
        self.feeds().filter_map(due).chain(dropped).min().filter(|_| !self.header.closed)
    }

    /// Ends an entry.
    pub(super) fn feed_suffixes(&mut self) {
        let Some(mut indexes) =
            self.indexes.take_if(|indexes| indexes.list.has_feeds() && !self.header.closed)
        else {
            return;
        };
        for place in 0..indexes.list.kept.len() {
            if let Some(mut feed) = indexes.list.kept[place].feed.take() {
                self.feed_one(&mut indexes, place, &mut feed);
                indexes.list.kept[place].feed = Some(feed);
            }
        }
        let Indexes { list, entries, .. } = &mut *indexes;
        list.dropped_feeds
            .retain_mut(|feed| (0..self.limits.actors_per_step).all(|_| feed.pop(entries).is_some()));
        self.indexes = Some(indexes);
    }

    fn feed_one(&mut self, indexes: &mut Indexes, place: usize, feed: &mut SuffixFeed) {
        let Some(service) = feed.service.clone().filter(|_| !feed.needs_lookup) else { return };
        let (is_sending, is_filled) = (self.outbox.has_messages_for(service.id), feed.is_filled());
        if !is_sending {
            feed.sending_since = None;
            let limit = self.outbox.backlog_bytes() + self.limits.backlog_bytes / BATCH_SHARE;
            for _ in 0..4 * self.limits.actors_per_step {
                let has_room = self.outbox.backlog_bytes() <= limit;
                let Some(changed) = has_room.then(|| feed.pop(&mut indexes.entries)).flatten() else { break };
                feed.sending_since.get_or_insert(changed.time);
                self.send_suffixes(indexes, place, changed, &service);
            }
        }
        let lag = feed.sending_since.map_or(0, |since| self.header.time.saturating_sub(since));
        let is_current = match feed.reported == Some(true) {
            true => is_filled && lag < MAX_LAG_MILLIS,
            false => is_filled && !is_sending && lag < MAX_LAG_MILLIS / 5,
        };
        if feed.reported.replace(is_current) != Some(is_current) {
            self.outbox
                .send(&service, suffixes::report(&self.own_map().range(self.identity.shard), is_current));
        }
    }

    fn send_suffixes(
        &mut self,
        indexes: &Indexes,
        place: usize,
        changed: ChangedText,
        to: &Arc<ServiceRecord>,
    ) {
        let (KeptIndex { id, index, .. }, key) = (&indexes.list.kept[place], &changed.key);
        // Both halves of a split have the whole queue.
        if !self.ownership()(ShardKey::Actor(key)) {
            return;
        }
        let fields = decode_fields(&indexes.fields.get(key.as_bytes()).unwrap_or_default());
        let suffixes_of = |text: Option<&Scalar>| {
            text.and_then(Scalar::as_text).map_or(BTreeSet::new(), |text| suffixes(index.kind, &text))
        };
        let (old, new) = (suffixes_of(changed.sent.as_ref()), suffixes_of(first_scalar(&fields, *id)));
        let is_there = |suffix| changed.is_sent_known && old.contains(suffix);
        let is_gone = |suffix: &&String| !new.contains(*suffix) || planted("remove-the-suffixes-that-stay");
        let removed = old.iter().filter(is_gone).map(|suffix| (suffix, false));
        for (suffix, exists) in removed.chain(new.iter().filter(|it| !is_there(*it)).map(|it| (it, true))) {
            self.outbox.send(to, suffixes::change(suffix, key, exists));
        }
    }
}
