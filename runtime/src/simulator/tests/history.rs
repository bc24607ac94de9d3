//! Checks what clients saw of one append-only list against the list that is there in the end.
//!
//! Each append has its own id and returns the new length, so the final list shows the one order in
//! which the calls can have run. That makes the check for linearizability exact and quick.

use momonga_base::Time;

#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    /// The id appended, or `None` for a read of the length.
    pub append: Option<u64>,
    pub began: Time,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Ending {
    Length(usize, Time),
    NotApplied,
    Unknown,
}

pub(super) fn check(records: &[Record], list: &[u64]) -> Result<(), String> {
    let mut began_of_item = Vec::new();
    for (at, id) in list.iter().enumerate() {
        if list[..at].contains(id) {
            return Err(format!("append {id} was applied twice"));
        }
        match records.iter().find(|record| record.append == Some(*id)) {
            None => return Err(format!("append {id} was never asked for")),
            Some(Record { ending: Ending::NotApplied, .. }) => {
                return Err(format!("append {id} was applied despite `applied: no`"));
            }
            Some(record) => began_of_item.push(record.began),
        }
    }
    let answered = || {
        records.iter().filter_map(|record| match record.ending {
            Ending::Length(length, ended) => Some((record, length, ended)),
            Ending::NotApplied | Ending::Unknown => None,
        })
    };
    for (record, length, ended) in answered() {
        if length > list.len() || record.append.is_some_and(|id| list[..length].last() != Some(&id)) {
            return Err(format!("an acknowledged write was lost or moved: {record:?}"));
        }
        if began_of_item[..length].iter().any(|began| *began > ended) {
            return Err(format!("{record:?} saw an append that had not begun"));
        }
        let seen_before = length - usize::from(record.append.is_some());
        if let Some((earlier, ..)) =
            answered().find(|(_, other, ended)| *ended < record.began && *other > seen_before)
        {
            return Err(format!("{record:?} is stale: it began after {earlier:?}"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn record(append: Option<u64>, began: u64, length: usize) -> Record {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        Record { append, began: at(began), ending: Ending::Length(length, at(began + 1)) }
    }

    #[test]
    fn each_kind_of_wrong_history_is_caught() {
        let (first, second) = (record(Some(7), 0, 1), record(Some(8), 10, 2));
        let complaint = |records: &[Record], list: &[u64]| check(records, list).unwrap_err();
        assert_eq!(check(&[first, record(None, 5, 1), second], &[7, 8]), Ok(()));
        assert!(complaint(&[first, second], &[7]).contains("lost"));
        assert!(complaint(&[first], &[7, 7]).contains("twice"));
        assert!(complaint(&[first], &[7, 9]).contains("never asked"));
        assert!(complaint(&[first, record(None, 5, 0)], &[7]).contains("stale"));
        assert!(complaint(&[first, record(None, 5, 2), second], &[7, 8]).contains("not begun"));
        assert!(complaint(&[Record { ending: Ending::NotApplied, ..first }], &[7]).contains("applied: no"));
    }
}
