//! Accepts other peers' connections, and passes their messages on to the node.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use async_trait::async_trait;
use momonga_base::{Contact, PeerId, frame};
use momonga_model::sync::lock;
use momonga_node::{Event, Lane};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
    time::{sleep, timeout},
};
use tokio_rustls::server::TlsStream;

use crate::{
    net::{framing, framing::FrameReader},
    server::{
        handshake::{Credentials, Hello, IDLE_TIMEOUT},
        inboxes::Inboxes,
        supervisor::Part,
    },
};

const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(super) struct LinkListener {
    socket: TcpListener,
    handshakes: Arc<Semaphore>,
    acceptor: Arc<LinkAcceptor>,
}

struct LinkAcceptor {
    me: Contact,
    credentials: Credentials,
    inboxes: Inboxes,
    /// Dropping the sender ends the connection.
    connections: Mutex<HashMap<(PeerId, Lane), oneshot::Sender<()>>>,
    warned: Mutex<Option<Instant>>,
}

impl LinkListener {
    pub fn new(socket: TcpListener, me: Contact, credentials: Credentials, inboxes: Inboxes) -> Self {
        let acceptor = Arc::new(LinkAcceptor {
            me,
            credentials,
            inboxes,
            connections: Mutex::default(),
            warned: Mutex::default(),
        });
        // Connections that have not proved themselves must leave files for the log.
        Self {
            socket,
            handshakes: Arc::new(Semaphore::new((crate::net::open_files::limit() / 8).min(1024))),
            acceptor,
        }
    }
}

#[async_trait]
impl Part for LinkListener {
    async fn run(&self) {
        while let Ok(permit) = self.handshakes.clone().acquire_owned().await {
            match self.socket.accept().await {
                Ok((socket, address)) => {
                    let acceptor = self.acceptor.clone();
                    tokio::spawn(async move {
                        match acceptor.serve(socket, permit).await {
                            Err(cause) if framing::is_other_version(&cause) && acceptor.may_warn() => {
                                tracing::warn!(%address, %cause, "refused a peer of another version; run the same on all");
                            }
                            Err(cause) => tracing::debug!(%address, %cause, "an incoming connection ended"),
                            Ok(()) => {}
                        }
                    });
                }
                Err(cause) => {
                    tracing::warn!(%cause, "cannot accept a connection");
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }
}

impl LinkAcceptor {
    fn may_warn(&self) -> bool {
        let mut warned = lock(&self.warned);
        warned.take_if(|at| at.elapsed() > WARNING_INTERVAL);
        warned.is_none() && warned.replace(Instant::now()).is_none()
    }

    async fn serve(&self, socket: TcpStream, handshake: OwnedSemaphorePermit) -> io::Result<()> {
        let (hello, mut stream) = self.credentials.accept(socket).await?;
        drop(handshake);
        if let Hello::Superseded(later) = &hello {
            self.inboxes.send(Lane::Control, vec![Event::Superseded(later.clone())]).await;
        }
        let (from, lane) = match hello {
            // A link to whoever had this address before must not end the sender's link to this peer.
            Hello::Link { from, to, lane } if to == self.me.id => (from, lane),
            _ => return framing::write_all(&mut stream, &frame::encode(&self.me)).await,
        };
        // Paxos loses data if messages are reordered. The old connection is ended before the new one
        // is answered, and so before it carries anything; both run on this one thread.
        let (keep, replaced) = oneshot::channel();
        lock(&self.connections).insert((from.id, lane), keep);
        let result = tokio::select! {
            biased;
            _ = replaced => Ok(()),
            result = self.receive(&mut stream, &from, lane) => result,
        };
        lock(&self.connections).retain(|_, keep| !keep.is_closed());
        result
    }

    async fn receive(&self, stream: &mut TlsStream<TcpStream>, from: &Contact, lane: Lane) -> io::Result<()> {
        framing::write_all(stream, &frame::encode(&self.me)).await?;
        let mut frames = FrameReader::default();
        loop {
            let mut next = Some(timeout(IDLE_TIMEOUT * 2, frames.next(stream)).await??);
            let mut events = Vec::new();
            while let Some(message) = next {
                events.push(Event::Message { from: from.clone(), message });
                next = frames.buffered()?;
            }
            self.inboxes.send(lane, events).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use momonga_node::Message;
    use tokio::io::AsyncReadExt;

    use super::*;
    use crate::server::identity::Identity;

    #[tokio::test]
    async fn a_link_is_ended_by_its_successor_and_not_by_one_to_an_earlier_peer_at_this_address() {
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = socket.local_addr().unwrap().to_string();
        let [(sender, from), (receiver, me)] = [(); 2].map(|()| {
            let credentials = Credentials::new(&Identity::new([7; 32]).unwrap()).unwrap();
            let (id, address, zone) = (credentials.id, address.as_str().into(), Default::default());
            (credentials, Contact { id, incarnation: 1, address, zone })
        });
        let (inboxes, mut received) = Inboxes::new();
        let listener = LinkListener::new(socket, me.clone(), receiver, inboxes);
        tokio::spawn(async move { listener.run().await });

        let link = async |to| {
            let hello = Hello::Link { from: from.clone(), to, lane: Lane::Log };
            sender.connect(&address, &hello).await.unwrap().1
        };
        let mut first = link(me.id).await;
        for (to, survives) in [(PeerId(1), true), (me.id, false)] {
            let _second = link(to).await;
            _ = framing::write_all(&mut first, &frame::encode(&Message::Recheck)).await;
            let has_arrived = tokio::select! {
                _ = received.control.recv() => true,
                _ = first.read_u8() => false,
            };
            assert_eq!(has_arrived, survives);
        }
    }
}
