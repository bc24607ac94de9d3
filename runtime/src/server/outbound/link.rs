//! The actor that keeps one link to another peer: it connects, backs off, reconnects, and reports losses.

use std::{io, ops::ControlFlow, sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId};
use momonga_node::{Event, Lane};
use tokio::{
    io::{AsyncReadExt, AsyncWrite},
    time::sleep,
};
use tracing::Span;

use crate::{
    net::framing,
    server::{
        handshake::{Credentials, HandshakeError, Hello},
        inboxes::Inboxes,
        mailbox::{AbortOnDrop, Mailbox},
        outbound::queue::{LinkQueue, QueueEnd},
        refusals::Refusals,
        supervisor::{PanicPolicy, Supervised},
    },
};

const REDIAL_DELAY: Duration = Duration::from_millis(50);

/// What all outbound connections share.
pub(super) struct Dialler {
    pub me: Contact,
    pub credentials: Credentials,
    pub inboxes: Inboxes,
    pub refusals: Refusals,
}

/// Its connections follow one another and never overlap, which keeps its messages in order.
#[derive(Clone)]
pub(super) struct OutboundLink {
    pub dialler: Arc<Dialler>,
    pub peer: PeerId,
    pub lane: Lane,
    pub queue: Arc<LinkQueue>,
}

pub(super) enum OutboundMessage {
    /// The driver has discarded the queue's messages, and has reported that itself.
    Discarded,
    /// The connection for this generation of the queue has broken, or could not be made.
    Broken { generation: u64, cause: io::Error },
    /// The queue has closed for lack of use.
    Idle,
}

/// The task that waits for messages, connects, and sends one generation of the queue.
pub(super) struct OutboundConnection {
    generation: u64,
    _task: AbortOnDrop,
}

impl Supervised for OutboundLink {
    type Message = OutboundMessage;
    type State = Option<OutboundConnection>;
    /// One from the driver, and one from the connection.
    const MAILBOX_SIZE: usize = 2;
    const ON_PANIC: PanicPolicy = PanicPolicy::Restart;

    fn span(&self) -> Span {
        tracing::debug_span!(parent: None, "link", peer = %self.peer, lane = ?self.lane)
    }

    async fn start(
        &self,
        connection: &mut Self::State,
        mailbox: &Mailbox<OutboundMessage>,
        is_restart: bool,
    ) {
        if is_restart {
            // The panic has ended the connection, with whatever it was sending.
            self.report_down().await;
        }
        self.connect_if_outdated(connection, mailbox);
    }

    async fn handle(
        &self,
        connection: &mut Self::State,
        mailbox: &Mailbox<OutboundMessage>,
        message: OutboundMessage,
    ) -> ControlFlow<()> {
        match message {
            OutboundMessage::Idle => return ControlFlow::Break(()),
            OutboundMessage::Broken { generation, cause } if generation == self.queue.generation() => {
                tracing::debug!(%cause, "a link is down");
                self.report_down().await;
                sleep(REDIAL_DELAY).await;
            }
            // An earlier generation was reported as lost when it ended, and has taken no message since.
            OutboundMessage::Broken { .. } | OutboundMessage::Discarded => {}
        }
        self.connect_if_outdated(connection, mailbox);
        ControlFlow::Continue(())
    }
}

impl OutboundLink {
    /// Discards first, so that the report covers every message that is lost.
    async fn report_down(&self) {
        self.queue.discard();
        self.dialler.inboxes.send(Lane::Control, vec![Event::LinkDown(self.peer)]).await;
    }

    fn connect_if_outdated(
        &self,
        connection: &mut Option<OutboundConnection>,
        mailbox: &Mailbox<OutboundMessage>,
    ) {
        let generation = self.queue.generation();
        // This ends the old connection before the new one begins.
        connection.take_if(|old| old.generation != generation);
        connection.get_or_insert_with(|| {
            let task = mailbox.spawn(self.clone().connect_and_send(generation), move |result| match result {
                Ok(QueueEnd::Discarded) => OutboundMessage::Discarded,
                Ok(QueueEnd::Closed) => OutboundMessage::Idle,
                Err(cause) => OutboundMessage::Broken { generation, cause },
            });
            OutboundConnection { generation, _task: task }
        });
    }

    async fn connect_and_send(self, generation: u64) -> io::Result<QueueEnd> {
        let address = match self.queue.destination(generation).await {
            Ok(address) => address,
            Err(end) => return Ok(end),
        };
        let hello = Hello::Link { from: self.dialler.me.clone(), to: self.peer, lane: self.lane };
        let connected = self.dialler.credentials.connect(&address, &hello).await;
        if let Err(HandshakeError::TooOld) = connected {
            self.dialler.refusals.warn((self.peer, None), &address);
        }
        let (found, stream) = connected.map_err(io::Error::other)?;
        if found.id != self.peer {
            return Err(io::Error::other(format!("another peer, {}, has that address now", found.id)));
        }
        let (mut reader, mut writer) = tokio::io::split(stream);
        tokio::select! {
            result = self.send_queued(generation, &mut writer) => result,
            // Nothing more is ever sent our way, so this is how a peer's death shows at once.
            _ = reader.read_u8() => Err(io::ErrorKind::ConnectionReset.into()),
        }
    }

    async fn send_queued(
        &self,
        generation: u64,
        writer: &mut (impl AsyncWrite + Unpin),
    ) -> io::Result<QueueEnd> {
        loop {
            match self.queue.take(generation).await {
                Ok(bytes) => framing::write_all(writer, &bytes).await?,
                Err(end) => return Ok(end),
            }
        }
    }
}
