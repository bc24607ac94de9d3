//! The figures of one run.

use std::{collections::BTreeMap, fmt};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Figure {
    Writes,
    WritesP99,
    WritesProcessor,
    OneClient,
    Reads,
    HttpWrites,
    HttpProcessor,
    HttpOneClient,
    HttpBatchWrites,
    BareSync,
    SpreadWrites,
    KilledStall,
    FrozenStall,
    ReplacedStall,
    StoppedStall,
    FalseElections,
    IdleMemory,
    IdleProcessor,
    IdleLedAgain,
    IdleConfirmed,
    NativeAdds,
    SandboxedAdds,
    SandboxedMemory,
    SandboxedSnapshot,
    Announces { is_udp: bool, are_new: bool },
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Writes => "writes/s, 256 in flight".to_owned(),
            Self::WritesP99 => "their p99, ms".to_owned(),
            Self::WritesProcessor => "the servers' processor for each, µs".to_owned(),
            Self::HttpProcessor => "the same over HTTP, µs".to_owned(),
            Self::HttpBatchWrites => "writes/s in HTTP batches of 100".to_owned(),
            Self::BareSync => "one of three syncs at once, ms".to_owned(),
            Self::OneClient => "one client's median, ms".to_owned(),
            Self::Reads => "linearizable reads/s, 256 in flight".to_owned(),
            Self::HttpWrites => "writes/s over HTTP, 256 connections".to_owned(),
            Self::HttpOneClient => "one client's median over HTTP, ms".to_owned(),
            Self::SpreadWrites => "writes/s over 1,000 virtual peers".to_owned(),
            Self::KilledStall => "stall when the leader is killed, ms".to_owned(),
            Self::FrozenStall => "stall when the leader is frozen, ms".to_owned(),
            Self::ReplacedStall => "stall when a member is replaced, ms".to_owned(),
            Self::StoppedStall => "stall when the leader is stopped, ms".to_owned(),
            Self::FalseElections => "elections at full load".to_owned(),
            Self::IdleMemory => "10,000 idle: KB per member".to_owned(),
            Self::IdleProcessor => "10,000 idle: % of a core per peer".to_owned(),
            Self::IdleLedAgain => "10,000 idle: all led after a kill, ms".to_owned(),
            Self::IdleConfirmed => "10,000 idle: all asked after that kill, ms".to_owned(),
            Self::NativeAdds => "native counter: adds/s".to_owned(),
            Self::SandboxedAdds => "WebAssembly counter: adds/s".to_owned(),
            Self::SandboxedMemory => "idle WebAssembly actor: KB in memory".to_owned(),
            Self::SandboxedSnapshot => "idle WebAssembly actor: KB in a snapshot".to_owned(),
            Self::Announces { is_udp, are_new } => {
                format!(
                    "{} announces/s over {}",
                    if *are_new { "new" } else { "repeated" },
                    if *is_udp { "UDP" } else { "HTTP" }
                )
            }
        })
    }
}

/// The samples of each, in rising order.
#[derive(Default)]
pub struct Figures(BTreeMap<(Figure, &'static str), Vec<f64>>);

impl Figures {
    pub(super) fn note(&mut self, system: &'static str, figure: Figure, sample: f64) {
        eprintln!("{system:<11} {figure:<42} {:>8}", short(sample));
        let samples = self.0.entry((figure, system)).or_default();
        samples.push(sample);
        samples.sort_by(f64::total_cmp);
    }

    /// The median.
    pub(super) fn get(&self, system: &'static str, figure: Figure) -> Option<f64> {
        self.0.get(&(figure, system)).map(|samples| samples[samples.len() / 2])
    }

    pub(super) fn print_all(&self) {
        println!("{:<42} {:<11} {:>8}  RANGE", "FIGURE", "OF", "MEDIAN");
        for ((figure, system), samples) in &self.0 {
            let [least, median, most] =
                [0, samples.len() / 2, samples.len() - 1].map(|index| short(samples[index]));
            println!("{figure:<42} {system:<11} {median:>8}  {least} to {most}");
        }
    }
}

pub(super) fn short(number: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().filter(|bound| number < **bound && number != 0.0).count();
    format!("{number:.decimals$}")
}
