//! This peer's connections to others: one for each peer and lane in use, made when first needed.

use std::{
    collections::{BTreeSet, HashMap},
    io, mem,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use async_trait::async_trait;
use momonga_base::{Contact, PeerId, codec};
use momonga_node::{Event, Lane, Message};
use tokio::{
    io::{AsyncReadExt, AsyncWrite},
    sync::Notify,
    time::{sleep, timeout},
};

use crate::{
    net::{framing, framing::FrameBuffer},
    server::{
        handshake::{Credentials, Hello, IDLE_TIMEOUT},
        inboxes::Inboxes,
        supervisor::{Part, Supervisor},
    },
};

/// A link with more than this unsent drops it all and connects afresh, as if the network had failed.
const MAX_QUEUED_BYTES: usize = codec::MAX_BYTES;
const CONGESTED_BYTES: usize = 8 << 20;
const REDIAL_DELAY: Duration = Duration::from_millis(50);

pub(super) struct OutboundLinks {
    dialler: Arc<Dialler>,
    supervisor: Supervisor,
    links: HashMap<(PeerId, Lane), Arc<OutboundLink>>,
    greeted: BTreeSet<Arc<str>>,
    congested: BTreeSet<PeerId>,
    events: Vec<Event>,
}

struct Dialler {
    me: Contact,
    credentials: Credentials,
    inboxes: Inboxes,
}

/// Its connections follow one another and never overlap, which keeps its messages in order.
struct OutboundLink {
    dialler: Arc<Dialler>,
    lane: Lane,
    queue: Mutex<LinkQueue>,
    filled: Notify,
    obsolete: Notify,
}

struct LinkQueue {
    to: Contact,
    bytes: FrameBuffer,
    /// Idle for so long that its part has ended.
    closed: bool,
}

impl OutboundLinks {
    pub fn new(me: Contact, credentials: Credentials, inboxes: Inboxes, supervisor: Supervisor) -> Self {
        let dialler = Arc::new(Dialler { me, credentials, inboxes });
        Self {
            dialler,
            supervisor,
            links: HashMap::new(),
            greeted: BTreeSet::new(),
            congested: BTreeSet::new(),
            events: Vec::new(),
        }
    }

    pub fn send(&mut self, to: Contact, lane: Lane, message: &Message) {
        if let Some(link) = self.links.get(&(to.id, lane)).filter(|link| !link.queue().closed) {
            if link.push(&to, message) {
                self.events.push(Event::Dropped(to.id));
            }
            if lane == Lane::Calls && link.is_congested() && self.congested.insert(to.id) {
                self.events.push(Event::Congested(self.congested.clone()));
            }
            return;
        }
        self.links.retain(|_, link| !link.queue().closed);
        let key = (to.id, lane);
        let queue = Mutex::new(LinkQueue { to: to.clone(), bytes: FrameBuffer::default(), closed: false });
        let link = Arc::new(OutboundLink {
            dialler: self.dialler.clone(),
            lane,
            queue,
            filled: Notify::new(),
            obsolete: Notify::new(),
        });
        link.push(&to, message);
        self.links.insert(key, link.clone());
        self.supervisor.start(link);
    }

    /// What the node should know of the state of the queues.
    pub fn take_events(&mut self) -> Vec<Event> {
        let before = self.congested.len();
        self.congested
            .retain(|peer| self.links.get(&(*peer, Lane::Calls)).is_some_and(|link| link.is_congested()));
        if self.congested.len() != before {
            self.events.push(Event::Congested(self.congested.clone()));
        }
        mem::take(&mut self.events)
    }

    pub fn notify_superseded(&self, address: Arc<str>, later: Contact) {
        let dialler = self.dialler.clone();
        // Mostly nobody is there any more.
        tokio::spawn(async move {
            dialler.credentials.connect(&address, &Hello::Superseded(later)).await.is_ok()
        });
    }

    pub fn greet(&mut self, address: Arc<str>, is_given: bool) {
        let (dialler, is_first) = (self.dialler.clone(), is_given && self.greeted.insert(address.clone()));
        tokio::spawn(async move {
            match dialler.credentials.greet(&address).await {
                Ok(contact) => dialler.inboxes.send(Lane::Control, vec![Event::Met(contact)]).await,
                Err(cause) if is_first => {
                    tracing::warn!(%address, %cause, "cannot reach a contact; will keep trying")
                }
                Err(_) => {}
            }
        });
    }
}

impl OutboundLink {
    fn is_congested(&self) -> bool {
        self.queue().bytes.len() > CONGESTED_BYTES
    }

    /// Returns whether earlier messages were dropped.
    fn push(&self, to: &Contact, message: &Message) -> bool {
        let mut queue = self.queue();
        let moved = to.incarnation > queue.to.incarnation
            && mem::replace(&mut queue.to, to.clone()).address != to.address;
        let drops = moved || queue.bytes.len() > MAX_QUEUED_BYTES;
        if drops {
            queue.bytes = FrameBuffer::default();
            self.obsolete.notify_waiters();
        }
        if queue.bytes.is_empty() {
            self.filled.notify_one();
        }
        queue.bytes.push(message);
        drops
    }

    /// Waits for something to send. Returns false, and closes the link, if nothing comes.
    async fn has_work(&self) -> bool {
        loop {
            if !self.queue().bytes.is_empty() {
                return true;
            }
            if timeout(IDLE_TIMEOUT, self.filled.notified()).await.is_err() {
                let mut queue = self.queue();
                queue.closed = queue.bytes.is_empty();
                return !queue.closed;
            }
        }
    }

    /// Returns well only if the link has closed.
    async fn connect_and_send(&self, to: &Contact) -> io::Result<()> {
        let hello = Hello::Link { from: self.dialler.me.clone(), to: to.id, lane: self.lane };
        let (found, stream) =
            self.dialler.credentials.connect(&to.address, &hello).await.map_err(io::Error::other)?;
        if found.id != to.id {
            return Err(io::Error::other(format!("another peer, {}, has that address now", found.id)));
        }
        let (mut reader, mut writer) = tokio::io::split(stream);
        tokio::select! {
            result = self.send_queued(&mut writer) => result,
            // Nothing more is ever sent our way, so this is how a peer's death shows at once.
            _ = reader.read_u8() => Err(io::ErrorKind::ConnectionReset.into()),
        }
    }

    async fn send_queued(&self, writer: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        while self.has_work().await {
            let bytes = self.queue().bytes.take();
            framing::write_all(writer, &bytes).await?;
        }
        Ok(())
    }

    fn queue(&self) -> MutexGuard<'_, LinkQueue> {
        momonga_model::sync::lock(&self.queue)
    }
}

#[async_trait]
impl Part for OutboundLink {
    async fn run(&self) {
        while self.has_work().await {
            let to = self.queue().to.clone();
            let cause = tokio::select! {
                biased;
                // What is queued by now belongs on the next connection.
                () = self.obsolete.notified() => continue,
                result = self.connect_and_send(&to) => match result {
                    Ok(()) => return,
                    Err(cause) => cause,
                },
            };
            tracing::debug!(peer = %to.id, lane = ?self.lane, %cause, "a link is down");
            self.queue().bytes = FrameBuffer::default();
            self.dialler.inboxes.send(Lane::Control, vec![Event::LinkDown(to.id)]).await;
            sleep(REDIAL_DELAY).await;
        }
    }
}
