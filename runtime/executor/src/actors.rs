//! One shard's actors by key. A snapshot can read them as they were at one moment, while writes go on.

use indexmap::IndexMap;

/// What a snapshot holds of each actor beside its key and its state.
const ITEM_BYTES: usize = 8;

/// `T` is an actor, and `S` what a snapshot holds of one.
pub(crate) struct ActorTable<T, S> {
    /// Its order does not depend on the hashes, so their random seed never shows. No cell stays `None`.
    cells: IndexMap<Box<str>, Option<T>>,
    walk: SnapshotWalk<S>,
    size_of: fn(&T) -> usize,
    bytes: usize,
}

/// A snapshot visits the cells from the last to the first. A write to a cell that it has yet to visit sets the old
/// state aside, and moves the cell among the visited ones. So a snapshot copies only what changes during it.
struct SnapshotWalk<S> {
    /// The cells below this index have yet to be visited.
    unwalked: usize,
    set_aside: Vec<(Box<str>, S)>,
}

impl<T, S> ActorTable<T, S> {
    /// An actor's size may change only within [`Self::change`].
    pub fn new(size_of: fn(&T) -> usize) -> Self {
        let walk = SnapshotWalk { unwalked: 0, set_aside: Vec::new() };
        Self { cells: IndexMap::new(), walk, size_of, bytes: 0 }
    }

    /// About what all actors take in a snapshot.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Mutable only for caching. A change of state must go through [`Self::change`].
    pub fn get(&mut self, key: &str) -> Option<&mut T> {
        self.cells.get_mut(key)?.as_mut()
    }

    /// Creates, changes or deletes an actor. `store` is called first if a snapshot still needs the old state.
    pub fn change<R>(
        &mut self,
        key: &str,
        store: impl FnOnce(&mut T) -> S,
        change: impl FnOnce(&mut Option<T>) -> R,
    ) -> R {
        let change = |cell: &mut Option<T>| {
            let size =
                |cell: &Option<T>| cell.as_ref().map_or(0, |it| ITEM_BYTES + key.len() + (self.size_of)(it));
            let (before, result) = (size(cell), change(cell));
            self.bytes = self.bytes + size(cell) - before;
            result
        };
        let Some(mut index) = self.cells.get_index_of(key) else {
            let mut cell = None;
            let result = change(&mut cell);
            if cell.is_some() {
                self.cells.insert(key.into(), cell);
            }
            return result;
        };
        if index < self.walk.unwalked {
            self.walk.set_aside.extend(self.cells[index].as_mut().map(|cell| (key.into(), store(cell))));
            self.walk.unwalked -= 1;
            self.cells.swap_indices(index, self.walk.unwalked);
            index = self.walk.unwalked;
        }
        let result = change(&mut self.cells[index]);
        if self.cells[index].is_none() {
            self.cells.swap_remove_index(index);
            if self.cells.len() < self.cells.capacity() / 8 {
                self.cells.shrink_to(self.cells.len() * 2);
            }
        }
        result
    }

    /// Gives the actors of `other` to a table that has none. A snapshot under way does not see them.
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

    pub fn begin_snapshot(&mut self) {
        self.walk = SnapshotWalk { unwalked: self.cells.len(), set_aside: Vec::new() };
    }

    pub fn next_in_snapshot(&mut self, store: impl FnOnce(&str, &mut T) -> S) -> Option<(Box<str>, S)> {
        self.walk.set_aside.pop().or_else(|| {
            self.walk.set_aside = Vec::new();
            self.walk.unwalked = self.walk.unwalked.checked_sub(1)?;
            let (key, cell) = self.cells.get_index_mut(self.walk.unwalked)?;
            Some((key.clone(), store(key, cell.as_mut()?)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_shows_each_actor_once_as_it_was_whatever_is_written_meanwhile() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut actors = ActorTable::<u8, u8>::new(|state| usize::from(*state));
            let mut write_at_random = |actors: &mut ActorTable<u8, u8>| {
                let (key, state) = (rng.u8(..30).to_string(), (rng.u8(..4) > 0).then(|| rng.u8(..)));
                actors.change(&key, |old| *old, |cell| *cell = state);
            };
            (0..40).for_each(|_| write_at_random(&mut actors));
            let expected: Vec<_> =
                actors.page(None, 99).into_iter().map(|(key, state)| (key.into(), *state)).collect();

            actors.begin_snapshot();
            let mut seen = Vec::new();
            while let Some(actor) = actors.next_in_snapshot(|_, state| *state) {
                seen.push(actor);
                write_at_random(&mut actors);
            }
            seen.sort();
            assert_eq!(seen, expected, "seed {seed}");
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
