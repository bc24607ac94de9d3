//! The states of one virtual peer's actors, with a view of them at one moment for a snapshot.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

#[derive(Default)]
pub(super) struct Actors {
    states: BTreeMap<Box<str>, Box<[u8]>>,
    view: Option<View>,
}

/// Walks the keys in order while writes go on. A write ahead of the walk sets the old state aside,
/// so a snapshot copies nothing but what changes during it.
#[derive(Default)]
struct View {
    walked_to: Option<Box<str>>,
    changed: BTreeSet<Box<str>>,
    set_aside: Vec<(Box<str>, Box<[u8]>)>,
}

impl Actors {
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.states.get(key).map(|state| &**state)
    }

    pub fn set(&mut self, key: &str, state: Option<Box<[u8]>>) {
        let old = match (state, self.states.get_mut(key)) {
            (Some(state), Some(slot)) => Some(std::mem::replace(slot, state)),
            (Some(state), None) => self.states.insert(key.into(), state),
            (None, _) => self.states.remove(key),
        };
        if let Some(view) = &mut self.view
            && view.walked_to.as_deref() < Some(key)
            && view.changed.insert(key.into())
        {
            view.set_aside.extend(old.map(|old| (key.into(), old)));
        }
    }

    pub fn after<'a>(&'a self, key: Option<&str>) -> impl Iterator<Item = (&'a str, &'a [u8])> + use<'a> {
        let start = key.map_or(Bound::Unbounded, Bound::Excluded);
        self.states.range::<str, _>((start, Bound::Unbounded)).map(|(key, state)| (&**key, &**state))
    }

    pub fn open_view(&mut self) {
        self.view = Some(View::default());
    }

    /// Shows `take` more of the view, until it returns false. Returns whether the view is exhausted.
    pub fn drain_view(&mut self, mut take: impl FnMut(&str, &[u8]) -> bool) -> bool {
        let Some(mut view) = self.view.take() else { return true };
        let mut wants_more = true;
        while wants_more && let Some((key, state)) = view.set_aside.pop() {
            wants_more = take(&key, &state);
        }
        if wants_more {
            let mut unchanged =
                self.after(view.walked_to.as_deref()).filter(|(key, _)| !view.changed.contains(*key));
            let Some((key, _)) = unchanged.find(|(key, state)| !take(key, state)) else { return true };
            view.walked_to = Some(key.into());
        }
        self.view = Some(view);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_view_shows_each_actor_once_as_it_was_whatever_is_written_meanwhile() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut actors = Actors::default();
            let mut scribble = |actors: &mut Actors, times| {
                for _ in 0..times {
                    actors.set(&rng.u8(..30).to_string(), (rng.u8(..4) > 0).then(|| [rng.u8(..)].into()));
                }
            };
            scribble(&mut actors, 40);
            let expected: Vec<_> =
                actors.after(None).map(|(key, state)| (key.to_owned(), state[0])).collect();
            actors.open_view();
            let mut seen = Vec::new();
            while !actors.drain_view(|key, state| {
                seen.push((key.to_owned(), state[0]));
                seen.len() % 3 != 0
            }) {
                scribble(&mut actors, 4);
            }
            seen.sort();
            assert_eq!(seen, expected, "seed {seed}");
        }
    }
}
