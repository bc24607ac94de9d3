//! Queries, indexes, imports, and looking into actors.

use std::time::Duration;

use bytes::Bytes;
use momonga_model::{
    Error, ErrorCode, Index, IndexStatus, JsonQuery, Page, UnawaitedFailure,
    error::ErrorExt,
    import::ImportStep,
    limits,
    method::Reply,
    protocol::{AdminRequest, ClientRequest},
};

use crate::client::{
    Client,
    transport::{PeerChoice, RETRY_PAUSE, TRY_TIMEOUT},
};

/// Long enough for a leader to be elected, or a member replaced.
const IMPORT_PATIENCE: Duration = Duration::from_secs(60);
/// Longer than a peer that runs takes over one step.
const IMPORT_TRY_TIMEOUT: Duration = Duration::from_secs(25);

impl Client {
    /// Runs a query without the actor's type, and returns the answer as JSON. See also [`Service::query`](crate::Service::query).
    pub async fn query(&self, query: JsonQuery) -> Result<Bytes, Error> {
        limits::check_timeout(query.timeout)?;
        let request = |timeout| {
            let mut query = query.clone();
            query.timeout = timeout;
            ClientRequest::Query(query)
        };
        // Each try gets twice the time, since a large aggregate needs all of its time in one.
        let try_timeout = |rotation: usize| TRY_TIMEOUT * (1 << rotation.min(7));
        let may_retry =
            |code| matches!(code, ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::NotReady);
        self.repeat(query.timeout, try_timeout, request, may_retry)
            .await
            .map_err(|error| error.maybe_applied(false))
    }

    /// Adds an index to a service, while it serves. Returns once all its actors are in it. It is safe to repeat.
    pub async fn add_index(&self, service: &str, index: Index) -> Result<IndexStatus, Error> {
        let (_, status): (bool, _) =
            self.admin(AdminRequest::AddIndex { service: service.to_owned(), index }).await?;
        Ok(status)
    }

    /// Removes an index. The actors stay as they are.
    pub async fn drop_index(&self, service: &str, name: &str) -> Result<(), Error> {
        self.admin(AdminRequest::DropIndex { service: service.to_owned(), name: name.to_owned() }).await
    }

    /// Lists a service's indexes, by name.
    pub async fn indexes(&self, service: &str) -> Result<Vec<IndexStatus>, Error> {
        self.admin(AdminRequest::Indexes(service.to_owned())).await.map(|page: Page<_>| page.items)
    }

    /// Returns a JSON object with an actor's `state`, `timers`, `callbacks` and `subscriptions`.
    pub async fn inspect(&self, service: &str, key: &str) -> Result<Bytes, Error> {
        self.admin_request(AdminRequest::Inspect { service: service.to_owned(), key: key.to_owned() }).await
    }

    /// Replaces a native actor's state by this JSON, past all its methods. Its timers and callbacks stay.
    pub async fn set_state(&self, service: &str, key: &str, state: impl Into<Bytes>) -> Result<(), Error> {
        let state = state.into();
        limits::check_output("the state", &state)?;
        self.admin(AdminRequest::SetState { service: service.to_owned(), key: key.to_owned(), state }).await
    }

    /// Lists the timers, messages and callbacks of a service that have failed with nobody waiting, the latest first.
    pub async fn failures(&self, service: &str) -> Result<Vec<UnawaitedFailure>, Error> {
        self.admin(AdminRequest::Failures(service.to_owned())).await.map(|page: Page<_>| page.items)
    }

    /// Asks one peer after another, for a request that can be repeated. `request` is given the timeout of its try.
    async fn repeat(
        &self,
        timeout: Duration,
        try_timeout: impl Fn(usize) -> Duration,
        request: impl Fn(Duration) -> ClientRequest,
        may_retry: fn(ErrorCode) -> bool,
    ) -> Reply {
        let (transport, mut choice) = (&self.0.transport, PeerChoice::default());
        let deadline = transport.now() + timeout;
        loop {
            let timeout =
                (deadline - transport.now()).clamp(Duration::from_millis(1), try_timeout(choice.rotation));
            match transport.exchange(choice, &request(timeout), timeout).await {
                Err(error)
                    if (error.code() == ErrorCode::Unreachable || may_retry(error.code()))
                        && transport.now() + 5 * RETRY_PAUSE < deadline => {}
                reply => return reply,
            }
            transport.sleep(RETRY_PAUSE).await;
            choice.rotation += 1;
        }
    }
}

/// Tries for up to a minute.
pub async fn take_import_step(client: &Client, service: &str, step: ImportStep) -> Reply {
    let request = |_| ClientRequest::Import { service: service.to_owned(), step: step.clone() };
    let may_retry = |code| {
        matches!(
            code,
            ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::Overloaded | ErrorCode::Expired
        )
    };
    client.repeat(IMPORT_PATIENCE, |_| IMPORT_TRY_TIMEOUT, request, may_retry).await
}
