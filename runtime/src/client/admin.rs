//! Administrative requests: deploying, moving, removing and inspecting services and peers.

use std::time::Duration;

use momonga_model::{
    Applied, Deployed, Deployment, Destination, Drain, Error, ErrorCode, ModuleDeployment, Page, PeerInfo,
    RecoveryPlan, ServiceStatus, Upgraded,
    backup::BackupStep,
    error::ErrorExt,
    limits,
    method::Reply,
    protocol::{AdminRequest, ClientRequest},
};
use serde::de::DeserializeOwned;

use crate::client::{
    Client,
    transport::{PeerChoice, RETRY_PAUSE},
};

/// Longer than any administrative request takes on a peer that runs.
const ADMIN_TIMEOUT: Duration = Duration::from_secs(60);
/// For those that transfer a module or a state, or wait for every shard.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(900);
/// How long a request looks for a peer that it can reach.
const ADMIN_RETRY_WINDOW: Duration = Duration::from_secs(5);

/// What a second try at a request would do, if the first has applied.
#[derive(Clone, Copy, PartialEq)]
enum Repetition {
    ReadOnly,
    Idempotent,
    /// A repeated removal could hit a new service of the same name, and a repeated fork would meet its own copy.
    Harmful,
}

impl Client {
    /// Creates a service, unless the same one exists.
    pub async fn deploy(&self, deployment: Deployment) -> Result<Deployed, Error> {
        self.admin(AdminRequest::Deploy(deployment)).await
    }

    /// Creates a service from a WebAssembly module, or upgrades the one of that name to it.
    pub async fn deploy_module(&self, deployment: ModuleDeployment) -> Result<Deployed, Error> {
        limits::check_module_size(deployment.module.len())?;
        self.admin(AdminRequest::DeployModule(deployment)).await
    }

    /// Moves one shard of a service, or all, while it serves. Returns when they have arrived.
    pub async fn move_service(
        &self,
        name: &str,
        shard: Option<u32>,
        to: Destination,
    ) -> Result<ServiceStatus, Error> {
        self.admin(AdminRequest::Move { name: name.to_owned(), shard, to }).await
    }

    /// Gives a service more shards, or another number of members, while it serves. Returns when that is done.
    ///
    /// Shards are never merged. It is safe to repeat, and [`Client::deploy`] goes on comparing with the first deployment.
    pub async fn scale(
        &self,
        name: &str,
        shards: Option<u32>,
        replicas: Option<u32>,
    ) -> Result<ServiceStatus, Error> {
        self.admin(AdminRequest::Scale { name: name.to_owned(), shards, replicas }).await
    }

    /// Makes an independent copy of a service, with all its shards as they are at one moment.
    pub async fn fork(&self, name: &str, copy: &str) -> Result<ServiceStatus, Error> {
        self.admin(AdminRequest::Fork { name: name.to_owned(), copy: copy.to_owned() }).await
    }

    /// Deletes a service and all its data. Each of its virtual peers must have a majority.
    pub async fn remove(&self, name: &str) -> Result<(), Error> {
        self.admin(AdminRequest::Remove(name.to_owned())).await
    }

    /// Has a peer move everything to others, and tells how far that is. Repeat it until no copies are left.
    ///
    /// Without an id, it is whichever of this client's peers answers. A peer that restarts takes work again.
    pub async fn drain(&self, peer: Option<&str>) -> Result<Drain, Error> {
        self.admin(AdminRequest::Drain { peer: peer.map(str::to_owned), is_draining: true }).await
    }

    /// Lets a peer that is being drained take work again.
    pub async fn cancel_drain(&self, peer: Option<&str>) -> Result<Drain, Error> {
        self.admin(AdminRequest::Drain { peer: peer.map(str::to_owned), is_draining: false }).await
    }

    /// Finds out what [`Client::recover`] would keep and lose. It changes nothing, and takes a few seconds.
    pub async fn plan_recovery(&self, name: &str) -> Result<RecoveryPlan, Error> {
        self.admin(AdminRequest::PlanRecovery(name.to_owned())).await
    }

    /// Rebuilds the shards that have lost their majority. **Acknowledged writes may be lost**, as the plan says.
    ///
    /// All their other copies are deleted, also those on peers that come back later.
    pub async fn recover(&self, plan: &RecoveryPlan) -> Result<ServiceStatus, Error> {
        self.admin(AdminRequest::Recover {
            name: plan.service.clone(),
            confirmation: plan.confirmation.clone(),
            allow_empty: plan.allow_empty,
        })
        .await
    }

    /// Moves the network's data to the newest format, while it serves. Older programs cannot take part after that.
    ///
    /// While a live peer is too old, it changes nothing and fails with [`ErrorCode::Conflict`]. It is safe to repeat.
    pub async fn upgrade(&self) -> Result<Upgraded, Error> {
        self.admin(AdminRequest::Upgrade).await
    }

    /// Has the shards that wait for an earlier program run their logs with the present code. **The outcomes of
    /// acknowledged calls may change.** The status's `notice` says what was done, which is nothing if no shard waits.
    pub async fn accept_replay(&self, name: &str) -> Result<ServiceStatus, Error> {
        self.admin(AdminRequest::AcceptReplay(name.to_owned())).await
    }

    /// Sets back the time of the shards that are ahead of their members' clocks. Timers and built-in leases keep the
    /// time that they have left. **Times that actors have stored stay as they are.** The status's `notice` says what
    /// was done.
    pub async fn reset_time(&self, name: &str) -> Result<ServiceStatus, Error> {
        self.admin(AdminRequest::ResetTime(name.to_owned())).await
    }

    /// Asks each virtual peer of a service how it is.
    pub async fn status(&self, name: &str) -> Result<ServiceStatus, Error> {
        self.admin(AdminRequest::Status(name.to_owned())).await
    }

    /// Lists the services: the directory, and then the others by name.
    pub async fn services(&self, cursor: Option<String>) -> Result<Page<Deployment>, Error> {
        self.admin(AdminRequest::Services { after: cursor }).await
    }

    /// Lists the peers that the overlay can reach, by zone and id. A page may be short, and still not the last.
    pub async fn peers(&self, cursor: Option<String>) -> Result<Page<PeerInfo>, Error> {
        self.admin(AdminRequest::Peers { after: cursor }).await
    }

    /// For the requests whose reply is JSON.
    pub(super) async fn admin<T: DeserializeOwned>(&self, request: AdminRequest) -> Result<T, Error> {
        serde_json::from_slice(&self.admin_request(request).await?)
            .map_err(|cause| Error::bad_reply(cause).maybe_applied(true))
    }

    pub(super) async fn admin_request(&self, request: AdminRequest) -> Reply {
        let (repetition, timeout) = classify(&request);
        // These go on through another peer, however late the first one dies.
        let is_long = matches!(
            request,
            AdminRequest::Upgrade | AdminRequest::Scale { .. } | AdminRequest::AddIndex { .. }
        );
        let mut deadline = (!is_long).then(|| self.0.transport.now() + ADMIN_RETRY_WINDOW);
        let request = ClientRequest::Admin(request);
        let (mut choice, mut maybe_applied) = (PeerChoice::default(), false);
        loop {
            let error = match self.0.transport.exchange(choice, &request, timeout).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            maybe_applied |= repetition != Repetition::ReadOnly && error.applied() == Applied::Unknown;
            if error.code() != ErrorCode::Unreachable
                || maybe_applied && repetition == Repetition::Harmful
                || self.0.transport.now()
                    >= *deadline.get_or_insert(self.0.transport.now() + ADMIN_RETRY_WINDOW)
            {
                return Err(error.maybe_applied(maybe_applied));
            }
            self.0.transport.sleep(RETRY_PAUSE).await;
            choice.rotation += 1;
        }
    }
}

/// Also returns the timeout of one try.
fn classify(request: &AdminRequest) -> (Repetition, Duration) {
    use Repetition::*;

    match request {
        AdminRequest::Remove(_) | AdminRequest::SetState { .. } => (Harmful, ADMIN_TIMEOUT),
        AdminRequest::Backup(BackupStep::Put { .. }) => (Harmful, TRANSFER_TIMEOUT),
        AdminRequest::Backup(
            BackupStep::Prepare { .. } | BackupStep::PrepareSplit { .. } | BackupStep::Start { .. },
        ) => (Idempotent, TRANSFER_TIMEOUT),
        AdminRequest::Backup(_) => (ReadOnly, TRANSFER_TIMEOUT),
        AdminRequest::Deploy(_) | AdminRequest::Drain { .. } => (Idempotent, ADMIN_TIMEOUT),
        AdminRequest::DeployModule(_)
        | AdminRequest::Move { .. }
        | AdminRequest::Upgrade
        | AdminRequest::Scale { .. }
        | AdminRequest::AddIndex { .. }
        | AdminRequest::DropIndex { .. }
        | AdminRequest::ResetTime(_)
        | AdminRequest::AcceptReplay(_) => (Idempotent, TRANSFER_TIMEOUT),
        AdminRequest::Fork { .. } | AdminRequest::Recover { .. } => (Harmful, TRANSFER_TIMEOUT),
        AdminRequest::Overview { .. }
        | AdminRequest::PlanRecovery(_)
        | AdminRequest::Status(_)
        | AdminRequest::Indexes(_)
        | AdminRequest::Inspect { .. }
        | AdminRequest::Failures(_)
        | AdminRequest::Services { .. }
        | AdminRequest::Peers { .. } => (ReadOnly, ADMIN_TIMEOUT),
    }
}
