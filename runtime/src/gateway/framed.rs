//! Moves the requests and replies of one Rust client between its connection and the node.

use std::{collections::BTreeMap, convert::Infallible, io, mem, sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    limits::{MAX_JSON_BYTES, MAX_MODULE_BYTES},
    method::Reply,
    protocol::{ClientRequest, IDLE_TIMEOUT, PING_NUMBER, PRESENCE_TIMEOUT},
    weight::reply_weight,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, timeout_at},
};

use crate::{
    gateway::{access::Access, memory_budget::SMALL_BYTES},
    net::framing::{FrameReader, WriteQueue},
    server::{node_handle::RequestBatch, replies::ReplyQueue},
};

/// Calls, and places in failure groups.
const MAX_REQUESTS: usize = 32_768;
/// Small replies are not counted while less than this waits to be sent.
const LITTLE_BYTES: usize = 256 << 10;
/// A client's pings wait behind a large request. So while that arrives, they are answered unseen, this often.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Serves until the connection breaks or falls silent. Dropping this gives up the client's places in failure groups.
pub(super) async fn serve(access: &Access, stream: impl AsyncRead + AsyncWrite) -> io::Result<Infallible> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let write_queue = WriteQueue::default();
    write_queue.push(&access.backend.peer_id);
    let requests = SessionRequests {
        access,
        write_queue: &write_queue,
        replies: Arc::default(),
        under_way: 0,
        holds: BTreeMap::new(),
        next_presence: Arc::default(),
    };
    tokio::select! {
        result = write_queue.drain(&mut writer) => result,
        result = requests.receive(&mut reader) => result,
        () = access.connection.eviction.notified() => Err(unread()),
    }
}

/// The requests of one connection that the node has not answered yet.
struct SessionRequests<'a> {
    access: &'a Access,
    write_queue: &'a WriteQueue,
    replies: Arc<ReplyQueue>,
    under_way: usize,
    /// The node keeps a client's place in a failure group while the `Arc` under that request's number lives.
    holds: BTreeMap<u64, Arc<()>>,
    /// For the next hold, so that other requests allocate none.
    next_presence: Arc<()>,
}

impl SessionRequests<'_> {
    async fn receive(mut self, reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Infallible> {
        let largest =
            MAX_JSON_BYTES + if self.access.grant.is_admin() { MAX_MODULE_BYTES } else { MAX_JSON_BYTES };
        let (mut frames, mut last_heard) = (FrameReader::with_limit(largest), Instant::now());
        let mut last_progress = last_heard;
        loop {
            let deadline = last_heard + if self.holds.is_empty() { IDLE_TIMEOUT } else { PRESENCE_TIMEOUT };
            tokio::select! {
                biased;
                replies = self.replies.take() => self.pass_on(replies)?,
                read = timeout_at(deadline, frames.read_more(reader)) => match read {
                    Ok(read) => {
                        last_heard = read.map(|()| Instant::now())?;
                        if let Some(first) = frames.buffered()? {
                            let batch = self.admit_buffered(first, &mut frames)?;
                            self.access.backend.node.send(batch).await;
                        } else if last_heard - last_progress >= PROGRESS_INTERVAL {
                            last_progress = last_heard;
                            self.reply(PING_NUMBER, Ok(Bytes::new()))?;
                        }
                    }
                    Err(late) if self.holds.is_empty() => return Err(late.into()),
                    Err(_) => self.holds.clear(),
                },
            }
        }
    }

    /// Takes all requests that have been read, so that they cross to the node's thread together.
    fn admit_buffered(
        &mut self,
        first: (u64, ClientRequest),
        frames: &mut FrameReader,
    ) -> io::Result<RequestBatch> {
        let (mut batch, mut next) = (Vec::new(), Some(first));
        while let Some((number, request)) = next {
            self.admit(number, request, &mut batch)?;
            next = frames.buffered()?;
        }
        Ok(batch)
    }

    /// Adds a request to the batch, or answers it at once.
    fn admit(&mut self, number: u64, request: ClientRequest, batch: &mut RequestBatch) -> io::Result<()> {
        if matches!(request, ClientRequest::Abandon) {
            self.holds.remove(&number);
            return Ok(());
        }
        let is_hold = matches!(request, ClientRequest::Hold(_));
        match self.access.authorize(request, &self.next_presence) {
            Ok(Some(_)) if self.under_way >= MAX_REQUESTS => {
                self.reply(number, Err(Error::overloaded("this client has too many calls under way")))
            }
            Ok(Some(request)) => {
                self.holds.extend(is_hold.then(|| (number, mem::take(&mut self.next_presence))));
                self.under_way += 1;
                batch.push((request, self.replies.slot(number)));
                Ok(())
            }
            Err(expired) if expired.code() == ErrorCode::Unauthorized => {
                self.holds.clear();
                self.reply(number, Err(expired))
            }
            at_once => self.reply(number, at_once.map(|_| Bytes::new())),
        }
    }

    fn pass_on(&mut self, replies: Vec<(u64, Reply)>) -> io::Result<()> {
        self.under_way -= replies.len();
        replies.into_iter().try_for_each(|(number, reply)| {
            self.holds.remove(&number);
            self.reply(number, reply)
        })
    }

    /// A reply that there is no memory for becomes a refusal. If that does not fit either, the connection ends.
    fn reply(&self, number: u64, reply: Reply) -> io::Result<()> {
        let reserve = |reply: &Reply| match reply_weight(reply) {
            ..=SMALL_BYTES if self.write_queue.waiting_bytes() <= LITTLE_BYTES => Ok(None),
            bytes => {
                self.access.reserve(bytes).map(|reservation| Some(Box::new(reservation) as Box<dyn Send>))
            }
        };
        let (reservation, reply) = match reserve(&reply) {
            Ok(reservation) => (Ok(reservation), reply),
            Err(refusal) => (reserve(&Err(refusal.clone())), Err(refusal.maybe_applied(true))),
        };
        let is_sent =
            reservation.is_ok_and(|reservation| self.write_queue.push_with(&(number, reply), reservation));
        if is_sent { Ok(()) } else { Err(unread()) }
    }
}

fn unread() -> io::Error {
    io::Error::other("the client does not read its replies")
}
