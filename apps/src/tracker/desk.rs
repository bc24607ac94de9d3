//! A tracker's way to the swarms. Announcements that come while a swarm is being called share the next call.

use std::{
    collections::{HashMap, hash_map::Entry},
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
    InfoHash, MAX_WANTED,
    census::{self, Room},
    roster::{self, Endpoint, SHORT},
    swarm::{Announcement, Counts, Listing, Swarm, Terms},
};

const SERVICE: &str = "_tracker";
const SHARDS: u32 = 4;
/// Announcements, and swarms being scraped.
const MAX_WAITING: usize = 16_384;
const MAX_PER_CALL: usize = 2048;
/// Clients ask again after 15 seconds.
const TIMEOUT: Duration = Duration::from_secs(10);
const CENSUS_INTERVAL: Duration = Duration::from_secs(1);

/// For the client to show.
pub(super) type Refusal = &'static str;
pub(super) const BUSY: Refusal = "the tracker is busy; try again later";
const UNAVAILABLE: Refusal = "the tracker cannot reach its data; try again later";
const FULL: Refusal = "the tracker has no room for another torrent";

type Reply = Box<dyn FnOnce(Result<&Listing, Refusal>) + Send>;

pub(super) struct Desk {
    pub interval_seconds: u32,
    client: Client,
    swarms: Service<Swarm>,
    /// A swarm has an entry while it is being called.
    queues: Mutex<HashMap<InfoHash, Vec<Waiting>>>,
    room: Semaphore,
    shared: watch::Sender<Option<Arc<Shared>>>,
    is_in_use: Notify,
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

struct Waiting {
    request: Request,
    reply: Reply,
}

impl Desk {
    pub fn new(client: Client, interval: Duration) -> Arc<Self> {
        let desk = Arc::new(Self {
            interval_seconds: interval.as_secs().try_into().unwrap_or(u32::MAX),
            swarms: client.service(SERVICE),
            client,
            queues: Mutex::default(),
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
        reply: impl FnOnce(Result<&Listing, Refusal>) + Send + 'static,
    ) {
        let Ok(permit) = self.room.try_acquire() else { return reply(Err(BUSY)) };
        permit.forget();
        let (hash, waiting) = (request.hash, Waiting { request, reply: Box::new(reply) });
        match self.queues().entry(hash) {
            Entry::Occupied(queue) => queue.into_mut().push(waiting),
            Entry::Vacant(place) => {
                place.insert(vec![waiting]);
                tokio::spawn(self.clone().work_off(hash));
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
            let (requests, replies): (Vec<_>, Vec<_>) =
                batch.into_iter().map(|it| (it.request, it.reply)).unzip();
            let listing = self.call(hash, requests).await;
            self.room.add_permits(replies.len());
            replies.into_iter().for_each(|reply| reply(listing.as_ref().map_err(|refusal| *refusal)));
        }
    }

    fn next_batch(&self, hash: InfoHash) -> Option<Vec<Waiting>> {
        let mut queues = self.queues();
        let Entry::Occupied(mut queue) = queues.entry(hash) else { return None };
        match queue.get().len().min(MAX_PER_CALL) {
            0 => drop(queue.remove()),
            count => return Some(queue.get_mut().drain(..count).collect()),
        }
        None
    }

    async fn call(&self, hash: InfoHash, requests: Vec<Request>) -> Result<Listing, Refusal> {
        let terms = Terms {
            wanted: requests.iter().map(|it| it.wanted).max().unwrap_or(0).min(MAX_WANTED),
            with_ids: requests.iter().any(|it| it.with_ids),
            // A client may miss one announcement.
            lifetime_seconds: u64::from(self.interval_seconds) * 5 / 2,
            room: self.shared().await?.room,
        };
        let all = requests.into_iter().map(|it| it.announcement).collect();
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
                    tracing::warn!(cause = ?error.to_string(), "the tracker cannot reach its service");
                    self.is_in_use.notify_one();
                }
            }
            sleep(CENSUS_INTERVAL).await;
        }
    }

    fn queues(&self) -> MutexGuard<'_, HashMap<InfoHash, Vec<Waiting>>> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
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
