//! What peers say to each other.

use std::time::Duration;

use bytes::Bytes;
use momonga_base::{Contact, PeerId};
use serde::{Deserialize, Serialize};

use crate::{
    division::Share,
    key::{Key, KeyPlace, Side},
    summaries::Subject,
    table_parts::TableParts,
};

/// A batch of notes, the units of the protocol, from one peer's overlay to another's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    /// Counts the messages of this ordered pair of peers. Links are FIFO, so a jump means loss.
    pub(crate) number: u64,
    pub(crate) notes: Vec<Note>,
}

impl Message {
    /// Whether it only shows that its sender is alive.
    pub fn is_keepalive(&self) -> bool {
        matches!(self.notes[..], [Note::Ping | Note::Pong])
    }

    pub fn concerns_a_summary(&self) -> bool {
        self.notes.iter().any(|note| matches!(note, Note::Watch(_) | Note::Unwatch(_) | Note::Summary { .. }))
    }

    pub fn concerns_a_path(&self) -> bool {
        self.notes.iter().any(|note| {
            matches!(
                note,
                Note::Route(RoutedRequest { request: RouteRequest::OpenPath { .. }, .. })
                    | Note::PathReached(_)
                    | Note::BreakPath(_)
            )
        })
    }
}

/// Names one liveness path. See [`crate::Overlay::open_path`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathId {
    pub origin: PeerId,
    /// The origin never uses one twice, not even in another run.
    pub number: u64,
}

/// The most that the weights of one message's notes add up to.
pub const MAX_WEIGHT: usize = 128;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Note {
    Ping,
    Pong,
    /// Some of your messages were lost: ask all your questions again.
    Missed,
    /// Make sure that you are in the same ring as this peer.
    Meet(Contact),
    Route(RoutedRequest),
    /// Answers [`RouteRequest::Link`]: `left` points at `key`. `right` is what it pointed at until now,
    /// or nothing if that was `key` already.
    Linked {
        key: KeyPlace,
        left: Key,
        right: Option<Key>,
    },
    /// Answers [`RouteRequest::Unlink`].
    Unlinked {
        key: KeyPlace,
        request_id: u64,
        granted: bool,
    },
    Query(TableQuery),
    Reply(TableReply),
    /// The answer that the sender gave to `asker` is out of date.
    Changed {
        asker: KeyPlace,
        side: Side,
    },
    /// Hands over subranges of a multicast's range.
    Spread {
        cast: MulticastMessage,
        subranges: Vec<Subrange>,
        hops: u8,
    },
    /// Answers [`RouteRequest::Scan`] for that incarnation of the receiver.
    Found {
        incarnation: u64,
        tag: u64,
        keys: Vec<Key>,
        trail: Vec<PeerId>,
    },
    /// Answers [`RouteRequest::OpenPath`].
    PathReached(PathId),
    BreakPath(PathId),
    /// From format 2, as are those below. If it is repeated, so is the report.
    Watch(WatchRequest),
    Unwatch(u64),
    /// Reports on a watch. Without a summary, some value in the share is unknown.
    Summary {
        number: u64,
        summary: Option<Bytes>,
    },
}

impl Note {
    /// A note that may be large travels alone.
    pub fn weight(&self) -> usize {
        match self {
            Self::Route(RoutedRequest {
                request: RouteRequest::Scan(_) | RouteRequest::Multicast { .. },
                ..
            })
            | Self::Spread { .. }
            | Self::Found { .. }
            | Self::Watch(_)
            | Self::Summary { .. } => MAX_WEIGHT,
            _ => 1,
        }
    }
}

/// A request on its way to the owner of `target`: the key below it whose right link is not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RoutedRequest {
    pub target: KeyPlace,
    pub request: RouteRequest,
    /// The receiver chooses if there is none. It may turn from left to right, but never back.
    pub heading: Option<Side>,
    /// The key for whose sake the receiver was chosen. If it has no such key, it returns the route.
    pub via: Option<KeyPlace>,
    /// Keys that turned out to be missing.
    pub avoid: Vec<KeyPlace>,
    pub hops: u8,
}

impl RoutedRequest {
    pub fn new(target: KeyPlace, request: RouteRequest) -> Self {
        Self { target, request, heading: None, via: None, avoid: Vec::new(), hops: 0 }
    }

    pub fn link(key: &Key) -> Self {
        Self::new(key.place.clone(), RouteRequest::Link(key.clone()))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RouteRequest {
    /// Point at this key. Harmless to repeat, it serves joins, repairs and merges alike.
    Link(Key),
    /// Point at `right` in place of `key`.
    Unlink {
        key: Key,
        right: Key,
        request_id: u64,
    },
    Scan(Scan),
    /// Multicast from the target up to `until`, or only to the least name there.
    Multicast {
        cast: MulticastMessage,
        until: KeyPlace,
        least_only: bool,
    },
    /// Open a liveness path to the peer whose home is the target.
    OpenPath {
        path: PathId,
        origin: Contact,
        label: Bytes,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    pub origin: Contact,
    pub tag: u64,
    pub until: KeyPlace,
    pub limit: u16,
    pub keys: Vec<Key>,
    /// The peers that it has passed. One that begins empty stays so.
    pub trail: Vec<PeerId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MulticastMessage {
    pub origin: Contact,
    pub number: u64,
    pub payload: Bytes,
}

/// The keys from `first`, which the receiver holds, up to but not including `until`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Subrange {
    pub first: KeyPlace,
    pub until: KeyPlace,
}

/// "Tell me the summary of this share, and again whenever it changes."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WatchRequest {
    pub number: u64,
    pub subject: Subject,
    pub share: Share,
    pub lasts: Duration,
}

/// "What lies beyond your key `about`, on this side, before `until`? Tell me when that changes."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableQuery {
    pub asker: KeyPlace,
    pub side: Side,
    pub about: KeyPlace,
    pub until: Option<KeyPlace>,
    pub parts: TableParts,
    pub request_id: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableReply {
    pub asker: KeyPlace,
    pub side: Side,
    pub request_id: u64,
    /// Nothing if the key in question is not in the ring.
    pub view: Option<TableView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableView {
    /// Whether the right link of the key in question is the asker.
    pub points_back: bool,
    /// Nearest first.
    pub beyond: Vec<Key>,
    /// The sender is still finding out, so a key's absence means nothing.
    pub partial: bool,
}
