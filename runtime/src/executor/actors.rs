//! One virtual peer's actors by key, with a view of them at one moment for a snapshot.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

/// `T` is an actor, and `S` what a snapshot holds of one.
pub(super) struct Actors<T, S> {
    cells: BTreeMap<Box<str>, T>,
    view: Option<View<S>>,
}

/// Walks the keys in order while writes go on. A write ahead of the walk sets the old state aside,
/// so a snapshot copies nothing but what changes during it.
struct View<S> {
    walked_to: Option<Box<str>>,
    changed: BTreeSet<Box<str>>,
    set_aside: Vec<(Box<str>, S)>,
}

impl<T, S> Actors<T, S> {
    pub fn new() -> Self {
        Self { cells: BTreeMap::new(), view: None }
    }

    /// Not for changing what the actor holds.
    pub fn get(&mut self, key: &str) -> Option<&mut T> {
        self.cells.get_mut(key)
    }

    pub fn change<R>(
        &mut self,
        key: &str,
        store: impl FnOnce(&mut T) -> S,
        change: impl FnOnce(&mut Option<T>) -> R,
    ) -> R {
        let (owned_key, mut cell) = self.cells.remove_entry(key).unzip();
        if let Some(view) = &mut self.view
            && view.walked_to.as_deref() < Some(key)
            && view.changed.insert(key.into())
        {
            view.set_aside.extend(cell.as_mut().map(|cell| (key.into(), store(cell))));
        }
        let result = change(&mut cell);
        self.cells.extend(cell.map(|cell| (owned_key.unwrap_or_else(|| key.into()), cell)));
        result
    }

    pub fn after<'a>(
        &'a mut self,
        key: Option<&str>,
    ) -> impl Iterator<Item = (&'a str, &'a mut T)> + use<'a, T, S> {
        let start = key.map_or(Bound::Unbounded, Bound::Excluded);
        self.cells.range_mut::<str, _>((start, Bound::Unbounded)).map(|(key, cell)| (&**key, cell))
    }

    pub fn open_view(&mut self) {
        self.view = Some(View { walked_to: None, changed: BTreeSet::new(), set_aside: Vec::new() });
    }

    /// The next actor of the view, which closes after the last.
    pub fn next_in_view(&mut self, store: impl FnOnce(&str, &mut T) -> S) -> Option<(Box<str>, S)> {
        let mut view = self.view.take()?;
        let next = view.set_aside.pop().or_else(|| {
            let (key, cell) =
                self.after(view.walked_to.as_deref()).find(|(key, _)| !view.changed.contains(*key))?;
            view.walked_to = Some(key.into());
            Some((key.into(), store(key, cell)))
        })?;
        self.view = Some(view);
        Some(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_view_shows_each_actor_once_as_it_was_whatever_is_written_meanwhile() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut actors = Actors::<u8, u8>::new();
            let mut scribble = |actors: &mut Actors<u8, u8>| {
                let (key, state) = (rng.u8(..30).to_string(), (rng.u8(..4) > 0).then(|| rng.u8(..)));
                actors.change(&key, |old| *old, |cell| *cell = state);
            };
            (0..40).for_each(|_| scribble(&mut actors));
            let expected: Vec<_> = actors.after(None).map(|(key, state)| (key.into(), *state)).collect();
            actors.open_view();
            let mut seen = Vec::new();
            while let Some(actor) = actors.next_in_view(|_, state| *state) {
                seen.push(actor);
                scribble(&mut actors);
            }
            seen.sort();
            assert_eq!(seen, expected, "seed {seed}");
        }
    }
}
