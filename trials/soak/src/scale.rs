//! Experiments on large networks in the simulator. Each prints its figures, draws them, and fails if it misses its
//! target.

mod chart;
mod churn;
mod crash;
mod fixture;
mod group_watcher;
mod groups;
mod growth;
mod lifetimes;
mod merge;
mod queries;
mod sharing;
mod topics;

use std::{fs, path::PathBuf};

use chart::Chart;
use clap::{Args, ValueEnum};

use crate::Failure;

#[derive(Args)]
pub struct ScaleOptions {
    /// Run these [default: all]
    experiments: Vec<Experiment>,
    /// The folder for the charts
    #[arg(long, value_name = "DIR", default_value = "docs/scale")]
    charts: PathBuf,
    /// Use few peers and short times, as the tests do
    #[arg(long)]
    small: bool,
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Experiment {
    /// Hops, state, idle traffic, multicasts and calls, at 100, 1,000 and 10,000 peers
    Growth,
    /// 30% of 1,000 peers crash at once
    Crash,
    /// A zone is cut off, has all its peers replaced, and comes back
    Merge,
    /// New peers take over their share
    Sharing,
    /// 400 failure groups on 400 peers, of which ten are unplugged
    Groups,
    /// Topics: silence without subscribers, hops at 100 to 10,000 peers, and the delay to 1,000 subscribers
    Topics,
    /// Stale aggregates, tag searches and text searches, at 100, 1,000 and 10,000 peers
    Queries,
    /// The lives of three-member virtual peers, beside `momonga plan`
    Lifetimes,
    /// Six hours of 200 peers with a half-life of ten minutes
    Churn,
}

/// What an experiment has found.
#[derive(Default)]
struct Findings {
    charts: Vec<Chart>,
    misses: Vec<String>,
}

impl Findings {
    fn expect(&mut self, is_met: bool, target: &str) {
        self.misses.extend((!is_met).then(|| target.to_owned()));
    }
}

pub fn run(options: &ScaleOptions) -> Result<(), Failure> {
    fs::create_dir_all(&options.charts)
        .map_err(|cause| format!("cannot make {:?}: {cause}", options.charts))?;
    let is_chosen = |it: &&Experiment| options.experiments.is_empty() || options.experiments.contains(it);
    let mut misses = Vec::new();
    for experiment in Experiment::value_variants().iter().filter(is_chosen) {
        println!("{experiment:?}");
        let findings = match experiment {
            Experiment::Growth => growth::run(options),
            Experiment::Crash => crash::run(options),
            Experiment::Merge => merge::run(options),
            Experiment::Sharing => sharing::run(options),
            Experiment::Groups => groups::run(options),
            Experiment::Topics => topics::run(options),
            Experiment::Queries => queries::run(options),
            Experiment::Lifetimes => lifetimes::run(options),
            Experiment::Churn => churn::run(options),
        }?;
        findings.charts.iter().try_for_each(|chart| chart.draw(&options.charts))?;
        findings.misses.iter().for_each(|target| println!("  MISSED: {target}"));
        misses.extend(findings.misses);
    }
    if !misses.is_empty() {
        return Err(format!("missed: {}", misses.join("; ")).into());
    }
    println!("PASSED");
    Ok(())
}
