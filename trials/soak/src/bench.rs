//! The benchmarks: each measures on fresh processes, checks the writes, and notes its figures.
//!
//! The systems take turns, round after round, so that a change in the machine's speed affects them all.

mod figures;
mod floor;
pub(crate) mod http;
mod ours;
mod sandbox;
mod scale;
mod system;
mod targets;
mod tracker;

use std::{path::PathBuf, time::Duration};

use clap::{Args, ValueEnum};
pub use figures::Figures;
pub use momonga_cli::bench::BenchStore;
use ours::Contestant;
pub use system::{NODES, System};

use crate::Failure;

const TMPFS_MAGIC: u64 = 0x0102_1994;

#[derive(Args)]
pub struct BenchOptions {
    /// Run these parts [default: all]
    #[arg(value_enum)]
    parts: Vec<BenchPart>,
    /// How often each system is measured, except in the parts `idle` and `steady`
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each rate is measured in each round
    #[arg(long, default_value = "3s", value_parser = humantime::parse_duration)]
    each: Duration,
    /// How long the part `steady` lasts
    #[arg(long, default_value = "10m", value_parser = humantime::parse_duration)]
    steady_for: Duration,
    /// The module for the parts `wasm` and `idle`
    #[arg(long, value_name = "FILE", default_value = "target/wasm/counter.wasm")]
    counter: PathBuf,
    /// Also measure this program, which is that of release 0.1.0
    #[arg(long, value_name = "FILE")]
    released: Option<PathBuf>,
    /// Measure only Momonga
    #[arg(long)]
    without_rivals: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum BenchPart {
    /// Writes and reads per second, and their latency
    Rates,
    /// Writes over 1,000 virtual peers
    Spread,
    /// Writes over HTTP, one by one and in batches
    Http,
    /// Stalls when the leader is killed or frozen, and in planned hand-overs
    Stalls,
    /// 10,000 idle virtual peers, and 10,000 idle WebAssembly actors
    Idle,
    /// The counter in WebAssembly, beside the native one
    Wasm,
    /// Announces per second, beside opentracker
    Tracker,
    /// Elections at full load
    Steady,
}

impl BenchOptions {
    fn parts(&self) -> &[BenchPart] {
        if self.parts.is_empty() { BenchPart::value_variants() } else { &self.parts }
    }
}

/// What is measured of one of the rivals, in one part.
pub async fn measure_rival<S: System>(
    start: impl AsyncFn() -> Result<S, Failure>,
    part: BenchPart,
    options: &BenchOptions,
    figures: &mut Figures,
) -> Result<(), Failure> {
    match part {
        BenchPart::Rates => system::rates(start().await?, options.each, figures).await,
        BenchPart::Stalls => system::stalls(start, figures).await,
        _ => Ok(()),
    }
}

/// `rivals` is called at the start of each round of each part. Fails if a target is missed.
pub async fn run(
    options: &BenchOptions,
    rivals: impl AsyncFn(BenchPart, &mut Figures) -> Result<(), Failure>,
) -> Result<(), Failure> {
    check_disk()?;
    let figures = &mut Figures::default();
    let released = options.released.as_deref().map(Contestant::released);
    for &part in options.parts() {
        let is_long = matches!(part, BenchPart::Idle | BenchPart::Steady);
        for _ in 0..if is_long { 1 } else { options.rounds } {
            if !options.without_rivals {
                rivals(part, figures).await?;
            }
            match part {
                BenchPart::Rates => floor::latency(options.each / 4, figures).await?,
                BenchPart::Http => floor::http_rate(options.each, figures).await?,
                BenchPart::Tracker if !options.without_rivals => {
                    tracker::rival(options.each, figures).await?
                }
                _ => {}
            }
            for contestant in released.into_iter().chain([Contestant::CURRENT]) {
                measure_ours(contestant, part, options, figures).await?;
            }
        }
    }
    figures.print_all();
    targets::report(figures)
}

async fn measure_ours(
    contestant: Contestant<'_>,
    part: BenchPart,
    options: &BenchOptions,
    figures: &mut Figures,
) -> Result<(), Failure> {
    let each = options.each;
    match part {
        BenchPart::Rates => system::rates(contestant.start().await?, each, figures).await,
        BenchPart::Spread => ours::spread(contestant, each, figures).await,
        BenchPart::Http => ours::over_http(contestant, each, figures).await,
        BenchPart::Stalls => {
            system::stalls(async || contestant.start().await, figures).await?;
            ours::hand_overs(contestant, figures).await
        }
        BenchPart::Idle => {
            scale::idle(contestant, figures).await?;
            sandbox::idle(contestant, &options.counter, figures).await
        }
        BenchPart::Wasm => sandbox::rates(contestant, &options.counter, each, figures).await,
        BenchPart::Tracker => tracker::ours(contestant, each, figures).await,
        BenchPart::Steady if contestant.is_current() => ours::steady(options.steady_for, figures).await,
        BenchPart::Steady => Ok(()),
    }
}

/// All systems keep their data in the temporary folder, where a sync must be a real one.
fn check_disk() -> Result<(), Failure> {
    let folder = std::env::temp_dir();
    if rustix::fs::statfs(&folder)?.f_type as u64 == TMPFS_MAGIC {
        return Err(format!("{folder:?} is in memory; set TMPDIR to a folder on a disk").into());
    }
    Ok(())
}
