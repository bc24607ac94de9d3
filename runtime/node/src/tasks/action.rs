//! What a task asks the node for, and what it gets back.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use momonga_base::{Contact, Format, PeerId, Time, VirtualPeerId, Zone};
use momonga_consensus::{Era, ReplicaId};
use momonga_executor::Module;
use momonga_migration::{Candidate, PeerStats};
use momonga_model::{
    EffectError, Error, job::LeaderInput, method::Reply, program::Program, shard_map::ShardMap,
    topic::TopicRequest,
};
use momonga_overlay::{Coverage, KeyName, NameRange, PathId, Share, Subject};
use tracing::Span;

use crate::{
    event::EffectAttempt,
    request::{HeldShard, Submission, TopicSearch},
    wire::{Message, SurvivorReport, ViewReply},
};

/// One with a `request_id` is answered by a [`TaskInput`] under that id.
pub enum TaskAction {
    /// Move this peer's folder to a later format. All other peers follow when they hear from it.
    UpgradeFolder(Format),
    // Of the network.
    Send {
        to: Contact,
        message: Message,
    },
    /// To a peer that has just been heard from.
    Reply(PeerId, Message),
    SendToSelf(Message),
    Multicast {
        range: NameRange,
        message: Message,
    },
    /// Note this peer's present address.
    Located(Contact),
    /// Find the first keys in a range of the overlay.
    Scan {
        request_id: u64,
        range: NameRange,
        limit: usize,
    },
    /// Find the first key, and the peers on the way to it.
    Trace {
        request_id: u64,
        range: NameRange,
    },
    /// Open a liveness path to the holder of a key. It is answered when the path breaks.
    OpenPath {
        request_id: u64,
        home: KeyName,
        label: Bytes,
    },
    ClosePath(PathId),
    /// Divide a share of a multicast. With `is_first`, also have the subject's summaries kept.
    Cover {
        request_id: u64,
        share: Share,
        subject: Option<Subject>,
        is_first: bool,
    },
    SetValues {
        request_id: u64,
        subject: Subject,
        values: BTreeMap<KeyName, Bytes>,
    },
    ReadEras {
        request_id: u64,
        service: ShardMap,
    },

    // Of the server.
    Respond {
        client: u64,
        reply: Reply,
    },
    Perform(EffectAttempt),
    CheckModule {
        request_id: u64,
        module: Bytes,
    },

    // For the router.
    /// `span` is the task's own, so that a trace shows whose call this is.
    Call {
        request_id: u64,
        submission: Submission,
        span: Span,
    },
    ReadMap {
        request_id: u64,
        name: String,
    },
    /// The directory's word on a name, as of some moment after `asked_at`.
    LookedUp {
        name: String,
        asked_at: Time,
        service: Option<ShardMap>,
    },

    // For publishing and subscribing.
    Topic {
        request_id: u64,
        owner: VirtualPeerId,
        request: TopicRequest,
    },
    Found(TopicSearch, Option<Contact>),

    // For the replicas.
    ListShards {
        request_id: u64,
        service: u64,
    },
    /// A job's result, for the leader to log.
    Log(VirtualPeerId, LeaderInput),
    Sampled(Zone, Vec<Candidate>),
    /// Of this peer's own zone alone, and so unfit for repairs.
    SampledNearby(Zone, Vec<Candidate>),
    GotStats(Vec<Candidate>),
    FoundMoveTargets(VirtualPeerId, Vec<Candidate>),
}

pub enum TaskInput {
    Reply(Reply),
    /// With the peers on the way, if it was traced.
    Keys(Vec<(KeyName, Contact)>, Vec<PeerId>),
    View(Box<ViewReply>),
    /// With the program of the peer that has answered.
    Stats(PeerStats, Option<Arc<Program>>),
    PathBroken,
    Coverage(Coverage),
    IsWatched(bool),
    Shards(Vec<HeldShard>),
    Draining(momonga_model::Drain),
    Reserved(Option<ReplicaId>),
    /// Those that come for one request add up.
    Survivors(Vec<SurvivorReport>),
    /// With the number of all fences.
    Eras {
        by_shard: Vec<Era>,
        fences: usize,
        unix_millis: u64,
    },
    /// What the router knows of a service, and the format of this peer's folder.
    Map(Option<ShardMap>, Format),
    Performed(Result<Bytes, EffectError>),
    ModuleChecked(Result<Arc<Module>, Error>),
    TimedOut,
}
