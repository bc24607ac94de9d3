//! Moving, forking and querying, which an actor asks for as effects that the platform does itself.

use serde::{Deserialize, Serialize};

/// Where a virtual peer is to go.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Destination {
    /// All its members go into this zone, such as `eu`, and it is pinned there.
    Zone(String),
    /// The peers with these ids become members, and again whenever they return from a failure.
    Peers(Vec<String>),
    /// It is pinned to nothing, and spreads over all zones in time.
    Anywhere,
}

/// Which of the two services an actor finds itself in after a fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Forked {
    /// The one that was there before.
    Original,
    /// The new one.
    Copy,
}

/// The effect that moves the actor's virtual peer. Its JSON is a [`Destination`].
pub const GO: &str = "_go";
/// The effect that forks the actor's service. Its JSON is the new name, and it yields a [`Forked`].
pub const FORK: &str = "_fork";
/// From format 2: the effect that runs a query. Its JSON is a pair of the service's name and the query.
pub const QUERY: &str = "_query";
