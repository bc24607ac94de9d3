//! What a client can ask of a peer, whether over HTTP, over its own connection or in the same process.
//!
//! Every answer is a [`crate::method::Reply`]. It is JSON for calls, and for management other than backups and the
//! overview.

use std::time::Duration;

use bytes::Bytes;
use momonga_base::Format;
use momonga_query::Index;
use serde::{Deserialize, Serialize};

use crate::{
    backup,
    batch::ClientBatch,
    call::{ClientCall, ClientOrigin},
    deployment::{Deployment, ModuleDeployment, least_format},
    error::ErrorCode,
    failure_group::{GroupMember, GroupRequest},
    group::GroupExt,
    import::ImportStep,
    query::JsonQuery,
    topic::{TopicRequest, TopicStep},
    travel::Destination,
};

/// The value of `Upgrade` that turns an HTTP connection into one for framed `(number, ClientRequest)`
/// and `(number, Reply)`. The peer's first value is its id.
///
/// It names the format version, so that a later peer can tell, and go on serving, the clients of this one.
pub const UPGRADE: &str = "momonga/1";
/// In the response to that: the newest format that the peer speaks. The first release sends none.
pub const FORMAT_HEADER: &str = "momonga-format";
pub const UPGRADE_PATH: &str = "/v1/client";
/// Other requests are numbered from 1.
pub const PING_NUMBER: u64 = 0;
/// A peer closes a client's connection that has been silent for this long.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// After this long it gives up that client's memberships of failure groups. An idle client pings well before.
pub const PRESENCE_TIMEOUT: Duration = Duration::from_secs(9);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ClientRequest {
    Ping,
    Call(ClientCall, Option<ClientOrigin>),
    /// Yields an encoded [`crate::shard_request::ShardLocation`].
    Locate {
        service: String,
        hash: u64,
        timeout: Duration,
    },
    Admin(AdminRequest),
    Group(GroupRequest, Duration),
    /// Keeps up a client's membership of a failure group, and is answered only when that needs renewing.
    Hold(GroupMember),
    /// Ends the hold that was sent under the same number. It needs no right, and gets no answer of its own.
    Abandon,
    Topic(TopicRequest),
    /// From format 2. Like [`Self::Locate`], for a client that knows of splits and of ordered services.
    LocateKey {
        service: String,
        key: String,
        timeout: Duration,
    },
    /// From format 2, as are those below. Yields its [results](crate::batch::read_results).
    Batch(ClientBatch),
    /// Yields the encoded ids and HTTP addresses of some other peers that run.
    OtherPeers,
    Query(JsonQuery),
    Import {
        service: String,
        step: ImportStep,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AdminRequest {
    Deploy(Deployment),
    Remove(String),
    Status(String),
    Services {
        after: Option<String>,
    },
    Peers {
        after: Option<String>,
    },
    DeployModule(ModuleDeployment),
    /// One shard, or all.
    Move {
        name: String,
        shard: Option<u32>,
        to: Destination,
    },
    Fork {
        name: String,
        copy: String,
    },
    /// Without an id, it is the peer that is asked.
    Drain {
        peer: Option<String>,
        is_draining: bool,
    },
    Backup(backup::BackupStep),
    /// Yields an encoded [`crate::view::Overview`], with the route to the shard for a service's name and a hash.
    Overview {
        traced: Option<(String, u64)>,
    },
    PlanRecovery(String),
    Recover {
        name: String,
        confirmation: String,
        allow_empty: bool,
    },
    /// From format 2, as are those below.
    Upgrade,
    AcceptReplay(String),
    ResetTime(String),
    Scale {
        name: String,
        shards: Option<u32>,
        replicas: Option<u32>,
    },
    /// Yields whether it is new, and its status.
    AddIndex {
        service: String,
        index: Index,
    },
    DropIndex {
        service: String,
        name: String,
    },
    Indexes(String),
    Inspect {
        service: String,
        key: String,
    },
    SetState {
        service: String,
        key: String,
        state: Bytes,
    },
    Failures(String),
}

impl AdminRequest {
    /// The earliest format that has it.
    pub fn format(&self) -> Format {
        match self {
            Self::Deploy(Deployment { ordered, split_at, .. })
            | Self::DeployModule(ModuleDeployment { ordered, split_at, .. })
            | Self::Backup(backup::BackupStep::Prepare {
                deployment: Deployment { ordered, split_at, .. },
                ..
            }) => least_format(*ordered, *split_at),
            Self::Upgrade
            | Self::AcceptReplay(_)
            | Self::ResetTime(_)
            | Self::Scale { .. }
            | Self::AddIndex { .. }
            | Self::DropIndex { .. }
            | Self::Indexes(_)
            | Self::Inspect { .. }
            | Self::SetState { .. }
            | Self::Failures(_)
            | Self::Backup(backup::BackupStep::PrepareSplit { .. }) => Format::SECOND,
            _ => Format::FIRST,
        }
    }
}

impl ClientRequest {
    /// A peer that does not speak this format would close the connection on it.
    pub fn format(&self) -> Format {
        match self {
            Self::Admin(request) => request.format(),
            Self::LocateKey { .. }
            | Self::Batch(_)
            | Self::OtherPeers
            | Self::Query(_)
            | Self::Import { .. } => Format::SECOND,
            _ => Format::FIRST,
        }
    }

    /// Whether it waits for something to happen, so that a long silence says nothing of the peer.
    pub fn is_patient(&self) -> bool {
        matches!(self, Self::Hold(_) | Self::Topic(TopicRequest { step: TopicStep::Next(_), .. }))
    }

    /// The service that it calls, queries, changes, creates or backs up.
    pub fn service(&self) -> Option<&str> {
        match self {
            Self::Call(call, _) => Some(&call.service),
            Self::Batch(batch) => Some(&batch.service),
            Self::Locate { service, .. } | Self::LocateKey { service, .. } | Self::Import { service, .. } => {
                Some(service)
            }
            Self::Query(query) => Some(&query.service),
            Self::Admin(AdminRequest::AddIndex { service, .. } | AdminRequest::SetState { service, .. }) => {
                Some(service)
            }
            Self::Group(request, _) => Some(request.host().0),
            Self::Hold(member) => Some(member.group.host().0),
            Self::Admin(AdminRequest::Deploy(deployment)) => Some(&deployment.name),
            Self::Admin(AdminRequest::DeployModule(deployment)) => Some(&deployment.name),
            Self::Admin(AdminRequest::Fork { copy, .. }) => Some(copy),
            // Its backup could not be restored if its name is reserved.
            Self::Admin(AdminRequest::Backup(backup::BackupStep::Freeze(name))) => Some(name),
            Self::Admin(AdminRequest::Backup(
                backup::BackupStep::Prepare { deployment, .. }
                | backup::BackupStep::PrepareSplit { deployment, .. },
            )) => Some(&deployment.name),
            Self::Ping | Self::Abandon | Self::OtherPeers | Self::Admin(_) | Self::Topic(_) => None,
        }
    }
}

/// The HTTP status for an error. It is in this crate so that a new code without a status fails to compile.
pub fn http_status(code: ErrorCode) -> u16 {
    match code {
        ErrorCode::BadRequest
        | ErrorCode::BadArguments
        | ErrorCode::UnknownActor
        | ErrorCode::BadModule
        | ErrorCode::BadBackup => 400,
        ErrorCode::UnknownService | ErrorCode::UnknownMethod | ErrorCode::UnknownIndex => 404,
        ErrorCode::UpgradeNeeded
        | ErrorCode::Conflict
        | ErrorCode::ActorDeleted
        | ErrorCode::Interrupted
        | ErrorCode::Gap => 409,
        ErrorCode::TooLarge => 413,
        ErrorCode::IdempotencyMismatch | ErrorCode::ActorError => 422,
        ErrorCode::Overloaded => 429,
        ErrorCode::Unauthorized => 401,
        ErrorCode::Forbidden => 403,
        ErrorCode::ActorPanicked | ErrorCode::EffectFailed | ErrorCode::BadReply => 500,
        ErrorCode::NoMajority | ErrorCode::Stopped | ErrorCode::Unreachable | ErrorCode::NotReady => 503,
        ErrorCode::Deadline | ErrorCode::Expired => 504,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn requests_and_replies_keep_their_layout() {
        momonga_base::layout::check::<(
            super::ClientRequest,
            crate::method::Reply,
            crate::shard_request::ShardLocation,
        )>("client");
    }
}
