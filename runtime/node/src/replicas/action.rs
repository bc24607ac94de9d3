//! What the replicas ask the node for.

use std::time::Duration;

use momonga_base::{Contact, PeerId, VirtualPeerId, Zone, disk::DiskOperation};
use momonga_consensus::{Era, Replica};
use momonga_executor::ExecutorTask;
use momonga_model::{
    job::{Job, JobId},
    view::{EventKind, TimelineEvent},
};

use crate::{
    env::Env,
    event::{DiskTag, Fatal, JobTag},
    network::NetworkAction,
    wire::condition::Room,
};

pub type ReplicaEnv<'a> = Env<'a, ReplicaAction>;

pub enum ReplicaAction {
    Network(NetworkAction),
    /// The failure detector counts these, so each needs its own `Unwatch`.
    Watch(PeerId),
    Unwatch(PeerId),
    RaiseFence(VirtualPeerId, Era),
    /// On this peer's disk, for the heartbeats.
    NoteRoom(Room),

    Disk {
        tag: DiskTag,
        operation: DiskOperation,
    },
    StoreJob(JobTag, momonga_store::Job),
    Execute(ExecutorTask),
    Stop(Fatal),

    /// Ends the job if it is running, and starts it afresh if there is one. Its result comes as an input to log.
    SetJob(VirtualPeerId, JobId, Option<Job>),
    /// This peer has stopped leading the virtual peer.
    ClearJobs(VirtualPeerId),

    // Questions for background tasks. One that fails is not answered, so whoever still needs the result asks again.
    /// Find some peers in this zone to choose members from.
    Sample(Zone),
    /// The same, but only to balance load, so that this peer's own zone will mostly do.
    SampleNearby(Zone),
    AskStats(Vec<Contact>),
    /// Find peers for a virtual peer to move to: those listed, or else some in the zone.
    FindMoveTargets(VirtualPeerId, Zone, Vec<Contact>),
    /// Ask the directory what has become of a service. With `abandon`, give up a claim that is still open.
    CheckService {
        name: String,
        id: u64,
        abandon: bool,
    },
    /// Make sure that the directory knows of this encoded service, and its children.
    Register(Vec<u8>),
    /// This shard of the service with this name has outgrown `split_at`.
    SplitIfLarge(String, VirtualPeerId),

    // For the metrics and the dashboard.
    LogSynced(Duration),
    UnawaitedFailures(u64),
    TookLead,
    ChangedEpoch,
    AddToTimeline(TimelineEvent),
}

impl From<NetworkAction> for ReplicaAction {
    fn from(action: NetworkAction) -> Self {
        Self::Network(action)
    }
}

pub fn add_to_timeline(env: &mut ReplicaEnv, replica: &Replica, kind: EventKind) {
    let (unix_millis, id, epoch) = (env.unix_millis, replica.id(), replica.configuration().epoch);
    env.emit(ReplicaAction::AddToTimeline(TimelineEvent { unix_millis, id, epoch, kind }));
}
