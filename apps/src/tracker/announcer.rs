//! Passes announcements to the swarm actors in batches: those that come while a swarm is being called share the next
//! call.
//!
//! Most announcements only say that a client is still there. In a large and busy swarm those are answered from the
//! last call's listing, and passed on within a second. If that fails, the client still stays listed until its next one.
//! Any other is answered once its swarm has it, but also with the clients that were listed within the last second.

use std::{
    collections::{HashMap, hash_map::Entry},
    hash::BuildHasher,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::future::try_join_all;
use momonga::{CallError, Client, Deployment, ErrorCode, Service};
use ring::hmac;
use tokio::{
    sync::{Notify, Semaphore, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    DEFAULT_WANTED, InfoHash, MAX_WANTED,
    client_table::{self, ClientEndpoint, IPV4_BYTES},
    swarm::{AnnounceEvent, AnnounceOptions, Announcement, Listing, Swarm, SwarmCounts},
    totals::{self, TrackerCapacity},
};

const SERVICE: &str = "_tracker";
const SHARDS: u32 = 4;
/// The most announcements and scrapes of swarms that may be under way.
const MAX_WAITING: usize = 131_072;
const LISTING_LIFE: Duration = Duration::from_secs(1);
const REMEMBERED_CLIENTS: usize = 1 << 20;
const MAX_PER_CALL: usize = 2048;
/// Clients ask again after 15 seconds.
const TIMEOUT: Duration = Duration::from_secs(10);
const TOTALS_INTERVAL: Duration = Duration::from_secs(1);

/// Why a request failed, in words that the BitTorrent client shows.
pub(super) type Refusal = &'static str;
pub(super) const BUSY: Refusal = "the tracker is busy; try again later";
const UNAVAILABLE: Refusal = "the tracker cannot reach its data; try again later";
const FULL: Refusal = "the tracker has no room for another torrent";

type ReplyCallback = Box<dyn FnOnce(Result<&Listing, Refusal>) + Send + Sync>;

pub(super) struct Announcer {
    pub interval_seconds: u32,
    client: Client,
    swarms: Service<Swarm>,
    state: Mutex<AnnouncerState>,
    permits: Semaphore,
    settings: watch::Sender<Option<Arc<TrackerSettings>>>,
    is_in_use: Notify,
}

struct AnnouncerState {
    /// A swarm has a queue while it is being called, or its listing is fresh.
    queues: HashMap<InfoHash, SwarmQueue>,
    /// A cache of the digest of the last announcement that a swarm accepted from each client. Clients may evict each
    /// other.
    last_accepted: Vec<u64>,
}

#[derive(Default)]
struct SwarmQueue {
    waiting: Vec<QueuedAnnounce>,
    listing: Option<CachedListing>,
    must_call: Arc<Notify>,
}

#[derive(Clone)]
struct CachedListing {
    listing: Arc<Listing>,
    /// How many clients were asked for.
    wanted: usize,
    expires: Instant,
}

/// What this tracker derived from its last reading of the totals that all trackers share.
pub(super) struct TrackerSettings {
    pub key: hmac::Key,
    room: TrackerCapacity,
}

pub(super) struct AnnounceRequest {
    pub hash: InfoHash,
    pub announcement: Announcement,
    pub wanted: usize,
    pub with_ids: bool,
}

struct AnnounceDigest {
    place: usize,
    value: u64,
}

struct QueuedAnnounce {
    request: AnnounceRequest,
    digest: AnnounceDigest,
    /// `None` if it has been answered.
    reply: Option<ReplyCallback>,
}

impl Announcer {
    pub fn new(client: Client, interval: Duration) -> Arc<Self> {
        let announcer = Arc::new(Self {
            interval_seconds: interval.as_secs().try_into().unwrap_or(u32::MAX),
            swarms: client.service(SERVICE),
            client,
            state: Mutex::new(AnnouncerState {
                queues: HashMap::new(),
                last_accepted: vec![0; REMEMBERED_CLIENTS],
            }),
            permits: Semaphore::new(MAX_WAITING),
            settings: watch::Sender::new(None),
            is_in_use: Notify::new(),
        });
        tokio::spawn(announcer.clone().follow_totals());
        announcer
    }

    /// Waits only if this tracker has never reached the service, which is then deployed if need be.
    pub async fn settings(&self) -> Result<Arc<TrackerSettings>, Refusal> {
        self.is_in_use.notify_one();
        if let Some(settings) = &*self.settings.borrow() {
            return Ok(settings.clone());
        }
        _ = timeout(TIMEOUT, self.settings.subscribe().changed()).await;
        self.settings.borrow().clone().ok_or(UNAVAILABLE)
    }

    pub fn announce(
        self: &Arc<Self>,
        request: AnnounceRequest,
        reply: impl FnOnce(Result<&Listing, Refusal>) + Send + Sync + 'static,
    ) {
        let Ok(permit) = self.permits.try_acquire() else { return reply(Err(BUSY)) };
        permit.forget();
        let mut state = self.state();
        let AnnouncerState { queues, last_accepted } = &mut *state;
        let (hash, Announcement(client, id, event)) = (request.hash, request.announcement);
        let of_client = queues.hasher().hash_one((hash, client));
        let digest = AnnounceDigest {
            place: of_client as usize % REMEMBERED_CLIENTS,
            value: queues.hasher().hash_one((of_client, id, event)),
        };
        let queue = queues.entry(hash).or_insert_with(|| {
            tokio::spawn(self.clone().drain_queue(hash));
            SwarmQueue::default()
        });
        let is_repeat = last_accepted[digest.place] == digest.value;
        match queue
            .listing
            .as_ref()
            .filter(|it| is_repeat && it.serves(&request))
            .map(|it| it.listing.clone())
        {
            Some(listing) if queue.waiting.len() < MAX_PER_CALL => {
                queue.waiting.push(QueuedAnnounce { request, digest, reply: None });
                drop(state);
                reply(Ok(&listing));
            }
            _ => {
                queue.waiting.push(QueuedAnnounce { request, digest, reply: Some(Box::new(reply)) });
                queue.must_call.notify_one();
            }
        }
    }

    pub async fn scrape(&self, hashes: &[InfoHash]) -> Result<Vec<SwarmCounts>, Refusal> {
        let _permit = self.permits.try_acquire_many(hashes.len() as u32).map_err(|_| BUSY)?;
        self.settings().await?;
        let scrape = |hash| self.swarms.actor(hex::encode(hash)).scrape().timeout(TIMEOUT).into_future();
        try_join_all(hashes.iter().map(scrape)).await.map_err(|_| UNAVAILABLE)
    }

    async fn drain_queue(self: Arc<Self>, hash: InfoHash) {
        while let Some((batch, cached)) = self.next_batch(hash) {
            let result = self.list(hash, &batch, cached).await;
            self.permits.add_permits(batch.len());
            let must_call = self.note_call(hash, &batch, result.clone().ok());
            for reply in batch.into_iter().filter_map(|it| it.reply) {
                reply(result.as_ref().map(|it| &*it.listing).map_err(|refusal| *refusal));
            }
            if let (Some(must_call), Ok(CachedListing { expires, .. })) = (must_call, result) {
                _ = timeout_at(expires, must_call.notified()).await;
            }
        }
    }

    /// Passes the announcements on. The swarm is asked for clients only if those that are cached will not do.
    async fn list(
        &self,
        hash: InfoHash,
        batch: &[QueuedAnnounce],
        cached: Option<CachedListing>,
    ) -> Result<CachedListing, Refusal> {
        let now = Instant::now();
        match cached.filter(|it| now < it.expires && batch.iter().all(|queued| it.serves(&queued.request))) {
            Some(mut cached) => {
                let counts = self.call(hash, batch, 0).await?.counts;
                Arc::make_mut(&mut cached.listing).counts = counts;
                Ok(cached)
            }
            None => {
                let wanted = batch.iter().map(|it| it.request.wanted).max().unwrap_or(0).min(MAX_WANTED);
                let listing = Arc::new(self.call(hash, batch, wanted).await?);
                Ok(CachedListing { listing, wanted, expires: now + LISTING_LIFE })
            }
        }
    }

    fn next_batch(&self, hash: InfoHash) -> Option<(Vec<QueuedAnnounce>, Option<CachedListing>)> {
        let mut state = self.state();
        let Entry::Occupied(mut entry) = state.queues.entry(hash) else { return None };
        let queue = entry.get_mut();
        if queue.waiting.is_empty() {
            entry.remove();
            return None;
        }
        queue.must_call = Arc::default();
        Some((queue.waiting.drain(..queue.waiting.len().min(MAX_PER_CALL)).collect(), queue.listing.clone()))
    }

    /// Caches a call's result. If the next call can wait, returns the signal that ends the wait.
    /// A small swarm's listing is not cached, since each client must learn of all others at once.
    fn note_call(
        &self,
        hash: InfoHash,
        batch: &[QueuedAnnounce],
        listing: Option<CachedListing>,
    ) -> Option<Arc<Notify>> {
        let AnnouncerState { queues, last_accepted } = &mut *self.state();
        let queue = queues.get_mut(&hash)?;
        let is_large = |counts: SwarmCounts| (counts.seeders + counts.leechers) as usize > DEFAULT_WANTED;
        queue.listing = listing.filter(|it| is_large(it.listing.counts));
        for QueuedAnnounce { request, digest, .. } in batch {
            let is_routine = queue.listing.is_some()
                && matches!(request.announcement.2, AnnounceEvent::Leeching | AnnounceEvent::Seeding);
            last_accepted[digest.place] = if is_routine { digest.value } else { 0 };
        }
        (queue.listing.is_some() && queue.waiting.iter().all(|it| it.reply.is_none()))
            .then(|| queue.must_call.clone())
    }

    async fn call(
        &self,
        hash: InfoHash,
        batch: &[QueuedAnnounce],
        wanted: usize,
    ) -> Result<Listing, Refusal> {
        let options = AnnounceOptions {
            wanted,
            with_ids: batch.iter().any(|it| it.request.with_ids),
            // A client may miss one announcement.
            lifetime_seconds: u64::from(self.interval_seconds) * 5 / 2,
            room: self.settings().await?.room,
        };
        let all = batch.iter().map(|it| it.request.announcement).collect();
        self.swarms.actor(hex::encode(hash)).announce(all, options).timeout(TIMEOUT).await.map_err(|error| {
            match error {
                CallError::Refused(_) => FULL,
                CallError::Failed(error) if error.code() == ErrorCode::Overloaded => BUSY,
                _ => UNAVAILABLE,
            }
        })
    }

    async fn follow_totals(self: Arc<Self>) {
        loop {
            self.is_in_use.notified().await;
            let ask = || self.swarms.actor(totals::KEY).census();
            let totals = match ask().await {
                Err(CallError::Failed(error)) if error.code() == ErrorCode::UnknownService => {
                    match self
                        .client
                        .deploy(Deployment::new(SERVICE, <Swarm as momonga::Actor>::KIND).with_shards(SHARDS))
                        .await
                    {
                        Ok(_) => ask().await,
                        Err(error) => Err(CallError::Failed(error)),
                    }
                }
                outcome => outcome,
            };
            match totals {
                Ok(totals) => {
                    let key = hmac::Key::new(hmac::HMAC_SHA256, totals.secret.as_bytes());
                    self.settings.send_replace(Some(Arc::new(TrackerSettings { key, room: totals.room() })));
                }
                Err(error) => {
                    tracing::warn!(cause = error.to_string(), "the tracker cannot reach its service");
                    self.is_in_use.notify_one();
                }
            }
            sleep(TOTALS_INTERVAL).await;
        }
    }

    fn state(&self) -> MutexGuard<'_, AnnouncerState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl CachedListing {
    /// A client that stops must not be listed any more.
    fn serves(&self, request: &AnnounceRequest) -> bool {
        let stops = request.announcement.2 == AnnounceEvent::Stopped;
        !stops && !request.with_ids && request.wanted.min(MAX_WANTED) <= self.wanted
    }
}

impl Listing {
    /// The clients of one address family except `requester`: each one's compact endpoint, and its id if the listing has
    /// those.
    pub(super) fn others<'a>(
        &'a self,
        is_ipv4: bool,
        requester: &'a ClientEndpoint,
    ) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let (sample, stride) =
            if is_ipv4 { (&self.ipv4, IPV4_BYTES) } else { (&self.ipv6, size_of::<ClientEndpoint>()) };
        let ids = sample.1.chunks(size_of::<client_table::TorrentPeerId>()).chain(std::iter::repeat(&[][..]));
        let own = client_table::compact(requester);
        sample.0.chunks(stride).zip(ids).filter(move |(endpoint, _)| *endpoint != own)
    }
}
