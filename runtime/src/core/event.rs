//! All that goes into the core, and all that comes out.

use std::{
    collections::BTreeSet,
    io,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Time, VirtualPeerId, disk::Operation};
use momonga_consensus::{Token, wal};
use momonga_migration::{DiskJob, snapshot};
use momonga_overlay::Range;
use serde::{Deserialize, Serialize};

use super::Message;
use crate::{
    Attempt, EffectError, Error,
    actor::{self, Performer},
    call::{self, Reply},
    executor::{Finished, Task},
    protocol::Management,
    sandbox::Module,
    seat::Seat,
    topic::TopicRequest,
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub time: Time,
    /// The wall clock. It may jump.
    pub unix_millis: u64,
}

pub(crate) enum Event {
    Tick,
    Message {
        from: Contact,
        message: Message,
    },
    /// Messages to a peer were dropped. No loss goes without this or [`Event::LinkDown`].
    Dropped(PeerId),
    /// These peers, and no others, have many answers still waiting to be sent to them.
    Congested(BTreeSet<PeerId>),
    /// Our connection to a peer has broken, or could not be made.
    LinkDown(PeerId),
    /// The answer to [`Command::Greet`].
    Met(Contact),
    /// The effect of another peer's [`Command::Warn`].
    Outlived(Contact),
    DiskDone {
        tag: DiskTag,
        bytes: Bytes,
    },
    Executed(Finished),
    Performed {
        ticket: u64,
        result: Result<Bytes, EffectError>,
    },
    Checked {
        ticket: u64,
        module: Result<Arc<Module>, Error>,
    },
    /// The peer is about to stop. Go on until [`super::Core::is_tidy`], if there is time.
    Stopping,
    Order {
        client: u64,
        order: Order,
    },
}

pub(crate) enum Command {
    /// Messages to one peer on one lane may be lost, but must never overtake each other.
    Send {
        to: Contact,
        lane: Lane,
        message: Message,
    },
    /// Find out which peer of this network, if any, is at an address.
    Greet {
        address: Arc<str>,
        /// It was given at the start, so a failure is worth a warning.
        is_given: bool,
    },
    /// Tell whatever runs at an address that its peer is known by this later contact.
    Warn {
        address: Arc<str>,
        later: Contact,
    },
    /// Commits of the log run on their own. All other operations run in order. A failure stops the peer.
    Disk {
        tag: DiskTag,
        operation: Operation,
    },
    Execute(Task),
    Perform(Performance),
    /// Have [`Module::load`] run, and report by [`Event::Checked`].
    Check {
        ticket: u64,
        module: Bytes,
    },
    Respond {
        client: u64,
        reply: Reply,
    },
    /// This peer is now part of its network.
    Joined,
    Stop(Fatal),
}

/// Each has its own connection, so that heartbeats wait behind nothing, and votes behind neither calls nor transfers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Lane {
    Control,
    Log,
    Calls,
    Bulk,
    Topics,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum DiskTag {
    Commit,
    Migration(VirtualPeerId, Token, DiskJob),
    Load { id: VirtualPeerId, generation: u64 },
    Outlived,
    Gauge,
    Unwatched,
}

pub(crate) enum Order {
    Call {
        service: compact_str::CompactString,
        hash: u64,
        operation: call::Operation,
        timeout: Duration,
    },
    Manage(Management),
    Topic(TopicRequest),
    /// Yields the text for Prometheus.
    Metrics,
    /// Answered when the tether snaps, or `presence` dies.
    Hold {
        seat: Seat,
        presence: Weak<()>,
    },
    /// For the simulator's experiments: a lookup in the overlay, and a multicast of [`Message::AskVitals`].
    Scan {
        range: Range,
        limit: usize,
    },
    Poll {
        range: Range,
        ticket: u64,
    },
}

/// One attempt at an effect. Report its end by [`Event::Performed`].
pub(crate) struct Performance {
    pub ticket: u64,
    pub worker: Arc<dyn Performer>,
    pub effect: actor::Message,
    pub attempt: Attempt,
    /// Dead once nobody waits for the result. The attempt need not be begun or reported then.
    pub wanted: Weak<()>,
}

/// Something about its data that a peer cannot safely run with.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fatal {
    #[error("the disk failed: {0}")]
    Disk(#[from] io::Error),
    #[error(transparent)]
    Log(#[from] wal::Error),
    #[error(transparent)]
    Snapshot(#[from] snapshot::Error),
    #[error("{what} is damaged: {cause}")]
    Damaged { what: String, cause: String },
    #[error("{0}, and it knows of no other peer to get the data from")]
    BeyondHelp(String),
    #[error("another process, at {0}, has run as this peer from a copy of its folder")]
    Outlived(Arc<str>),
    #[error("it holds the service {service:?}, and this program has no actor kind {actor:?}")]
    UnknownActor { service: String, actor: String },
}

impl Fatal {
    pub(super) fn damaged(what: impl Into<String>, cause: impl ToString) -> Self {
        Self::Damaged { what: what.into(), cause: cause.to_string() }
    }
}
