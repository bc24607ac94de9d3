//! The flags of `momonga bench`.

use std::time::Duration;

use clap::{Args, builder::BoolishValueParser};

use super::{
    remote::RemoteArgs,
    values::{between, duration, span},
};

#[derive(Args)]
pub(crate) struct BenchArgs {
    /// How long to measure, after a second's warm-up
    #[arg(long = "for", env = "MOMONGA_FOR", value_name = "DURATION", default_value = "10s", value_parser = span)]
    pub span: Duration,
    /// The most calls under way at once, 1 to 16384
    #[arg(long, env = "MOMONGA_IN_FLIGHT", value_name = "N", default_value_t = 256, value_parser = between::<1, 16_384>)]
    pub in_flight: usize,
    /// Calls per second [default: as many as are answered]
    #[arg(long, env = "MOMONGA_RATE", value_name = "N", value_parser = between::<1, 100_000_000>)]
    pub rate: Option<usize>,
    /// Measure linearizable reads in place of writes
    #[arg(long, env = "MOMONGA_READS", value_parser = BoolishValueParser::new())]
    pub reads: bool,
    /// The keys to choose from, 1 to 10000000; each is written first, and read last
    #[arg(long, env = "MOMONGA_KEYS", value_name = "N", default_value_t = 1000, value_parser = between::<1, 10_000_000>)]
    pub keys: usize,
    /// The size of each value, 12 to 1000000
    #[arg(long, env = "MOMONGA_VALUE_BYTES", value_name = "N", default_value_t = 100, value_parser = between::<12, 1_000_000>)]
    pub value_bytes: usize,
    /// Refuse to put more than this into the memory of each member
    #[arg(long, env = "MOMONGA_MAX_MEBIBYTES", value_name = "N", default_value_t = 256, value_parser = between::<1, 100_000_000>)]
    pub max_mebibytes: usize,
    /// The members of each virtual peer, 1 to 9
    #[arg(long, env = "MOMONGA_REPLICAS", default_value_t = 3)]
    pub replicas: u32,
    /// The virtual peers that share the keys, 1 to 4096
    #[arg(long, env = "MOMONGA_SHARDS", default_value_t = 1)]
    pub shards: u32,
    /// How long each call keeps trying
    #[arg(long, env = "MOMONGA_TIMEOUT", value_name = "DURATION", default_value = "5s", value_parser = duration)]
    pub timeout: Duration,
    /// Print JSON, for programs
    #[arg(long, env = "MOMONGA_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}
