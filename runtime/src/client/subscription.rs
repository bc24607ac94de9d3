//! A client's side of a topic. See [`momonga_model::topic`].

use std::{fmt, marker::PhantomData, sync::Arc, time::Duration, vec};

use bytes::Bytes;
use momonga_base::{PeerId, codec};
use momonga_model::{
    Applied, Error, ErrorCode,
    error::ErrorExt,
    limits::DEFAULT_TIMEOUT,
    method::{Reply, brief, output_json},
    protocol::ClientRequest,
    topic::{Cursor, LONGEST_POLL, Notice, NoticeBatch, TopicRequest, TopicStep},
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::mpsc;

use crate::client::{
    Client,
    transport::{PeerChoice, RETRY_PAUSE, TRY_TIMEOUT},
};

/// Opening a topic waits for any dead member of it to be noticed.
const OPENING_TIMEOUT: Duration = DEFAULT_TIMEOUT.saturating_mul(2);
/// A subscription's peer gets this long to answer again, since a change of peers is a gap.
const SAME_PEER_TIMEOUT: Duration = Duration::from_secs(1);
const RESUBSCRIBE_PAUSE: Duration = Duration::from_millis(200);

type NoticesOrEnd = Result<Vec<Notice>, Error>;

/// The messages of a topic, from [`Client::subscribe`]. Dropping it ends the subscription.
#[must_use = "dropping a subscription ends it"]
pub struct Subscription<T> {
    topic: Arc<str>,
    batches: mpsc::Receiver<NoticesOrEnd>,
    batch: Result<vec::IntoIter<Notice>, Error>,
    message: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Subscription<T> {
    /// Waits for the next message. It loses nothing if it is cancelled.
    ///
    /// [`ErrorCode::Gap`] means that some may have been missed, and [`ErrorCode::BadReply`] that one was no `T`.
    /// The subscription goes on after these two. Any other error, such as an expired token, ends it.
    pub async fn next(&mut self) -> Result<T, Error> {
        loop {
            if let Some(notice) = self.batch.as_mut().map_err(|end| end.clone())?.next() {
                return serde_json::from_slice(&notice.into_reply()?).map_err(|cause| {
                    let detail = format!(
                        "a message is not of the expected type ({}); check its publisher",
                        brief(cause)
                    );
                    Error::new(ErrorCode::BadReply, detail)
                });
            }
            let ended =
                || Err(Error::new(ErrorCode::Stopped, "the client's runtime has stopped; subscribe again"));
            self.batch = self.batches.recv().await.unwrap_or_else(ended).map(Vec::into_iter);
        }
    }
}

impl<T> fmt::Debug for Subscription<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscription").field(&self.topic).finish()
    }
}

impl Client {
    /// Sends a message to the present subscribers of a topic, and returns whether there are any. It is not stored.
    ///
    /// A message that this client publishes after this has returned arrives after it.
    pub async fn publish(&self, topic: &str, message: &impl Serialize) -> Result<bool, Error> {
        self.publish_json(topic, output_json("the message", message)?.into()).await
    }

    pub(crate) async fn publish_json(&self, topic: &str, json: Bytes) -> Result<bool, Error> {
        let step = TopicStep::Publish(vec![self.0.routes.publication(json)]);
        codec::decode(&self.step_at_any_peer(topic.into(), step).await?).map_err(Error::bad_reply)
    }

    /// Subscribes to a topic. Each message that is published after this has returned arrives, or a gap is told.
    pub async fn subscribe<T: DeserializeOwned>(&self, topic: &str) -> Result<Subscription<T>, Error> {
        let (client, topic) = (self.clone(), Arc::<str>::from(topic));
        let mut cursor = self.open_cursor(&topic).await?;
        let ((sender, batches), batch) = (mpsc::channel(1), Ok(Vec::new().into_iter()));
        let subscription = Subscription { topic: topic.clone(), batches, batch, message: PhantomData };
        self.0.transport.spawn(Box::pin(async move {
            tokio::select! {
                biased;
                () = sender.closed() => {}
                end = client.forward_notices(&topic, &mut cursor, &sender) => drop(sender.send(Err(end)).await),
            }
            // If this is lost, the peer finds out by the silence.
            _ = client.step_at(cursor.peer, &topic, TopicStep::Leave(cursor)).await;
        }));
        Ok(subscription)
    }

    /// Polls the peer whenever the subscription has room, and returns why it cannot go on.
    async fn forward_notices(
        &self,
        topic: &Arc<str>,
        cursor: &mut Cursor,
        sender: &mpsc::Sender<NoticesOrEnd>,
    ) -> Error {
        loop {
            let room = tokio::select! {
                biased;
                room = sender.reserve() => room,
                () = self.0.transport.sleep(LONGEST_POLL) => {
                    _ = self.step_at(cursor.peer, topic, TopicStep::Stay(*cursor)).await;
                    continue;
                }
            };
            let batch = match self.poll(topic, *cursor).await {
                Some(batch) => batch,
                // The gap is reported only once the new cursor is open, so that it covers all that was missed.
                None => match self.reopen_cursor(topic).await {
                    Ok(cursor) => NoticeBatch { notices: vec![Notice::Gap], cursor },
                    Err(end) => return end,
                },
            };
            *cursor = batch.cursor;
            if let (Ok(room), false) = (room, batch.notices.is_empty()) {
                room.send(Ok(batch.notices));
            }
        }
    }

    /// `None` if the cursor is lost, and a new one must be opened.
    async fn poll(&self, topic: &Arc<str>, cursor: Cursor) -> Option<NoticeBatch> {
        let mut deadline = None;
        loop {
            if let Ok(batch) = self.step_at(cursor.peer, topic, TopicStep::Next(cursor)).await {
                return codec::decode(&batch).ok();
            }
            let now = self.0.transport.now();
            if now >= *deadline.get_or_insert(now + SAME_PEER_TIMEOUT) {
                return None;
            }
            self.0.transport.sleep(RESUBSCRIBE_PAUSE).await;
        }
    }

    async fn open_cursor(&self, topic: &Arc<str>) -> Result<Cursor, Error> {
        let batch: NoticeBatch =
            codec::decode(&self.step_at_any_peer(topic.clone(), TopicStep::Subscribe).await?)
                .map_err(Error::bad_reply)?;
        Ok(batch.cursor)
    }

    async fn reopen_cursor(&self, topic: &Arc<str>) -> Result<Cursor, Error> {
        loop {
            match self.open_cursor(topic).await {
                Err(error) if is_transient(&error) || error.code() == ErrorCode::Overloaded => {}
                outcome => return outcome,
            }
            self.0.transport.sleep(RESUBSCRIBE_PAUSE).await;
        }
    }

    async fn step_at_any_peer(&self, topic: Arc<str>, step: TopicStep) -> Reply {
        let (deadline, is_publishing) =
            (self.0.transport.now() + OPENING_TIMEOUT, matches!(step, TopicStep::Publish(_)));
        let (timeout, mut maybe_applied, mut half_rotations) = (TRY_TIMEOUT, false, 0);
        let request = TopicRequest { topic, step, timeout };
        request.check()?;
        let request = ClientRequest::Topic(request);
        loop {
            let error = match self
                .0
                .transport
                .exchange(PeerChoice { leader: None, rotation: half_rotations / 2 }, &request, timeout)
                .await
            {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            maybe_applied |= is_publishing && error.applied() == Applied::Unknown;
            if !is_transient(&error) || self.0.transport.now() >= deadline {
                return Err(error.maybe_applied(maybe_applied));
            }
            // A peer that is only slow to open the topic has carried on meanwhile, so it gets a second try.
            half_rotations += if error.code() == ErrorCode::Deadline { 1 } else { 2 };
            self.0.transport.sleep(RETRY_PAUSE).await;
        }
    }

    async fn step_at(&self, peer: PeerId, topic: &Arc<str>, step: TopicStep) -> Reply {
        let timeout = LONGEST_POLL + TRY_TIMEOUT;
        let request = ClientRequest::Topic(TopicRequest { topic: topic.clone(), step, timeout });
        self.0.transport.exchange(PeerChoice { leader: Some(peer), rotation: 0 }, &request, timeout).await
    }
}

fn is_transient(error: &Error) -> bool {
    matches!(error.code(), ErrorCode::Deadline | ErrorCode::Unreachable)
}
