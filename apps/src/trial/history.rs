//! Checks what clients saw of one append-only list against the list that is there in the end.
//!
//! That list tells which of the unanswered appends ran, and where. So the check of linearizability
//! has no guesses to make, however many calls timed out.

use std::{collections::BTreeMap, time::Duration};

use super::linearizability::{self, AppliedCall, ListOperation};

#[derive(Clone, Copy, Debug)]
pub(super) struct ListCall {
    pub operation: ListOperation,
    pub began: Duration,
    pub answer: ListAnswer,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum ListAnswer {
    Length(usize, Duration),
    NotApplied,
    Unknown,
}

/// Returns the number of calls that were answered.
pub(super) fn check(records: &[ListCall], list: &[u64]) -> Result<usize, String> {
    let mut lengths = BTreeMap::new();
    if let Some((_, id)) = (1..).zip(list).find(|(length, id)| lengths.insert(**id, *length).is_some()) {
        return Err(format!("append {id} was applied twice"));
    }

    let mut calls = Vec::new();
    for record in records {
        let found = if let ListOperation::Append(id) = record.operation { lengths.remove(&id) } else { None };
        let (length, ended) = match (record.operation, record.answer, found) {
            (ListOperation::Append(_), ListAnswer::Length(told, _), _) if found != Some(told) => {
                return Err(format!("an acknowledged write was lost or moved: {record:?}"));
            }
            (_, ListAnswer::NotApplied, Some(_)) => {
                return Err(format!("applied despite `applied: no`: {record:?}"));
            }
            (_, ListAnswer::Length(length, ended), _) => (length, ended),
            (_, ListAnswer::Unknown, Some(length)) => (length, Duration::MAX),
            (_, ListAnswer::NotApplied | ListAnswer::Unknown, None) => continue,
        };
        calls.push(AppliedCall { operation: record.operation, length, began: record.began, ended });
    }
    if let Some(id) = lengths.keys().next() {
        return Err(format!("append {id} was never asked for"));
    }

    match linearizability::first_violation(&calls) {
        None => Ok(records.iter().filter(|it| matches!(it.answer, ListAnswer::Length(..))).count()),
        Some(call) => Err(format!("the history is not linearizable, from the end of {call:?} on")),
    }
}

/// Of each pair of appends, the second must not come before the first.
pub(super) fn check_order(pairs: &[[u64; 2]], list: &[u64]) -> Result<(), String> {
    let places = BTreeMap::from_iter(list.iter().zip(0..));
    let is_swapped =
        |[first, second]: &&[u64; 2]| places.get(first).zip(places.get(second)).is_some_and(|(a, b)| a > b);
    pairs.iter().find(is_swapped).map_or(Ok(()), |pair| Err(format!("the appends {pair:?} ran out of order")))
}

#[cfg(test)]
mod tests {
    use super::{ListOperation::*, *};

    fn record(operation: ListOperation, began: u64, length: usize) -> ListCall {
        ListCall {
            operation,
            began: Duration::from_secs(began),
            answer: ListAnswer::Length(length, Duration::from_secs(began + 1)),
        }
    }

    #[test]
    fn sound_histories_pass() {
        let (first, second) = (record(Append(7), 0, 1), record(Append(8), 10, 2));
        assert_eq!(check(&[first, record(Read, 5, 1), record(StaleRead, 7, 0), second], &[7, 8]), Ok(4));
        let unanswered = ListCall { answer: ListAnswer::Unknown, ..first };
        assert_eq!(check(&[unanswered, record(Read, 5, 0), second], &[7, 8]), Ok(2));
    }

    #[test]
    fn calls_that_failed_do_not_count_as_checked() {
        let failed = |operation, answer| ListCall { answer, ..record(operation, 0, 0) };
        let records = [
            failed(Append(7), ListAnswer::Unknown),
            failed(Append(8), ListAnswer::Unknown),
            failed(Append(9), ListAnswer::NotApplied),
            failed(Read, ListAnswer::NotApplied),
        ];
        assert_eq!(check(&records, &[7]), Ok(0));
    }

    #[test]
    fn appends_that_ran_out_of_order_are_caught() {
        assert_eq!(check_order(&[[7, 8], [6, 7], [8, 9]], &[7, 5, 8]), Ok(()));
        assert!(check_order(&[[7, 8]], &[8, 5, 7]).unwrap_err().contains("out of order"));
    }

    #[test]
    fn each_kind_of_wrong_history_is_caught() {
        let (first, second) = (record(Append(7), 0, 1), record(Append(8), 10, 2));
        let error = |records: &[ListCall], list: &[u64]| check(records, list).unwrap_err();
        assert!(error(&[first, second], &[7]).contains("lost"));
        assert!(error(&[first, second], &[8, 7]).contains("moved"));
        assert!(error(&[first], &[7, 7]).contains("twice"));
        assert!(error(&[first], &[7, 9]).contains("never asked"));
        assert!(error(&[ListCall { answer: ListAnswer::NotApplied, ..first }], &[7]).contains("applied: no"));
        for (operation, length) in [(Read, 0), (Read, 2), (StaleRead, 2)] {
            let error = error(&[first, record(operation, 5, length), second], &[7, 8]);
            assert!(error.contains("not linearizable") && error.contains("began: 5s"), "{error}");
        }
    }
}
