//! The benchmarks: each measures on fresh processes, checks the writes, and notes its figures.

mod figures;
mod http;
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
use ours::Momonga;
pub use system::{NODES, System};

use crate::Failure;

const TMPFS_MAGIC: u64 = 0x0102_1994;

#[derive(Args)]
pub struct BenchOptions {
    /// Run these parts [default: all]
    #[arg(value_enum)]
    parts: Vec<BenchPart>,
    /// How long each rate is measured, three times over
    #[arg(long, default_value = "4s", value_parser = humantime::parse_duration)]
    each: Duration,
    /// How long the part `steady` lasts
    #[arg(long, default_value = "10m", value_parser = humantime::parse_duration)]
    steady_for: Duration,
    /// The module for the part `wasm`
    #[arg(long, value_name = "FILE", default_value = "target/wasm/counter.wasm")]
    counter: PathBuf,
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
    /// Writes over HTTP
    Http,
    /// Stalls when the leader is killed or frozen, and in planned hand-overs
    Stalls,
    /// 10,000 idle virtual peers
    Idle,
    /// The counter in WebAssembly: its rate beside the native one, and 10,000 idle actors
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
    part: BenchPart,
    options: &BenchOptions,
    figures: &mut Figures,
) -> Result<(), Failure> {
    match part {
        BenchPart::Rates => system::rates::<S>(options.each, figures).await,
        BenchPart::Stalls => system::stalls::<S>(figures).await,
        _ => Ok(()),
    }
}

/// `rivals` is called at the start of each part. Fails if a target is missed.
pub async fn run(
    options: &BenchOptions,
    rivals: impl AsyncFn(BenchPart, &mut Figures) -> Result<(), Failure>,
) -> Result<(), Failure> {
    check_disk()?;
    let figures = &mut Figures::default();
    for &part in options.parts() {
        if !options.without_rivals {
            rivals(part, figures).await?;
        }
        match part {
            BenchPart::Rates => system::rates::<Momonga>(options.each, figures).await?,
            BenchPart::Spread => ours::spread(options.each, figures).await?,
            BenchPart::Http => ours::over_http(options.each, figures).await?,
            BenchPart::Stalls => {
                system::stalls::<Momonga>(figures).await?;
                ours::hand_overs(figures).await?;
            }
            BenchPart::Idle => scale::idle(figures).await?,
            BenchPart::Wasm => sandbox::run(&options.counter, options.each, figures).await?,
            BenchPart::Tracker => tracker::run(options.each, !options.without_rivals, figures).await?,
            BenchPart::Steady => ours::steady(options.steady_for, figures).await?,
        }
    }
    targets::report(figures)
}

/// All systems keep their data in the temporary folder, where a sync must be a real one.
fn check_disk() -> Result<(), Failure> {
    let folder = std::env::temp_dir();
    if rustix::fs::statfs(&folder)?.f_type as u64 == TMPFS_MAGIC {
        return Err(format!("{folder:?} is in memory; set TMPDIR to a folder on a disk").into());
    }
    Ok(())
}
