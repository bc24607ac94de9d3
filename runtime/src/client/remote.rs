//! A client's peers on the network: it keeps a connection to each, and chooses among them.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use momonga_base::{Time, codec};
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
    sync::{Notify, mpsc},
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::client::{
    connection::{Connection, UpgradedStream},
    dialer::Dialer,
    discovery::Candidates,
    options::ClientOptions,
    transport::{BackgroundFuture, PeerChoice, Transport},
};

const REDIAL_FIRST_WAIT: Duration = Duration::from_millis(50);
const REDIAL_LONGEST_WAIT: Duration = Duration::from_secs(1);
/// How much longer than a request's own timeout we wait for its peer to report it.
const GRACE: Duration = Duration::from_millis(250);

const LEARNED_PEERS: usize = 4;
/// How often each peer is asked for others. The first times come sooner, since it may just have started.
const ASK_FIRST_WAIT: Duration = Duration::from_millis(500);
const ASK_LONGEST_WAIT: Duration = Duration::from_secs(15);

/// The connection, or why there is none.
type ConnectionSlot = Mutex<Result<Arc<Connection>, Error>>;

pub(super) struct RemoteTransport {
    started: Instant,
    runtime: Handle,
    peers: Arc<Peers>,
    /// They end when the last clone of the client is dropped.
    _dialers: JoinSet<()>,
}

struct Peers {
    options: ClientOptions,
    /// One for each URL that was given, and then those for learned peers.
    slots: Vec<ConnectionSlot>,
    candidates: Mutex<Candidates>,
    /// Tells that there may be new candidates.
    learned: Notify,
}

impl RemoteTransport {
    /// Returns once any peer has answered, or all have failed.
    pub async fn connect(options: ClientOptions) -> Result<Self, Error> {
        let unanswered =
            |_| Mutex::new(Err(Error::new(ErrorCode::Unreachable, "no peer has answered yet; try again")));
        let (given, learned) = (options.urls.len(), if options.discovers_peers { LEARNED_PEERS } else { 0 });
        let slots = (0..given + learned).map(unanswered).collect();
        let peers = Arc::new(Peers { options, slots, candidates: Mutex::default(), learned: Notify::new() });
        let (mut dialers, (report, mut first_results)) = (JoinSet::new(), mpsc::unbounded_channel());
        for (index, url) in peers.options.urls.iter().enumerate() {
            dialers.spawn(peers.clone().keep_given(Dialer::new(url, &peers.options)?, index, report.clone()));
        }
        dialers.spawn(peers.clone().keep_learned());
        drop(report);
        let mut failure = Error::bad_request("the client has no address; give it the URL of a peer");
        while let Some(result) = first_results.recv().await {
            match result {
                Ok(()) => {
                    return Ok(Self {
                        started: Instant::now(),
                        runtime: Handle::current(),
                        peers,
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

    /// Passes over stalled connections, unless all are. The peers that were given come first.
    fn choose(&self, choice: PeerChoice, request: &ClientRequest) -> Result<Arc<Connection>, Error> {
        let given = &self.peers.slots[..self.peers.options.urls.len()];
        // This one means the peer that is asked.
        let is_for_given = matches!(request, ClientRequest::Admin(AdminRequest::Drain { peer: None, .. }));
        let slots = if is_for_given { given } else { &self.peers.slots };
        let to_leader =
            |slot| responsive(slot).filter(|it| Some(it.peer) == choice.leader && choice.rotation == 0);
        if let Some(connection) = slots.iter().find_map(to_leader) {
            return Ok(connection);
        }
        let mut open: Vec<_> = slots.iter().filter_map(|slot| lock(slot).as_ref().ok().cloned()).collect();
        if open.iter().any(|connection| !connection.is_stalled()) {
            open.retain(|connection| !connection.is_stalled());
        }
        if open.is_empty() {
            return lock(&given[choice.rotation % given.len()]).clone();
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

impl Peers {
    fn any_responds(&self) -> bool {
        self.slots.iter().any(|slot| responsive(slot).is_some())
    }

    /// Keeps a slot connected to its URL for ever, and reports how the first try ended.
    async fn keep_given(
        self: Arc<Self>,
        dialer: Dialer,
        index: usize,
        report: mpsc::UnboundedSender<Result<(), Error>>,
    ) {
        let (mut report, mut wait) = (Some(report), REDIAL_FIRST_WAIT);
        loop {
            let connected = dialer.connect().await.map(|(connection, stream)| (Arc::new(connection), stream));
            let connection =
                connected.as_ref().map(|(connection, _)| connection.clone()).map_err(Error::clone);
            *lock(&self.slots[index]) = connection.clone();
            report.take().map(|report| report.send(connection.map(drop)));
            if let Ok((connection, stream)) = connected {
                self.run(index, &dialer, &connection, stream).await;
                wait = REDIAL_FIRST_WAIT;
            }
            sleep(wait).await;
            wait = (wait * 2).min(REDIAL_LONGEST_WAIT);
        }
    }

    /// Fills the other slots, one at a time, with peers that no slot has.
    async fn keep_learned(self: Arc<Self>) {
        let (mut running, mut wait) = (JoinSet::new(), REDIAL_FIRST_WAIT);
        loop {
            while running.try_join_next().is_some() {}
            let is_in_use =
                |peer| self.slots.iter().any(|slot| lock(slot).as_ref().is_ok_and(|it| it.peer == peer));
            let free =
                (self.options.urls.len()..self.slots.len()).find(|index| lock(&self.slots[*index]).is_err());
            let Some((index, candidate)) =
                free.and_then(|index| Some((index, lock(&self.candidates).next(is_in_use)?)))
            else {
                self.learned.notified().await;
                continue;
            };
            if let Ok(dialer) = Dialer::new(&candidate.url, &self.options)
                && let Ok((connection, stream)) = dialer.connect().await
                && connection.peer == candidate.peer
                && !is_in_use(candidate.peer)
            {
                let (peers, connection) = (self.clone(), Arc::new(connection));
                *lock(&self.slots[index]) = Ok(connection.clone());
                running.spawn(async move { peers.run(index, &dialer, &connection, stream).await });
                wait = REDIAL_FIRST_WAIT;
            } else {
                // Addresses that cannot be reached from here should cost little, unless they are the last hope.
                wait =
                    (wait * 2).min(if self.any_responds() { ASK_LONGEST_WAIT } else { REDIAL_LONGEST_WAIT });
            }
            sleep(wait).await;
        }
    }

    /// Carries a slot's requests until its connection breaks.
    async fn run(&self, index: usize, dialer: &Dialer, connection: &Connection, stream: UpgradedStream) {
        let cause = tokio::select! {
            cause = connection.run(stream, || self.any_responds()) => cause,
            never = self.ask_for_others(dialer, connection) => match never {},
        };
        *lock(&self.slots[index]) = Err(dialer.unreachable(cause));
        self.learned.notify_one();
    }

    async fn ask_for_others(&self, dialer: &Dialer, connection: &Connection) -> Infallible {
        let (request, mut wait) = (ClientRequest::OtherPeers, ASK_FIRST_WAIT);
        while self.options.discovers_peers && connection.speaks >= request.format() {
            if let Some(Ok(reply)) = connection.exchange(&request, ASK_LONGEST_WAIT).await {
                lock(&self.candidates).learn(&dialer.uri, codec::decode(&reply).unwrap_or_default());
                self.learned.notify_one();
            }
            sleep(wait).await;
            wait = (wait * 2).min(ASK_LONGEST_WAIT);
        }
        std::future::pending().await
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
        let mut connection = self.choose(choice, request)?;
        if connection.speaks < request.format() {
            let newer =
                self.peers.slots.iter().filter_map(responsive).find(|it| it.speaks >= request.format());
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
        while transport.peers.slots[..2].iter().any(|slot| lock(slot).is_err()) {
            tokio::task::yield_now().await;
        }
        assert_eq!(ask(&transport, AdminRequest::Upgrade).await.unwrap(), "2");
    }
}
