//! A tracker's way to the swarms. Announcements that come while a swarm is being called share the next call.
//!
//! Most announcements only say that a client is still there. In a large and busy swarm those are answered from the
//! last call's listing, and passed on within a second. If that is lost, the client outlasts it until its next one.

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
    time::{sleep, timeout},
};

use super::{
    DEFAULT_WANTED, InfoHash, MAX_WANTED,
    census::{self, Room},
    roster::{self, Endpoint, SHORT},
    swarm::{Announcement, Counts, Event, Listing, Swarm, Terms},
};

const SERVICE: &str = "_tracker";
const SHARDS: u32 = 4;
/// Announcements, and swarms being scraped.
const MAX_WAITING: usize = 131_072;
const LISTING_LIFE: Duration = Duration::from_secs(1);
const REMEMBERED_CLIENTS: usize = 1 << 20;
const MAX_PER_CALL: usize = 2048;
/// Clients ask again after 15 seconds.
const TIMEOUT: Duration = Duration::from_secs(10);
const CENSUS_INTERVAL: Duration = Duration::from_secs(1);

/// For the client to show.
pub(super) type Refusal = &'static str;
pub(super) const BUSY: Refusal = "the tracker is busy; try again later";
const UNAVAILABLE: Refusal = "the tracker cannot reach its data; try again later";
const FULL: Refusal = "the tracker has no room for another torrent";

type Reply = Box<dyn FnOnce(Result<&Listing, Refusal>) + Send + Sync>;

pub(super) struct Desk {
    pub interval_seconds: u32,
    client: Client,
    swarms: Service<Swarm>,
    books: Mutex<Books>,
    room: Semaphore,
    shared: watch::Sender<Option<Arc<Shared>>>,
    is_in_use: Notify,
}

struct Books {
    /// A swarm has one while it is being called, or its listing is fresh.
    queues: HashMap<InfoHash, Queue>,
    /// The digest of the last announcement that a swarm has taken from a client. Another client may take over its place.
    taken: Vec<u64>,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<Waiting>,
    /// With the number that was wanted for it.
    listing: Option<(Arc<Listing>, usize)>,
    must_call: Arc<Notify>,
}

/// What was last heard of the census.
pub(super) struct Shared {
    pub key: hmac::Key,
    room: Room,
}

pub(super) struct Request {
    pub hash: InfoHash,
    pub announcement: Announcement,
    pub wanted: usize,
    pub with_ids: bool,
}

struct Digest {
    place: usize,
    value: u64,
}

struct Waiting {
    request: Request,
    digest: Digest,
    /// `None` if it has been answered.
    reply: Option<Reply>,
}

impl Desk {
    pub fn new(client: Client, interval: Duration) -> Arc<Self> {
        let desk = Arc::new(Self {
            interval_seconds: interval.as_secs().try_into().unwrap_or(u32::MAX),
            swarms: client.service(SERVICE),
            client,
            books: Mutex::new(Books { queues: HashMap::new(), taken: vec![0; REMEMBERED_CLIENTS] }),
            room: Semaphore::new(MAX_WAITING),
            shared: watch::Sender::new(None),
            is_in_use: Notify::new(),
        });
        tokio::spawn(desk.clone().follow_census());
        desk
    }

    /// Waits only if this tracker has never reached the service, which is then deployed if need be.
    pub async fn shared(&self) -> Result<Arc<Shared>, Refusal> {
        self.is_in_use.notify_one();
        if let Some(shared) = &*self.shared.borrow() {
            return Ok(shared.clone());
        }
        _ = timeout(TIMEOUT, self.shared.subscribe().changed()).await;
        self.shared.borrow().clone().ok_or(UNAVAILABLE)
    }

    pub fn announce(
        self: &Arc<Self>,
        request: Request,
        reply: impl FnOnce(Result<&Listing, Refusal>) + Send + Sync + 'static,
    ) {
        let Ok(permit) = self.room.try_acquire() else { return reply(Err(BUSY)) };
        permit.forget();
        let mut books = self.books();
        let Books { queues, taken } = &mut *books;
        let (hash, Announcement(client, id, event)) = (request.hash, request.announcement);
        let of_client = queues.hasher().hash_one((hash, client));
        let digest = Digest {
            place: of_client as usize % REMEMBERED_CLIENTS,
            value: queues.hasher().hash_one((of_client, id, event)),
        };
        let queue = queues.entry(hash).or_insert_with(|| {
            tokio::spawn(self.clone().work_off(hash));
            Queue::default()
        });
        let is_repeat = taken[digest.place] == digest.value && !request.with_ids;
        match queue
            .listing
            .clone()
            .filter(|(_, wanted)| is_repeat && request.wanted.min(MAX_WANTED) <= *wanted)
        {
            Some((listing, _)) if queue.waiting.len() < MAX_PER_CALL => {
                queue.waiting.push(Waiting { request, digest, reply: None });
                drop(books);
                reply(Ok(&listing));
            }
            _ => {
                queue.waiting.push(Waiting { request, digest, reply: Some(Box::new(reply)) });
                queue.must_call.notify_one();
            }
        }
    }

    pub async fn scrape(&self, hashes: &[InfoHash]) -> Result<Vec<Counts>, Refusal> {
        let _permit = self.room.try_acquire_many(hashes.len() as u32).map_err(|_| BUSY)?;
        self.shared().await?;
        let scrape = |hash| self.swarms.actor(hex::encode(hash)).scrape().timeout(TIMEOUT).into_future();
        try_join_all(hashes.iter().map(scrape)).await.map_err(|_| UNAVAILABLE)
    }

    async fn work_off(self: Arc<Self>, hash: InfoHash) {
        while let Some(batch) = self.next_batch(hash) {
            let wanted = batch.iter().map(|it| it.request.wanted).max().unwrap_or(0).min(MAX_WANTED);
            let listing = self.call(hash, &batch, wanted).await.map(Arc::new);
            self.room.add_permits(batch.len());
            let must_call = self.note(hash, &batch, listing.clone().ok(), wanted);
            for reply in batch.into_iter().filter_map(|it| it.reply) {
                reply(listing.as_deref().map_err(|refusal| *refusal));
            }
            if let Some(must_call) = must_call {
                _ = timeout(LISTING_LIFE, must_call.notified()).await;
            }
        }
    }

    fn next_batch(&self, hash: InfoHash) -> Option<Vec<Waiting>> {
        let mut books = self.books();
        let Entry::Occupied(mut entry) = books.queues.entry(hash) else { return None };
        let queue = entry.get_mut();
        if queue.waiting.is_empty() {
            entry.remove();
            return None;
        }
        queue.must_call = Arc::default();
        Some(queue.waiting.drain(..queue.waiting.len().min(MAX_PER_CALL)).collect())
    }

    /// If the next call can wait, returns what ends that. In a small swarm, each client must learn of all others at once.
    fn note(
        &self,
        hash: InfoHash,
        batch: &[Waiting],
        listing: Option<Arc<Listing>>,
        wanted: usize,
    ) -> Option<Arc<Notify>> {
        let Books { queues, taken } = &mut *self.books();
        let queue = queues.get_mut(&hash)?;
        let is_large = |it: &Arc<Listing>| (it.counts.seeders + it.counts.leechers) as usize > DEFAULT_WANTED;
        queue.listing = listing.filter(is_large).map(|listing| (listing, wanted));
        for Waiting { request, digest, .. } in batch {
            let is_routine =
                queue.listing.is_some() && matches!(request.announcement.2, Event::Leeching | Event::Seeding);
            taken[digest.place] = if is_routine { digest.value } else { 0 };
        }
        (queue.listing.is_some() && queue.waiting.iter().all(|it| it.reply.is_none()))
            .then(|| queue.must_call.clone())
    }

    async fn call(&self, hash: InfoHash, batch: &[Waiting], wanted: usize) -> Result<Listing, Refusal> {
        let terms = Terms {
            wanted,
            with_ids: batch.iter().any(|it| it.request.with_ids),
            // A client may miss one announcement.
            lifetime_seconds: u64::from(self.interval_seconds) * 5 / 2,
            room: self.shared().await?.room,
        };
        let all = batch.iter().map(|it| it.request.announcement).collect();
        self.swarms.actor(hex::encode(hash)).announce(all, terms).timeout(TIMEOUT).await.map_err(|error| {
            match error {
                CallError::Refused(_) => FULL,
                CallError::Failed(error) if error.code() == ErrorCode::Overloaded => BUSY,
                _ => UNAVAILABLE,
            }
        })
    }

    async fn follow_census(self: Arc<Self>) {
        loop {
            self.is_in_use.notified().await;
            let ask = || self.swarms.actor(census::KEY).census();
            let census = match ask().await {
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
            match census {
                Ok(census) => {
                    let key = hmac::Key::new(hmac::HMAC_SHA256, census.secret.as_bytes());
                    self.shared.send_replace(Some(Arc::new(Shared { key, room: census.room() })));
                }
                Err(error) => {
                    tracing::warn!(cause = error.to_string(), "the tracker cannot reach its service");
                    self.is_in_use.notify_one();
                }
            }
            sleep(CENSUS_INTERVAL).await;
        }
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Listing {
    /// The clients of one family but `asker`: each one's compact endpoint, and its id if the listing has those.
    pub(super) fn others<'a>(
        &'a self,
        is_ipv4: bool,
        asker: &'a Endpoint,
    ) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let (sample, stride) =
            if is_ipv4 { (&self.ipv4, SHORT) } else { (&self.ipv6, size_of::<Endpoint>()) };
        let ids = sample.1.chunks(size_of::<roster::PeerId>()).chain(std::iter::repeat(&[][..]));
        let own = roster::compact(asker);
        sample.0.chunks(stride).zip(ids).filter(move |(endpoint, _)| *endpoint != own)
    }
}
