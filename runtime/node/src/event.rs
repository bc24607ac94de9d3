//! All that goes into the node, and all that comes out.

use std::{
    collections::BTreeSet,
    io,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Time, VirtualPeerId, disk::DiskOperation};
use momonga_consensus::{ReplicaId, wal};
use momonga_executor::{ExecutorTask, Finished, Module};
use momonga_migration::{DiskPurpose, JobPurpose, snapshot};
use momonga_model::{
    Attempt, EffectError, Error,
    effect::ErasedWorker,
    method::{MethodCall, Reply},
    program::Program,
};
use momonga_store::{Damage, Job, JobResult};

use crate::{
    request::NodeRequest,
    wire::{Lane, Message},
};

#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub time: Time,
    /// The wall clock. It may jump.
    pub unix_millis: u64,
}

pub enum Event {
    Tick,
    Message {
        from: Contact,
        /// As the sender described it when it made the link.
        program: Arc<Program>,
        message: Message,
    },
    /// Messages to a peer were dropped. No loss goes without this or [`Event::LinkDown`].
    Dropped(PeerId),
    /// These peers, and no others, have many answers still waiting to be sent to them.
    Congested(BTreeSet<PeerId>),
    /// Our connection to a peer has broken, or could not be made.
    LinkDown(PeerId),
    /// The answer to [`NodeAction::Greet`].
    Met(Contact),
    /// The effect of another peer's [`NodeAction::NotifySuperseded`].
    Superseded(Contact),
    DiskDone {
        tag: DiskTag,
        bytes: Bytes,
    },
    /// A chunk of a snapshot has found no room. Any other write waits for room, but this would block the removals
    /// behind it.
    DiskFull(DiskTag),
    JobDone(JobTag, Result<JobResult, JobFailure>),
    /// Somebody has deleted this file.
    SnapshotLost(String),
    Executed(Box<Finished>),
    Performed {
        request_id: u64,
        result: Result<Bytes, EffectError>,
    },
    ModuleChecked {
        request_id: u64,
        module: Result<Arc<Module>, Error>,
    },
    /// The peer is about to stop. Go on until [`crate::Node::is_ready_to_stop`], if there is time.
    Stopping,
    Request {
        client: u64,
        request: NodeRequest,
    },
}

pub enum NodeAction {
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
    NotifySuperseded {
        address: Arc<str>,
        later: Contact,
    },
    /// Commits of the log run on their own. All other operations run in order. A failure stops the peer.
    Disk {
        tag: DiskTag,
        operation: DiskOperation,
    },
    /// It runs in order with the operations that are not commits. Report it by [`Event::JobDone`].
    Job(JobTag, Job),
    Execute(ExecutorTask),
    Perform(EffectAttempt),
    /// Have [`Module::load`] run, and report by [`Event::ModuleChecked`].
    CheckModule {
        request_id: u64,
        module: Bytes,
    },
    Respond {
        client: u64,
        reply: Reply,
    },
    /// The folder has moved to a later format. No later message may go over a link that was made before, so that each
    /// receiver hears of the format first, and an older program gets none of it.
    Upgraded(Arc<Program>),
    /// This peer is now part of its network.
    Joined,
    Stop(Fatal),
}

#[derive(Clone, Copy, Debug)]
pub enum DiskTag {
    Commit,
    Migration(VirtualPeerId, ReplicaId, DiskPurpose),
    Load {
        id: VirtualPeerId,
        generation: u64,
    },
    Superseded,
    /// The last write of what this run has acknowledged.
    ClosingOutcomes,
    FreeBytes,
    Unwatched,
}

/// Which replica has asked for a job of the store, and why.
#[derive(Clone, Copy, Debug)]
pub struct JobTag(pub(crate) VirtualPeerId, pub(crate) ReplicaId, pub(crate) JobPurpose);

/// Any other failure stops the peer.
pub enum JobFailure {
    Damaged(Damage),
    DiskFull,
}

/// One attempt at an effect. Report its end by [`Event::Performed`].
pub struct EffectAttempt {
    pub request_id: u64,
    pub worker: Arc<dyn ErasedWorker>,
    pub effect: MethodCall,
    pub attempt: Attempt,
    /// Dead once nobody waits for the result. The attempt need not be begun or reported then.
    pub wanted: Weak<()>,
}

/// Something about its data that a peer cannot safely run with.
#[derive(Debug, thiserror::Error)]
pub enum Fatal {
    #[error("{0}")]
    Disk(#[from] io::Error),
    #[error(transparent)]
    Log(#[from] wal::Error),
    #[error(transparent)]
    Snapshot(#[from] snapshot::Error),
    #[error("{what} is damaged: {cause}")]
    Damaged { what: String, cause: String },
    #[error("{0}, and it knows of no other peer to get the data from")]
    BeyondHelp(String),
    #[error("its file `{0}` was deleted, replaced or cut short while it ran")]
    FileLost(String),
    #[error("another process, at {0}, has run as this peer from a copy of its folder")]
    Superseded(Arc<str>),
    #[error("it holds the service {service:?}, and this program has no actor kind {actor:?}")]
    UnknownActor { service: String, actor: String },
}

impl Fatal {
    pub fn damaged(what: impl Into<String>, cause: impl ToString) -> Self {
        Self::Damaged { what: what.into(), cause: cause.to_string() }
    }
}
