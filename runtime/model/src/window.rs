//! A map for the calls under way, whose numbers mostly rise and mostly leave oldest first.
//!
//! It is a sorted queue. A removal leaves a gap, so the usual steps move nothing and search little.

use std::collections::VecDeque;

/// The gaps are closed once they outnumber the values by more than this.
const TOLERATED_GAPS: usize = 64;

pub struct Window<T> {
    /// The first is never a gap.
    slots: VecDeque<(u64, Option<T>)>,
    len: usize,
}

impl<T> Default for Window<T> {
    fn default() -> Self {
        Self { slots: VecDeque::new(), len: 0 }
    }
}

impl<T> Window<T> {
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn first(&self) -> Option<u64> {
        self.slots.front().map(|(number, _)| *number)
    }

    pub fn get(&self, number: u64) -> Option<&T> {
        self.slots[self.find(number).ok()?].1.as_ref()
    }

    pub fn get_mut(&mut self, number: u64) -> Option<&mut T> {
        self.find(number).ok().and_then(|at| self.slots[at].1.as_mut())
    }

    pub fn insert(&mut self, number: u64, value: T) -> Option<T> {
        let replaced = match self.find(number) {
            Ok(at) => self.slots[at].1.replace(value),
            Err(at) => {
                self.slots.insert(at, (number, Some(value)));
                None
            }
        };
        self.len += usize::from(replaced.is_none());
        replaced
    }

    pub fn remove(&mut self, number: u64) -> Option<T> {
        let value = self.find(number).ok().and_then(|at| self.slots[at].1.take())?;
        self.len -= 1;
        self.compact();
        Some(value)
    }

    pub fn remove_where(&mut self, mut should_remove: impl FnMut(&T) -> bool) -> Vec<T> {
        let removed: Vec<_> = self
            .slots
            .iter_mut()
            .filter_map(|(_, slot)| slot.take_if(|value| should_remove(value)))
            .collect();
        self.len -= removed.len();
        self.compact();
        removed
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.slots.iter().filter_map(|(number, slot)| Some((*number, slot.as_ref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (u64, &mut T)> {
        self.slots.iter_mut().filter_map(|(number, slot)| Some((*number, slot.as_mut()?)))
    }

    fn find(&self, number: u64) -> Result<usize, usize> {
        if self.slots.back().is_none_or(|(last, _)| *last < number) {
            return Err(self.slots.len());
        }
        let guess = number.wrapping_sub(self.slots[0].0) as usize;
        match self.slots.get(guess) {
            Some((found, _)) if *found == number => Ok(guess),
            _ => self.slots.binary_search_by_key(&number, |(number, _)| *number),
        }
    }

    fn compact(&mut self) {
        while self.slots.pop_front_if(|(_, slot)| slot.is_none()).is_some() {}
        if self.slots.len() > 2 * self.len + TOLERATED_GAPS {
            self.slots.retain(|(_, slot)| slot.is_some());
        }
        if self.slots.capacity() > 8 * (self.slots.len() + TOLERATED_GAPS) {
            self.slots.shrink_to(self.slots.capacity() / 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_does_as_a_sorted_map_does_and_one_old_number_does_not_make_it_grow() {
        let (mut window, mut model, mut rng) =
            (Window::default(), BTreeMap::new(), fastrand::Rng::with_seed(1));
        for step in 0..50_000_u64 {
            let number =
                if rng.u8(..200) == 0 { rng.u64(..=step) } else { step.saturating_sub(rng.u64(..40)) };
            match rng.u8(..100) {
                0 => {
                    let should_remove = |value: &u64| !value.is_multiple_of(97);
                    let expected: Vec<_> = model
                        .extract_if(.., |_, value| should_remove(value))
                        .map(|(_, value)| value)
                        .collect();
                    assert_eq!(window.remove_where(should_remove), expected);
                }
                1..50 => assert_eq!(window.insert(number, step), model.insert(number, step)),
                _ => assert_eq!(window.remove(number), model.remove(&number)),
            }
            assert_eq!(
                (window.first(), window.get(number)),
                (model.keys().next().copied(), model.get(&number))
            );
            assert!(window.slots.len() <= 2 * model.len() + TOLERATED_GAPS);
        }
        assert!(window.iter().eq(model.iter().map(|(number, value)| (*number, value))));
    }
}
