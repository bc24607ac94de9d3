//! An errand's only link to the rest of the core: it asks, and awaits what is delivered.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{Contact, PeerId, Time, VirtualPeerId, Zone};
use momonga_consensus::{Era, ReplicaId};
use momonga_executor::Module;
use momonga_migration::{Candidate, PeerStats};
use momonga_model::{
    EffectError, Error, ErrorCode,
    call::Invocation,
    directory,
    error::ErrorExt,
    job::LeaderInput,
    method::{MethodCall, Reply},
    service::ServiceRecord,
    shard_request::ShardOperation,
    topic::TopicRequest,
};
use momonga_overlay::{KeyName, NameRange};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    event::EffectAttempt,
    pubsub::Search,
    router::pending::{CallTarget, Submission},
    wire::{Message, Shown, SurvivorReport},
};

/// A scan is sent again after each of these. The answer to any sending will do, so they allow for slow links.
const SCAN_WAITS_MILLIS: [u64; 6] = [300, 700, 1000, 1000, 2000, 3000];

pub enum Ask {
    Call {
        request_id: u64,
        order: Submission,
    },
    Scan {
        request_id: u64,
        range: NameRange,
        limit: usize,
    },
    Trace {
        request_id: u64,
        range: NameRange,
    },
    Send {
        to: Contact,
        message: Message,
    },
    /// To this peer itself.
    SendHome(Message),
    Multicast {
        range: NameRange,
        message: Message,
    },
    Respond {
        client: u64,
        reply: Reply,
    },
    Perform(EffectAttempt),
    Log(VirtualPeerId, LeaderInput),
    Located(Contact),
    Topic {
        request_id: u64,
        owner: VirtualPeerId,
        request: TopicRequest,
    },
    Found(Search, Option<Contact>),
    Sampled(Zone, Vec<Candidate>),
    /// Of this peer's own zone alone, and so unfit for repairs.
    Browsed(Zone, Vec<Candidate>),
    Sounded(Vec<Candidate>),
    Scouted(VirtualPeerId, Vec<Candidate>),
    Check {
        request_id: u64,
        module: Bytes,
    },
    /// Its snapping is delivered under the ticket.
    Tie {
        request_id: u64,
        home: KeyName,
        label: Bytes,
    },
    Untie {
        request_id: u64,
    },
    Eras {
        request_id: u64,
        service: Arc<ServiceRecord>,
    },
    LookedUp {
        name: String,
        asked_at: Time,
        service: Option<Arc<ServiceRecord>>,
    },
}

pub enum Delivery {
    Reply(Reply),
    /// With the peers on the way, if it was traced.
    Keys(Vec<(KeyName, Contact)>, Vec<PeerId>),
    Shown(Box<Shown>),
    Stats(PeerStats),
    Snapped,
    Draining(momonga_model::Drain),
    Reserved(Option<ReplicaId>),
    /// Those that come for one ticket add up.
    Survivors(Vec<SurvivorReport>),
    /// With the number of all fences.
    Eras {
        by_shard: Vec<Era>,
        fences: usize,
        unix_millis: u64,
    },
    Performed(Result<Bytes, EffectError>),
    Checked(Result<Arc<Module>, Error>),
    TimedOut,
}

#[derive(Clone)]
pub struct Port(Rc<RefCell<Exchange>>);

struct Exchange {
    me: Contact,
    program: u32,
    /// The errands that hold a tether.
    tied: BTreeSet<u64>,
    now: Time,
    rng: Rng,
    /// The errand that is being polled.
    current: u64,
    ready: BTreeSet<u64>,
    next_ticket: u64,
    slots: BTreeMap<u64, Slot>,
    deadlines: BTreeSet<(Time, u64)>,
    asks: Vec<Ask>,
}

struct Slot {
    errand: u64,
    delivery: Option<Delivery>,
}

/// Resolves to the first delivery for its ticket.
pub struct Awaited {
    port: Port,
    pub request_id: u64,
}

impl Port {
    pub fn new(mut rng: Rng, me: Contact, program: u32) -> Self {
        Self(Rc::new(RefCell::new(Exchange {
            me,
            program,
            tied: BTreeSet::new(),
            now: Time::ZERO,
            current: 0,
            ready: BTreeSet::new(),
            // An answer to an earlier run of this peer must not match.
            next_ticket: rng.u64(..),
            rng,
            slots: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            asks: Vec::new(),
        })))
    }

    pub fn make_ready(&self, errand: u64) {
        self.0.borrow_mut().ready.insert(errand);
    }

    pub fn next_ready(&self, now: Time) -> Option<u64> {
        let mut exchange = self.0.borrow_mut();
        (exchange.now, exchange.current) = (now, exchange.ready.pop_first()?);
        Some(exchange.current)
    }

    pub fn deliver(&self, request_id: u64, delivery: Delivery) {
        let exchange = &mut *self.0.borrow_mut();
        if let Some(slot) = exchange.slots.get_mut(&request_id) {
            match (&mut slot.delivery, delivery) {
                (Some(Delivery::Survivors(earlier)), Delivery::Survivors(more)) => earlier.extend(more),
                (earlier, delivery) => _ = earlier.get_or_insert(delivery),
            }
            exchange.ready.insert(slot.errand);
        }
    }

    pub fn expire(&self, now: Time) {
        let due: Vec<_> = self.0.borrow_mut().deadlines.extract_if(..=(now, u64::MAX), |_| true).collect();
        due.into_iter().for_each(|(_, request_id)| self.deliver(request_id, Delivery::TimedOut));
    }

    pub fn take_asks(&self) -> Vec<Ask> {
        std::mem::take(&mut self.0.borrow_mut().asks)
    }

    pub fn now(&self) -> Time {
        self.0.borrow().now
    }

    pub fn me(&self) -> Contact {
        self.0.borrow().me.clone()
    }

    /// As in [`PeerStats`].
    pub fn program(&self) -> u32 {
        self.0.borrow().program
    }

    pub fn is_tied(&self, errand: u64) -> bool {
        self.0.borrow().tied.contains(&errand)
    }

    pub fn rng(&self) -> Rng {
        self.0.borrow_mut().rng.fork()
    }

    pub fn ask(&self, ask: Ask) {
        self.0.borrow_mut().asks.push(ask);
    }

    pub fn expect(&self, timeout: Option<Duration>) -> Awaited {
        let exchange = &mut *self.0.borrow_mut();
        exchange.next_ticket = exchange.next_ticket.wrapping_add(1);
        let request_id = exchange.next_ticket;
        exchange.slots.insert(request_id, Slot { errand: exchange.current, delivery: None });
        exchange.deadlines.extend(timeout.map(|timeout| (exchange.now + timeout, request_id)));
        Awaited { port: self.clone(), request_id }
    }

    pub async fn sleep(&self, span: Duration) {
        self.expect(Some(span)).await;
    }

    /// The call starts at once, so several can be made before any is awaited.
    pub fn call(
        &self,
        target: CallTarget,
        operation: ShardOperation,
        timeout: Duration,
    ) -> impl Future<Output = Reply> + use<> {
        let awaited = self.expect(None);
        self.ask(Ask::Call {
            request_id: awaited.request_id,
            order: Submission { target, operation, timeout },
        });
        async {
            match awaited.await {
                Delivery::Reply(reply) => reply,
                _ => Err(Error::bad_reply("not a reply")),
            }
        }
    }

    /// Calls the directory's actor for a service name.
    pub async fn directory<T: DeserializeOwned>(
        &self,
        name: &str,
        method: &str,
        arguments: impl Serialize,
        timeout: Duration,
    ) -> Result<T, Error> {
        let arguments = serde_json::to_vec(&arguments).map_err(Error::bad_reply)?.into();
        let call = Invocation {
            key: name.into(),
            message: MethodCall { method: method.into(), arguments },
            idempotency: None,
            origin: None,
            read_only: false,
            stale: false,
        };
        let reply = self
            .call(CallTarget::Shard(directory::service(), 0), ShardOperation::Invoke(call.into()), timeout)
            .await?;
        serde_json::from_slice(&reply).map_err(Error::bad_reply)
    }

    /// The first keys in a range of the overlay.
    pub async fn scan(&self, range: NameRange, limit: usize) -> Result<Vec<(KeyName, Contact)>, Error> {
        let mut awaited = self.expect(None);
        for wait in SCAN_WAITS_MILLIS.map(Duration::from_millis) {
            let due = self.now() + wait;
            self.0.borrow_mut().deadlines.insert((due, awaited.request_id));
            self.ask(Ask::Scan { request_id: awaited.request_id, range: range.clone(), limit });
            if let Delivery::Keys(keys, _) = (&mut awaited).await {
                return Ok(keys);
            }
        }
        Err(Error::new(ErrorCode::Deadline, "the search for peers got no answer in time; try again"))
    }

    /// Holds a tether to a peer until it snaps, or this is dropped.
    pub async fn tie(&self, home: KeyName, label: Bytes) {
        struct Knot(Awaited, u64);
        impl Drop for Knot {
            fn drop(&mut self) {
                self.0.port.0.borrow_mut().tied.remove(&self.1);
                self.0.port.ask(Ask::Untie { request_id: self.0.request_id });
            }
        }
        let errand = self.0.borrow().current;
        self.0.borrow_mut().tied.insert(errand);
        let mut knot = Knot(self.expect(None), errand);
        self.ask(Ask::Tie { request_id: knot.0.request_id, home, label });
        (&mut knot.0).await;
    }
}

/// Runs them side by side. Unlike the usual `join_all`, it needs no waker.
pub async fn all<F: Future>(futures: impl IntoIterator<Item = F>) -> Vec<F::Output> {
    let mut futures: Vec<_> = futures.into_iter().map(|future| (Box::pin(future), None)).collect();
    std::future::poll_fn(|context| {
        for (future, output) in futures.iter_mut().filter(|(_, output)| output.is_none()) {
            if let Poll::Ready(ready) = future.as_mut().poll(context) {
                *output = Some(ready);
            }
        }
        if futures.iter().all(|(_, output)| output.is_some()) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    futures.into_iter().filter_map(|(_, output)| output).collect()
}

impl Awaited {
    /// What has been delivered so far.
    pub fn take(&self) -> Option<Delivery> {
        self.port.0.borrow_mut().slots.get_mut(&self.request_id)?.delivery.take()
    }
}

impl Future for Awaited {
    type Output = Delivery;

    fn poll(self: Pin<&mut Self>, _: &mut Context) -> Poll<Delivery> {
        self.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        self.port.0.borrow_mut().slots.remove(&self.request_id);
    }
}
