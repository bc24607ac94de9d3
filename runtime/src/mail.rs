//! What actors send each other and the outside, and what the leader logs about it.
//!
//! A call between actors is two one-way letters, a request and a response, so no actor ever blocks.

use std::sync::Arc;

use momonga_base::VirtualPeerId;
use serde::{Deserialize, Serialize};

use crate::{
    Group,
    actor::Message,
    call::{OVERHEAD_BYTES, Reply, reply_weight},
    change::Placement,
    seat::Seat,
    service::Service,
    topic::{Cursor, Heard, Notice, Publication},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Letter {
    pub to: String,
    pub body: Body,
    /// How many letters led to this one.
    pub depth: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    /// `callback` is set if the sender waits for a response.
    Request {
        from: String,
        message: Message,
        callback: Option<u64>,
    },
    Response {
        service: u64,
        callback: u64,
        reply: Reply,
    },
}

/// The oldest letters from one virtual peer to another that are not yet known to have arrived.
///
/// Their numbers rise, and no undelivered one is left out. So the receiver needs to remember only
/// the last number that it took from each sender.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Parcel {
    pub from: Arc<Service>,
    pub shard: u16,
    /// Of these letters and those behind them.
    pub deepest: u32,
    pub letters: Vec<(u64, Letter)>,
}

impl Letter {
    pub fn weight(&self) -> usize {
        self.to.len()
            + match &self.body {
                Body::Request { from, message, .. } => from.len() + message.weight(),
                Body::Response { reply, .. } => reply_weight(reply),
            }
    }
}

/// Work that the replicated state has for its leader. Each job ends in an [`Input`], or is called off.
#[derive(Clone, Debug)]
pub(crate) enum Job {
    /// Find the service with this name, for the letters queued up to number `upto`.
    Bind {
        name: Arc<str>,
        upto: u64,
    },
    Deliver {
        to: Arc<Service>,
        shard: u16,
        parcel: Parcel,
    },
    /// Notice if this service, which owes responses, is removed.
    Watch(Arc<Service>),
    Perform {
        id: u64,
        effect: Message,
        idempotency_key: u128,
    },
    /// An effect that the platform does itself: moving this virtual peer, or forking its service.
    Travel {
        id: u64,
        effect: Message,
        idempotency_key: u128,
        own: Arc<Service>,
        /// Set if this very effect has moved it already.
        placed: Option<Arc<Placement>>,
        may_fork: bool,
    },
    /// Stay in touch with the host of a failure group.
    Attend(Seat),
    Signal(Group),
    /// As the host: notice if the member that the job's id names stays away.
    Expect,
    Publish(Arc<str>, Vec<Publication>),
    /// Fetch what follows in a topic. Without a cursor, subscribe first.
    Listen(Arc<str>, Option<Cursor>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum JobId {
    Bind(Arc<str>),
    Deliver(VirtualPeerId),
    Watch(u64),
    Perform(u64),
    Attend(Group),
    Signal(Group),
    Expect(Seat),
    Publish(Arc<str>),
    Listen(Arc<str>),
}

/// What a leader logs on its own account. Each may stand in the log twice, to no effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Input {
    Bound {
        name: Arc<str>,
        upto: u64,
        service: Option<Arc<Service>>,
    },
    Delivered {
        to: VirtualPeerId,
        upto: u64,
    },
    Removed(Arc<Service>),
    Performed {
        id: u64,
        reply: Reply,
    },
    /// The entries behind this one are for this version of the actor's code. It stands alone in its entry.
    Upgrade(u32),
    /// The first entry after a recovery by force. If that began empty, this is the version to begin with.
    Recovered {
        empty_in: Option<u32>,
    },
    /// Its host, or as host one of its members, has stayed out of reach.
    GroupLost(Group),
    /// Its host knows that it has failed.
    GroupEnded(Group),
    /// The messages up to the one with the id `last`.
    Published {
        topic: Arc<str>,
        last: u64,
        is_heard: bool,
    },
    Heard {
        topic: Arc<str>,
        after: Option<Cursor>,
        heard: Heard,
    },
}

impl Job {
    pub fn or_travel(self, own: &Arc<Service>, placement: Option<&Arc<Placement>>, may_fork: bool) -> Self {
        match self {
            Self::Perform { id, effect, idempotency_key } if effect.method.starts_with('_') => {
                let placed = placement.filter(|placement| placement.effect == Some(id)).cloned();
                Self::Travel { id, effect, idempotency_key, own: own.clone(), placed, may_fork }
            }
            job => job,
        }
    }
}

impl Input {
    pub fn weight(&self) -> usize {
        match self {
            Self::Performed { reply, .. } => reply_weight(reply),
            Self::Heard { topic, heard, .. } => {
                OVERHEAD_BYTES + topic.len() + heard.notices.iter().map(Notice::weight).sum::<usize>()
            }
            _ => OVERHEAD_BYTES,
        }
    }
}
