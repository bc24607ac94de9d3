//! Summaries on links: for each part of a range that a key hands on, the merged values of all keys in it.
//!
//! They are those of Abe et al., "Aggregation Skip Graph", but only on the links that a multicast to the range takes,
//! and only while somebody has asked. The holder of the range's first key *watches* each of its parts, whose holder
//! watches its own parts in turn. Each reports to its watcher when its summary changes. So a change costs one message
//! for each level, where the paper's periodic refresh costs n log n, and without changes nothing is sent.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    mem,
    time::Duration,
};

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Time};

use crate::{
    KeyName, OverlayOutput,
    division::{Division, Share, divide},
    env::OverlayEnv,
    levels::Levels,
    message::{Note, WatchRequest},
    ring::Ring,
};

/// A watch is never renewed, which would cost messages. Whoever still needs it begins another.
pub const WATCH_LASTS: Duration = Duration::from_secs(600);
/// Between two reports on one watch.
const REPORT_PAUSE: Duration = Duration::from_millis(100);
/// On one peer. Beyond it, the watcher's summary stays unknown.
const MAX_WATCHES: usize = 4096;
/// That begin at one key.
const MAX_SUBJECTS: usize = 32;

/// Names what the values are of, such as one sum. The overlay does not look inside.
pub type Subject = Bytes;

/// Merges values, and summaries of values. Neither their order nor their grouping may matter.
pub type MergeValues = fn(&[Bytes]) -> Bytes;

/// The watcher's peer, and its number for the watch.
type WatchId = (PeerId, u64);

/// How a peer covers a share. Each key and part has its summary, if that is known.
pub struct Coverage {
    pub own: Vec<(KeyName, Option<Bytes>)>,
    /// Without those whose holders seem to be gone.
    pub parts: Vec<(Contact, Share, Option<Bytes>)>,
}

pub struct Summaries {
    merge: MergeValues,
    watches: BTreeMap<WatchId, Watch>,
    /// By the number of each part: the watch that it belongs to.
    owners: BTreeMap<u64, WatchId>,
    /// Of our own keys, for each subject that is watched.
    values: BTreeMap<Subject, BTreeMap<KeyName, Bytes>>,
    /// Links may have changed since the watches were divided.
    is_outdated: bool,
    next_report: Time,
}

struct Watch {
    /// Nobody, for a whole range.
    watcher: Option<Contact>,
    subject: Subject,
    share: Share,
    ends: Time,
    /// `None` while our keys cannot cover the share.
    own: Option<Vec<KeyName>>,
    parts: Vec<Part>,
    /// What the watcher knows.
    reported: Option<Bytes>,
    may_have_changed: bool,
}

struct Part {
    number: u64,
    holder: Contact,
    share: Share,
    summary: Option<Bytes>,
}

impl Summaries {
    pub fn new(merge: MergeValues) -> Self {
        let (watches, owners, values) = Default::default();
        Self { merge, watches, owners, values, is_outdated: false, next_report: Time::ZERO }
    }

    /// For a share that is a whole range.
    pub fn begin(
        &mut self,
        subject: &Subject,
        share: &Share,
        tables: (&Ring, &Levels),
        env: &mut OverlayEnv,
    ) {
        let begins_alike = |watch: &&Watch| {
            watch.watcher.is_none()
                && watch.share.0.first().map(|it| &it.first) == share.0.first().map(|it| &it.first)
        };
        let mut others = self.watches.values().filter(begins_alike);
        if others.clone().count() < MAX_SUBJECTS
            && !others.any(|it| (&it.subject, &it.share) == (subject, share))
        {
            let (number, subject, share) = (env.next_request_id(), subject.clone(), share.clone());
            self.handle_watch(None, WatchRequest { number, subject, share, lasts: WATCH_LASTS }, tables, env);
        }
    }

    pub fn handle_watch(
        &mut self,
        watcher: Option<&Contact>,
        WatchRequest { number, subject, share, lasts }: WatchRequest,
        tables: (&Ring, &Levels),
        env: &mut OverlayEnv,
    ) {
        let id = (watcher.unwrap_or(&env.me).id, number);
        if let Some(watch) = self.watches.get_mut(&id) {
            return (watch.reported, watch.may_have_changed) = (None, true);
        }
        if self.watches.len() >= MAX_WATCHES {
            return;
        }
        if let Entry::Vacant(values) = self.values.entry(subject.clone()) {
            values.insert(BTreeMap::new());
            env.report(OverlayOutput::Watched(subject.clone()));
        }
        let (watcher, ends) = (watcher.cloned(), env.now + lasts.min(WATCH_LASTS));
        let mut watch = Watch {
            watcher,
            subject,
            share,
            ends,
            own: None,
            parts: Vec::new(),
            reported: None,
            may_have_changed: true,
        };
        watch.divide(id, &mut self.owners, tables, env);
        self.watches.insert(id, watch);
    }

    pub fn handle_unwatch(&mut self, id: WatchId, env: &mut OverlayEnv) {
        for part in self.watches.remove(&id).into_iter().flat_map(|watch| watch.parts) {
            part.unwatch(&mut self.owners, env);
        }
    }

    pub fn handle_summary(
        &mut self,
        from: &Contact,
        number: u64,
        summary: Option<Bytes>,
        env: &mut OverlayEnv,
    ) {
        let Some(watch) = self.owners.get(&number).and_then(|id| self.watches.get_mut(id)) else {
            return env.send(from, Note::Unwatch(number));
        };
        if let Some(part) =
            watch.parts.iter_mut().find(|part| part.number == number && part.holder.id == from.id)
        {
            (part.summary, watch.may_have_changed) = (summary, true);
        }
    }

    /// Messages between this peer and that one were lost.
    pub fn handle_interrupted(&mut self, peer: PeerId, env: &mut OverlayEnv) {
        for watch in self.watches.values_mut() {
            for part in watch.parts.iter_mut().filter(|part| part.holder.id == peer) {
                (part.summary, watch.may_have_changed) = (None, true);
                part.watch(&watch.subject, watch.ends, env);
            }
        }
    }

    pub fn note_changed_links(&mut self) {
        self.is_outdated = true;
    }

    /// Returns whether the subject is still watched.
    pub fn set_values(&mut self, subject: &Subject, values: BTreeMap<KeyName, Bytes>) -> bool {
        let Some(known) = self.values.get_mut(subject) else { return false };
        if mem::replace(known, values) != *known {
            self.watches.values_mut().for_each(|watch| watch.may_have_changed |= watch.subject == *subject);
        }
        true
    }

    pub fn annotate(&self, division: Division, subject: Option<&Subject>, env: &OverlayEnv) -> Coverage {
        let values = subject.and_then(|subject| self.values.get(subject));
        let watches = self.watches.values().filter(|watch| Some(&watch.subject) == subject);
        let known = Vec::from_iter(watches.flat_map(|watch| &watch.parts));
        let own = division.own.into_iter().map(|name| {
            let value = values.and_then(|values| values.get(&name).cloned());
            (name, value)
        });
        let parts = division.parts.into_iter().filter(|(holder, _)| is_alive(holder, env));
        let parts = parts.map(|(holder, share)| {
            let summary =
                known.iter().filter(|part| part.share == share).find_map(|part| part.summary.clone());
            (holder, share, summary)
        });
        Coverage { own: own.collect(), parts: parts.collect() }
    }

    pub fn tick(&mut self, tables: (&Ring, &Levels), env: &mut OverlayEnv) {
        if self.values.is_empty() || env.now < self.next_report {
            return;
        }
        self.next_report = env.now + REPORT_PAUSE;
        for (_, watch) in self.watches.extract_if(.., |_, watch| watch.ends <= env.now) {
            watch.parts.iter().for_each(|part| _ = self.owners.remove(&part.number));
        }
        let is_outdated = mem::take(&mut self.is_outdated);
        for (id, watch) in &mut self.watches {
            if is_outdated {
                watch.divide(*id, &mut self.owners, tables, env);
            }
            if mem::take(&mut watch.may_have_changed)
                && let Some(watcher) = &watch.watcher
            {
                let values = self.values.get(&watch.subject).and_then(|own| watch.values(own, env));
                let summary = values.map(|values| (self.merge)(&values));
                if mem::replace(&mut watch.reported, summary.clone()) != summary {
                    env.send(watcher, Note::Summary { number: id.1, summary });
                }
            }
        }
        self.values.retain(|subject, _| self.watches.values().any(|watch| watch.subject == *subject));
    }
}

impl Watch {
    /// Keeps the parts that stay as they are.
    fn divide(
        &mut self,
        id: WatchId,
        owners: &mut BTreeMap<u64, WatchId>,
        (ring, levels): (&Ring, &Levels),
        env: &mut OverlayEnv,
    ) {
        let division = divide(&self.share, false, ring, levels, env);
        let is_covered = division.misplaced.is_empty() && division.unsettled.is_empty();
        (self.own, self.may_have_changed) = (is_covered.then_some(division.own), true);
        let mut former = mem::take(&mut self.parts);
        for (holder, share) in division.parts {
            let kept =
                former.iter().position(|part| part.share == share).map(|place| former.swap_remove(place));
            self.parts.push(kept.unwrap_or_else(|| {
                let part = Part { number: env.next_request_id(), holder, share, summary: None };
                owners.insert(part.number, id);
                part.watch(&self.subject, self.ends, env);
                part
            }));
        }
        former.into_iter().for_each(|part| part.unwatch(owners, env));
    }

    /// Of all its keys and parts, unless any is unknown.
    fn values(&self, own: &BTreeMap<KeyName, Bytes>, env: &OverlayEnv) -> Option<Vec<Bytes>> {
        let parts =
            self.parts.iter().map(|part| part.summary.clone().filter(|_| is_alive(&part.holder, env)));
        self.own.as_ref()?.iter().map(|name| own.get(name).cloned()).chain(parts).collect()
    }
}

impl Part {
    fn watch(&self, subject: &Subject, ends: Time, env: &mut OverlayEnv) {
        let (number, share, lasts) = (self.number, self.share.clone(), ends - env.now);
        env.send(&self.holder, Note::Watch(WatchRequest { number, subject: subject.clone(), share, lasts }));
    }

    fn unwatch(self, owners: &mut BTreeMap<u64, WatchId>, env: &mut OverlayEnv) {
        owners.remove(&self.number);
        env.send(&self.holder, Note::Unwatch(self.number));
    }
}

fn is_alive(holder: &Contact, env: &OverlayEnv) -> bool {
    env.peers.is_alive(holder.id, holder.incarnation)
}
