//! Checks what clients saw of one append-only list against the list that is there in the end.
//!
//! That list tells which of the unanswered appends ran, and where. So the check of linearizability
//! has no guesses to make, however many calls timed out.

use std::{collections::BTreeMap, time::Duration};

use super::linearizability::{self, Action, Call};

#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    pub action: Action,
    pub began: Duration,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Ending {
    Length(usize, Duration),
    NotApplied,
    Unknown,
}

/// Returns the number of calls that were answered.
pub(super) fn check(records: &[Record], list: &[u64]) -> Result<usize, String> {
    let mut lengths = BTreeMap::new();
    if let Some((_, id)) = (1..).zip(list).find(|(length, id)| lengths.insert(**id, *length).is_some()) {
        return Err(format!("append {id} was applied twice"));
    }

    let mut calls = Vec::new();
    for record in records {
        let found = if let Action::Append(id) = record.action { lengths.remove(&id) } else { None };
        let (length, ended) = match (record.action, record.ending, found) {
            (Action::Append(_), Ending::Length(told, _), _) if found != Some(told) => {
                return Err(format!("an acknowledged write was lost or moved: {record:?}"));
            }
            (_, Ending::NotApplied, Some(_)) => {
                return Err(format!("applied despite `applied: no`: {record:?}"));
            }
            (_, Ending::Length(length, ended), _) => (length, ended),
            (_, Ending::Unknown, Some(length)) => (length, Duration::MAX),
            (_, Ending::NotApplied | Ending::Unknown, None) => continue,
        };
        calls.push(Call { action: record.action, length, began: record.began, ended });
    }
    if let Some(id) = lengths.keys().next() {
        return Err(format!("append {id} was never asked for"));
    }

    match linearizability::first_violation(&calls) {
        None => Ok(records.iter().filter(|it| matches!(it.ending, Ending::Length(..))).count()),
        Some(call) => Err(format!("the history is not linearizable, from the end of {call:?} on")),
    }
}

#[cfg(test)]
mod tests {
    use super::{Action::*, *};

    fn record(action: Action, began: u64, length: usize) -> Record {
        Record {
            action,
            began: Duration::from_secs(began),
            ending: Ending::Length(length, Duration::from_secs(began + 1)),
        }
    }

    #[test]
    fn sound_histories_pass() {
        let (first, second) = (record(Append(7), 0, 1), record(Append(8), 10, 2));
        assert_eq!(check(&[first, record(Read, 5, 1), record(StaleRead, 7, 0), second], &[7, 8]), Ok(4));
        let unanswered = Record { ending: Ending::Unknown, ..first };
        assert_eq!(check(&[unanswered, record(Read, 5, 0), second], &[7, 8]), Ok(2));
    }

    #[test]
    fn calls_that_failed_do_not_count_as_checked() {
        let failed = |action, ending| Record { ending, ..record(action, 0, 0) };
        let records = [
            failed(Append(7), Ending::Unknown),
            failed(Append(8), Ending::Unknown),
            failed(Append(9), Ending::NotApplied),
            failed(Read, Ending::NotApplied),
        ];
        assert_eq!(check(&records, &[7]), Ok(0));
    }

    #[test]
    fn each_kind_of_wrong_history_is_caught() {
        let (first, second) = (record(Append(7), 0, 1), record(Append(8), 10, 2));
        let complaint = |records: &[Record], list: &[u64]| check(records, list).unwrap_err();
        assert!(complaint(&[first, second], &[7]).contains("lost"));
        assert!(complaint(&[first, second], &[8, 7]).contains("moved"));
        assert!(complaint(&[first], &[7, 7]).contains("twice"));
        assert!(complaint(&[first], &[7, 9]).contains("never asked"));
        assert!(complaint(&[Record { ending: Ending::NotApplied, ..first }], &[7]).contains("applied: no"));
        for (action, length) in [(Read, 0), (Read, 2), (StaleRead, 2)] {
            let complaint = complaint(&[first, record(action, 5, length), second], &[7, 8]);
            assert!(complaint.contains("not linearizable") && complaint.contains("began: 5s"), "{complaint}");
        }
    }
}
