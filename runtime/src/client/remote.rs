//! A client's peers on the network: it keeps a connection to each, and chooses among them.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use momonga_base::Time;
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    method::Reply,
    program::RELEASE,
    protocol::{AdminRequest, ClientRequest},
    sync::lock,
};
use tokio::{
    runtime::Handle,
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::client::{
    connection::Connection,
    dialer::Dialer,
    options::ClientOptions,
    transport::{BackgroundFuture, PeerChoice, Transport},
};

const REDIAL_FIRST_WAIT: Duration = Duration::from_millis(50);
const REDIAL_LONGEST_WAIT: Duration = Duration::from_secs(1);
/// How much longer than a request's own timeout we wait for its peer to report it.
const GRACE: Duration = Duration::from_millis(250);

/// The connection, or why there is none.
type ConnectionSlot = Mutex<Result<Arc<Connection>, Error>>;

pub(super) struct RemoteTransport {
    started: Instant,
    runtime: Handle,
    slots: Arc<[ConnectionSlot]>,
    /// They end when the last clone of the client is dropped.
    _dialers: JoinSet<()>,
}

impl RemoteTransport {
    /// Returns once any peer has answered, or all have failed.
    pub async fn connect(options: ClientOptions) -> Result<Self, Error> {
        let unanswered =
            |_| Mutex::new(Err(Error::new(ErrorCode::Unreachable, "no peer has answered yet; try again")));
        let (mut dialers, slots) =
            (JoinSet::new(), options.urls.iter().map(unanswered).collect::<Arc<[ConnectionSlot]>>());
        let (report, mut first_results) = mpsc::unbounded_channel();
        for (index, url) in options.urls.iter().enumerate() {
            dialers.spawn(keep_connected(Dialer::new(url, &options)?, slots.clone(), index, report.clone()));
        }
        drop(report);
        let mut failure = Error::bad_request("the client has no address; give it the URL of a peer");
        while let Some(result) = first_results.recv().await {
            match result {
                Ok(()) => {
                    return Ok(Self {
                        started: Instant::now(),
                        runtime: Handle::current(),
                        slots,
                        _dialers: dialers,
                    });
                }
                // A peer that refuses us says more than one that is down.
                Err(error) if failure.code() != ErrorCode::Unauthorized => failure = error,
                Err(_) => {}
            }
        }
        Err(failure)
    }

    /// Passes over stalled connections, unless all are.
    fn choose(&self, choice: PeerChoice) -> Result<Arc<Connection>, Error> {
        let to_leader =
            |slot| responsive(slot).filter(|it| Some(it.peer) == choice.leader && choice.rotation == 0);
        if let Some(connection) = self.slots.iter().find_map(to_leader) {
            return Ok(connection);
        }
        let mut open: Vec<_> =
            self.slots.iter().filter_map(|slot| lock(slot).as_ref().ok().cloned()).collect();
        if open.iter().any(|connection| !connection.is_stalled()) {
            open.retain(|connection| !connection.is_stalled());
        }
        if open.is_empty() {
            return lock(&self.slots[choice.rotation % self.slots.len()]).clone();
        }
        let first = open.iter().position(|connection| Some(connection.peer) == choice.leader).unwrap_or(0);
        Ok(open.swap_remove((first + choice.rotation) % open.len()))
    }
}

/// With the code that a newer peer would answer with, given that this one is in its network.
fn too_old(connection: &Connection, request: &ClientRequest) -> Error {
    let (code, then) = match request {
        ClientRequest::Admin(AdminRequest::Upgrade) => (ErrorCode::Conflict, "repeat this"),
        _ => (ErrorCode::UpgradeNeeded, "run `momonga upgrade`"),
    };
    let Connection { peer, speaks, .. } = connection;
    let detail = format!(
        "the peer {peer} is too old for this request: it speaks only format {speaks}, and nothing was changed; \
         restart each peer with release {RELEASE} or later, then {then}"
    );
    Error::new(code, detail)
}

fn responsive(slot: &ConnectionSlot) -> Option<Arc<Connection>> {
    lock(slot).as_ref().ok().filter(|connection| !connection.is_stalled()).cloned()
}

/// Keeps `slots[index]` connected for ever, and reports how the first try ended.
async fn keep_connected(
    dialer: Dialer,
    slots: Arc<[ConnectionSlot]>,
    index: usize,
    report: mpsc::UnboundedSender<Result<(), Error>>,
) {
    let (mut report, mut wait) = (Some(report), REDIAL_FIRST_WAIT);
    loop {
        let (connection, stream) = match dialer.connect().await {
            Ok((connection, stream)) => (Ok(Arc::new(connection)), Some(stream)),
            Err(error) => (Err(error), None),
        };
        *lock(&slots[index]) = connection.clone();
        report.take().map(|report| report.send(connection.clone().map(drop)));
        if let (Ok(connection), Some(stream)) = (connection, stream) {
            let cause = connection.run(stream, || slots.iter().any(|slot| responsive(slot).is_some())).await;
            *lock(&slots[index]) = Err(dialer.unreachable(cause));
            wait = REDIAL_FIRST_WAIT;
        }
        sleep(wait).await;
        wait = (wait * 2).min(REDIAL_LONGEST_WAIT);
    }
}

#[async_trait]
impl Transport for RemoteTransport {
    fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    async fn sleep(&self, span: Duration) {
        sleep(span).await;
    }

    fn spawn(&self, task: BackgroundFuture) {
        self.runtime.spawn(task);
    }

    async fn exchange(&self, choice: PeerChoice, request: &ClientRequest, timeout: Duration) -> Reply {
        let mut connection = self.choose(choice)?;
        if connection.speaks < request.format() {
            let newer = self.slots.iter().filter_map(responsive).find(|it| it.speaks >= request.format());
            connection = newer.ok_or_else(|| too_old(&connection, request))?;
        }
        let reply = connection.exchange(request, timeout + GRACE).await;
        let silent = || {
            Error::new(
                ErrorCode::Unreachable,
                format!("the peer {} gave no answer; check that it is running", connection.peer),
            )
        };
        match reply {
            Some(Err(error)) if error.code() == ErrorCode::Stopped => {
                Err(silent().maybe_applied(error.applied() != crate::Applied::No))
            }
            Some(reply) => reply,
            None => Err(silent().maybe_applied(true)),
        }
    }
}

#[cfg(test)]
mod tests {
    use momonga_base::{PeerId, frame};
    use tokio::{
        io::{AsyncBufReadExt, BufReader},
        net::TcpListener,
    };

    use super::*;
    use crate::net::framing::{FrameReader, write_all};

    /// Serves one client, and answers each request with its own id. `header` is added to its HTTP response.
    async fn mock_peer(id: u64, header: &'static str) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = listener.local_addr().unwrap().to_string();
        tokio::spawn(async move {
            let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
            while !lines.next_line().await.unwrap().unwrap().is_empty() {}
            let (mut stream, mut frames) = (lines.into_inner(), FrameReader::default());
            let head = format!(
                "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: momonga/1\r\n{header}\r\n"
            );
            write_all(&mut stream, &[head.as_bytes(), &frame::encode(&PeerId(id))].concat()).await.unwrap();
            while let Ok((number, _)) = frames.next::<(u64, ClientRequest)>(&mut stream).await {
                _ = write_all(&mut stream, &frame::encode(&(number, Reply::Ok(id.to_string().into())))).await;
            }
        });
        url
    }

    async fn ask(transport: &RemoteTransport, request: AdminRequest) -> Reply {
        transport
            .exchange(PeerChoice::default(), &ClientRequest::Admin(request), Duration::from_secs(60))
            .await
    }

    #[tokio::test]
    async fn a_new_request_is_never_sent_to_the_first_release() {
        let transport = RemoteTransport::connect(ClientOptions::new([mock_peer(1, "").await])).await.unwrap();
        for (request, code) in [
            (AdminRequest::Upgrade, ErrorCode::Conflict),
            (AdminRequest::AcceptReplay("a".into()), ErrorCode::UpgradeNeeded),
        ] {
            let error = ask(&transport, request).await.unwrap_err();
            assert_eq!((error.code(), error.applied()), (code, crate::Applied::No));
            assert!(error.to_string().contains(&format!("{} is too old", PeerId(1))), "{error}");
        }
        assert_eq!(ask(&transport, AdminRequest::Status("a".into())).await.unwrap(), "1");
    }

    #[tokio::test]
    async fn a_new_request_goes_to_a_peer_that_speaks_its_format() {
        let urls = [mock_peer(1, "").await, mock_peer(2, "momonga-format: 2\r\n").await];
        let transport = RemoteTransport::connect(ClientOptions::new(urls)).await.unwrap();
        while transport.slots.iter().any(|slot| lock(slot).is_err()) {
            tokio::task::yield_now().await;
        }
        assert_eq!(ask(&transport, AdminRequest::Upgrade).await.unwrap(), "2");
    }
}
