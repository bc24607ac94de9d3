//! Decides whether the calls to one append-only list are linearizable, exactly and in O(n log n).
//!
//! In general that takes a search. Here none is needed, since each call comes with the length that it made or saw,
//! and that fixes its place in the only possible order: append 1, the reads of length 1, append 2, and so on.
//! The calls are linearizable unless one ended before another began that has an earlier place.
//!
//! That is enough, because each call can then take effect at the latest start among itself and the calls of earlier
//! places. Those moments are in the order of the places, and none is after its call's end.
//!
//! A stale read may see any length that the list has had. So it may begin late, but like any other call it must not end
//! before the append that it saw began.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ListOperation {
    Append(u64),
    Read,
    StaleRead,
}

/// A call that took effect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct AppliedCall {
    pub operation: ListOperation,
    /// The length that it made or saw.
    pub length: usize,
    pub began: Duration,
    /// `Duration::MAX` if it got no answer. It overlaps a call that begins at this very moment.
    pub ended: Duration,
}

impl AppliedCall {
    fn is_append(&self) -> bool {
        matches!(self.operation, ListOperation::Append(_))
    }

    /// An append comes before the reads of its length.
    fn place(&self) -> (usize, bool) {
        (self.length, !self.is_append())
    }
}

/// The first call by whose end the calls are not linearizable, if there is one.
///
/// The appends among them must have each length from 1 to their number once.
pub(super) fn first_violation(calls: &[AppliedCall]) -> Option<AppliedCall> {
    let mut by_end = calls.to_vec();
    by_end.sort_by_key(|call| call.ended);
    // For each call, the last place of any that had ended by then.
    let mut reached: Vec<_> = by_end.iter().map(AppliedCall::place).collect();
    for index in 1..reached.len() {
        reached[index] = reached[index].max(reached[index - 1]);
    }

    let final_length = calls.iter().filter(|call| call.is_append()).count();
    let violation = |call: &AppliedCall| {
        if call.length > final_length {
            return Some(*call);
        }
        let first_later = by_end.get(reached.partition_point(|place| *place <= call.place()))?;
        let is_late = call.operation != ListOperation::StaleRead && first_later.ended < call.began;
        // If an append is late, the wrong answer is the one that included it.
        is_late.then_some(if call.is_append() { *first_later } else { *call })
    };
    by_end.iter().filter_map(violation).min_by_key(|call| call.ended)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::{ListOperation::*, *};

    const APPEND: ListOperation = Append(0);
    const NEVER: u64 = u64::MAX;

    fn call(operation: ListOperation, length: usize, began: u64, ended: u64) -> AppliedCall {
        AppliedCall {
            operation,
            length,
            began: Duration::from_secs(began),
            ended: Duration::from_secs(ended),
        }
    }

    /// The definition itself: tries every order that real time allows on a list of `length` items.
    fn has_linearization(calls: &[AppliedCall], length: usize) -> bool {
        let can_be_first = |(index, first): (usize, &AppliedCall)| {
            let is_right = match first.operation {
                Append(_) => first.length == length + 1,
                Read => first.length == length,
                StaleRead => first.length <= length,
            };
            let rest = || [&calls[..index], &calls[index + 1..]].concat();
            is_right
                && calls.iter().all(|other| other.ended >= first.began)
                && has_linearization(&rest(), length + usize::from(first.is_append()))
        };
        calls.is_empty() || calls.iter().enumerate().any(can_be_first)
    }

    /// Each call takes effect a second after the one before, and begins and ends up to `slack` seconds from then.
    fn linearizable_history(rng: &mut Rng, count: u64, slack: u64) -> Vec<AppliedCall> {
        let mut length = 0;
        let next = |moment: u64| {
            let operation = [APPEND, APPEND, Read, Read, StaleRead][rng.usize(..5)];
            length += usize::from(operation == APPEND);
            let seen = if operation == StaleRead { rng.usize(..=length) } else { length };
            let ended =
                if operation == APPEND && rng.u8(..8) == 0 { NEVER } else { moment + rng.u64(..=slack) };
            call(operation, seen, moment.saturating_sub(rng.u64(..=slack)), ended)
        };
        (0..count).map(next).collect()
    }

    /// Moves one call in time, or changes what one read saw. The history may stay linearizable.
    fn disturb(rng: &mut Rng, calls: &mut [AppliedCall]) {
        let (count, chosen) = (calls.len(), &mut calls[rng.usize(..calls.len())]);
        if chosen.is_append() || rng.bool() {
            let began = rng.u64(..count as u64);
            *chosen = call(chosen.operation, chosen.length, began, began + rng.u64(..3));
        } else {
            chosen.length = (chosen.length + rng.usize(..5)).saturating_sub(2);
        }
    }

    #[test]
    fn calls_that_overlap_may_take_effect_in_any_order() {
        let histories = [
            // The append that began first, and ended first, took effect last.
            vec![call(APPEND, 2, 0, 5), call(APPEND, 1, 4, 9)],
            // One call begins at the moment at which the other ends.
            vec![call(APPEND, 1, 0, 1), call(Read, 0, 1, 2)],
            // A slow read returns an old length after a quick one has returned the new.
            vec![call(APPEND, 1, 2, 3), call(Read, 1, 4, 5), call(Read, 0, 1, 9)],
            // An append without an answer takes effect long after it began.
            vec![call(APPEND, 2, 0, NEVER), call(APPEND, 1, 5, 6), call(Read, 1, 7, 8), call(Read, 2, 9, 10)],
            vec![call(APPEND, 1, 0, 1), call(Read, 1, 2, 3), call(StaleRead, 0, 4, 5)],
        ];
        for calls in histories {
            assert_eq!(first_violation(&calls), None);
        }
    }

    #[test]
    fn the_call_with_the_first_impossible_answer_is_named() {
        // It is the last of each history.
        let histories = [
            // A read misses an acknowledged append.
            vec![call(APPEND, 1, 0, 1), call(Read, 0, 2, 3)],
            // A read misses what an earlier one saw, while the append is still under way.
            vec![call(APPEND, 1, 0, NEVER), call(Read, 1, 1, 2), call(Read, 0, 3, 4)],
            vec![call(APPEND, 1, 0, NEVER), call(StaleRead, 1, 1, 2), call(Read, 0, 3, 4)],
            // A read sees an append that has not begun, or one that never is.
            vec![call(APPEND, 1, 2, 3), call(Read, 1, 0, 1)],
            vec![call(APPEND, 1, 2, 3), call(StaleRead, 1, 0, 1)],
            vec![call(APPEND, 1, 0, 1), call(StaleRead, 2, 2, 3)],
            // An append comes after one that began later.
            vec![call(APPEND, 1, 2, 3), call(Read, 0, 6, 7), call(APPEND, 2, 0, 1)],
        ];
        for calls in histories {
            assert_eq!(first_violation(&calls).as_ref(), calls.last());
        }
    }

    #[test]
    fn it_agrees_with_a_search_of_all_orders() {
        let (mut rng, mut rejected) = (Rng::with_seed(0), 0);
        for round in 0..20_000 {
            let mut calls = linearizable_history(&mut rng, 1 + round % 9, round % 4);
            (0..rng.u8(..4)).for_each(|_| disturb(&mut rng, &mut calls));
            rng.shuffle(&mut calls);
            let violation = first_violation(&calls);
            assert_eq!(violation.is_none(), has_linearization(&calls, 0), "{calls:?}");
            rejected += usize::from(violation.is_some());
        }
        assert!((4000..16_000).contains(&rejected), "too few of one verdict: {rejected} were rejected");
    }

    #[test]
    fn one_stale_read_is_found_among_400_000_calls() {
        let mut calls = linearizable_history(&mut Rng::with_seed(0), 400_000, 100);
        assert_eq!(first_violation(&calls), None);
        let stale = calls[300_000..].iter_mut().find(|call| call.operation == Read).unwrap();
        stale.length -= 200;
        assert_eq!(Some(*stale), first_violation(&calls));
    }
}
