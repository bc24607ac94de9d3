//! The work that a shard's state has for its leader, and the results that the leader logs.

use std::sync::Arc;

use momonga_base::VirtualPeerId;
use serde::{Deserialize, Serialize};

use crate::{
    change::Placement,
    failure_group::GroupMember,
    group::Group,
    messaging::MessageBatch,
    method::{MethodCall, Reply},
    service::ServiceRecord,
    shard_map::{ChildShard, Children, ShardMap},
    split::Split,
    topic::{Cursor, Notice, NoticeBatch, Publication},
    weight::{OVERHEAD_BYTES, reply_weight},
};

/// Work that the replicated state has for its leader. Each job ends in a [`LeaderInput`], or is called off.
#[derive(Clone, Debug)]
pub enum Job {
    /// Find the service with this name, for the messages queued up to number `upto`.
    Bind {
        name: Arc<str>,
        upto: u64,
    },
    Deliver {
        to: ShardMap,
        shard: u16,
        batch: MessageBatch,
    },
    /// Notice if this service, which owes responses, is removed.
    Watch(Arc<ServiceRecord>),
    Perform {
        id: u64,
        effect: MethodCall,
        idempotency_key: u128,
    },
    /// An effect that the platform does itself: moving this virtual peer, or forking its service.
    MoveOrFork {
        id: u64,
        effect: MethodCall,
        idempotency_key: u128,
        own: ShardMap,
        /// Set if this very effect has moved it already.
        placed: Option<Arc<Placement>>,
        may_fork: bool,
    },
    /// The effect [`QUERY`](crate::travel::QUERY), with its JSON.
    Query {
        id: u64,
        json: bytes::Bytes,
    },
    /// Stay in touch with the host of a failure group.
    JoinGroup(GroupMember),
    SignalGroup(Group),
    /// As the host: notice if the member that the job's id names stays away.
    ExpectMember,
    Publish(Arc<str>, Vec<Publication>),
    /// Fetch what follows in a topic. Without a cursor, subscribe first.
    Listen(Arc<str>, Option<Cursor>),
    /// Notice when this child of a split has a leader.
    AwaitChild(ShardMap, u16),
    /// Find out which of these services, by number and name, have been removed.
    CheckSenders(Vec<(u64, Arc<str>)>),
    /// Find or deploy the service for the suffixes of this service's index with this name.
    FindSuffixes(Arc<ServiceRecord>, String),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum JobId {
    Bind(Arc<str>),
    Deliver(VirtualPeerId),
    Watch(u64),
    Perform(u64),
    JoinGroup(Group),
    SignalGroup(Group),
    ExpectMember(GroupMember),
    Publish(Arc<str>),
    Listen(Arc<str>),
    AwaitChild,
    CheckSenders,
    FindSuffixes(String),
}

/// What a leader logs on its own account. Each may stand in the log twice, to no effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LeaderInput {
    Bound {
        name: Arc<str>,
        upto: u64,
        service: Option<Arc<ServiceRecord>>,
    },
    Delivered {
        to: VirtualPeerId,
        upto: u64,
    },
    Removed(Arc<ServiceRecord>),
    Performed {
        id: u64,
        reply: Reply,
    },
    /// The entries behind this one are for this version of the actor's code. It stands alone in its entry.
    Upgrade(u32),
    /// The first entry after a forced recovery. If that began empty, this is the version to begin with.
    Recovered {
        empty_in: Option<u32>,
    },
    /// The group's host has stayed out of reach. Or this shard is the host, and a member has.
    GroupLost(Group),
    /// The group's host knows that the group has failed.
    GroupEnded(Group),
    /// The messages up to the one with the id `last` have been published.
    Published {
        topic: Arc<str>,
        last: u64,
        is_heard: bool,
    },
    Heard {
        topic: Arc<str>,
        after: Option<Cursor>,
        heard: NoticeBatch,
    },
    /// From format 2, as are those below. It stands alone in its entry, and nothing runs from there on until the next.
    Split(Arc<Split>),
    /// A majority of this child's members have its state. It stands alone in its entry.
    SplitDone(u16),
    /// Behind [`Self::Recovered`]: the service has these children, which the survivor's log may not have reached.
    Children(Children),
    /// Some messages that wait for this shard are for a child of it.
    Rerouted {
        to: VirtualPeerId,
        child: Arc<ChildShard>,
    },
    /// Services by number, each with whether it has been removed.
    CheckedSenders(Vec<(u64, bool)>),
    /// The index with this name has its suffixes in this service.
    FoundSuffixes(String, Arc<ServiceRecord>),
}

impl Job {
    pub fn or_move_or_fork(self, own: &ShardMap, placement: Option<&Arc<Placement>>, may_fork: bool) -> Self {
        match self {
            Self::Perform { id, effect, .. } if effect.method == crate::travel::QUERY => {
                Self::Query { id, json: effect.arguments }
            }
            Self::Perform { id, effect, idempotency_key } if effect.method.starts_with('_') => {
                let placed = placement.filter(|placement| placement.effect == Some(id)).cloned();
                Self::MoveOrFork { id, effect, idempotency_key, own: own.clone(), placed, may_fork }
            }
            job => job,
        }
    }
}

impl LeaderInput {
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
