//! The `momonga` command as a library, so that you can link your own actors into it.
//!
//! ```no_run
//! # #[derive(Default, serde::Serialize, serde::Deserialize)]
//! # struct Game;
//! # #[momonga::actor] impl Game { pub fn play(&mut self) {} }
//! fn main() -> std::process::ExitCode {
//!     momonga_cli::main(momonga_cli::built_in_kinds().with::<Game>())
//! }
//! ```
#![deny(missing_docs)]

pub mod actors;
mod arguments;
#[doc(hidden)]
pub mod bench;
mod commands;
mod demo;
mod dev;
mod export;
mod import;
mod indexes;
mod inspect;
mod json_text;
mod local;
mod logging;
mod operations;
mod output;
#[doc(hidden)]
pub mod plan;
mod progress;
mod query;
mod recover;
#[cfg(test)]
mod released_actors;
mod reset_time;
mod services;
mod simulate;
mod start;
mod status;
mod tracker;
#[doc(hidden)]
pub mod trial;
mod upgrade;
mod whole_file;

use std::{io, process::ExitCode, thread, time::Duration};

use arguments::{CliCommand, CommandLine, LogFormat};
use logging::Log;
use momonga::Kinds;
use tokio::runtime::{Builder, Runtime};

/// A peer frees most of its memory on another thread than the one that took it, which glibc does slowly.
#[cfg(feature = "mimalloc")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const DIRECTORY: &str = "_directory";
const BLOCKING_PATIENCE: Duration = Duration::from_secs(5);

/// Its text names the cause and the next step.
type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The kinds in [`actors`], and the tracker's own.
pub fn built_in_kinds() -> Kinds {
    Kinds::new()
        .with::<actors::Account>()
        .with::<actors::Counter>()
        .with::<actors::Kv>()
        .with::<actors::Lease>()
        .with::<tracker::Swarm>()
}

/// Runs the command that the process was started with. Peers that it starts can run `kinds`.
pub fn main(kinds: Kinds) -> ExitCode {
    let (CommandLine { command, log_format }, log) = (arguments::parse(), Log::start());
    // The simulator keeps its own record of what is logged.
    if !matches!(command, CliCommand::Simulate(_)) {
        log.take_events(log_format);
    }
    if matches!(command, CliCommand::Start(_)) {
        log.take_panics();
    }

    let outcome = build_runtime(&command).map_err(Failure::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(command, kinds));
        // A write to a full pipe, or a read from a dead mount, may never return.
        runtime.shutdown_timeout(BLOCKING_PATIENCE);
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) if log_format == LogFormat::Json && tracing::enabled!(tracing::Level::ERROR) => {
            tracing::error!("{}", output::explain(&failure));
            ExitCode::FAILURE
        }
        Err(failure) => {
            log.write_line(&format!("error: {}", output::printable(&output::explain(&failure))));
            ExitCode::FAILURE
        }
    }
}

/// A peer serves HTTP on this runtime. That gets half of the cores, and the node, the log and the actors the rest.
fn build_runtime(command: &CliCommand) -> io::Result<Runtime> {
    let threads = thread::available_parallelism().map_or(1, usize::from) / 2;
    if threads > 1 && matches!(command, CliCommand::Start(_)) {
        Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_name("momonga-gateway")
            .enable_all()
            .build()
    } else {
        Builder::new_current_thread().enable_all().build()
    }
}

async fn run(command: CliCommand, kinds: Kinds) -> Result<(), Failure> {
    match command {
        CliCommand::Demo { seed } => demo::run(seed).await,
        CliCommand::Dev(arguments) => dev::run(arguments).await,
        CliCommand::Fault { fault, url } => dev::send(&fault, &url).await,
        CliCommand::Simulate(arguments) => simulate::run(&arguments),
        CliCommand::Bench(arguments) => bench::run(arguments).await,
        CliCommand::Init { data } => commands::init(&data.path),
        CliCommand::Start(arguments) => start::run(arguments, kinds).await,
        CliCommand::Ticket { data } => commands::ticket(&data.path),
        CliCommand::Deploy(arguments) => services::deploy(arguments).await,
        CliCommand::Scale(arguments) => services::scale(arguments).await,
        CliCommand::Move(arguments) => services::move_service(arguments).await,
        CliCommand::Fork { name, copy, remote } => services::fork(&name, &copy, &remote).await,
        CliCommand::Remove { name, remote } => services::remove(&name, &remote).await,
        CliCommand::Drain(arguments) => operations::drain(arguments).await,
        CliCommand::Backup { name, file, remote } => operations::backup(&name, &file, &remote).await,
        CliCommand::Restore(arguments) => operations::restore(arguments).await,
        CliCommand::Recover(arguments) => recover::run(arguments).await,
        CliCommand::AcceptReplay(arguments) => upgrade::accept_replay(arguments).await,
        CliCommand::ResetTime(arguments) => reset_time::run(arguments).await,
        CliCommand::Upgrade { remote } => upgrade::network(&remote).await,
        CliCommand::Completions { shell } => {
            output::print(&arguments::completions(shell));
            Ok(())
        }
        CliCommand::Token(arguments) => commands::token(arguments),
        CliCommand::Call(arguments) => commands::call(arguments).await,
        CliCommand::Index(arguments) => indexes::run(arguments).await,
        CliCommand::Query(arguments) => query::run(arguments).await,
        CliCommand::Inspect(arguments) => inspect::actor(arguments).await,
        CliCommand::Failures(arguments) => inspect::failures(arguments).await,
        CliCommand::Export(arguments) => export::run(arguments).await,
        CliCommand::Import(arguments) => import::run(arguments).await,
        CliCommand::Status(arguments) => status::run(arguments).await,
        CliCommand::Peers(arguments) => commands::peers(arguments).await,
        CliCommand::Plan(arguments) => {
            plan::run(&arguments);
            Ok(())
        }
    }
}
