//! The spans by which `RUST_LOG` follows an administrative request from peer to peer.
//!
//! The task's calls have [spans of their own](momonga_model::trace). What it sends to other peers directly is logged
//! at both ends, under the name of the service.

use momonga_base::PeerId;
use momonga_model::{
    backup::BackupStep,
    protocol::AdminRequest,
    trace::{self, TARGET},
};
use tracing::Span;

use crate::wire::Message;

/// On the peer that was asked.
pub fn task_span(id: u64, request: &AdminRequest) -> Span {
    let (request, service) = match request {
        AdminRequest::Deploy(deployment) => ("deploy", Some(&*deployment.name)),
        AdminRequest::DeployModule(deployment) => ("deploy", Some(&*deployment.name)),
        AdminRequest::Remove(name) => ("remove", Some(&**name)),
        AdminRequest::Status(name) => ("status", Some(&**name)),
        AdminRequest::Move { name, .. } => ("move", Some(&**name)),
        AdminRequest::Fork { name, .. } => ("fork", Some(&**name)),
        AdminRequest::PlanRecovery(name) | AdminRequest::Recover { name, .. } => ("recover", Some(&**name)),
        AdminRequest::Backup(BackupStep::Freeze(name)) => ("backup", Some(&**name)),
        AdminRequest::Backup(BackupStep::Fetch { service, .. } | BackupStep::Keep { service, .. }) => {
            ("backup", Some(service.name()))
        }
        AdminRequest::Backup(
            BackupStep::Prepare { deployment, .. } | BackupStep::PrepareSplit { deployment, .. },
        ) => ("restore", Some(&*deployment.name)),
        AdminRequest::Backup(BackupStep::Put { service, .. } | BackupStep::Start { service, .. }) => {
            ("restore", Some(service.name()))
        }
        AdminRequest::ResetTime(name) => ("reset-time", Some(&**name)),
        AdminRequest::AcceptReplay(name) => ("accept-replay", Some(&**name)),
        AdminRequest::Scale { name, .. } => ("scale", Some(&**name)),
        AdminRequest::AddIndex { service, .. }
        | AdminRequest::DropIndex { service, .. }
        | AdminRequest::Indexes(service) => ("index", Some(&**service)),
        AdminRequest::Inspect { service, .. } | AdminRequest::SetState { service, .. } => {
            ("inspect", Some(&**service))
        }
        AdminRequest::Failures(name) => ("failures", Some(&**name)),
        AdminRequest::Upgrade => ("upgrade", None),
        AdminRequest::Drain { .. } => ("drain", None),
        AdminRequest::Services { .. } => ("services", None),
        AdminRequest::Peers { .. } => ("peers", None),
        AdminRequest::Overview { .. } => ("overview", None),
    };
    tracing::trace_span!(target: TARGET, "task", id, request, service)
}

/// Within the span of the task that sends it.
pub fn log_sending(to: PeerId, message: &Message) {
    if let Some(step) = step_of(message) {
        tracing::trace!(target: TARGET, step, %to, "sent");
    }
}

/// On a peer that gets a message of another's task. `name_of` gives the name of a service that has replicas here.
pub fn receiving_span<'a>(
    from: PeerId,
    message: &'a Message,
    name_of: impl FnOnce(u64) -> Option<&'a str>,
) -> Option<Span> {
    let step = step_of(message).filter(|_| trace::is_on())?;
    let (request, service) = match message {
        Message::Reserve { service, .. } => ("deploy", Some(service.name())),
        Message::Founded { service, .. } | Message::Unfounded { service } => ("deploy", name_of(*service)),
        Message::Removed { service } => ("remove", name_of(*service)),
        Message::AskSurvivors { service, .. } => ("recover", name_of(*service)),
        Message::ForceRecovery(recovery) => ("recover", Some(recovery.service.name())),
        _ => ("drain", None),
    };
    let span = tracing::trace_span!(target: TARGET, "task", request, service);
    span.in_scope(|| tracing::trace!(target: TARGET, step, %from, "received"));
    Some(span)
}

fn step_of(message: &Message) -> Option<&'static str> {
    Some(match message {
        Message::Reserve { .. } => "reserve",
        Message::Founded { .. } => "founded",
        Message::Unfounded { .. } => "unfounded",
        Message::Removed { .. } => "removed",
        Message::AskSurvivors { .. } => "ask_survivors",
        Message::ForceRecovery(_) => "force_recovery",
        Message::Drain { .. } => "drain",
        _ => return None,
    })
}
