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
mod sieve;

use std::{collections::BTreeMap, mem};

use momonga_base::{Contact, PeerId};

use crate::{
    context::OverlayEnv,
    key::{Key, Place, Side},
    message::{Answer, Note, Question, View},
    ring::Ring,
};
pub use row::Finding;
use row::Row;
use sieve::Sieve;
pub use sieve::Topics;

/// Per key. Beyond it the oldest is told of a change, so that it asks again if it still cares.
const MAX_WATCHERS: usize = 128;

/// A key that is told once, at the next change to what it asked about.
struct Watcher {
    asker: Place,
    side: Side,
    topics: Topics,
}

impl Watcher {
    fn tell(self, cx: &mut OverlayEnv) {
        let Self { asker, side, .. } = self;
        // A peer that we have forgotten asks again by itself, as its next message shows a gap.
        let holder = if cx.is_mine(&asker) { Some(&cx.me) } else { cx.peers.contact(asker.peer) };
        if let Some(holder) = holder.cloned() {
            cx.send(&holder, Note::Changed { asker, side });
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
    fn watch(&mut self, question: &Question, topics: Topics, cx: &mut OverlayEnv) {
        let Question { asker, side, .. } = question;
        self.watchers.retain(|watcher| watcher.side != *side || watcher.asker != *asker);
        if self.watchers.len() >= MAX_WATCHERS {
            self.watchers.remove(0).tell(cx);
        }
        self.watchers.push(Watcher { asker: asker.clone(), side: *side, topics });
    }

    fn notify(&mut self, changed: [Topics; 2], cx: &mut OverlayEnv) {
        let concerned = |watcher: &mut Watcher| watcher.topics.meets(changed[watcher.side as usize]);
        self.watchers.extract_if(.., concerned).for_each(|watcher| watcher.tell(cx));
    }

    fn count_links(&mut self, cx: &mut OverlayEnv) {
        let former = mem::take(&mut self.linked);
        for key in self.rows.iter().flat_map(Row::neighbours) {
            if key.place.peer != cx.me.id {
                cx.peers.add_link(&key.holder());
                self.linked.push(key.place.peer);
            }
        }
        former.into_iter().for_each(|peer| cx.peers.drop_link(peer));
    }
}

#[derive(Default)]
pub struct Levels {
    towers: BTreeMap<Place, Tower>,
}

impl Levels {
    /// What the holder of `link` last told our `key` about it.
    pub fn finding(&self, key: &Place, side: Side, link: &Place) -> Finding {
        self.row(key, side).map_or(Finding::Unknown, |row| row.finding(link))
    }

    /// Every other peer's key that our `key` knows of on one side.
    pub fn known(&self, key: &Place, side: Side) -> impl Iterator<Item = &Key> + use<'_> {
        self.row(key, side).into_iter().flat_map(Row::summary)
    }

    /// The keys to route through, in no order.
    pub fn shortcuts(&self, key: &Place, side: Side) -> impl Iterator<Item = &Key> + use<'_> {
        self.row(key, side).into_iter().flat_map(Row::shortcuts)
    }

    pub fn rungs(&self, key: &Place, side: Side) -> impl Iterator<Item = &Key> + use<'_> {
        self.row(key, side).into_iter().flat_map(Row::rungs)
    }

    /// Brings the tables of one key in line with the ring and with the answers so far.
    pub fn attend(&mut self, key: &Place, ring: &Ring, cx: &mut OverlayEnv) {
        let Some(node) = ring.node(key) else {
            if let Some(mut tower) = self.towers.remove(key) {
                tower.notify([Topics::ALL; 2], cx);
                tower.linked.into_iter().for_each(|peer| cx.peers.drop_link(peer));
            }
            return;
        };
        let tower = self.towers.entry(key.clone()).or_default();
        let turned = tower.rows[Side::Right as usize].rungs().next() != Some(&node.right);
        let mut changed = Side::BOTH.map(|side| {
            let until = ring.next(key, side).map(|next| &next.key.place);
            let row = &mut tower.rows[side as usize];
            let changed = row.rebuild(key, side, node.link(side), until);
            row.ask(key, side, cx);
            changed
        });
        if turned {
            // Our right link matters to the key that looks left at us.
            changed[Side::Left as usize] = changed[Side::Left as usize] | Topics::RING;
        }
        tower.notify(changed, cx);
        tower.count_links(cx);
    }

    pub fn handle_question(&mut self, from: &Contact, question: Question, ring: &Ring, cx: &mut OverlayEnv) {
        let about = &question.about;
        let node = if from.id == cx.me.id { ring.node(about) } else { ring.visible_node(about) };
        let view = node.map(|node| self.look_beyond(&question, node.right.place == question.asker, ring, cx));
        let Question { asker, side, ticket, .. } = question;
        cx.send(from, Note::Answer(Answer { asker, side, ticket, view }));
    }

    pub fn handle_answer(&mut self, Answer { asker, side, ticket, view }: Answer, cx: &mut OverlayEnv) {
        if let Some(tower) = self.towers.get_mut(&asker) {
            tower.rows[side as usize].handle_answer(ticket, view, side, cx.now);
            cx.agenda.mark(&asker);
        }
    }

    pub fn handle_changed(&mut self, from: PeerId, asker: &Place, side: Side, cx: &mut OverlayEnv) {
        if let Some(tower) = self.towers.get_mut(asker) {
            tower.rows[side as usize].handle_changed(from);
            cx.agenda.mark(asker);
        }
    }

    /// Has every link to a peer checked again.
    pub fn doubt_peer(&mut self, peer: PeerId, cx: &mut OverlayEnv) {
        for (key, tower) in self.towers.iter_mut().filter(|(_, tower)| tower.linked.contains(&peer)) {
            tower.rows.iter_mut().for_each(|row| row.doubt(peer));
            cx.agenda.mark(key);
        }
    }

    fn row(&self, key: &Place, side: Side) -> Option<&Row> {
        self.towers.get(key).map(|tower| &tower.rows[side as usize])
    }

    /// Reads the rows of our keys outwards until the question is settled, and watches each.
    fn look_beyond(
        &mut self,
        question: &Question,
        points_back: bool,
        ring: &Ring,
        cx: &mut OverlayEnv,
    ) -> View {
        let Question { about, side, until, topics, .. } = question;
        let is_inside = |place: &Place| side.spans(about, place, until.as_ref());
        let mut sieve = Sieve::new(about.peer, *topics);
        let mut partial = false;
        let mut watched = *topics;
        let mut next = Some(about);
        while let Some(key) = next {
            let tower = self.towers.entry(key.clone()).or_default();
            let row = &tower.rows[*side as usize];
            if sieve.open() != Topics::NONE && !row.is_complete() {
                partial = true;
                watched = watched | Topics::PROGRESS;
            }
            row.summary().iter().filter(|key| is_inside(&key.place)).for_each(|key| sieve.offer(key));
            tower.watch(question, watched, cx);
            watched = sieve.open();
            next = ring.next(key, *side).map(|node| &node.key.place);
            next = next.filter(|key| watched != Topics::NONE && is_inside(key));
        }
        View { points_back, beyond: sieve.kept, partial }
    }
}
