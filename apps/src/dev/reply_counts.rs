//! Counts the load's writes that were acknowledged, lost and doubled.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Serialize;

#[derive(Default, Serialize)]
pub(super) struct ReplyCounts {
    acknowledged: AtomicU64,
    lost: AtomicU64,
    doubled: AtomicU64,
}

impl ReplyCounts {
    /// Each write adds 1, so its `reply` must be one more than the `last`.
    pub fn count(&self, last: i64, reply: i64) {
        let expected = last.saturating_add(1);
        self.acknowledged.fetch_add(1, Relaxed);
        if reply < expected { &self.lost } else { &self.doubled }
            .fetch_add(reply.abs_diff(expected), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_and_doubled_calls_are_counted() {
        let reply_counts = ReplyCounts::default();
        [(0, 1), (5, 3), (3, 6)].into_iter().for_each(|(last, reply)| reply_counts.count(last, reply));
        assert_eq!(
            serde_json::json!(reply_counts),
            serde_json::json!({"acknowledged": 3, "lost": 3, "doubled": 2})
        );
    }
}
