//! One connection from a client to a peer. Any number of requests share it, in any order.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    io,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use momonga_base::{Format, PeerId};
use momonga_model::{
    Error,
    batch::Calls,
    error::ErrorExt,
    method::Reply,
    protocol::{ClientRequest, IDLE_TIMEOUT, PING_NUMBER, PRESENCE_TIMEOUT},
    sync::lock,
    window::Window,
};
use tokio::{
    io::AsyncRead,
    sync::oneshot,
    time::{Instant, MissedTickBehavior, interval},
};

use crate::net::framing::{FrameReader, WriteQueue};

const CHECK_INTERVAL: Duration = Duration::from_millis(25);
/// With requests waiting, a silence of this length brings a ping.
const PING_AFTER: Duration = Duration::from_millis(50);
/// So that the peer hears from us even while we only listen.
const IDLE_PING_AFTER: Duration = PRESENCE_TIMEOUT.checked_div(3).expect("three is not zero");
/// A ping that is unanswered for this long, beyond the time that connecting took, sends calls to other peers.
const STALLED_AFTER: Duration = Duration::from_millis(200);
/// Once so many calls have their replies, their callers get to run. So the peer works on their next calls while the
/// other replies are handed out.
const CALLS_PER_YIELD: usize = 64;

/// The reader may already hold bytes from the stream.
pub(super) type UpgradedStream = (FrameReader, TokioIo<Upgraded>);

pub(super) struct Connection {
    pub peer: PeerId,
    /// The newest format that the peer speaks.
    pub speaks: Format,
    stalled_after: Duration,
    write_queue: WriteQueue,
    /// `None` once closed.
    pending: Mutex<Option<PendingRequests>>,
    stalled: AtomicBool,
}

#[derive(Default)]
struct PendingRequests {
    last_number: u64,
    /// Each with its deadline. One sweep of them all costs much less than a timer for each.
    requests: Window<(Instant, Waiter)>,
    /// These wait for as long as the peer answers pings, and do not make it ping more often.
    long_polls: BTreeMap<u64, Waiter>,
}

struct Waiter {
    sender: oneshot::Sender<Reply>,
    calls: usize,
}

struct PingTimes {
    last_heard: Instant,
    last_sent: Instant,
    /// When the ping was sent that nothing has followed yet.
    unanswered: Option<Instant>,
}

/// Takes a request off the list however its caller leaves.
struct PendingGuard<'a> {
    connection: &'a Connection,
    number: u64,
    is_hold: bool,
}

impl Drop for PendingGuard<'_> {
    fn drop(&mut self) {
        self.connection.unregister(self.number);
        if self.is_hold {
            self.connection.write_queue.push(&(self.number, ClientRequest::Abandon));
        }
    }
}

/// Fails the waiting requests, also if the runtime drops the connection's task.
struct CloseGuard<'a>(&'a Connection);

impl Drop for CloseGuard<'_> {
    fn drop(&mut self) {
        *lock(&self.0.pending) = None;
    }
}

impl Connection {
    pub fn new(peer: PeerId, speaks: Format, time_to_connect: Duration) -> Self {
        Self {
            peer,
            speaks,
            stalled_after: STALLED_AFTER + time_to_connect.min(Duration::from_secs(1)),
            write_queue: WriteQueue::default(),
            pending: Mutex::new(Some(PendingRequests::default())),
            stalled: AtomicBool::new(false),
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Relaxed)
    }

    /// `None` if the connection broke, the time ran out, or the peer seems frozen while another does not.
    pub async fn exchange(&self, request: &ClientRequest, timeout: Duration) -> Option<Reply> {
        let (sender, reply) = oneshot::channel();
        let calls = if let ClientRequest::Batch(batch) = request { Calls(&batch.calls).count() } else { 1 };
        let waiter = Waiter { sender, calls };
        let guard = lock(&self.pending).as_mut().map(|pending| {
            pending.last_number += 1;
            let (number, is_hold) = (pending.last_number, matches!(request, ClientRequest::Hold(_)));
            if request.is_patient() {
                pending.long_polls.insert(number, waiter);
            } else {
                pending.requests.insert(number, (Instant::now() + timeout, waiter));
            }
            PendingGuard { connection: self, number, is_hold }
        })?;
        if !self.write_queue.push(&(guard.number, request)) {
            return Some(Err(Error::overloaded("this client has too much waiting to be sent")));
        }
        let reply = reply.await.ok()?;
        // Whoever sent the reply has taken it off the list.
        std::mem::forget(guard);
        Some(reply)
    }

    /// Carries requests and replies until the connection breaks, and returns why.
    pub async fn run(
        &self,
        (mut frames, stream): UpgradedStream,
        has_responsive_peer: impl Fn() -> bool,
    ) -> io::Error {
        let _closing = CloseGuard(self);
        let (mut reader, mut writer) = tokio::io::split(stream);
        let Err(cause) = tokio::select! {
            result = self.write_queue.drain(&mut writer) => result,
            result = self.receive(&mut frames, &mut reader, has_responsive_peer) => result,
        };
        cause
    }

    async fn receive(
        &self,
        frames: &mut FrameReader,
        reader: &mut (impl AsyncRead + Unpin),
        has_responsive_peer: impl Fn() -> bool,
    ) -> io::Result<Infallible> {
        let mut checks = interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut pings = PingTimes { last_heard: Instant::now(), last_sent: Instant::now(), unanswered: None };
        loop {
            let mut next = tokio::select! {
                biased;
                frame = frames.next::<(u64, Reply)>(reader) => Some(frame?),
                _ = checks.tick() => {
                    self.check_peer(&mut pings, &has_responsive_peer)?;
                    continue;
                }
            };
            let mut count = 0;
            while let Some((number, reply)) = next {
                if let Some(Waiter { sender, calls }) = self.unregister(number) {
                    _ = sender.send(reply);
                    count += calls;
                }
                if count >= CALLS_PER_YIELD {
                    count = 0;
                    tokio::task::yield_now().await;
                }
                next = frames.buffered()?;
            }
            (pings.last_heard, pings.unanswered) = (Instant::now(), None);
            self.stalled.store(false, Relaxed);
        }
    }

    /// Pings a silent peer, and gives up on requests, and at last on the connection, as the silence lasts.
    fn check_peer(&self, pings: &mut PingTimes, has_responsive_peer: impl Fn() -> bool) -> io::Result<()> {
        if pings.unanswered.is_some_and(|at| at.elapsed() > IDLE_PING_AFTER) {
            lock(&self.pending).iter_mut().for_each(|pending| pending.long_polls.clear());
        }
        let is_busy = self.sweep(self.is_stalled() && has_responsive_peer());
        match pings.unanswered.map(|at| at.elapsed()) {
            Some(waited) if waited > IDLE_TIMEOUT / 2 => return Err(io::ErrorKind::TimedOut.into()),
            Some(waited) => self.stalled.store(waited > self.stalled_after, Relaxed),
            None if is_busy && pings.last_heard.elapsed() > PING_AFTER
                || pings.last_sent.elapsed() > IDLE_PING_AFTER =>
            {
                pings.last_sent = Instant::now();
                self.write_queue.push(&(PING_NUMBER, ClientRequest::Ping));
                pings.unanswered = Some(Instant::now());
            }
            None => {}
        }
        Ok(())
    }

    /// Fails the requests that are overdue, or all. Returns whether any are left.
    fn sweep(&self, all: bool) -> bool {
        let now = Instant::now();
        lock(&self.pending).as_mut().is_some_and(|pending| {
            pending.requests.remove_where(|(deadline, _)| all || *deadline <= now);
            !pending.requests.is_empty()
        })
    }

    fn unregister(&self, number: u64) -> Option<Waiter> {
        let mut pending = lock(&self.pending);
        let PendingRequests { requests, long_polls, .. } = pending.as_mut()?;
        requests.remove(number).map(|(_, waiter)| waiter).or_else(|| long_polls.remove(&number))
    }
}
