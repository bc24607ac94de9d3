//! Calls to actors. A call gets a number, by which its shard runs it at most once however often it is tried.

use std::time::Duration;

use bytes::Bytes;
use momonga_base::Time;
use momonga_model::{
    Applied, Error, ErrorCode, JsonCall, call::ClientCall, error::ErrorExt, hash::key_hash, method::Reply,
    protocol::ClientRequest, shard_request::ShardLocation,
};

use crate::client::{
    Client,
    routes::NumberedCall,
    transport::{PeerChoice, RETRY_PAUSE, TRY_TIMEOUT},
};

/// One try at a call.
#[derive(Clone, Copy)]
struct CallTry {
    /// Of the actor's key.
    hash: u64,
    rotation: usize,
    now: Time,
    timeout: Duration,
}

impl Client {
    /// Calls an actor without its type, and returns the reply as JSON.
    pub async fn call(&self, call: JsonCall) -> Result<Bytes, Error> {
        self.call_with_retries(call.into()).await
    }

    pub(crate) async fn call_with_retries(&self, call: ClientCall) -> Reply {
        call.check()?;
        let (mut now, hash, read_only) = (self.transport.now(), key_hash(&call.key), call.read_only);
        let deadline = now + call.timeout;
        let mut request = ClientRequest::Call(call, None);
        let (mut numbered, mut rotation, mut maybe_applied, mut is_route_fresh) = (None, 0, false, false);
        loop {
            let timeout = (deadline - now).clamp(Duration::from_millis(1), TRY_TIMEOUT);
            let this_try = CallTry { hash, rotation, now, timeout };
            let error = match self.try_once(&mut request, &mut numbered, this_try).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            maybe_applied |= !read_only && error.applied() == Applied::Unknown;
            let may_retry = match error.code() {
                code if is_final(code) => return Err(error),
                // Without a number, a write that may have applied could run twice.
                ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::Unreachable => {
                    numbered.is_some() || !maybe_applied
                }
                // What the client knew of the service is out of date. If no try has applied, it starts over.
                ErrorCode::Expired => !maybe_applied && numbered.take().is_some(),
                ErrorCode::UnknownService => {
                    !maybe_applied
                        && numbered.take().is_some()
                        && !std::mem::replace(&mut is_route_fresh, true)
                }
                _ => return Err(error.maybe_applied(maybe_applied)),
            };
            if let ClientRequest::Call(call, _) = &request {
                self.routes.forget(&call.service, (&call.key, hash));
            }
            if !may_retry || self.transport.now() + RETRY_PAUSE >= deadline {
                return Err(error.maybe_applied(maybe_applied));
            }
            if rotation > 0 {
                self.transport.sleep(RETRY_PAUSE).await;
            }
            (rotation, now) = (rotation + 1, self.transport.now());
        }
    }

    /// Fills in what a call's request needs for this try, and makes it.
    async fn try_once<'a>(
        &'a self,
        request: &mut ClientRequest,
        numbered: &mut Option<NumberedCall<'a>>,
        this_try: CallTry,
    ) -> Reply {
        if let ClientRequest::Call(call, origin) = request {
            // A stale read must not wait for a leader to be found.
            if numbered.is_none() && !call.stale {
                let found = self.locate_and_number(&call.service, &call.key, this_try).await;
                *numbered = Some(found.map_err(|error| error.maybe_applied(false))?);
            }
            call.timeout = this_try.timeout;
            *origin = numbered.as_ref().filter(|_| !call.read_only).map(NumberedCall::origin);
        }
        let choice =
            PeerChoice { leader: numbered.as_ref().map(|it| it.leader), rotation: this_try.rotation };
        self.transport.exchange(choice, request, this_try.timeout).await
    }

    /// Asks a peer where the call's shard is, unless the client knows.
    async fn locate_and_number(
        &self,
        service: &str,
        key: &str,
        this_try: CallTry,
    ) -> Result<NumberedCall<'_>, Error> {
        let CallTry { hash, rotation, now, timeout } = this_try;
        if let Some(numbered) = self.routes.number_if_known(service, (key, hash), now) {
            return Ok(numbered);
        }
        let ask = async |request| {
            self.transport.exchange(PeerChoice { leader: None, rotation }, &request, timeout).await
        };
        let reply =
            match ask(ClientRequest::LocateKey { service: service.into(), key: key.into(), timeout }).await {
                // The peers are of the first release.
                Err(error) if error.code() == ErrorCode::UpgradeNeeded => {
                    ask(ClientRequest::Locate { service: service.into(), hash, timeout }).await
                }
                reply => reply,
            };
        let location = ShardLocation::decode(&reply?).map_err(Error::bad_reply)?;
        Ok(self.routes.learn_and_number(location, (key, hash), self.transport.now()))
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
        .transport
        .exchange(
            PeerChoice { leader: None, rotation: peer },
            &ClientRequest::Call(call.into(), None),
            timeout,
        )
        .await
}
