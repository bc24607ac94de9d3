//! One shard's actors by key. Snapshots and forks can read them as they were at one moment, while writes go on.

use std::sync::{Arc, Weak};

use indexmap::IndexMap;

/// What a snapshot holds of each actor beside its key and its state.
const ITEM_BYTES: usize = 8;

/// `T` is an actor, and `S` what a snapshot holds of one.
pub(crate) struct ActorTable<T, S> {
    /// Its order does not depend on the hashes, so their random seed never shows. No cell stays `None`.
    cells: IndexMap<Box<str>, Option<T>>,
    walks: Vec<WalkState<S>>,
    size_of: fn(&T) -> usize,
    bytes: usize,
}

/// Yields each actor once, as it was when the walk began. Dropping it ends the walk.
pub(crate) struct Walk(Arc<()>);

/// A walk visits the cells from the last to the first. A write to a cell that it has yet to visit sets the old state
/// aside. So a walk copies only what changes during it.
struct WalkState<S> {
    walk: Weak<()>,
    /// By the index of the cell. It is never longer than the table.
    unvisited: Vec<bool>,
    set_aside: Vec<(Box<str>, S)>,
}

impl<T, S: Clone> ActorTable<T, S> {
    /// An actor's size may change only within [`Self::change`].
    pub fn new(size_of: fn(&T) -> usize) -> Self {
        Self { cells: IndexMap::new(), walks: Vec::new(), size_of, bytes: 0 }
    }

    /// About what all actors take in a snapshot.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Mutable only for caching. A change of state must go through [`Self::change`].
    pub fn get(&mut self, key: &str) -> Option<&mut T> {
        self.cells.get_mut(key)?.as_mut()
    }

    /// Creates, changes or deletes an actor. `store` is called first if a walk still needs the old state.
    pub fn change<R>(
        &mut self,
        key: &str,
        store: impl FnOnce(&mut T) -> S,
        change: impl FnOnce(&mut Option<T>) -> R,
    ) -> R {
        let index = self.cells.get_index_of(key);
        if let Some(index) = index {
            self.set_aside(index, store);
        }
        let change = |cell: &mut Option<T>| {
            let size =
                |cell: &Option<T>| cell.as_ref().map_or(0, |it| ITEM_BYTES + key.len() + (self.size_of)(it));
            let (before, result) = (size(cell), change(cell));
            self.bytes = self.bytes + size(cell) - before;
            result
        };
        let Some(index) = index else {
            let mut cell = None;
            let result = change(&mut cell);
            if cell.is_some() {
                self.cells.insert(key.into(), cell);
            }
            return result;
        };
        let result = change(&mut self.cells[index]);
        if self.cells[index].is_none() {
            self.remove(index);
        }
        result
    }

    fn set_aside(&mut self, index: usize, store: impl FnOnce(&mut T) -> S) {
        self.walks.retain(|state| state.walk.strong_count() > 0);
        let needs = |state: &WalkState<S>| state.unvisited.get(index) == Some(&true);
        if self.walks.iter().any(needs)
            && let Some((key, Some(cell))) = self.cells.get_index_mut(index)
        {
            let stored = store(cell);
            for state in self.walks.iter_mut().filter(|state| needs(state)) {
                state.unvisited[index] = false;
                state.set_aside.push((key.clone(), stored.clone()));
            }
        }
    }

    /// The last cell takes its place.
    fn remove(&mut self, index: usize) {
        for state in self.walks.iter_mut().filter(|state| state.unvisited.len() == self.cells.len()) {
            state.unvisited.swap_remove(index);
        }
        self.cells.swap_remove_index(index);
        if self.cells.len() < self.cells.capacity() / 8 {
            self.cells.shrink_to(self.cells.len() * 2);
        }
    }

    /// Gives the actors of `other` to a table that has none. A walk under way does not see them.
    pub fn absorb(&mut self, other: Self) {
        (self.cells, self.bytes) = (other.cells, other.bytes);
    }

    /// In an order that may differ between members.
    pub fn iter(&mut self) -> impl Iterator<Item = (&str, &mut T)> {
        self.cells.iter_mut().filter_map(|(key, cell)| Some((&**key, cell.as_mut()?)))
    }

    /// The first `count` actors after the key `after`, in the order of their keys. It looks at every actor.
    pub fn page(&mut self, after: Option<&str>, count: usize) -> Vec<(&str, &mut T)> {
        let mut page: Vec<_> = self.iter().filter(|(key, _)| Some(*key) > after).collect();
        if count < page.len() {
            page.select_nth_unstable_by_key(count, |(key, _)| *key);
            page.truncate(count);
        }
        page.sort_unstable_by_key(|(key, _)| *key);
        page
    }

    pub fn begin_walk(&mut self) -> Walk {
        let (walk, unvisited) = (Arc::new(()), vec![true; self.cells.len()]);
        self.walks.retain(|state| state.walk.strong_count() > 0);
        self.walks.push(WalkState { walk: Arc::downgrade(&walk), unvisited, set_aside: Vec::new() });
        Walk(walk)
    }

    pub fn next_in(&mut self, walk: &Walk, store: impl FnOnce(&str, &mut T) -> S) -> Option<(Box<str>, S)> {
        let state = self.walks.iter_mut().find(|state| state.walk.as_ptr() == Arc::as_ptr(&walk.0))?;
        state.set_aside.pop().or_else(|| {
            state.set_aside = Vec::new();
            while !state.unvisited.pop()? {}
            let (key, cell) = self.cells.get_index_mut(state.unvisited.len())?;
            Some((key.clone(), store(key, cell.as_mut()?)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_walk_shows_each_actor_once_as_it_was_whatever_is_written_meanwhile() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut actors = ActorTable::<u8, u8>::new(|state| usize::from(*state));
            let mut write_at_random = |actors: &mut ActorTable<u8, u8>| {
                let (key, state) = (rng.u8(..30).to_string(), (rng.u8(..4) > 0).then(|| rng.u8(..)));
                actors.change(&key, |old| *old, |cell| *cell = state);
            };
            let mut walks = [40, seed % 4, seed % 7].map(|writes| {
                (0..writes).for_each(|_| write_at_random(&mut actors));
                let page = actors.page(None, 99).into_iter();
                let expected: Vec<_> = page.map(|(key, state)| (key.into(), *state)).collect();
                (actors.begin_walk(), expected, Vec::new())
            });
            for step in 0..100 {
                let (walk, _, seen) = &mut walks[step % 3];
                seen.extend(actors.next_in(walk, |_, state| *state));
                write_at_random(&mut actors);
            }
            for (_, expected, mut seen) in walks {
                seen.sort();
                assert_eq!(seen, expected, "seed {seed}");
            }
            let bytes: usize =
                actors.iter().map(|(key, state)| ITEM_BYTES + key.len() + usize::from(*state)).sum();
            assert_eq!(actors.bytes(), bytes);
        }
    }

    #[test]
    fn pages_go_by_key_whatever_the_order_of_writes() {
        let mut actors = ActorTable::<(), ()>::new(|()| 0);
        ["d", "a", "e", "c", "b"].iter().for_each(|key| actors.change(key, |()| (), |cell| *cell = Some(())));
        let mut page = |after| actors.page(after, 2).into_iter().map(|(key, _)| key).collect::<String>();
        assert_eq!([None, Some("b"), Some("d")].map(&mut page), ["ab", "cd", "e"]);
    }
}
