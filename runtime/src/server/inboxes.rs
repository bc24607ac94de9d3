//! The queues from the links to the node.

use momonga_node::{Event, Lane};
use tokio::sync::mpsc;

/// A full queue makes its links wait, which reaches the other peers through TCP.
const QUEUED_READS: usize = 32;

/// Where links put what they receive. Votes and heartbeats have a queue to themselves.
#[derive(Clone)]
pub(super) struct Inboxes {
    control: mpsc::Sender<Vec<Event>>,
    other: mpsc::Sender<Vec<Event>>,
}

/// The node's ends of the [`Inboxes`].
pub(super) struct InboxReceivers {
    pub control: mpsc::Receiver<Vec<Event>>,
    pub other: mpsc::Receiver<Vec<Event>>,
}

impl Inboxes {
    pub fn new() -> (Self, InboxReceivers) {
        let (control, control_receiver) = mpsc::channel(QUEUED_READS);
        let (other, other_receiver) = mpsc::channel(QUEUED_READS);
        (Self { control, other }, InboxReceivers { control: control_receiver, other: other_receiver })
    }

    pub async fn send(&self, lane: Lane, events: Vec<Event>) {
        let inbox = if matches!(lane, Lane::Control | Lane::Log) { &self.control } else { &self.other };
        // This fails only while the peer is stopping.
        _ = inbox.send(events).await;
    }
}
