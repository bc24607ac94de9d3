//! Calls to actors. A call gets a number, by which its shard runs it at most once however often it is tried.

use std::time::Duration;

use bytes::Bytes;
use momonga_base::Time;
use momonga_model::{
    Applied, Error, ErrorCode, JsonCall, batch::BatchResult, call::ClientCall, error::ErrorExt,
    hash::key_hash, method::Reply, protocol::ClientRequest, shard_request::ShardLocation,
};

use crate::client::{
    Client,
    batches::{BatchKey, Intent},
    routes::NumberedCall,
    transport::{PeerChoice, RETRY_PAUSE, TRY_TIMEOUT},
};

/// A call that has no final answer yet.
pub(super) struct OpenCall<'a> {
    pub call: ClientCall,
    pub deadline: Time,
    pub numbered: Option<NumberedCall<'a>>,
    pub maybe_applied: bool,
}

/// One try at a call.
#[derive(Clone, Copy)]
pub(super) struct CallTry {
    pub rotation: usize,
    pub timeout: Duration,
}

impl Client {
    /// Calls an actor without its type, and returns the reply as JSON.
    pub async fn call(&self, call: JsonCall) -> Result<Bytes, Error> {
        let intent = Intent::Unknown(call.method.as_str().into());
        self.call_with_intent(call.into(), intent).await
    }

    /// For a method that writes unless the call says otherwise.
    pub(crate) fn call_typed(&self, call: ClientCall) -> impl Future<Output = Reply> {
        let intent = if call.read_only { Intent::Reads } else { Intent::Writes };
        self.call_with_intent(call, intent)
    }

    /// The first try is made in a batch, if other calls to the shard are under way.
    async fn call_with_intent(&self, call: ClientCall, intent: Intent) -> Reply {
        call.check()?;
        let now = self.0.transport.now();
        // A stale read must not wait for a leader to be found.
        let numbered =
            (!call.stale).then(|| self.0.routes.number_if_known(&call.service, &call.key, now)).flatten();
        let open = OpenCall { deadline: now + call.timeout, call, numbered, maybe_applied: false };
        let mut pending = None;
        if let Some(numbered) = open.numbered.as_ref().filter(|it| !it.is_alone())
            && let Some(shard) = numbered.batch_target.filter(|_| self.0.transport.may_await_spawned())
        {
            let key = BatchKey { shard, timeout: open.call.timeout.min(TRY_TIMEOUT), intent };
            self.0.batches.add(key, [(&open.call, numbered)].into_iter(), |added| pending = Some(added));
        }
        let first = match pending {
            Some(pending) => Some(pending.wait().await),
            None => None,
        };
        match first {
            Some(BatchResult::Done(Ok(reply))) => Ok(reply),
            // Its future is large, and most calls of a busy client do without.
            first => Box::pin(self.finish_alone(open, first)).await,
        }
    }

    /// Makes tries until one gets a final answer. `first` is what has come of the call in a batch.
    pub(super) async fn finish_alone<'a>(
        &'a self,
        mut open: OpenCall<'a>,
        first: Option<BatchResult>,
    ) -> Reply {
        let mut failure = match first {
            Some(BatchResult::Done(Ok(reply))) => return Ok(reply),
            Some(BatchResult::Done(Err(error))) => Some(error),
            Some(BatchResult::Ran) => {
                open.maybe_applied = true;
                None
            }
            Some(BatchResult::Skipped { maybe_applied }) => {
                open.maybe_applied |= maybe_applied && !open.call.read_only;
                tracing::debug!("a call that its batch left open is sent alone");
                None
            }
            None => None,
        };
        let (mut rotation, mut is_route_fresh) = (0, false);
        loop {
            let error = match failure.take() {
                Some(error) => error,
                None => match self.try_alone(&mut open, rotation).await {
                    Ok(reply) => return Ok(reply),
                    Err(error) => error,
                },
            };
            let OpenCall { call, deadline, numbered, maybe_applied } = &mut open;
            *maybe_applied |= !call.read_only && error.applied() == Applied::Unknown;
            let may_retry = match error.code() {
                code if is_final(code) => return Err(error),
                // Without a number, a write that may have applied could run twice.
                ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::Unreachable => {
                    numbered.is_some() || !*maybe_applied
                }
                // What the client knew of the service is out of date. If no try has applied, it starts over.
                ErrorCode::Expired => !*maybe_applied && numbered.take().is_some(),
                ErrorCode::UnknownService => {
                    !*maybe_applied
                        && numbered.take().is_some()
                        && !std::mem::replace(&mut is_route_fresh, true)
                }
                _ => return Err(error.maybe_applied(*maybe_applied)),
            };
            self.0.routes.forget(&call.service, &call.key);
            if !may_retry || self.0.transport.now() + RETRY_PAUSE >= *deadline {
                return Err(error.maybe_applied(*maybe_applied));
            }
            if rotation > 0 {
                self.0.transport.sleep(RETRY_PAUSE).await;
            }
            rotation += 1;
        }
    }

    async fn try_alone<'a>(&'a self, open: &mut OpenCall<'a>, rotation: usize) -> Reply {
        let timeout = (open.deadline - self.0.transport.now()).clamp(Duration::from_millis(1), TRY_TIMEOUT);
        let OpenCall { call, numbered, .. } = open;
        if numbered.is_none() && !call.stale {
            *numbered =
                Some(self.locate_and_number(&call.service, &call.key, CallTry { rotation, timeout }).await?);
        }
        let origin = numbered.as_ref().filter(|_| !call.read_only).map(NumberedCall::origin);
        let choice = PeerChoice { leader: numbered.as_ref().map(|it| it.leader), rotation };
        let request = ClientRequest::Call(ClientCall { timeout, ..call.clone() }, origin);
        self.0.transport.exchange(choice, &request, timeout).await
    }

    /// Asks a peer where the call's shard is.
    pub(super) async fn locate_and_number(
        &self,
        service: &str,
        key: &str,
        CallTry { rotation, timeout }: CallTry,
    ) -> Result<NumberedCall<'_>, Error> {
        let ask = async |request| {
            self.0.transport.exchange(PeerChoice { leader: None, rotation }, &request, timeout).await
        };
        let reply =
            match ask(ClientRequest::LocateKey { service: service.into(), key: key.into(), timeout }).await {
                // The peers are of the first release.
                Err(error) if error.code() == ErrorCode::UpgradeNeeded => {
                    ask(ClientRequest::Locate { service: service.into(), hash: key_hash(key), timeout }).await
                }
                reply => reply,
            };
        let location = reply.and_then(|reply| ShardLocation::decode(&reply).map_err(Error::bad_reply));
        let location = location.map_err(|error| error.maybe_applied(false))?;
        Ok(self.0.routes.learn_and_number(location, key, self.0.transport.now()))
    }
}

/// Whether this is the actor's own answer, which holds for the earlier tries too.
fn is_final(code: ErrorCode) -> bool {
    matches!(
        code,
        ErrorCode::ActorError
            | ErrorCode::ActorPanicked
            | ErrorCode::BadArguments
            | ErrorCode::UnknownMethod
            | ErrorCode::TooLarge
            | ErrorCode::IdempotencyMismatch
    )
}

/// Hands a call to one peer, once and without the client's own numbering, as an HTTP request does.
pub async fn call_once(client: &Client, call: JsonCall, peer: usize) -> Result<Bytes, Error> {
    let timeout = call.timeout;
    client
        .0
        .transport
        .exchange(
            PeerChoice { leader: None, rotation: peer },
            &ClientRequest::Call(call.into(), None),
            timeout,
        )
        .await
}
