//! What a peer counts, and its text for Prometheus. No label comes from a user, so their number is fixed.

use std::{fmt::Write, time::Duration};

use momonga_model::{ErrorCode, view::CallStats};

const BUCKET_MICROS: [u64; 13] =
    [250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 5_000_000, 30_000_000];
const OUTCOMES: [&str; 6] = ["ok", "actor_error", "actor_panicked", "overloaded", "unavailable", "rejected"];

#[derive(Default)]
pub struct Metrics {
    outcomes: [u64; OUTCOMES.len()],
    calls: Histogram,
    pub syncs: Histogram,
    pub unawaited_failures: u64,
    pub leads_taken: u64,
    pub member_changes: u64,
}

#[derive(Default)]
pub struct Histogram {
    /// The last is for all that are longer.
    buckets: [u64; BUCKET_MICROS.len() + 1],
    sum: Duration,
}

impl Histogram {
    pub fn add(&mut self, span: Duration) {
        self.add_many(span, 1);
    }

    fn add_many(&mut self, span: Duration, count: u32) {
        self.buckets[BUCKET_MICROS.partition_point(|bound| Duration::from_micros(*bound) < span)] +=
            u64::from(count);
        self.sum = self.sum.saturating_add(span.saturating_mul(count));
    }
}

impl Metrics {
    pub fn add_calls(&mut self, took: Duration, failure: Option<ErrorCode>, count: u32) {
        use ErrorCode::*;
        self.outcomes[match failure {
            None => 0,
            Some(ActorError) => 1,
            Some(ActorPanicked) => 2,
            Some(Overloaded) => 3,
            Some(NoMajority | Deadline | Expired | Stopped | NotReady) => 4,
            Some(_) => 5,
        }] += u64::from(count);
        self.calls.add_many(took, count);
    }

    pub fn calls(&self) -> CallStats {
        let bounds = BUCKET_MICROS.into_iter().chain([60_000_000]);
        CallStats {
            failed: self.outcomes[2..5].iter().sum(),
            buckets: bounds.zip(self.calls.buckets).collect(),
        }
    }

    pub fn expose(&self, out: &mut Exposition) {
        out.labelled(
            "calls_total",
            "Calls that clients have made through this peer.",
            "outcome",
            OUTCOMES.into_iter().zip(self.outcomes),
        );
        out.histogram("call_duration_seconds", "How long those took.", &self.calls);
        out.histogram("log_sync_duration_seconds", "Writes of the log, each with its sync.", &self.syncs);
        out.single(
            "unawaited_failures_total",
            "Timers, messages and callbacks that have failed in the shards that this peer leads.",
            self.unawaited_failures,
        );
        out.single(
            "leads_taken_total",
            "Elections won, hand-overs, and new epochs as leader.",
            self.leads_taken,
        );
        out.single(
            "member_changes_total",
            "New epochs that copies on this peer have entered.",
            self.member_changes,
        );
    }
}

#[derive(Default)]
pub struct Exposition(pub String);

impl Exposition {
    pub fn single(&mut self, name: &str, help: &str, value: u64) {
        self.head(name, help, None);
        _ = writeln!(self.0, "momonga_{name} {value}");
    }

    pub fn labelled(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'static str, u64)>,
    ) {
        self.head(name, help, None);
        values
            .into_iter()
            .for_each(|(text, value)| _ = writeln!(self.0, "momonga_{name}{{{label}=\"{text}\"}} {value}"));
    }

    fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        self.head(name, help, Some("histogram"));
        let bounds =
            BUCKET_MICROS.iter().map(|micros| (*micros as f64 / 1e6).to_string()).chain(["+Inf".to_owned()]);
        let mut count = 0;
        for (bound, within) in bounds.zip(histogram.buckets) {
            count += within;
            _ = writeln!(self.0, "momonga_{name}_bucket{{le=\"{bound}\"}} {count}");
        }
        _ = writeln!(
            self.0,
            "momonga_{name}_sum {}\nmomonga_{name}_count {count}",
            histogram.sum.as_secs_f64()
        );
    }

    fn head(&mut self, name: &str, help: &str, kind: Option<&str>) {
        let kind = kind.unwrap_or(if name.ends_with("_total") { "counter" } else { "gauge" });
        _ = writeln!(self.0, "# HELP momonga_{name} {help}\n# TYPE momonga_{name} {kind}");
    }
}
