//! Checks what clients saw of one append-only list against the list that is there in the end.
//!
//! That list tells which of the unanswered appends ran, and where. So the search for a linearization
//! has no guesses to make, and stays quick however many calls timed out.

use std::{collections::BTreeMap, time::Duration};

use porcupine_rs::{Model, Operation};

#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    pub action: Action,
    pub began: Duration,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Append(u64),
    Read,
    StaleRead,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Ending {
    Length(usize, Duration),
    NotApplied,
    Unknown,
}

/// The state is the list's length, and each call comes with the length that it saw or made.
#[derive(Clone)]
struct Length;

impl Model for Length {
    type State = usize;
    type Op = (Action, usize);
    type Metadata = ();

    fn init() -> usize {
        0
    }

    fn step(&state: &usize, &(action, length): &Self::Op) -> (bool, usize) {
        match action {
            Action::Append(_) => (length == state + 1, length),
            Action::Read => (length == state, state),
            Action::StaleRead => (length <= state, state),
        }
    }
}

pub(super) fn check(records: &[Record], list: &[u64]) -> Result<(), String> {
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

    if is_linearizable(&calls, Duration::MAX) {
        return Ok(());
    }
    calls.sort_by_key(|call| call.ended);
    let culprit = calls.partition_point(|call| is_linearizable(&calls, call.ended));
    Err(format!("the history is not linearizable, from the end of {:?} on", calls[culprit]))
}

#[derive(Debug)]
struct Call {
    action: Action,
    length: usize,
    began: Duration,
    ended: Duration,
}

/// As far as could be told at `until`.
fn is_linearizable(calls: &[Call], until: Duration) -> bool {
    let nanos = |time: Duration| i64::try_from(time.as_nanos()).unwrap_or(i64::MAX);
    let counts = |call: &&Call| call.ended <= until || matches!(call.action, Action::Append(_));
    let operation = |call: &Call| Operation::<Length> {
        client_id: None,
        call_time: nanos(call.began),
        return_time: nanos(if call.ended <= until { call.ended } else { Duration::MAX }),
        op: (call.action, call.length),
        metadata: None,
    };
    porcupine_rs::check_operations(&calls.iter().filter(counts).map(operation).collect::<Vec<_>>())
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
        assert_eq!(check(&[first, record(Read, 5, 1), record(StaleRead, 7, 0), second], &[7, 8]), Ok(()));
        let unanswered = Record { ending: Ending::Unknown, ..first };
        assert_eq!(check(&[unanswered, record(Read, 5, 0), second], &[7, 8]), Ok(()));
        assert_eq!(check(&[unanswered], &[]), Ok(()));
    }

    #[test]
    fn each_kind_of_wrong_history_is_caught() {
        let (first, second) = (record(Append(7), 0, 1), record(Append(8), 10, 2));
        let complaint = |records: &[Record], list: &[u64]| check(records, list).unwrap_err();
        assert!(complaint(&[first, second], &[7]).contains("lost"));
        assert!(complaint(&[first], &[7, 7]).contains("twice"));
        assert!(complaint(&[first], &[7, 9]).contains("never asked"));
        assert!(complaint(&[Record { ending: Ending::NotApplied, ..first }], &[7]).contains("applied: no"));
        for (action, length) in [(Read, 0), (Read, 2), (StaleRead, 2)] {
            let complaint = complaint(&[first, record(action, 5, length), second], &[7, 8]);
            assert!(complaint.contains("not linearizable") && complaint.contains("began: 5s"), "{complaint}");
        }
    }
}
