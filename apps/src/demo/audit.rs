//! Checks the demo's replies. Every write adds 1, so `n` writes must be answered 1 to `n`, each once.

use std::{
    collections::BTreeSet,
    fmt,
    time::{Duration, Instant},
};

#[derive(Clone, Copy)]
pub(super) struct AnsweredCall {
    /// Whether it is a write.
    pub adds: bool,
    pub began: Instant,
    pub ended: Instant,
    pub total: u64,
}

pub(super) struct Audit {
    writes: u64,
    reads: u64,
    total: u64,
    /// Writes whose reply another got too, or that the final total falls short of.
    lost: u64,
    /// Steps of the counter that no reply accounts for.
    doubled: u64,
    /// Replies that miss a write which was known before their call began, or show one that never was.
    stale: u64,
    longest_stall: Duration,
}

pub(super) fn audit(calls: &[AnsweredCall], total: u64) -> Audit {
    let mut by_end = calls.to_vec();
    by_end.sort_by_key(|call| call.ended);
    let writes: Vec<_> = by_end.iter().filter(|call| call.adds).collect();
    let counted = writes
        .iter()
        .map(|write| write.total)
        .filter(|it| (1..=total).contains(it))
        .collect::<BTreeSet<_>>()
        .len() as u64;

    let mut highest = 0;
    let mut known = vec![0];
    known.extend(by_end.iter().map(|call| {
        highest = call.total.max(highest);
        highest
    }));
    let is_stale = |call: &&AnsweredCall| {
        let known_before = known[by_end.partition_point(|other| other.ended < call.began)];
        call.total < known_before + u64::from(call.adds) || !call.adds && call.total > total
    };
    Audit {
        writes: writes.len() as u64,
        reads: (calls.len() - writes.len()) as u64,
        total,
        lost: writes.len() as u64 - counted,
        doubled: total - counted,
        stale: calls.iter().filter(is_stale).count() as u64,
        longest_stall: writes.windows(2).map(|pair| pair[1].ended - pair[0].ended).max().unwrap_or_default(),
    }
}

impl Audit {
    pub fn is_clean(&self) -> bool {
        self.writes > 0 && self.reads > 0 && self.lost + self.doubled + self.stale == 0
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { writes, reads, total, lost, doubled, stale, longest_stall } = self;
        writeln!(f, "\n  calls made     {} ({writes} writes, {reads} reads)", writes + reads)?;
        writeln!(f, "  final total    {total}")?;
        writeln!(f, "  lost           {lost}")?;
        writeln!(f, "  doubled        {doubled}")?;
        writeln!(f, "  stale          {stale}")?;
        writeln!(f, "  longest stall  {} ms\n", longest_stall.as_millis())?;
        f.write_str(if self.is_clean() {
            "PASSED: the counter outlived every machine it started on."
        } else {
            "FAILED"
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Audits calls made one after another: `+` is a write and `?` a read, each with its reply.
    fn findings(calls: &[(char, u64)], total: u64) -> (u64, u64, u64) {
        let start = Instant::now();
        let at = |step: usize| start + Duration::from_secs(step as u64);
        let call = |(step, &(kind, total))| AnsweredCall {
            adds: kind == '+',
            began: at(step * 2),
            ended: at(step * 2 + 1),
            total,
        };
        let audit = audit(&calls.iter().enumerate().map(call).collect::<Vec<_>>(), total);
        assert_eq!(audit.is_clean(), audit.to_string().contains("PASSED"));
        (audit.lost, audit.doubled, audit.stale)
    }

    #[test]
    fn a_run_without_writes_or_without_reads_does_not_pass() {
        let now = Instant::now();
        let [write, read] = [true, false].map(|adds| AnsweredCall { adds, began: now, ended: now, total: 1 });
        assert!(audit(&[write, read], 1).is_clean());
        assert!(!audit(&[write], 1).is_clean());
        assert!(!audit(&[AnsweredCall { total: 0, ..read }], 0).is_clean());
    }

    #[test]
    fn lost_doubled_and_stale_calls_are_each_noticed() {
        assert_eq!(findings(&[('+', 1), ('?', 1), ('+', 2)], 2), (0, 0, 0));
        assert_eq!(findings(&[('+', 1), ('+', 2)], 1), (1, 0, 0));
        assert_eq!(findings(&[('+', 1), ('+', 3)], 3), (0, 1, 0));
        assert_eq!(findings(&[('+', 1), ('+', 2), ('?', 1)], 2), (0, 0, 1));
        assert_eq!(findings(&[('+', 1), ('+', 1), ('+', 3)], 3), (1, 1, 1));
    }
}
