//! This peer's links to others: one for each peer and lane in use, made when first needed.
//!
//! Consensus relies on two rules. Messages on one link never overtake each other, and the node hears of
//! every loss, by [`Event::Dropped`] or [`Event::LinkDown`].

mod link;
mod queue;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    sync::Arc,
};

use momonga_base::{Contact, PeerId};
use momonga_model::program::Program;
use momonga_node::{Event, Lane, Message};

use crate::server::{
    handshake::{Credentials, Hello},
    inboxes::Inboxes,
    mailbox::Mailbox,
    outbound::{
        link::{Dialler, OutboundLink, OutboundMessage},
        queue::{LinkQueue, Pushed},
    },
    refusals::Refusals,
    supervisor::Supervisor,
};

pub(super) struct OutboundLinks {
    dialler: Arc<Dialler>,
    supervisor: Supervisor,
    links: HashMap<(PeerId, Lane), LinkHandle>,
    /// The given contacts that have been tried, so that each is warned of only once.
    greeted: BTreeSet<Arc<str>>,
    congested: BTreeSet<PeerId>,
    events: Vec<Event>,
}

struct LinkHandle {
    queue: Arc<LinkQueue>,
    mailbox: Mailbox<OutboundMessage>,
}

impl OutboundLinks {
    pub fn new(me: Contact, credentials: Credentials, inboxes: Inboxes, supervisor: Supervisor) -> Self {
        let dialler = Arc::new(Dialler { me, credentials, inboxes, refusals: Refusals::default() });
        Self {
            dialler,
            supervisor,
            links: HashMap::new(),
            greeted: BTreeSet::new(),
            congested: BTreeSet::new(),
            events: Vec::new(),
        }
    }

    /// Never waits. The message goes into the link's queue, and not through its mailbox.
    pub fn send(&mut self, to: Contact, lane: Lane, message: &Message) {
        let Some(link) = self.links.get(&(to.id, lane)) else { return self.open(to, lane, message) };
        match link.queue.push(&to, message) {
            Pushed::Queued => {}
            Pushed::AfterDiscarding => {
                // If the mailbox is full, any message in it has the same effect.
                link.mailbox.try_send(OutboundMessage::Discarded);
                self.events.push(Event::Dropped(to.id));
            }
            Pushed::Closed => return self.open(to, lane, message),
        }
        if lane == Lane::Calls && link.queue.is_congested() && self.congested.insert(to.id) {
            self.events.push(Event::Congested(self.congested.clone()));
        }
    }

    fn open(&mut self, to: Contact, lane: Lane, first: &Message) {
        self.links.retain(|_, link| !link.queue.is_closed());
        let peer = to.id;
        let queue = Arc::new(LinkQueue::new(to, first));
        let link = OutboundLink { dialler: self.dialler.clone(), peer, lane, queue: queue.clone() };
        self.links.insert((peer, lane), LinkHandle { queue, mailbox: self.supervisor.start(link) });
    }

    /// From now on hellos state this program, and no message goes over a connection whose hello did not.
    ///
    /// A connection carries one generation of its queue, so this also holds for one that is still being made.
    pub fn reconnect_as(&mut self, program: Arc<Program>) {
        self.dialler.credentials.program.set(program);
        self.links.retain(|_, link| !link.queue.is_closed());
        for link in self.links.values() {
            link.queue.discard();
            link.mailbox.try_send(OutboundMessage::Discarded);
        }
        let peers = BTreeSet::from_iter(self.links.keys().map(|(peer, _)| *peer));
        self.events.extend(peers.into_iter().map(Event::Dropped));
    }

    /// What the node should know of the state of the queues.
    pub fn take_events(&mut self) -> Vec<Event> {
        let before = self.congested.len();
        self.congested.retain(|peer| {
            self.links.get(&(*peer, Lane::Calls)).is_some_and(|link| link.queue.is_congested())
        });
        if self.congested.len() != before {
            self.events.push(Event::Congested(self.congested.clone()));
        }
        mem::take(&mut self.events)
    }

    pub fn notify_superseded(&self, address: Arc<str>, later: Contact) {
        let dialler = self.dialler.clone();
        // The earlier run has usually ended, so a failure is not worth a log line.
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
