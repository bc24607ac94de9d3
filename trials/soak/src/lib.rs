//! Runs real peers, as child processes of this program, under faults and load.

pub mod bench;
mod crowd;
mod faults;
mod hosts;
mod network;
mod overload;
mod scale;
mod size;
mod usage;

use std::{env, process::ExitCode, time::Duration};

use clap::Parser;
pub use hosts::Hosts;

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Runs real peers under faults and load, and checks what they do
#[derive(Parser)]
enum SoakCommand {
    /// The simulator's workloads and checks, while peers are killed, frozen, wiped and damaged
    Faults {
        /// How long the faults last. From five minutes on, memory, disk use and open files must stay level
        #[arg(long = "for", default_value = "1m", value_parser = humantime::parse_duration)]
        span: Duration,
        /// Chooses the faults
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// Also cut links and fill disks. Needs root, iproute2 and nftables
        #[arg(long)]
        namespaces: bool,
    },
    /// States that are larger than memory, and shards that split
    Size(size::SizeOptions),
    /// Offers ten times the load that a service can take
    Overload,
    /// Measures Momonga at its defaults; `trials/rivals/run` does the same beside etcd and JetStream
    Bench(bench::BenchOptions),
    /// Runs many peers in three zones, and kills one zone under load
    Crowd {
        #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u8).range(9..=200))]
        peers: u8,
    },
    /// Runs the simulator's experiments on large networks, and draws their charts
    Scale(scale::ScaleOptions),
}

pub fn main() -> ExitCode {
    main_with(async || match SoakCommand::parse() {
        SoakCommand::Faults { span, seed, namespaces } => {
            if namespaces {
                hosts::enter_own_namespaces()?;
            }
            faults::run(span, seed, namespaces).await
        }
        SoakCommand::Size(options) => size::run(options).await,
        SoakCommand::Overload => overload::run().await,
        SoakCommand::Crowd { peers } => crowd::run(peers.into()).await,
        SoakCommand::Scale(options) => scale::run(&options),
        SoakCommand::Bench(options) => bench::run(&options, async |_, _| Ok(())).await,
    })
}

/// Does `work`, unless this process was started as one of the peers, or for an import.
pub fn main_with(work: impl AsyncFnOnce() -> Result<(), Failure>) -> ExitCode {
    if env::args().nth(1).is_some_and(|word| word == "start" || word == "import") {
        return momonga_cli::main(momonga_cli::trial::kinds().with::<overload::Slow>());
    }
    let interruptible = async {
        tokio::select! {
            result = work() => result,
            _ = tokio::signal::ctrl_c() => Err("interrupted".into()),
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Failure::from).and_then(|runtime| runtime.block_on(interruptible)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("FAILED: {failure}");
            ExitCode::FAILURE
        }
    }
}
