//! The client: once-only calls through whichever peer answers.

mod backup_file;
mod backups;
mod connection;
mod membership;
mod remote;
mod routes;
mod subscription;

use std::{fmt, pin::Pin, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use momonga_base::{PeerId, Time, codec};
use momonga_model::{
    Applied, Deployed, Deployment, Destination, Drain, Error, ErrorCode, JsonCall, ModuleDeployment, Page,
    PeerInfo, ServiceStatus,
    backup::BackupStep,
    call::{CallerId, ClientCall},
    error::ErrorExt,
    hash::key_hash,
    limits,
    method::Reply,
    protocol::{AdminRequest, ClientRequest},
};
use serde::de::DeserializeOwned;

pub use crate::client::{
    backups::RestoreOptions, membership::Membership, remote::ClientOptions, subscription::Subscription,
};
use crate::client::{
    membership::Memberships,
    routes::{Booking, Routes},
};

/// How long one peer is left to try before the next is asked. The first may be cut off from the rest.
const TURN: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// Longer than any administrative request takes on a peer that runs.
const MANAGEMENT_TIMEOUT: Duration = Duration::from_secs(60);
/// For those that carry a module or a state about.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(900);
/// How long such a request looks for a peer.
const MANAGEMENT_PATIENCE: Duration = Duration::from_secs(5);

/// Calls actors and manages services. It is cheap to clone, and all clones share its connections.
///
/// A call is tried through any of the client's peers until its timeout, and runs at most once.
/// Get one from [`Client::connect`], [`crate::Peer::client`] or [`crate::Simulation::client`].
#[derive(Clone)]
pub struct Client {
    transport: Arc<dyn Transport>,
    routes: Arc<Routes>,
    memberships: Arc<Memberships>,
}

pub(crate) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The way to some peers.
#[async_trait]
pub(crate) trait Transport: Send + Sync {
    fn now(&self) -> Time;
    async fn sleep(&self, span: Duration);
    fn spawn(&self, task: Task);
    /// Asks one peer, once. [`ErrorCode::Unreachable`] means that another may do better.
    async fn exchange(&self, choice: Choice, request: &ClientRequest, timeout: Duration) -> Reply;
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Choice {
    pub leader: Option<PeerId>,
    /// How many tries have failed.
    pub turn: usize,
}

/// One try at a call.
#[derive(Clone, Copy)]
struct Try {
    hash: u64,
    turn: usize,
    now: Time,
    timeout: Duration,
}

impl Client {
    /// Connects to peers' HTTP addresses, such as `http://127.0.0.1:7480`. One must answer; the others may come later.
    ///
    /// The client talks to these peers only, and they reach all others. So list several.
    pub async fn connect(urls: impl IntoIterator<Item = impl Into<String>>) -> Result<Self, Error> {
        Self::connect_with(ClientOptions::new(urls)).await
    }

    /// Like [`Client::connect`], with a token or a certificate to trust.
    pub async fn connect_with(options: ClientOptions) -> Result<Self, Error> {
        let id = crate::net::random::caller_id()
            .map_err(|error| Error::new(ErrorCode::Unreachable, error.to_string()))?;
        Ok(Self::new(Arc::new(remote::Remote::connect(options).await?), id))
    }

    pub(crate) fn new(transport: Arc<dyn Transport>, id: CallerId) -> Self {
        Self { transport, routes: Arc::new(Routes::new(id)), memberships: Arc::new(Memberships::new(id)) }
    }

    /// Calls an actor without its type, and returns the reply as JSON.
    pub async fn call(&self, call: JsonCall) -> Result<Bytes, Error> {
        self.insist(call.into()).await
    }

    /// Creates a service, unless the same one exists.
    pub async fn deploy(&self, deployment: Deployment) -> Result<Deployed, Error> {
        self.manage(AdminRequest::Deploy(deployment)).await
    }

    /// Creates a service from a WebAssembly module, or upgrades the one of that name to it.
    pub async fn deploy_module(&self, deployment: ModuleDeployment) -> Result<Deployed, Error> {
        limits::check_module_size(deployment.module.len())?;
        self.manage(AdminRequest::DeployModule(deployment)).await
    }

    /// Moves one shard of a service, or all, while it serves. Returns when they have arrived.
    pub async fn move_service(
        &self,
        name: &str,
        shard: Option<u32>,
        to: Destination,
    ) -> Result<ServiceStatus, Error> {
        self.manage(AdminRequest::Move { name: name.to_owned(), shard, to }).await
    }

    /// Makes an independent copy of a service, with all its shards as they are at one moment.
    pub async fn fork(&self, name: &str, copy: &str) -> Result<ServiceStatus, Error> {
        self.manage(AdminRequest::Fork { name: name.to_owned(), copy: copy.to_owned() }).await
    }

    /// Deletes a service and all its data. Each of its virtual peers must have a majority.
    pub async fn remove(&self, name: &str) -> Result<(), Error> {
        self.manage(AdminRequest::Remove(name.to_owned())).await
    }

    /// Has a peer move everything to others, and tells how far that is. Repeat it until no copies are left.
    ///
    /// Without an id, it is whichever of this client's peers answers. A peer that restarts takes work again.
    pub async fn drain(&self, peer: Option<&str>) -> Result<Drain, Error> {
        self.manage(AdminRequest::Drain { peer: peer.map(str::to_owned), is_draining: true }).await
    }

    /// Lets a peer that is being drained take work again.
    pub async fn cancel_drain(&self, peer: Option<&str>) -> Result<Drain, Error> {
        self.manage(AdminRequest::Drain { peer: peer.map(str::to_owned), is_draining: false }).await
    }

    /// Finds out what [`Client::recover`] would keep and lose. It changes nothing, and takes a few seconds.
    pub async fn plan_recovery(&self, name: &str) -> Result<crate::RecoveryPlan, Error> {
        self.manage(AdminRequest::PlanRecovery(name.to_owned())).await
    }

    /// Rebuilds the shards that have lost their majority. **Acknowledged writes may be lost**, as the plan says.
    ///
    /// All their other copies are deleted, also those on peers that come back later.
    pub async fn recover(&self, plan: &crate::RecoveryPlan) -> Result<ServiceStatus, Error> {
        self.manage(AdminRequest::Recover {
            name: plan.service.clone(),
            confirmation: plan.confirmation.clone(),
            allow_empty: plan.allow_empty,
        })
        .await
    }

    /// Asks each virtual peer of a service how it is.
    pub async fn status(&self, name: &str) -> Result<ServiceStatus, Error> {
        self.manage(AdminRequest::Status(name.to_owned())).await
    }

    /// Lists the services: the directory, and then the others by name.
    pub async fn services(&self, cursor: Option<String>) -> Result<Page<Deployment>, Error> {
        self.manage(AdminRequest::Services { after: cursor }).await
    }

    /// Lists the peers that the overlay can reach, by zone and id. A page may be short, and still not the last.
    pub async fn peers(&self, cursor: Option<String>) -> Result<Page<PeerInfo>, Error> {
        self.manage(AdminRequest::Peers { after: cursor }).await
    }

    async fn manage<T: DeserializeOwned>(&self, request: AdminRequest) -> Result<T, Error> {
        serde_json::from_slice(&self.request(request).await?)
            .map_err(|cause| Error::bad_reply(cause).maybe_applied(true))
    }

    async fn request(&self, request: AdminRequest) -> Reply {
        // A repeated removal could strike a new service of the same name, and a repeated fork would meet its own copy.
        let (changes, may_repeat, timeout) = match request {
            AdminRequest::Remove(_) => (true, false, MANAGEMENT_TIMEOUT),
            AdminRequest::Backup(BackupStep::Put { .. }) => (true, false, TRANSFER_TIMEOUT),
            AdminRequest::Backup(BackupStep::Prepare { .. } | BackupStep::Start { .. }) => {
                (true, true, TRANSFER_TIMEOUT)
            }
            AdminRequest::Backup(_) => (false, true, TRANSFER_TIMEOUT),
            AdminRequest::Deploy(_) | AdminRequest::Drain { .. } => (true, true, MANAGEMENT_TIMEOUT),
            AdminRequest::DeployModule(_) | AdminRequest::Move { .. } => (true, true, TRANSFER_TIMEOUT),
            AdminRequest::Fork { .. } | AdminRequest::Recover { .. } => (true, false, TRANSFER_TIMEOUT),
            AdminRequest::Overview { .. }
            | AdminRequest::PlanRecovery(_)
            | AdminRequest::Status(_)
            | AdminRequest::Services { .. }
            | AdminRequest::Peers { .. } => (false, true, MANAGEMENT_TIMEOUT),
        };
        let (request, deadline) = (ClientRequest::Admin(request), self.transport.now() + MANAGEMENT_PATIENCE);
        let (mut choice, mut in_doubt) = (Choice::default(), false);
        loop {
            let error = match self.transport.exchange(choice, &request, timeout).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            in_doubt |= changes && error.applied() == Applied::Unknown;
            if error.code() != ErrorCode::Unreachable
                || in_doubt && !may_repeat
                || self.transport.now() >= deadline
            {
                return Err(error.maybe_applied(in_doubt));
            }
            self.transport.sleep(RETRY_PAUSE).await;
            choice.turn += 1;
        }
    }

    pub(crate) async fn insist(&self, call: ClientCall) -> Reply {
        call.check()?;
        let (mut now, hash, read_only) = (self.transport.now(), key_hash(&call.key), call.read_only);
        let deadline = now + call.timeout;
        let mut request = ClientRequest::Call(call, None);
        let (mut booking, mut turn, mut in_doubt, mut is_route_fresh) = (None, 0, false, false);
        loop {
            let timeout = (deadline - now).clamp(Duration::from_millis(1), TURN);
            let error =
                match self.try_once(&mut request, &mut booking, Try { hash, turn, now, timeout }).await {
                    Ok(reply) => return Ok(reply),
                    Err(error) => error,
                };
            in_doubt |= !read_only && error.applied() == Applied::Unknown;
            let is_booked = booking.is_some();
            let may_go_on = match error.code() {
                // The actor has answered, and so for every attempt.
                ErrorCode::ActorError
                | ErrorCode::ActorPanicked
                | ErrorCode::BadArguments
                | ErrorCode::UnknownMethod
                | ErrorCode::TooLarge
                | ErrorCode::IdempotencyMismatch => {
                    return Err(error);
                }
                ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::Unreachable => {
                    is_booked || !in_doubt
                }
                // What the client knew of the service is out of date. No attempt is open, so it can start over.
                ErrorCode::Expired => !in_doubt && booking.take().is_some(),
                ErrorCode::UnknownService => {
                    !in_doubt && booking.take().is_some() && !std::mem::replace(&mut is_route_fresh, true)
                }
                _ => return Err(error.maybe_applied(in_doubt)),
            };
            if let ClientRequest::Call(call, _) = &request {
                self.routes.forget(&call.service, hash);
            }
            if !may_go_on || self.transport.now() + RETRY_PAUSE >= deadline {
                return Err(error.maybe_applied(in_doubt));
            }
            if turn > 0 {
                self.transport.sleep(RETRY_PAUSE).await;
            }
            (turn, now) = (turn + 1, self.transport.now());
        }
    }

    /// Fills in what a call's request needs for this try, and makes it.
    async fn try_once<'a>(
        &'a self,
        request: &mut ClientRequest,
        booking: &mut Option<Booking<'a>>,
        this: Try,
    ) -> Reply {
        if let ClientRequest::Call(call, origin) = request {
            // A stale read must not wait for a leader to be found.
            if booking.is_none() && !call.stale {
                *booking =
                    Some(self.book(&call.service, this).await.map_err(|error| error.maybe_applied(false))?);
            }
            (call.timeout, *origin) =
                (this.timeout, booking.as_ref().filter(|_| !call.read_only).map(Booking::origin));
        }
        let choice = Choice { leader: booking.as_ref().map(|booking| booking.leader), turn: this.turn };
        self.transport.exchange(choice, request, this.timeout).await
    }

    async fn book(&self, service: &str, Try { hash, turn, now, timeout }: Try) -> Result<Booking<'_>, Error> {
        if let Some(booking) = self.routes.book_known(service, hash, now) {
            return Ok(booking);
        }
        let request = ClientRequest::Locate { service: service.to_owned(), hash, timeout };
        let located = self.transport.exchange(Choice { leader: None, turn }, &request, timeout).await?;
        Ok(self.routes.book_found(
            codec::decode(&located).map_err(Error::bad_reply)?,
            hash,
            self.transport.now(),
        ))
    }
}

/// Hands a call to one peer, once and without the client's own numbering, as an HTTP request does.
pub async fn call_once(client: &Client, call: JsonCall, peer: usize) -> Result<Bytes, Error> {
    let timeout = call.timeout;
    client
        .transport
        .exchange(Choice { leader: None, turn: peer }, &ClientRequest::Call(call.into(), None), timeout)
        .await
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
