//! The command line. Every flag is also an environment variable.

mod bench;
pub(crate) mod fault;
pub(crate) mod finding;
mod remote;
mod values;

use std::{env, ffi::OsStr, ops::Range, path::PathBuf, time::Duration};

pub(crate) use bench::BenchArgs;
use clap::{
    Arg, ArgGroup, Args, Command, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum,
    builder::BoolishValueParser,
};
pub(crate) use remote::RemoteArgs;
use values::{announce_interval, between, duration, number, plannable, range, size};

/// Actors that outlive the machines under them
#[derive(Parser)]
#[command(name = "momonga", version, after_help = examples(&[
    "demo",
    "init --data peers/a",
    "start --data peers/a",
    "deploy visits --actor counter",
    r#"call visits/home add '{"amount": 1}'"#,
]))]
pub(crate) struct CommandLine {
    #[command(subcommand)]
    pub command: CliCommand,
    /// How to write logs to standard error; RUST_LOG says which
    #[arg(
        long,
        env = "MOMONGA_LOG_FORMAT",
        value_name = "FORMAT",
        global = true,
        default_value = "text",
        ignore_case = true
    )]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

pub(crate) fn parse() -> CommandLine {
    let mut command = without_empty_variables(CommandLine::command());
    CommandLine::from_arg_matches(&command.get_matches_mut())
        .unwrap_or_else(|error| error.format(&mut command).exit())
}

/// A template leaves a variable empty where it means not to set it. But a token must not become wider by that.
fn without_empty_variables(command: Command) -> Command {
    let is_empty = |name: &OsStr| env::var(name).is_ok_and(|value| value.trim().is_empty());
    let narrows_token = |flag: &Arg| ["service", "topic", "valid_for"].contains(&flag.get_id().as_str());
    command
        .mut_args(|flag| {
            if flag.get_env().is_some_and(is_empty) && !narrows_token(&flag) { flag.env(None) } else { flag }
        })
        .mut_subcommands(without_empty_variables)
}

/// The name that this program was started by. Users link their own actors into programs of their own.
pub(crate) fn program_name() -> String {
    let program = PathBuf::from(env::args_os().next().unwrap_or_default());
    program.file_name().and_then(OsStr::to_str).unwrap_or("momonga").to_owned()
}

fn examples(lines: &[&str]) -> String {
    let program = program_name();
    lines.iter().fold("Examples:".to_owned(), |text, line| format!("{text}\n  {program} {line}"))
}

pub(crate) fn completions(shell: clap_complete::Shell) -> String {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut CommandLine::command(), program_name(), &mut script);
    String::from_utf8_lossy(&script).into_owned()
}

#[derive(Subcommand)]
pub(crate) enum CliCommand {
    /// Kill real peers under load until no founder is left, and check every reply
    #[command(after_help = examples(&["demo --seed 7"]))]
    Demo {
        /// Chooses the victims and the pauses [default: random]
        #[arg(long, env = "MOMONGA_SEED")]
        seed: Option<u64>,
    },
    /// Run a temporary local network, with a dashboard to break it from, until Ctrl-C
    #[command(after_help = examples(&["dev --peers 7"]))]
    Dev(DevArgs),
    /// Break or mend the network of `momonga dev`
    #[command(after_help = examples(&["fault kill leader:visits", "fault partition A B", "fault heal", "fault churn on"]))]
    Fault {
        #[command(subcommand)]
        fault: fault::FaultCommand,
        /// Where `momonga dev` serves
        #[arg(long, env = "MOMONGA_URL", default_value = "http://127.0.0.1:7480", global = true)]
        url: String,
    },
    /// Found a network in a new folder
    #[command(after_help = examples(&["init --data /var/lib/momonga"]))]
    Init {
        #[command(flatten)]
        data: DataArgs,
    },
    /// Run a peer
    #[command(after_help = examples(&["start --data peers/a", "start --data peers/b --join TICKET --listen 127.0.0.1:7401 --http 127.0.0.1:7481"]))]
    Start(StartArgs),
    /// Print what a new peer needs to join: the network's secret and this running peer's address
    #[command(after_help = examples(&["ticket --data peers/a"]))]
    Ticket {
        #[command(flatten)]
        data: DataArgs,
    },
    /// Create a service, or upgrade one that runs WebAssembly
    #[command(after_help = examples(&["deploy sessions --actor kv --shards 16", "deploy visits --wasm counter.wasm"]))]
    Deploy(DeployArgs),
    /// Give a service more shards, or another number of replicas, while it serves
    #[command(after_help = examples(&["scale orders --shards 8", "scale orders --replicas 5"]))]
    Scale(ScaleArgs),
    /// Move a service to a zone or to given peers, while it serves
    #[command(after_help = examples(&["move orders --zone eu", "move orders --anywhere"]))]
    Move(MoveArgs),
    /// Copy a service, as it is at one moment, to a new name
    #[command(after_help = examples(&["fork orders orders-test"]))]
    Fork {
        /// The service's name
        name: String,
        /// The copy's name
        copy: String,
        #[command(flatten)]
        remote: RemoteArgs,
    },
    /// Delete a service and all its data
    #[command(after_help = examples(&["remove orders-test"]))]
    Remove {
        /// The service's name
        name: String,
        #[command(flatten)]
        remote: RemoteArgs,
    },
    /// Move everything off a peer, and say when it is safe to switch off
    #[command(after_help = examples(&["drain --url http://127.0.0.1:7481", "drain 3fa1c2d490c2e7b1 --cancel"]))]
    Drain(DrainArgs),
    /// Write a checksummed copy of a service, with all its shards as they are at one moment
    #[command(after_help = examples(&["backup orders --file orders.backup"]))]
    Backup {
        /// The service's name
        name: String,
        /// Where to write it; a file that is there is replaced once the new one is whole
        #[arg(long, env = "MOMONGA_FILE")]
        file: PathBuf,
        #[command(flatten)]
        remote: RemoteArgs,
    },
    /// Create a service from a backup, in this network or any other
    #[command(after_help = examples(&["restore orders --file orders.backup"]))]
    Restore(RestoreArgs),
    /// Rebuild a service that has lost a majority for good from what is left; acknowledged writes may be lost
    #[command(after_help = examples(&["recover orders", "recover _directory --yes"]))]
    Recover(RecoverArgs),
    /// Let a service that waits for an earlier program go on with this one; acknowledged outcomes may change
    #[command(after_help = examples(&["accept-replay orders", "accept-replay orders --yes"]))]
    AcceptReplay(ConfirmedArgs),
    /// Set back the time of a service that a wrong clock has moved ahead; its actors will see time go back
    #[command(after_help = examples(&["reset-time locks", "reset-time locks --yes"]))]
    ResetTime(ConfirmedArgs),
    /// Move the network's data to the newest format, once all peers run this release; there is no way back
    #[command(after_help = examples(&["upgrade"]))]
    Upgrade {
        #[command(flatten)]
        remote: RemoteArgs,
    },
    /// Print a bearer token for this network: for everything, or only for some services and topics
    #[command(after_help = examples(&["token --data peers/a --service visits --valid-for 30d"]))]
    Token(TokenArgs),
    /// Call an actor, and print its reply
    #[command(after_help = examples(&["call visits/home get", r#"call visits/home add '{"amount": 1}' --idempotency-key visit-17"#]))]
    Call(CallArgs),
    /// Add an index over what a read method returns, drop one, or list them
    #[command(after_help = examples(&["index orders status --method get --path value.status", "index orders", "index orders status --drop"]))]
    Index(finding::IndexArgs),
    /// List a service's actors, find them by its indexes, or add them up
    #[command(after_help = examples(&["query orders --prefix eu/", r#"query orders --where '{"status": "open"}' --order=-total --limit 10"#, "query orders --aggregate total"]))]
    Query(finding::QueryArgs),
    /// Show an actor's state, timers, callbacks and subscriptions, or replace its state
    #[command(after_help = examples(&["inspect orders/17", "inspect orders/17 --set mended.json"]))]
    Inspect(finding::InspectArgs),
    /// List the latest timers, messages and callbacks that failed with nobody waiting
    #[command(after_help = examples(&["failures orders"]))]
    Failures(finding::FailuresArgs),
    /// Write what a read method returns for each actor, as JSON Lines
    #[command(after_help = examples(&["export orders --method get --file orders.jsonl"]))]
    Export(finding::ExportArgs),
    /// Call a method for each row of JSON Lines or CSV; it can be repeated after a break, and runs no row twice
    #[command(after_help = examples(&["import orders --method put --file orders.csv"]))]
    Import(finding::ImportArgs),
    /// Show the members, leader and health of services
    #[command(after_help = examples(&["status", "status visits --json", "status --wait 1m"]))]
    Status(StatusArgs),
    /// List the peers, with their zones, addresses and releases
    #[command(after_help = examples(&["peers --json"]))]
    Peers(PeersArgs),
    /// Estimate how long a virtual peer lives with each number of members
    #[command(after_help = examples(&["plan --half-life 30d"]))]
    Plan(PlanArgs),
    /// Run whole networks under random faults in simulated time, and check every call
    #[command(after_help = examples(&["simulate --seeds 1000", "simulate --seed 17 --trace"]))]
    Simulate(SimulateArgs),
    /// Measure a network's throughput and latency on a temporary service, and check the writes
    #[command(after_help = examples(&["bench --rate 5000 --for 1m"]))]
    Bench(BenchArgs),
    /// Print the completions for a shell
    #[command(after_help = examples(&["completions bash"]))]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub(crate) struct DataArgs {
    /// The peer's data folder
    #[arg(long = "data", env = "MOMONGA_DATA", value_name = "DIR")]
    pub path: PathBuf,
}

#[derive(Args)]
pub(crate) struct StartArgs {
    #[command(flatten)]
    pub data: DataArgs,
    /// Join the network of this ticket; a new folder needs one
    // Parsed later, since clap would quote a flawed one, secret and all.
    #[arg(long, env = "MOMONGA_JOIN", value_name = "TICKET", hide_env_values = true)]
    pub join: Option<String>,
    /// Where to listen for other peers
    #[arg(long, env = "MOMONGA_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7400")]
    pub listen: String,
    /// Where other peers reach this one, if not at --listen
    #[arg(long, env = "MOMONGA_ADVERTISE", value_name = "HOST:PORT")]
    pub advertise: Option<String>,
    /// Where this peer stands, from the widest place to the narrowest, such as eu/paris
    #[arg(long, env = "MOMONGA_ZONE")]
    pub zone: Option<String>,
    /// Where to serve HTTP (off loopback, it asks for tokens)
    #[arg(long, env = "MOMONGA_HTTP", value_name = "HOST:PORT", default_value = "127.0.0.1:7480")]
    pub http: String,
    /// Ask for tokens on loopback too
    #[arg(long, env = "MOMONGA_REQUIRE_TOKEN", value_parser = BoolishValueParser::new())]
    pub require_token: bool,
    /// Without tokens, serve admin routes through a proxy too; it must control access
    #[arg(long, env = "MOMONGA_TRUST_PROXY", value_parser = BoolishValueParser::new())]
    pub trust_proxy: bool,
    /// Serve HTTPS with this certificate chain (PEM)
    #[arg(long, env = "MOMONGA_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The key of --tls-cert (PEM)
    #[arg(long, env = "MOMONGA_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Another peer, for when the known addresses have changed (repeatable)
    #[arg(long, env = "MOMONGA_CONTACT", value_name = "HOST:PORT", value_delimiter = ',')]
    pub contact: Vec<String>,
    /// How long a member may be silent before it is replaced
    #[arg(long, env = "MOMONGA_REPLACE_AFTER", value_name = "DURATION", default_value = "10s", value_parser = duration)]
    pub replace_after: Duration,
    /// The most of actors' states to keep in memory, such as 512MiB [default: a quarter of the machine's or the cgroup's]
    #[arg(long, env = "MOMONGA_MEMORY", value_name = "SIZE", value_parser = size)]
    pub memory: Option<u64>,
    /// Serve a BitTorrent tracker here, over HTTP and UDP
    #[arg(long, env = "MOMONGA_TRACKER", value_name = "HOST:PORT")]
    pub tracker: Option<String>,
    /// How often the tracker's clients are to announce, from 2s to 1d
    #[arg(long, env = "MOMONGA_TRACKER_INTERVAL", value_name = "DURATION", default_value = "2m", value_parser = announce_interval)]
    pub tracker_interval: Duration,
    /// Stop when standard input closes, so that a child never outlives its parent
    #[arg(long, hide = true)]
    pub stop_with_stdin: bool,
    /// Also run the kind of actor that `demo` and `dev` write to
    #[arg(long, hide = true)]
    pub with_load_counter: bool,
    /// Reach other peers through `momonga dev`
    #[arg(long, hide = true)]
    pub relay: Option<std::net::SocketAddr>,
}

#[derive(Args)]
pub(crate) struct DevArgs {
    /// How many peers to begin with, 1 to 16
    #[arg(long, env = "MOMONGA_PEERS", value_name = "N", default_value_t = 5, value_parser = between::<1, 16>)]
    pub peers: usize,
    /// Where to serve the dashboard, and all routes of a peer; on loopback only
    #[arg(long, env = "MOMONGA_HTTP", value_name = "HOST:PORT", default_value = "127.0.0.1:7480")]
    pub http: String,
    /// Stop when standard input closes
    #[arg(long, hide = true)]
    pub stop_with_stdin: bool,
}

#[derive(Args)]
#[command(group(ArgGroup::new("code").required(true).args(["actor", "wasm"])))]
pub(crate) struct DeployArgs {
    /// The service's name
    pub name: String,
    /// The kind of actor, such as counter or kv
    #[arg(long, env = "MOMONGA_ACTOR", value_name = "KIND")]
    pub actor: Option<String>,
    /// A WebAssembly module to run, or to upgrade to
    #[arg(long, env = "MOMONGA_WASM", value_name = "FILE")]
    pub wasm: Option<PathBuf>,
    /// Let the upgrade end suspended methods, with an error to their callers
    #[arg(long, env = "MOMONGA_INTERRUPT", value_parser = BoolishValueParser::new(), conflicts_with = "actor")]
    pub interrupt: bool,
    /// Let the module's actors fork their service
    #[arg(long, env = "MOMONGA_ALLOW_FORK", value_parser = BoolishValueParser::new(), conflicts_with = "actor")]
    pub allow_fork: bool,
    /// The members of each virtual peer, 1 to 9 [default: 3]
    #[arg(long, env = "MOMONGA_REPLICAS")]
    pub replicas: Option<u32>,
    /// The virtual peers that share the keys, 1 to 4096 [default: 1]
    #[arg(long, env = "MOMONGA_SHARDS")]
    pub shards: Option<u32>,
    /// Give the shards ranges of keys, in place of ranges of hashes
    #[arg(long, env = "MOMONGA_ORDERED", value_parser = BoolishValueParser::new())]
    pub ordered: bool,
    /// Have a shard split by itself once it outgrows this, such as 1GiB [default: 0, never]
    #[arg(long, env = "MOMONGA_SPLIT_AT", value_name = "SIZE", value_parser = size)]
    pub split_at: Option<u64>,
    /// Keep all members within this zone, such as eu [default: spread them over all zones]
    #[arg(long, env = "MOMONGA_ZONE")]
    pub zone: Option<String>,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
#[command(group(ArgGroup::new("numbers").required(true).multiple(true).args(["shards", "replicas"])))]
pub(crate) struct ScaleArgs {
    /// The service's name
    pub name: String,
    /// Split shards until it has so many, up to 4096; they are never merged
    #[arg(long, env = "MOMONGA_SHARDS")]
    pub shards: Option<u32>,
    /// The members of each virtual peer, 1 to 9
    #[arg(long, env = "MOMONGA_REPLICAS")]
    pub replicas: Option<u32>,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
#[command(group(ArgGroup::new("destination").required(true).args(["zone", "to", "anywhere"])))]
pub(crate) struct MoveArgs {
    /// The service's name
    pub name: String,
    /// Move all members into this zone, and keep them there
    #[arg(long, env = "MOMONGA_ZONE")]
    pub zone: Option<String>,
    /// Make this peer a member, by its id from `momonga peers` (repeatable)
    #[arg(long, env = "MOMONGA_TO", value_name = "PEER", value_delimiter = ',')]
    pub to: Vec<String>,
    /// Let the members spread over all zones again
    #[arg(long, env = "MOMONGA_ANYWHERE", value_parser = BoolishValueParser::new())]
    pub anywhere: bool,
    /// Move only this shard, counted from 0 [default: all]
    #[arg(long, env = "MOMONGA_SHARD", value_name = "N")]
    pub shard: Option<u32>,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct DrainArgs {
    /// Its id, from `momonga peers` [default: the peer at --url]
    pub peer: Option<String>,
    /// Let it take work again
    #[arg(long, env = "MOMONGA_CANCEL", value_parser = BoolishValueParser::new())]
    pub cancel: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct RestoreArgs {
    /// The name for the service, which must be free
    pub name: String,
    /// From `momonga backup`
    #[arg(long, env = "MOMONGA_FILE")]
    pub file: PathBuf,
    /// The members of each virtual peer [default: as it had]
    #[arg(long, env = "MOMONGA_REPLICAS")]
    pub replicas: Option<u32>,
    /// Keep all members within this zone, or with '' within none [default: as it was]
    #[arg(long, env = "MOMONGA_ZONE")]
    pub zone: Option<String>,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct RecoverArgs {
    /// The service's name, or _directory
    pub name: String,
    /// Do not ask for a confirmation
    #[arg(long, env = "MOMONGA_YES", value_parser = BoolishValueParser::new())]
    pub yes: bool,
    /// Let a shard of which no copy answers begin empty
    #[arg(long, env = "MOMONGA_ALLOW_EMPTY", value_parser = BoolishValueParser::new())]
    pub allow_empty: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct ConfirmedArgs {
    /// The service's name
    pub name: String,
    /// Do not ask for a confirmation
    #[arg(long, env = "MOMONGA_YES", value_parser = BoolishValueParser::new())]
    pub yes: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct CallArgs {
    /// The actor; write a slash in the service's name as %2F
    #[arg(value_name = "SERVICE/KEY")]
    pub actor: String,
    /// The method's name
    pub method: String,
    /// The arguments by name, such as '{"amount": 1}'; - reads them from standard input
    #[arg(value_name = "JSON")]
    pub arguments: Option<String>,
    /// How long to keep trying
    #[arg(long, env = "MOMONGA_TIMEOUT", value_name = "DURATION", default_value = "5s", value_parser = duration)]
    pub timeout: Duration,
    /// Let any member answer a read, from a state that may be old
    #[arg(long, env = "MOMONGA_STALE", value_parser = BoolishValueParser::new())]
    pub stale: bool,
    /// Repeats of a write with the same key run once
    #[arg(long, env = "MOMONGA_IDEMPOTENCY_KEY", value_name = "KEY")]
    pub idempotency_key: Option<String>,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct TokenArgs {
    #[command(flatten)]
    pub data: DataArgs,
    /// Allow only calls to this service (repeatable) [default: allow everything]
    #[arg(long, env = "MOMONGA_SERVICE", value_name = "NAME")]
    pub service: Vec<String>,
    /// Allow only publishing and subscribing to this topic, beside any --service (repeatable)
    #[arg(long, env = "MOMONGA_TOPIC", value_name = "NAME")]
    pub topic: Vec<String>,
    /// How long it lasts, such as 30d [default: for ever]
    #[arg(long, env = "MOMONGA_VALID_FOR", value_name = "DURATION", value_parser = duration)]
    pub valid_for: Option<Duration>,
}

#[derive(Args)]
pub(crate) struct StatusArgs {
    /// One service [default: all]
    pub service: Option<String>,
    /// Exit with 0 only if all is healthy
    #[arg(long, env = "MOMONGA_CHECK", value_parser = BoolishValueParser::new())]
    pub check: bool,
    /// Like --check, but keep trying for this long, also while the peer does not answer
    #[arg(long, env = "MOMONGA_WAIT", value_name = "DURATION", value_parser = duration)]
    pub wait: Option<Duration>,
    /// Print JSON, for programs
    #[arg(long, env = "MOMONGA_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct PeersArgs {
    /// Print JSON, for programs
    #[arg(long, env = "MOMONGA_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct PlanArgs {
    /// The time in which half of the peers fail, such as 1h or 30d
    #[arg(long, env = "MOMONGA_HALF_LIFE", value_name = "DURATION", value_parser = plannable)]
    pub half_life: Duration,
    /// From a failure until the substitute votes: --replace-after, plus the time to copy the state
    #[arg(long, env = "MOMONGA_REPAIR_TIME", value_name = "DURATION", default_value = "15s", value_parser = plannable)]
    pub repair_time: Duration,
    /// Print JSON, for programs
    #[arg(long, env = "MOMONGA_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

#[derive(Args)]
pub(crate) struct SimulateArgs {
    /// Run this one seed
    #[arg(long, env = "MOMONGA_SEED", value_name = "N", value_parser = number)]
    pub seed: Option<u64>,
    /// Run these seeds, on all cores: FROM..TO, or a count from 0
    #[arg(long, env = "MOMONGA_SEEDS", value_name = "RANGE", default_value = "0..100", value_parser = range, conflicts_with = "seed")]
    pub seeds: Range<u64>,
    /// Print all that happens in the seed
    #[arg(long, env = "MOMONGA_TRACE", value_parser = BoolishValueParser::new(), requires = "seed")]
    pub trace: bool,
    /// Do not stop at the first seed that fails
    #[arg(long, env = "MOMONGA_KEEP_GOING", value_parser = BoolishValueParser::new())]
    pub keep_going: bool,
    /// Switch on a bug that the checks should catch, in a debug build
    #[arg(long, hide = true)]
    pub plant: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_examples_that_parse() {
        let all = CommandLine::command();
        for command in all.get_subcommands().chain([&all]) {
            for example in command.get_after_help().unwrap().to_string().lines().skip(1) {
                let parsed = CommandLine::try_parse_from(example.replace(": ", ":").split_whitespace());
                assert!(parsed.is_ok(), "{example}");
            }
        }
    }
}
