//! The upper levels: hints, derived from the ring and never written to by a join or a leave.
//!
//! A key asks its neighbour on level `i` for the nearest key beyond that has the other digit
//! there. That key, or else the neighbour itself, is its neighbour on level `i + 1`. The one who
//! answers remembers the question and says when the answer changes, so tables at rest cost nothing.
//!
//! The lists do not wrap round. An answer thus rests only on keys further out, stale knowledge
//! cannot circle, and an exact ring leads to exactly one set of tables.
//!
//! A peer answers from the tables of all its keys at once, so a question crosses thousands of
//! interleaved keys in one step.

mod row;
mod selector;

use std::{collections::BTreeMap, mem};

use momonga_base::{Contact, PeerId};

use crate::{
    env::OverlayEnv,
    hints::{Hints, LinkStatus},
    key::{Key, KeyPlace, Side},
    message::{Note, TableQuery, TableReply, TableView},
    ring::Ring,
    table_parts::TableParts,
};
use row::Row;
use selector::KeySelector;

/// Per key. Beyond it the oldest is told of a change, so that it asks again if it still cares.
const MAX_WATCHERS: usize = 128;

/// A key that is told once, at the next change to what it asked about.
struct Watcher {
    asker: KeyPlace,
    side: Side,
    parts: TableParts,
}

impl Watcher {
    fn tell(self, env: &mut OverlayEnv) {
        let Self { asker, side, .. } = self;
        // A peer that we have forgotten asks again by itself, as its next message shows a gap.
        let holder = if env.is_mine(&asker) { Some(&env.me) } else { env.peers.contact(asker.peer) };
        if let Some(holder) = holder.cloned() {
            env.send(&holder, Note::Changed { asker, side });
        }
    }
}

/// All that is kept above one of our keys.
#[derive(Default)]
struct Tower {
    rows: [Row; 2],
    watchers: Vec<Watcher>,
    /// The peers that count this tower among their links.
    linked: Vec<PeerId>,
}

impl Tower {
    fn watch(&mut self, query: &TableQuery, parts: TableParts, env: &mut OverlayEnv) {
        let TableQuery { asker, side, .. } = query;
        self.watchers.retain(|watcher| watcher.side != *side || watcher.asker != *asker);
        if self.watchers.len() >= MAX_WATCHERS {
            self.watchers.remove(0).tell(env);
        }
        self.watchers.push(Watcher { asker: asker.clone(), side: *side, parts });
    }

    fn notify(&mut self, changed: [TableParts; 2], env: &mut OverlayEnv) {
        let concerned = |watcher: &mut Watcher| watcher.parts.meets(changed[watcher.side as usize]);
        self.watchers.extract_if(.., concerned).for_each(|watcher| watcher.tell(env));
    }

    fn count_links(&mut self, env: &mut OverlayEnv) {
        let former = mem::take(&mut self.linked);
        for key in self.rows.iter().flat_map(Row::neighbours) {
            if key.place.peer != env.me.id {
                env.peers.add_link(&key.holder());
                self.linked.push(key.place.peer);
            }
        }
        former.into_iter().for_each(|peer| env.peers.drop_link(peer));
    }
}

#[derive(Default)]
pub struct Levels {
    towers: BTreeMap<KeyPlace, Tower>,
}

impl Hints for Levels {
    fn link_status(&self, key: &KeyPlace, side: Side, link: &KeyPlace) -> LinkStatus {
        self.row(key, side).map_or(LinkStatus::Unknown, |row| row.link_status(link))
    }

    fn known(&self, key: &KeyPlace, side: Side) -> &[Key] {
        self.row(key, side).map_or(&[], Row::summary)
    }
}

impl Levels {
    /// The keys to route through, in no order.
    pub fn shortcuts(&self, key: &KeyPlace, side: Side) -> impl Iterator<Item = &Key> + use<'_> {
        self.row(key, side).into_iter().flat_map(Row::shortcuts)
    }

    pub fn level_links(&self, key: &KeyPlace, side: Side) -> impl Iterator<Item = &Key> + use<'_> {
        self.row(key, side).into_iter().flat_map(Row::level_links)
    }

    /// Brings the tables of one key in line with the ring and with the answers so far.
    pub fn maintain(&mut self, key: &KeyPlace, ring: &Ring, env: &mut OverlayEnv) {
        let Some(node) = ring.node(key) else {
            if let Some(mut tower) = self.towers.remove(key) {
                tower.notify([TableParts::ALL; 2], env);
                tower.linked.into_iter().for_each(|peer| env.peers.drop_link(peer));
            }
            return;
        };
        let tower = self.towers.entry(key.clone()).or_default();
        let turned = tower.rows[Side::Right as usize].level_links().next() != Some(&node.right);
        let mut changed = Side::BOTH.map(|side| {
            let until = ring.next(key, side).map(|next| &next.key.place);
            let row = &mut tower.rows[side as usize];
            let changed = row.rebuild(key, side, node.link(side), until);
            row.ask(key, side, env);
            changed
        });
        if turned {
            // Our right link matters to the key that looks left at us.
            changed[Side::Left as usize] = changed[Side::Left as usize] | TableParts::RING;
        }
        tower.notify(changed, env);
        tower.count_links(env);
    }

    pub fn handle_query(&mut self, from: &Contact, query: TableQuery, ring: &Ring, env: &mut OverlayEnv) {
        let about = &query.about;
        let node = if from.id == env.me.id { ring.node(about) } else { ring.visible_node(about) };
        let view = node.map(|node| self.look_beyond(&query, node.right.place == query.asker, ring, env));
        let TableQuery { asker, side, request_id, .. } = query;
        env.send(from, Note::Reply(TableReply { asker, side, request_id, view }));
    }

    pub fn handle_reply(
        &mut self,
        TableReply { asker, side, request_id, view }: TableReply,
        env: &mut OverlayEnv,
    ) {
        if let Some(tower) = self.towers.get_mut(&asker) {
            tower.rows[side as usize].handle_reply(request_id, view, side, env.now);
            env.schedule.mark(&asker);
        }
    }

    pub fn handle_changed(&mut self, from: PeerId, asker: &KeyPlace, side: Side, env: &mut OverlayEnv) {
        if let Some(tower) = self.towers.get_mut(asker) {
            tower.rows[side as usize].handle_changed(from);
            env.schedule.mark(asker);
        }
    }

    /// Has every link to a peer checked again.
    pub fn recheck_peer(&mut self, peer: PeerId, env: &mut OverlayEnv) {
        for (key, tower) in self.towers.iter_mut().filter(|(_, tower)| tower.linked.contains(&peer)) {
            tower.rows.iter_mut().for_each(|row| row.recheck(peer));
            env.schedule.mark(key);
        }
    }

    fn row(&self, key: &KeyPlace, side: Side) -> Option<&Row> {
        self.towers.get(key).map(|tower| &tower.rows[side as usize])
    }

    /// Reads the rows of our keys outwards until the question is settled, and watches each.
    fn look_beyond(
        &mut self,
        query: &TableQuery,
        points_back: bool,
        ring: &Ring,
        env: &mut OverlayEnv,
    ) -> TableView {
        let TableQuery { about, side, until, parts, .. } = query;
        let is_inside = |place: &KeyPlace| side.spans(about, place, until.as_ref());
        let mut selector = KeySelector::new(about.peer, *parts);
        let mut partial = false;
        let mut watched = *parts;
        let mut next = Some(about);
        while let Some(key) = next {
            let tower = self.towers.entry(key.clone()).or_default();
            let row = &tower.rows[*side as usize];
            if selector.open() != TableParts::NONE && !row.is_complete() {
                partial = true;
                watched = watched | TableParts::PROGRESS;
            }
            row.summary().iter().filter(|key| is_inside(&key.place)).for_each(|key| selector.offer(key));
            tower.watch(query, watched, env);
            watched = selector.open();
            next = ring.next(key, *side).map(|node| &node.key.place);
            next = next.filter(|key| watched != TableParts::NONE && is_inside(key));
        }
        TableView { points_back, beyond: selector.kept, partial }
    }
}
