//! What one of our keys knows of one side, up to our next key there.

use std::{mem, time::Duration};

use momonga_base::{PeerId, Time};

use super::selector::KeySelector;
use crate::{
    env::OverlayEnv,
    hints::LinkStatus,
    key::{Key, KeyPlace, Side, shared_digits},
    message::{Note, TableQuery, TableView},
    table_parts::{BACKUPS, TableParts},
};

/// How soon a key that was missing is asked about again.
const RECHECK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
enum QueryPhase {
    Due,
    Awaited { request_id: u64 },
    Answered,
}

/// Our neighbour on one or more consecutive levels.
struct LevelLink {
    key: Key,
    parts: TableParts,
    query_phase: QueryPhase,
    link_status: LinkStatus,
    /// The neighbour's answer, or our guess at it until it comes.
    beyond: Vec<Key>,
}

#[derive(Default)]
pub struct Row {
    /// The ring link, then each key that shares more digits with us than all nearer ones.
    level_links: Vec<LevelLink>,
    /// Our next key. It is in all our lists, so nothing beyond it concerns this row.
    until: Option<KeyPlace>,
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

    pub fn level_links(&self) -> impl Iterator<Item = &Key> {
        self.level_links.iter().map(|level_link| &level_link.key)
    }

    /// The keys whose holders we ping. Some appear twice.
    pub fn neighbours(&self) -> impl Iterator<Item = &Key> {
        self.level_links().chain(self.nearest())
    }

    /// The neighbours that are not known to be missing.
    pub fn shortcuts(&self) -> impl Iterator<Item = &Key> {
        self.neighbours().filter(|key| !matches!(self.link_status(&key.place), LinkStatus::Missing { .. }))
    }

    pub fn link_status(&self, key: &KeyPlace) -> LinkStatus {
        self.level_links
            .iter()
            .find(|level_link| level_link.key.place == *key)
            .map_or(LinkStatus::Unknown, |level_link| level_link.link_status)
    }

    /// Has a peer's answer asked for again.
    pub fn recheck(&mut self, peer: PeerId) {
        for level_link in self.level_links.iter_mut().filter(|level_link| level_link.key.place.peer == peer) {
            level_link.query_phase = QueryPhase::Due;
        }
    }

    pub fn handle_changed(&mut self, from: PeerId) {
        // Links are FIFO, so an answer that is yet to come is newer than this notice.
        let outdated = |level_link: &&mut LevelLink| {
            level_link.key.place.peer == from && level_link.query_phase == QueryPhase::Answered
        };
        if let Some(level_link) = self.level_links.iter_mut().find(outdated) {
            level_link.query_phase = QueryPhase::Due;
        }
    }

    pub fn handle_reply(&mut self, request_id: u64, view: Option<TableView>, side: Side, now: Time) {
        let Some(level_link) = self
            .level_links
            .iter_mut()
            .find(|level_link| level_link.query_phase == QueryPhase::Awaited { request_id })
        else {
            return;
        };
        level_link.query_phase = QueryPhase::Answered;
        let Some(TableView { points_back, mut beyond, partial }) = view else {
            let since =
                if let LinkStatus::Missing { since, .. } = level_link.link_status { since } else { now };
            level_link.link_status = LinkStatus::Missing { since, checked: now };
            return;
        };
        level_link.link_status = LinkStatus::Present { points_back };
        if partial {
            // Or else each join would wipe the tables around it, only to fill them in again.
            beyond.append(&mut level_link.beyond);
        }
        beyond.sort_by(|a, b| side.order(&a.place, &b.place));
        level_link.beyond =
            select(&beyond, &level_link.key.place, level_link.parts, side, self.until.as_ref());
    }

    /// Derives the row from the ring `link` and the answers so far. Returns what has changed.
    pub fn rebuild(
        &mut self,
        own: &KeyPlace,
        side: Side,
        link: &Key,
        until: Option<&KeyPlace>,
    ) -> TableParts {
        let moved = self.until.as_ref() != until;
        self.until = until.cloned();
        let mut former = mem::take(&mut self.level_links);
        let is_inside = |key: &Key| key.place.peer != own.peer && side.spans(own, &key.place, until);

        let mut next = Some(link.clone());
        let mut lowest = 0;
        while let Some(key) = next {
            let highest = shared_digits(own.peer, key.place.peer);
            let parts = match (is_inside(&key), lowest) {
                (false, _) => TableParts::RING,
                (true, 0) => TableParts::RING | TableParts::NEAREST | TableParts::branches(0, highest),
                (true, _) => TableParts::branches(lowest, highest),
            };
            let mut level_link = match former.iter().position(|level_link| level_link.key == key) {
                Some(index) => former.swap_remove(index),
                None => {
                    let (query_phase, link_status) = (QueryPhase::Due, LinkStatus::Unknown);
                    LevelLink { key, parts: TableParts::NONE, query_phase, link_status, beyond: Vec::new() }
                }
            };
            if moved || level_link.parts != parts {
                level_link.parts = parts;
                level_link.query_phase = QueryPhase::Due;
                level_link.beyond = select(&self.summary, &level_link.key.place, parts, side, until);
            }
            let is_higher = |key: &&Key| is_inside(key) && shared_digits(own.peer, key.place.peer) > highest;
            next = level_link.beyond.iter().find(is_higher).cloned();
            lowest = highest + 1;
            self.level_links.push(level_link);
        }

        let known = self
            .level_links
            .iter()
            .flat_map(|level_link| [&level_link.key].into_iter().chain(&level_link.beyond));
        let mut known: Vec<&Key> = known.collect();
        known.sort_by(|a, b| side.order(&a.place, &b.place));
        let summary = select(known, own, TableParts::NEAREST | TableParts::EVERY_BRANCH, side, until);
        let changed = self.publish(summary, own.peer);
        if moved { TableParts::ALL } else { changed }
    }

    /// Sends the questions that are due.
    pub fn ask(&mut self, own: &KeyPlace, side: Side, env: &mut OverlayEnv) {
        for level_link in &mut self.level_links {
            if let (QueryPhase::Answered, LinkStatus::Missing { checked, .. }) =
                (level_link.query_phase, level_link.link_status)
            {
                if env.now < checked + RECHECK {
                    env.schedule.mark_at(checked + RECHECK, own);
                } else {
                    level_link.query_phase = QueryPhase::Due;
                }
            }
            if level_link.query_phase == QueryPhase::Due && env.is_alive(&level_link.key.place) {
                let request_id = env.next_request_id();
                level_link.query_phase = QueryPhase::Awaited { request_id };
                let (asker, about, until) = (own.clone(), level_link.key.place.clone(), self.until.clone());
                let query = TableQuery { asker, side, about, until, parts: level_link.parts, request_id };
                env.send(&level_link.key.holder(), Note::Query(query));
            }
        }
    }

    fn nearest(&self) -> &[Key] {
        &self.summary[..self.summary.len().min(BACKUPS)]
    }

    fn publish(&mut self, summary: Vec<Key>, me: PeerId) -> TableParts {
        let former = mem::replace(&mut self.summary, summary);
        let mut changed = TableParts::NONE;
        if former != self.summary {
            let added = self.summary.iter().filter(|key| !former.contains(key));
            let removed = former.iter().filter(|key| !self.summary.contains(key));
            changed =
                added.chain(removed).fold(changed, |all, key| all | TableParts::branch(me, key.place.peer));
            if !former.iter().take(BACKUPS).eq(self.nearest()) {
                changed = changed | TableParts::NEAREST;
            }
        }
        let complete =
            self.level_links.iter().all(|level_link| level_link.link_status != LinkStatus::Unknown);
        if mem::replace(&mut self.complete, complete) != complete {
            changed = changed | TableParts::PROGRESS;
        }
        changed
    }
}

/// The `parts` of the table of the key `viewer`, as far as `keys` (nearest first) tell.
fn select<'a>(
    keys: impl IntoIterator<Item = &'a Key>,
    viewer: &KeyPlace,
    parts: TableParts,
    side: Side,
    until: Option<&KeyPlace>,
) -> Vec<Key> {
    let mut selector = KeySelector::new(viewer.peer, parts);
    keys.into_iter().filter(|key| side.spans(viewer, &key.place, until)).for_each(|key| selector.offer(key));
    selector.kept
}
