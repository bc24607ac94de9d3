//! Runs real peers, as child processes of this program, under faults and load.

mod faults;
mod hosts;
mod large;
mod levels;
mod network;
mod overload;

use std::{env, process::ExitCode, time::Duration};

use clap::Parser;

type Failure = Box<dyn std::error::Error>;

/// Runs real peers under faults and load, and checks what they do
#[derive(Parser)]
enum Command {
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
    /// Replaces members of a large virtual peer under load, and measures the stalls and the memory
    Large {
        #[arg(long, default_value_t = 1024)]
        mebibytes: usize,
        #[arg(long, default_value_t = 1000)]
        value_bytes: usize,
    },
    /// Offers ten times the load that a service can take
    Overload,
}

fn main() -> ExitCode {
    if env::args().nth(1).is_some_and(|word| word == "start") {
        return momonga_cli::main(momonga_cli::trial::kinds().with::<overload::Slow>());
    }
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("FAILED: {failure}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<(), Failure> {
    if matches!(command, Command::Faults { namespaces: true, .. }) {
        hosts::enter_own_namespaces()?;
    }
    let work = async {
        match command {
            Command::Faults { span, seed, namespaces } => faults::run(span, seed, namespaces).await,
            Command::Large { mebibytes, value_bytes } => large::run(mebibytes << 20, value_bytes).await,
            Command::Overload => overload::run().await,
        }
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        tokio::select! {
            result = work => result,
            _ = tokio::signal::ctrl_c() => Err("interrupted".into()),
        }
    })
}
