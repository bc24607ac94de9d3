//! The actor that accepts other peers' links, and the tasks that pass their messages on to the node.
//!
//! An inbound link is a task and not an actor: it has no state but its socket, and one actor must see all
//! of them to put a new one in the place of an old one. When one ends, its sender reports the loss.

use std::{
    collections::HashMap,
    convert::Infallible,
    io,
    net::SocketAddr,
    ops::ControlFlow,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use momonga_base::{Contact, PeerId};
use momonga_model::{program::Program, sync::lock};
use momonga_node::{Event, Lane};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use tokio_rustls::server::TlsStream;
use tracing::Instrument;

use crate::{
    net::{framing, framing::FrameReader, open_files},
    server::{
        handshake::{Accepted, Credentials, Hello, IDLE_TIMEOUT},
        inboxes::Inboxes,
        mailbox::{AbortOnDrop, Mailbox},
        refusals::Refusals,
        supervisor::{PanicPolicy, Supervised},
    },
};

const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Keeps at most one connection for each peer and lane.
pub(super) struct LinkListener(Arc<LinkAcceptor>);

pub(super) enum ListenerMessage {
    /// A peer has proved who it is, and sends nothing until it is answered.
    Opened(Box<InboundLink>),
    /// The connection with this number has ended by itself.
    Closed {
        peer: PeerId,
        lane: Lane,
        number: u64,
        address: SocketAddr,
        cause: io::Error,
    },
    AcceptFailed(io::Error),
}

pub(super) struct InboundLink {
    from: Contact,
    program: Arc<Program>,
    lane: Lane,
    address: SocketAddr,
    stream: TlsStream<TcpStream>,
}

#[derive(Default)]
pub(super) struct ListenerTasks {
    accepting: Option<AbortOnDrop>,
    /// Each with its number, which tells it from those that it has replaced.
    links: HashMap<(PeerId, Lane), (u64, AbortOnDrop)>,
    last_number: u64,
}

/// What the listener shares with its tasks.
struct LinkAcceptor {
    socket: TcpListener,
    me: Contact,
    credentials: Credentials,
    inboxes: Inboxes,
    handshakes: Arc<Semaphore>,
    /// Of a peer whose format is too new for this program.
    warned_at: Mutex<Option<Instant>>,
    refusals: Refusals,
}

impl Supervised for LinkListener {
    type Message = ListenerMessage;
    type State = ListenerTasks;
    const MAILBOX_SIZE: usize = 64;
    const ON_PANIC: PanicPolicy = PanicPolicy::Restart;

    async fn start(&self, tasks: &mut ListenerTasks, mailbox: &Mailbox<ListenerMessage>, _: bool) {
        tasks.accepting = Some(self.accept_after(Duration::ZERO, mailbox));
    }

    async fn handle(
        &self,
        tasks: &mut ListenerTasks,
        mailbox: &Mailbox<ListenerMessage>,
        message: ListenerMessage,
    ) -> ControlFlow<()> {
        match message {
            ListenerMessage::Opened(link) => self.replace(tasks, mailbox, *link),
            ListenerMessage::Closed { peer, lane, number, address, cause } => {
                self.0.log_end(address, &cause);
                if tasks.links.get(&(peer, lane)).is_some_and(|(current, _)| *current == number) {
                    tasks.links.remove(&(peer, lane));
                }
            }
            ListenerMessage::AcceptFailed(cause) => {
                tracing::warn!(%cause, "cannot accept a connection");
                tasks.accepting = Some(self.accept_after(ACCEPT_RETRY, mailbox));
            }
        }
        ControlFlow::Continue(())
    }
}

impl LinkListener {
    pub fn new(socket: TcpListener, me: Contact, credentials: Credentials, inboxes: Inboxes) -> Self {
        // Connections that have not proved themselves must leave files for the log.
        let handshakes = Arc::new(Semaphore::new((open_files::limit() / 8).min(1024)));
        Self(Arc::new(LinkAcceptor {
            socket,
            me,
            credentials,
            inboxes,
            handshakes,
            warned_at: Mutex::default(),
            refusals: Refusals::default(),
        }))
    }

    fn accept_after(&self, delay: Duration, mailbox: &Mailbox<ListenerMessage>) -> AbortOnDrop {
        mailbox.spawn(self.0.clone().accept(delay, mailbox.clone()), |Err(cause)| {
            ListenerMessage::AcceptFailed(cause)
        })
    }

    fn replace(&self, tasks: &mut ListenerTasks, mailbox: &Mailbox<ListenerMessage>, link: InboundLink) {
        let (peer, lane, address) = (link.from.id, link.lane, link.address);
        // Paxos loses data if messages are reordered. The old connection is ended before the new one
        // is answered, and so before it carries anything; both run on this one thread.
        tasks.links.remove(&(peer, lane));
        tasks.last_number += 1;
        let number = tasks.last_number;
        let span = tracing::debug_span!(parent: None, "link", %peer, ?lane, inbound = true);
        let task = mailbox.spawn(self.0.clone().receive(link).instrument(span), move |Err(cause)| {
            ListenerMessage::Closed { peer, lane, number, address, cause }
        });
        tasks.links.insert((peer, lane), (number, task));
    }
}

impl LinkAcceptor {
    async fn accept(
        self: Arc<Self>,
        delay: Duration,
        listener: Mailbox<ListenerMessage>,
    ) -> io::Result<Infallible> {
        sleep(delay).await;
        loop {
            let permit = self.handshakes.clone().acquire_owned().await.map_err(io::Error::other)?;
            let (socket, address) = self.socket.accept().await?;
            let (acceptor, listener) = (self.clone(), listener.clone());
            tokio::spawn(async move {
                if let Err(cause) = acceptor.shake_hands(socket, address, permit, &listener).await {
                    acceptor.log_end(address, &cause);
                }
            });
        }
    }

    /// Hands a link to the listener, and answers any other hello itself.
    async fn shake_hands(
        &self,
        socket: TcpStream,
        address: SocketAddr,
        permit: OwnedSemaphorePermit,
        listener: &Mailbox<ListenerMessage>,
    ) -> io::Result<()> {
        let accepted = self.credentials.accept(socket).await?;
        if !self.credentials.can_link_with(&accepted.program) {
            drop(permit);
            return self.refuse(accepted, address).await;
        }
        let Accepted { hello, program, mut stream, .. } = accepted;
        match hello {
            // A link to whoever had this address before must not end the sender's link to this peer.
            Hello::Link { from, to, lane } if to == self.me.id => {
                // The permit is still held, which bounds how many wait for the mailbox.
                let link = InboundLink { from, program, lane, address, stream };
                listener.send(ListenerMessage::Opened(Box::new(link))).await;
                return Ok(());
            }
            Hello::Superseded(later) => {
                drop(permit);
                self.inboxes.send(Lane::Control, vec![Event::Superseded(later)]).await;
            }
            Hello::Link { .. } | Hello::Greeting => drop(permit),
        }
        self.answer(&mut stream).await
    }

    async fn answer(&self, stream: &mut TlsStream<TcpStream>) -> io::Result<()> {
        framing::write_all(stream, &self.credentials.first_frame(&self.me)).await
    }

    /// The answer is in a format that the other program refuses by name.
    async fn refuse(&self, accepted: Accepted, address: SocketAddr) -> io::Result<()> {
        let Accepted { peer, hello, mut stream, .. } = accepted;
        let answered = self.answer(&mut stream).await;
        drop(stream);
        match hello {
            Hello::Link { from, .. } => {
                // The first release logs why it refuses a hello, but not why a link of its own has failed.
                if self.refusals.warn((peer, Some(from.incarnation)), &from.address) {
                    _ = self.credentials.greet(&from.address).await;
                }
            }
            Hello::Greeting | Hello::Superseded(_) => {
                _ = self.refusals.warn((peer, None), &address.to_string())
            }
        }
        answered
    }

    async fn receive(self: Arc<Self>, link: InboundLink) -> io::Result<Infallible> {
        let InboundLink { from, program, lane, mut stream, .. } = link;
        self.answer(&mut stream).await?;
        let mut frames = FrameReader::default();
        loop {
            let mut next = Some(timeout(IDLE_TIMEOUT * 2, frames.next(&mut stream)).await??);
            if !self.credentials.can_link_with(&program) {
                return Err(io::Error::other("this peer has been upgraded, and the sender is too old"));
            }
            let mut events = Vec::new();
            while let Some(message) = next {
                events.push(Event::Message { from: from.clone(), program: program.clone(), message });
                next = frames.buffered()?;
            }
            self.inboxes.send(lane, events).await;
        }
    }

    fn log_end(&self, address: SocketAddr, cause: &io::Error) {
        if framing::is_other_version(cause) && self.may_warn() {
            tracing::warn!(%address, %cause, "refused a peer of another version; restart this peer with the newer release");
        } else {
            tracing::debug!(%address, %cause, "an incoming connection ended");
        }
    }

    fn may_warn(&self) -> bool {
        let mut warned_at = lock(&self.warned_at);
        warned_at.take_if(|at| at.elapsed() > WARNING_INTERVAL);
        warned_at.is_none() && warned_at.replace(Instant::now()).is_none()
    }
}

#[cfg(test)]
mod tests {
    use momonga_base::frame;
    use momonga_node::Message;
    use tokio::io::AsyncReadExt;
    use tokio_rustls::client;

    use super::*;
    use crate::server::{
        handshake::HandshakeError, identity::Identity, inboxes::InboxReceivers, supervisor::Supervisor,
    };

    struct ListenerFixture {
        me: Contact,
        mailbox: Mailbox<ListenerMessage>,
        received: InboxReceivers,
        sender: Credentials,
    }

    impl ListenerFixture {
        async fn new() -> Self {
            let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = socket.local_addr().unwrap().to_string().into();
            let [sender, receiver] =
                [(); 2].map(|()| Credentials::new(&Identity::new([7; 32]).unwrap()).unwrap());
            let me = Contact { id: receiver.id, incarnation: 1, address, zone: Default::default() };
            let (inboxes, received) = Inboxes::new();
            let mailbox = Supervisor::new().start(LinkListener::new(socket, me.clone(), receiver, inboxes));
            Self { me, mailbox, received, sender }
        }

        async fn link(&self, to: PeerId) -> Result<client::TlsStream<TcpStream>, HandshakeError> {
            let from = Contact { id: self.sender.id, ..self.me.clone() };
            Ok(self.sender.connect(&self.me.address, &Hello::Link { from, to, lane: Lane::Log }).await?.1)
        }

        /// Whether a message arrives, or else the link is closed.
        async fn carries(&mut self, link: &mut client::TlsStream<TcpStream>) -> bool {
            _ = framing::write_all(link, &frame::encode(&Message::Recheck)).await;
            tokio::select! {
                _ = self.received.control.recv() => true,
                _ = link.read_u8() => false,
            }
        }
    }

    #[tokio::test]
    async fn a_link_is_ended_by_its_successor_and_not_by_one_to_an_earlier_peer_at_this_address() {
        let mut listener = ListenerFixture::new().await;
        let mut first = listener.link(listener.me.id).await.unwrap();
        for (to, survives) in [(PeerId(1), true), (listener.me.id, false)] {
            let _second = listener.link(to).await.unwrap();
            assert_eq!(listener.carries(&mut first).await, survives);
        }
    }

    #[tokio::test]
    async fn a_late_report_of_a_replaced_link_does_not_end_its_successor() {
        let mut listener = ListenerFixture::new().await;
        let _first = listener.link(listener.me.id).await.unwrap();
        let mut second = listener.link(listener.me.id).await.unwrap();
        let (peer, address) = (listener.sender.id, listener.me.address.parse().unwrap());
        let cause = io::Error::other("late");
        listener
            .mailbox
            .send(ListenerMessage::Closed { peer, lane: Lane::Log, number: 1, address, cause })
            .await;
        assert!(listener.carries(&mut second).await);
    }

    #[tokio::test]
    async fn while_the_mailbox_is_full_new_links_wait_and_open_ones_carry_on() {
        let mut listener = ListenerFixture::new().await;
        let mut open = listener.link(listener.me.id).await.unwrap();
        let full = listener.mailbox.fill();
        assert!(matches!(listener.link(listener.me.id).await, Err(HandshakeError::Unreachable(_))));
        assert!(listener.carries(&mut open).await);
        drop(full);
        let mut next = listener.link(listener.me.id).await.unwrap();
        assert!(listener.carries(&mut next).await);
    }

    #[tokio::test]
    async fn a_listener_that_panics_closes_its_links_and_is_restarted_on_the_same_port() {
        let mut listener = ListenerFixture::new().await;
        let mut before = listener.link(listener.me.id).await.unwrap();
        listener.mailbox.plant_panic();
        assert!(before.read_u8().await.is_err());
        let mut after = listener.link(listener.me.id).await.unwrap();
        assert!(listener.carries(&mut after).await);
    }
}
