//! The flags of the commands that index, find, inspect, export and import actors.

use std::{path::PathBuf, time::Duration};

use clap::{Args, builder::BoolishValueParser};
use momonga::IndexKind;

use super::{RemoteArgs, values::duration};

#[derive(Args)]
pub(crate) struct IndexArgs {
    /// The service's name
    pub service: String,
    /// The index's name [default: list them all]
    pub name: Option<String>,
    /// The method whose result is indexed; it only reads, and needs no arguments
    #[arg(long, env = "MOMONGA_METHOD", requires = "name")]
    pub method: Option<String>,
    /// The part of that result, such as value.status [default: all of it]
    #[arg(long, env = "MOMONGA_PATH", requires = "method")]
    pub path: Option<String>,
    /// value, tags, substring or phrase [default: value]
    #[arg(long, env = "MOMONGA_KIND", requires = "method", value_parser = index_kind)]
    pub kind: Option<IndexKind>,
    /// Remove the index
    #[arg(long, env = "MOMONGA_DROP", value_parser = BoolishValueParser::new(), requires = "name", conflicts_with = "method")]
    pub drop: bool,
    /// Print JSON
    #[arg(long, env = "MOMONGA_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

fn index_kind(text: &str) -> Result<IndexKind, &'static str> {
    serde_json::from_value(text.trim().to_lowercase().into())
        .map_err(|_| "use value, tags, substring or phrase")
}

/// Which actors a command is about.
#[derive(Args)]
pub(crate) struct SelectionArgs {
    /// The service's name
    pub service: String,
    /// Conditions on its indexes, such as '{"total": {"$gte": 10}}'
    #[arg(long = "where", env = "MOMONGA_WHERE", value_name = "JSON")]
    pub filter: Option<String>,
    /// Only the keys that begin with this
    #[arg(long, env = "MOMONGA_PREFIX")]
    pub prefix: Option<String>,
    /// Let any member answer, from a state that may be old
    #[arg(long, env = "MOMONGA_STALE", value_parser = BoolishValueParser::new())]
    pub stale: bool,
    /// How long to keep trying, for each page
    #[arg(long, env = "MOMONGA_TIMEOUT", value_name = "DURATION", default_value = "30s", value_parser = duration)]
    pub timeout: Duration,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct QueryArgs {
    #[command(flatten)]
    pub selection: SelectionArgs,
    /// The index to sort by, with a minus before it to begin at the top [default: sort by key]
    #[arg(long, env = "MOMONGA_ORDER", value_name = "NAME", allow_hyphen_values = true)]
    pub order: Option<String>,
    /// The most actors to show, up to 1000 [default: 100]
    #[arg(long, env = "MOMONGA_LIMIT", value_name = "N")]
    pub limit: Option<u64>,
    /// Go on where an earlier query has stopped
    #[arg(long, env = "MOMONGA_CURSOR")]
    pub cursor: Option<String>,
    /// Also show what this read method returns
    #[arg(long, env = "MOMONGA_METHOD")]
    pub method: Option<String>,
    /// Show the count, sum, mean, least and greatest of an index; without a name, only count
    #[arg(long, env = "MOMONGA_AGGREGATE", value_name = "NAME", num_args = 0..=1, default_missing_value = "")]
    pub aggregate: Option<String>,
    /// Print JSON
    #[arg(long, env = "MOMONGA_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

#[derive(Args)]
pub(crate) struct InspectArgs {
    /// The actor; write a slash in the service's name as %2F
    #[arg(value_name = "SERVICE/KEY")]
    pub actor: String,
    /// Replace its state by the one in this file, which is as `inspect` prints it; - reads standard input
    #[arg(long, env = "MOMONGA_SET", value_name = "FILE")]
    pub set: Option<PathBuf>,
    /// Print the JSON on one line
    #[arg(long, env = "MOMONGA_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct FailuresArgs {
    /// The service's name
    pub service: String,
    /// Print JSON
    #[arg(long, env = "MOMONGA_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

#[derive(Args)]
pub(crate) struct ExportArgs {
    #[command(flatten)]
    pub selection: SelectionArgs,
    /// The method whose results are written; it only reads, and needs no arguments
    #[arg(long, env = "MOMONGA_METHOD")]
    pub method: String,
    /// Where to write; a file that is there is replaced once the new one is whole [default: standard output]
    #[arg(long, env = "MOMONGA_FILE")]
    pub file: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct ImportArgs {
    /// The service's name
    pub service: String,
    /// The method to call for each row
    #[arg(long, env = "MOMONGA_METHOD")]
    pub method: String,
    /// Lines of {"key": …, "arguments": {…}}, or CSV with a column `key` and one for each argument [default: standard input]
    #[arg(long, env = "MOMONGA_FILE")]
    pub file: Option<PathBuf>,
    /// Run all rows, also those that an earlier import has run
    #[arg(long, env = "MOMONGA_AGAIN", value_parser = BoolishValueParser::new())]
    pub again: bool,
    #[command(flatten)]
    pub remote: RemoteArgs,
}
