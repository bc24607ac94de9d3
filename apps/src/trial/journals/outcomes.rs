//! Checks that nothing that clients were told of one journal has changed by the end.

use std::{collections::BTreeSet, time::Duration};

use super::variants::{Contents, Line};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    Write,
    Note,
    /// Only one variant has it.
    Stamp,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum WriteAnswer {
    /// When, and unless the method returns nothing, the number of lines and the effect.
    Acknowledged(Duration, Option<(usize, u8)>),
    NotApplied,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct JournalWrite {
    pub id: u64,
    pub method: Method,
    pub answer: WriteAnswer,
}

#[derive(Clone, Debug)]
pub(super) struct JournalRead {
    pub began: Duration,
    pub ended: Duration,
    pub contents: Contents,
}

#[derive(Clone, Debug, Default)]
pub(super) struct JournalHistory {
    pub writes: Vec<JournalWrite>,
    pub reads: Vec<JournalRead>,
}

impl JournalHistory {
    /// `last` is the journal in the end. Returns the number of calls that were answered.
    pub fn check(&self, last: &Contents) -> Result<usize, String> {
        let mut seen = BTreeSet::new();
        for (id, _) in &last.lines {
            if !seen.insert(id) {
                return Err(format!("call {id} ran twice"));
            } else if self.writes.iter().all(|write| write.id != *id) {
                return Err(format!("call {id} was never made"));
            }
        }
        self.writes.iter().try_for_each(|write| self.check_write(write, &last.lines))?;
        self.reads.iter().try_for_each(|read| self.check_read(read, last))?;
        let acknowledged = self.writes.iter().filter(|it| matches!(it.answer, WriteAnswer::Acknowledged(..)));
        Ok(acknowledged.count() + self.reads.len())
    }

    /// The lines that the journal has sent on, in order.
    pub fn sent(&self, last: &Contents) -> Vec<Line> {
        let sends = |id| self.writes.iter().any(|write| write.id == id && write.method == Method::Write);
        last.lines.iter().copied().filter(|(id, _)| sends(*id)).collect()
    }

    /// Each message must have arrived once, in order, and as its sender has it.
    pub fn check_messages(&self, sender: &Contents, receiver: &Contents) -> Result<(), String> {
        let (sent, received) = (self.sent(sender), &receiver.received);
        match first_difference(&sent, received).or_else(|| first_difference(received, &sent)) {
            Some(at) => Err(format!(
                "message {at} was sent as {:?}, and arrived as {:?}",
                sent.get(at),
                received.get(at)
            )),
            None => Ok(()),
        }
    }

    fn check_write(&self, write: &JournalWrite, lines: &[Line]) -> Result<(), String> {
        let found =
            (1..).zip(lines).find(|(_, line)| line.0 == write.id).map(|(length, line)| (length, line.1));
        match (write.answer, found) {
            (WriteAnswer::NotApplied, Some(_)) => Err(format!("a refused call ran later: {write:?}")),
            (WriteAnswer::Acknowledged(..), None) => Err(format!("an acknowledged call was lost: {write:?}")),
            (WriteAnswer::Acknowledged(_, Some(told)), Some(found)) if told != found => {
                Err(format!("an acknowledged outcome has changed to {found:?}: {write:?}"))
            }
            (WriteAnswer::Acknowledged(at, _), Some((length, _))) => {
                let misses = |read: &&JournalRead| read.began > at && read.contents.lines.len() < length;
                let read = self.reads.iter().find(misses);
                read.map_or(Ok(()), |read| Err(format!("a read at {:?} missed {write:?}", read.began)))
            }
            (WriteAnswer::NotApplied | WriteAnswer::Unknown, _) => Ok(()),
        }
    }

    fn check_read(&self, read: &JournalRead, last: &Contents) -> Result<(), String> {
        let JournalRead { began, contents, .. } = read;
        for (seen, last) in [(&contents.lines, &last.lines), (&contents.received, &last.received)] {
            if let Some(at) = first_difference(seen, last) {
                return Err(format!(
                    "a read at {began:?} saw {:?}, which has changed to {:?}",
                    seen[at],
                    last.get(at)
                ));
            }
        }
        let saw_more = |earlier: &JournalRead| {
            earlier.contents.lines.len() > contents.lines.len()
                || earlier.contents.received.len() > contents.received.len()
        };
        if self.reads.iter().any(|earlier| earlier.ended < *began && saw_more(earlier)) {
            return Err(format!("a read at {began:?} saw less than an earlier one"));
        }
        Ok(())
    }
}

/// `None` if `whole` starts with `start`.
fn first_difference(start: &[Line], whole: &[Line]) -> Option<usize> {
    (0..start.len()).find(|at| whole.get(*at) != Some(&start[*at]))
}

#[cfg(test)]
mod tests {
    use super::{Method::*, WriteAnswer::*, *};

    const LINES: [Line; 3] = [(1, 11), (2, 10), (3, 12)];

    fn contents(lines: &[Line], received: &[Line]) -> Contents {
        Contents { lines: lines.to_vec(), received: received.to_vec() }
    }

    fn read(second: u64, lines: &[Line], received: &[Line]) -> JournalRead {
        let [began, ended] = [second, second + 1].map(Duration::from_secs);
        JournalRead { began, ended, contents: contents(lines, received) }
    }

    /// A write, a note that is then read, two writes in doubt of which the first ran, and a refused stamp.
    fn history() -> JournalHistory {
        let writes = [
            (1, Write, Acknowledged(Duration::from_secs(10), Some((1, 11)))),
            (2, Note, Acknowledged(Duration::from_secs(20), None)),
            (3, Write, Unknown),
            (4, Write, Unknown),
            (5, Stamp, NotApplied),
        ];
        JournalHistory {
            writes: writes.map(|(id, method, answer)| JournalWrite { id, method, answer }).into(),
            reads: vec![read(9, &[], &[]), read(30, &LINES[..2], &[])],
        }
    }

    #[test]
    fn a_sound_history_passes() {
        assert_eq!(history().check(&contents(&LINES, &[])), Ok(4));
        assert_eq!(history().check(&contents(&LINES[..2], &[])), Ok(4));
    }

    #[test]
    fn each_way_of_rewriting_a_journal_is_caught() {
        for (lines, flaw) in [
            (&[(1, 12), (2, 10)][..], "acknowledged outcome has changed"),
            (&[(3, 11), (1, 11), (2, 10)], "acknowledged outcome has changed"),
            (&[(1, 11), (2, 20)], "saw (2, 10), which has changed"),
            (&[(1, 11)], "was lost"),
            (&[(1, 11), (2, 10), (5, 3)], "refused call ran later"),
            (&[(1, 11), (2, 10), (3, 11), (3, 12)], "ran twice"),
            (&[(1, 11), (2, 10), (6, 11)], "never made"),
        ] {
            let error = history().check(&contents(lines, &[])).unwrap_err();
            assert!(error.contains(flaw), "{error}");
        }
    }

    #[test]
    fn a_wrong_read_is_caught_although_the_journal_is_right_in_the_end() {
        for (reads, flaw) in [
            (vec![read(15, &[(1, 12)], &[])], "which has changed"),
            (vec![read(35, &LINES[..2], &[(9, 12)])], "which has changed"),
            (vec![read(25, &LINES[..1], &[])], "missed"),
            (vec![read(25, &LINES, &[])], "less than an earlier one"),
            (vec![read(25, &LINES[..2], &[(9, 11)])], "less than an earlier one"),
        ] {
            let mut history = history();
            history.reads.extend(reads);
            let error = history.check(&contents(&LINES, &[(9, 11)])).unwrap_err();
            assert!(error.contains(flaw), "{error}");
        }
    }

    #[test]
    fn messages_must_arrive_once_in_order_and_unchanged() {
        let check =
            |received: &[Line]| history().check_messages(&contents(&LINES, &[]), &contents(&[], received));
        assert_eq!(check(&[(1, 11), (3, 12)]), Ok(()));
        for received in
            [&[(1, 11)][..], &[(1, 11), (3, 12), (3, 12)], &[(1, 11), (3, 11)], &[(3, 12), (1, 11)]]
        {
            assert!(check(received).is_err(), "{received:?}");
        }
    }
}
