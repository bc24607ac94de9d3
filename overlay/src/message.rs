//! What peers say to each other.

use bytes::Bytes;
use momonga_base::{Contact, PeerId};
use serde::{Deserialize, Serialize};

use crate::{
    key::{Key, Place, Side},
    levels::Topics,
    tethers::PathId,
};

/// A batch of notes from one peer's overlay to another's.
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

    pub fn concerns_a_path(&self) -> bool {
        self.notes.iter().any(|note| {
            matches!(
                note,
                Note::Route(Route { errand: RouteRequest::Tie { .. }, .. })
                    | Note::Reached(_)
                    | Note::Snap(_)
            )
        })
    }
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
    Route(Route),
    /// Answers [`RouteRequest::Link`]: `left` points at `key`. `right` is what it pointed at until now,
    /// or nothing if that was `key` already.
    Linked {
        key: Place,
        left: Key,
        right: Option<Key>,
    },
    /// Answers [`RouteRequest::Unlink`].
    Unlinked {
        key: Place,
        ticket: u64,
        granted: bool,
    },
    Question(Question),
    Answer(Answer),
    /// The answer that the sender gave to `asker` is out of date.
    Changed {
        asker: Place,
        side: Side,
    },
    /// Hands over pieces of a multicast's range.
    Spread {
        cast: Cast,
        pieces: Vec<Piece>,
        hops: u8,
    },
    /// Answers [`RouteRequest::Scan`] for that incarnation of the receiver.
    Found {
        incarnation: u64,
        tag: u64,
        keys: Vec<Key>,
        trail: Vec<PeerId>,
    },
    /// Answers [`RouteRequest::Tie`].
    Reached(PathId),
    Snap(PathId),
}

impl Note {
    /// A note that may be large travels alone.
    pub fn weight(&self) -> usize {
        match self {
            Self::Route(Route { errand: RouteRequest::Scan(_) | RouteRequest::Cast { .. }, .. })
            | Self::Spread { .. }
            | Self::Found { .. } => MAX_WEIGHT,
            _ => 1,
        }
    }
}

/// An errand on its way to the owner of `target`: the key below it whose right link is not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Route {
    pub target: Place,
    pub errand: RouteRequest,
    /// The receiver chooses if there is none. It may turn from left to right, but never back.
    pub heading: Option<Side>,
    /// The key for whose sake the receiver was chosen. If it has no such key, it returns the route.
    pub via: Option<Place>,
    /// Keys that turned out to be missing.
    pub avoid: Vec<Place>,
    pub hops: u8,
}

impl Route {
    pub fn new(target: Place, errand: RouteRequest) -> Self {
        Self { target, errand, heading: None, via: None, avoid: Vec::new(), hops: 0 }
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
        ticket: u64,
    },
    Scan(Scan),
    /// Multicast from the target up to `until`, or only to the least name there.
    Cast {
        cast: Cast,
        until: Place,
        least_only: bool,
    },
    /// Lay a tether to the peer whose home is the target.
    Tie {
        path: PathId,
        origin: Contact,
        label: Bytes,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    pub origin: Contact,
    pub tag: u64,
    pub until: Place,
    pub limit: u16,
    pub keys: Vec<Key>,
    /// The peers that it has passed. One that begins empty stays so.
    pub trail: Vec<PeerId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cast {
    pub origin: Contact,
    pub number: u64,
    pub payload: Bytes,
}

/// The keys from `first`, which the receiver holds, up to but not including `until`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Piece {
    pub first: Place,
    pub until: Place,
}

/// "What lies beyond your key `about`, on this side, before `until`? Tell me when that changes."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    pub asker: Place,
    pub side: Side,
    pub about: Place,
    pub until: Option<Place>,
    pub topics: Topics,
    pub ticket: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub asker: Place,
    pub side: Side,
    pub ticket: u64,
    /// Nothing if the key in question is not in the ring.
    pub view: Option<View>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct View {
    /// Whether the right link of the key in question is the asker.
    pub points_back: bool,
    /// Nearest first.
    pub beyond: Vec<Key>,
    /// The sender is still finding out, so a key's absence means nothing.
    pub partial: bool,
}
