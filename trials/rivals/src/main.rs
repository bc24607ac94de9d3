//! Benchmarks Momonga beside etcd and NATS JetStream. `trials/rivals/run` installs them and starts this.

mod etcd;
mod jetstream;
mod nodes;

use std::process::ExitCode;

use clap::Parser;
use momonga_soak::bench::{self, BenchOptions, measure_rival};

/// Benchmarks Momonga beside etcd and NATS JetStream, and prints the ratios
#[derive(Parser)]
#[command(bin_name = "trials/rivals/run")]
struct RivalsCommandLine {
    #[command(flatten)]
    options: BenchOptions,
}

fn main() -> ExitCode {
    momonga_soak::main_with(async || {
        let options = RivalsCommandLine::parse().options;
        bench::run(&options, async |part, figures| {
            measure_rival(jetstream::JetStream::start, part, &options, figures).await?;
            measure_rival(etcd::Etcd::start, part, &options, figures).await
        })
        .await
    })
}
