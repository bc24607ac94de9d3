//! What a shard tells of its indexes, its actors and their failures.

use std::time::{Duration, SystemTime};

use momonga_query::Index;
use serde::{Deserialize, Serialize};

use crate::error::ErrorCode;

/// For one shard, and for one answer.
pub const MAX_FAILURES: usize = 100;
/// The end of the year 9999, which is the last that RFC 3339 can write.
const LAST_MILLIS: u64 = 253_402_300_799_999;

/// Each yields JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Inspection {
    /// The state of the actor with this key, and what it waits for.
    Actor(String),
    /// A list of [`IndexStatus`].
    Indexes,
    /// A list of [`UnawaitedFailure`].
    Failures,
    /// What [`ImportStep::Save`](crate::import::ImportStep::Save) has saved under this id, if anything.
    Import(u64),
}

/// An index, and how far it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IndexStatus {
    /// What it is over.
    #[serde(flatten)]
    pub index: Index,
    /// Whether all actors have been put in, so that queries can use it.
    pub ready: bool,
    /// For a text: its suffixes are not up to date, so searches go through the actors' texts instead.
    pub behind: bool,
    /// How many are in it. Just after a split, some count twice.
    pub actors: u64,
    /// How many are not, since their method has failed, or their value does not fit.
    pub left_out: u64,
    /// Which actor was left out lately, and why.
    pub left_out_example: Option<String>,
}

/// A timer, message or callback that has failed with nobody waiting for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnawaitedFailure {
    /// When it last failed, as in RFC 3339.
    pub time: String,
    /// The actor's key.
    pub key: String,
    /// The method's name.
    pub method: String,
    /// The kind of failure.
    pub code: ErrorCode,
    /// Its cause, or what the method returned.
    pub error: String,
    /// How often this method of this actor has failed while it has been listed.
    pub count: u64,
}

/// Such texts sort by their time.
pub fn format_time(unix_millis: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(unix_millis.min(LAST_MILLIS));
    humantime::format_rfc3339_millis(time).to_string()
}

// Other crates cannot write literals of these types, and constructors on them would be promised to users.

pub fn empty_index(index: Index) -> IndexStatus {
    IndexStatus { index, ready: false, behind: false, actors: 0, left_out: 0, left_out_example: None }
}

pub fn first_failure(
    unix_millis: u64,
    (key, method): (&str, &str),
    code: ErrorCode,
    error: String,
) -> UnawaitedFailure {
    UnawaitedFailure {
        time: format_time(unix_millis),
        key: key.into(),
        method: method.into(),
        code,
        error,
        count: 1,
    }
}
