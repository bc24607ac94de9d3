//! What one of our keys knows of one side, up to our next key there.

use std::{mem, time::Duration};

use momonga_base::{PeerId, Time};

use super::sieve::{BACKUPS, Sieve, Topics};
use crate::{
    context::OverlayEnv,
    key::{Key, Place, Side, shared_digits},
    message::{Note, Question, View},
};

/// How soon a key that was missing is asked about again.
const RECHECK: Duration = Duration::from_millis(250);

/// What the holder of a key last said of it.
#[derive(Clone, Copy, PartialEq)]
pub enum Finding {
    Unknown,
    Present { points_back: bool },
    Missing { since: Time, checked: Time },
}

#[derive(Clone, Copy, PartialEq)]
enum Asking {
    Due,
    Awaited { ticket: u64 },
    Answered,
}

/// Our neighbour on one or more consecutive levels.
struct Rung {
    key: Key,
    topics: Topics,
    asking: Asking,
    finding: Finding,
    /// The neighbour's answer, or our guess at it until it comes.
    beyond: Vec<Key>,
}

#[derive(Default)]
pub struct Row {
    /// The ring link, then each key that shares more digits with us than all nearer ones.
    rungs: Vec<Rung>,
    /// Our next key. It is in all our lists, so nothing beyond it concerns this row.
    until: Option<Place>,
    /// The nearest peers and the branch of every level, nearest first: what others ask us for.
    summary: Vec<Key>,
    complete: bool,
}

impl Row {
    pub fn summary(&self) -> &[Key] {
        &self.summary
    }

    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn rungs(&self) -> impl Iterator<Item = &Key> {
        self.rungs.iter().map(|rung| &rung.key)
    }

    /// The keys whose holders we ping. Some appear twice.
    pub fn neighbours(&self) -> impl Iterator<Item = &Key> {
        self.rungs().chain(self.nearest())
    }

    /// The neighbours that are not known to be missing.
    pub fn shortcuts(&self) -> impl Iterator<Item = &Key> {
        self.neighbours().filter(|key| !matches!(self.finding(&key.place), Finding::Missing { .. }))
    }

    pub fn finding(&self, key: &Place) -> Finding {
        self.rungs.iter().find(|rung| rung.key.place == *key).map_or(Finding::Unknown, |rung| rung.finding)
    }

    /// Has a peer's answer asked for again.
    pub fn doubt(&mut self, peer: PeerId) {
        for rung in self.rungs.iter_mut().filter(|rung| rung.key.place.peer == peer) {
            rung.asking = Asking::Due;
        }
    }

    pub fn handle_changed(&mut self, from: PeerId) {
        // Links are FIFO, so an answer that is yet to come is newer than this notice.
        let outdated = |rung: &&mut Rung| rung.key.place.peer == from && rung.asking == Asking::Answered;
        if let Some(rung) = self.rungs.iter_mut().find(outdated) {
            rung.asking = Asking::Due;
        }
    }

    pub fn handle_answer(&mut self, ticket: u64, view: Option<View>, side: Side, now: Time) {
        let Some(rung) = self.rungs.iter_mut().find(|rung| rung.asking == Asking::Awaited { ticket }) else {
            return;
        };
        rung.asking = Asking::Answered;
        let Some(View { points_back, mut beyond, partial }) = view else {
            let since = if let Finding::Missing { since, .. } = rung.finding { since } else { now };
            rung.finding = Finding::Missing { since, checked: now };
            return;
        };
        rung.finding = Finding::Present { points_back };
        if partial {
            // Or else each join would wipe the tables around it, only to fill them in again.
            beyond.append(&mut rung.beyond);
        }
        beyond.sort_by(|a, b| side.order(&a.place, &b.place));
        rung.beyond = sift(&beyond, &rung.key.place, rung.topics, side, self.until.as_ref());
    }

    /// Derives the row from the ring `link` and the answers so far. Returns what has changed.
    pub fn rebuild(&mut self, own: &Place, side: Side, link: &Key, until: Option<&Place>) -> Topics {
        let moved = self.until.as_ref() != until;
        self.until = until.cloned();
        let mut former = mem::take(&mut self.rungs);
        let is_inside = |key: &Key| key.place.peer != own.peer && side.spans(own, &key.place, until);

        let mut next = Some(link.clone());
        let mut lowest = 0;
        while let Some(key) = next {
            let highest = shared_digits(own.peer, key.place.peer);
            let topics = match (is_inside(&key), lowest) {
                (false, _) => Topics::RING,
                (true, 0) => Topics::RING | Topics::NEAREST | Topics::branches(0, highest),
                (true, _) => Topics::branches(lowest, highest),
            };
            let mut rung = match former.iter().position(|rung| rung.key == key) {
                Some(index) => former.swap_remove(index),
                None => {
                    let (asking, finding) = (Asking::Due, Finding::Unknown);
                    Rung { key, topics: Topics::NONE, asking, finding, beyond: Vec::new() }
                }
            };
            if moved || rung.topics != topics {
                rung.topics = topics;
                rung.asking = Asking::Due;
                rung.beyond = sift(&self.summary, &rung.key.place, topics, side, until);
            }
            let is_higher = |key: &&Key| is_inside(key) && shared_digits(own.peer, key.place.peer) > highest;
            next = rung.beyond.iter().find(is_higher).cloned();
            lowest = highest + 1;
            self.rungs.push(rung);
        }

        let known = self.rungs.iter().flat_map(|rung| [&rung.key].into_iter().chain(&rung.beyond));
        let mut known: Vec<&Key> = known.collect();
        known.sort_by(|a, b| side.order(&a.place, &b.place));
        let summary = sift(known, own, Topics::NEAREST | Topics::EVERY_BRANCH, side, until);
        let changed = self.publish(summary, own.peer);
        if moved { Topics::ALL } else { changed }
    }

    /// Sends the questions that are due.
    pub fn ask(&mut self, own: &Place, side: Side, cx: &mut OverlayEnv) {
        for rung in &mut self.rungs {
            if let (Asking::Answered, Finding::Missing { checked, .. }) = (rung.asking, rung.finding) {
                if cx.now < checked + RECHECK {
                    cx.agenda.mark_at(checked + RECHECK, own);
                } else {
                    rung.asking = Asking::Due;
                }
            }
            if rung.asking == Asking::Due && cx.is_alive(&rung.key.place) {
                let ticket = cx.ticket();
                rung.asking = Asking::Awaited { ticket };
                let (asker, about, until) = (own.clone(), rung.key.place.clone(), self.until.clone());
                let question = Question { asker, side, about, until, topics: rung.topics, ticket };
                cx.send(&rung.key.holder(), Note::Question(question));
            }
        }
    }

    fn nearest(&self) -> &[Key] {
        &self.summary[..self.summary.len().min(BACKUPS)]
    }

    fn publish(&mut self, summary: Vec<Key>, me: PeerId) -> Topics {
        let former = mem::replace(&mut self.summary, summary);
        let mut changed = Topics::NONE;
        if former != self.summary {
            let added = self.summary.iter().filter(|key| !former.contains(key));
            let removed = former.iter().filter(|key| !self.summary.contains(key));
            changed = added.chain(removed).fold(changed, |all, key| all | Topics::branch(me, key.place.peer));
            if !former.iter().take(BACKUPS).eq(self.nearest()) {
                changed = changed | Topics::NEAREST;
            }
        }
        let complete = self.rungs.iter().all(|rung| rung.finding != Finding::Unknown);
        if mem::replace(&mut self.complete, complete) != complete {
            changed = changed | Topics::PROGRESS;
        }
        changed
    }
}

/// The `topics` of the table of the key `viewer`, as far as `keys` (nearest first) tell.
fn sift<'a>(
    keys: impl IntoIterator<Item = &'a Key>,
    viewer: &Place,
    topics: Topics,
    side: Side,
    until: Option<&Place>,
) -> Vec<Key> {
    let mut sieve = Sieve::new(viewer.peer, topics);
    keys.into_iter().filter(|key| side.spans(viewer, &key.place, until)).for_each(|key| sieve.offer(key));
    sieve.kept
}
