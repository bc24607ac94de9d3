//! Work that takes several steps across the network, such as deploying a service.
//!
//! An errand is an `async fn` only so that it reads from top to bottom. No runtime is involved: the
//! core polls it when an answer that it waits for has come, so it is as deterministic as the rest.

pub mod admin;
pub mod background;
pub mod context;
pub mod group_host;
pub mod group_member;
pub mod jobs;
pub mod sampling;
pub mod topics;

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::Pin,
    sync::Weak,
    task::{Context, Waker},
    time::Duration,
};

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{Contact, Time, VirtualPeerId, codec};
use momonga_model::{
    Error,
    error::ErrorExt,
    failure_group::GroupMember,
    job::{JobId, LeaderInput},
    kinds::KindTable,
    protocol::AdminRequest,
};
use momonga_overlay::NameRange;

use crate::{
    node::Shared,
    tasks::{
        background::Chore,
        context::{Ask, Delivery, Port},
        group_host::Roll,
        jobs::Assignment,
    },
};

/// Of each sort: for clients, and in the background. A refused chore is asked for again.
const MAX_ERRANDS: usize = 256;
/// Of clients' places in failure groups.
const MAX_HOLDS: usize = 100_000;
const HOLDS_SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub struct Errands {
    pub roll: Roll,
    /// By errand: the order, and what tells whether its client is still there.
    holds: BTreeMap<u64, (u64, Weak<()>)>,
    next_sweep: Time,
    port: Port,
    running: BTreeMap<u64, Errand>,
    chores: BTreeSet<Chore>,
    /// Bounded by the backlogs of the virtual peers that this peer leads.
    jobs: BTreeMap<VirtualPeerId, BTreeMap<JobId, u64>>,
    clients: usize,
    next_id: u64,
}

struct Errand {
    future: Pin<Box<dyn Future<Output = ()>>>,
    purpose: Purpose,
}

enum Purpose {
    Client,
    Chore(Chore),
    Job,
    Hold,
}

impl Errands {
    pub fn new(rng: Rng, me: Contact, program: u32) -> Self {
        Self {
            roll: Roll::default(),
            holds: BTreeMap::new(),
            next_sweep: Time::ZERO,
            port: Port::new(rng, me, program),
            running: BTreeMap::new(),
            chores: BTreeSet::new(),
            jobs: BTreeMap::new(),
            clients: 0,
            next_id: 0,
        }
    }

    pub fn serve(&mut self, shared: &mut Shared, client: u64, request: AdminRequest) {
        if self.clients >= MAX_ERRANDS {
            return shared.respond(
                client,
                Err(Error::overloaded("this peer has too many administrative requests under way")),
            );
        }
        let (port, kinds) = (self.port.clone(), shared.settings.kinds.clone());
        self.clients += 1;
        self.spawn(Purpose::Client, async move {
            let reply = admin::run(&port, &kinds, request).await;
            port.ask(Ask::Respond { client, reply });
        });
    }

    pub fn hold(&mut self, shared: &mut Shared, client: u64, seat: GroupMember, presence: Weak<()>) {
        if self.holds.len() >= MAX_HOLDS {
            let refusal = Error::overloaded("this peer's clients are in too many failure groups");
            return shared.respond(client, Err(refusal));
        }
        let port = self.port.clone();
        self.spawn(Purpose::Hold, async move {
            group_member::hold(&port, &seat).await;
            port.ask(Ask::Respond { client, reply: Ok(Bytes::new()) });
        });
        self.holds.insert(self.next_id, (client, presence));
    }

    /// Answers with the encoded keys.
    pub fn scan(&mut self, client: u64, range: NameRange, limit: usize) {
        let port = self.port.clone();
        self.clients += 1;
        self.spawn(Purpose::Client, async move {
            let reply = port.scan(range, limit).await.map(|keys| codec::encode(&keys).into());
            port.ask(Ask::Respond { client, reply });
        });
    }

    /// A new leader would tell the subscribers of a gap, or be patient in a failure group all over again.
    pub fn needs_its_leader(&self, id: VirtualPeerId) -> bool {
        let is_tied_here = |(job, errand): (&JobId, &u64)| match job {
            JobId::JoinGroup(_) => !self.port.is_tied(*errand),
            job => matches!(job, JobId::Listen(_)),
        };
        self.roll.is_waiting(id) || self.jobs.get(&id).into_iter().flatten().any(is_tied_here)
    }

    pub fn deliver(&mut self, request_id: u64, delivery: Delivery) {
        self.port.deliver(request_id, delivery);
    }

    pub fn tick(&mut self, now: Time) {
        self.port.expire(now);
        while let Some((host, seat)) = self.roll.poll_absent(now) {
            self.port.ask(Ask::Log(host, LeaderInput::GroupLost(seat.group)));
        }
        if now >= self.next_sweep {
            self.next_sweep = now + HOLDS_SWEEP_INTERVAL;
            for (errand, (client, _)) in self.holds.extract_if(.., |_, (_, it)| it.strong_count() == 0) {
                self.running.remove(&errand);
                self.port.ask(Ask::Respond { client, reply: Ok(Bytes::new()) });
            }
        }
    }

    /// Starts the chores that are not under way already, and runs every errand that can go on.
    pub fn run(&mut self, shared: &mut Shared) -> Vec<Ask> {
        for chore in shared.chores.drain(..) {
            // Healing and topics must not queue behind questions to a directory that may be unavailable.
            let is_urgent = matches!(chore, Chore::Sample(_) | Chore::Locate(..) | Chore::Seek(_));
            // Nobody asks for this one again.
            let is_urgent = is_urgent || matches!(chore, Chore::Register(_));
            if (is_urgent || self.chores.len() < MAX_ERRANDS) && self.chores.insert(chore.clone()) {
                self.spawn(Purpose::Chore(chore.clone()), chore.run(self.port.clone()));
            }
        }
        while let Some(id) = self.port.next_ready(shared.now) {
            let Some(errand) = self.running.get_mut(&id) else { continue };
            if errand.future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                match self.running.remove(&id).map(|errand| errand.purpose) {
                    Some(Purpose::Client) => self.clients -= 1,
                    Some(Purpose::Chore(chore)) => _ = self.chores.remove(&chore),
                    Some(Purpose::Hold) => _ = self.holds.remove(&id),
                    Some(Purpose::Job) | None => {}
                }
            }
        }
        self.port.take_asks()
    }

    pub fn assign(&mut self, now: Time, kinds: &KindTable, assignment: Assignment) {
        match assignment {
            Assignment::Set(id, JobId::ExpectMember(seat), Some(_)) => self.roll.expect(now, id, seat),
            Assignment::Set(id, JobId::ExpectMember(seat), None) => self.roll.dismiss(id, seat),
            // Its patience must not begin anew.
            Assignment::Set(id, job_id @ JobId::JoinGroup(_), Some(_)) if self.is_running(id, &job_id) => {}
            Assignment::Clear(id) => {
                self.roll.dismiss_all(id);
                self.jobs.remove(&id).iter().flatten().for_each(|(_, errand)| _ = self.running.remove(errand))
            }
            Assignment::Set(id, job_id, job) => {
                self.jobs.entry(id).or_default().remove(&job_id).map(|errand| self.running.remove(&errand));
                if let Some(job) = job {
                    self.spawn(Purpose::Job, jobs::run(self.port.clone(), kinds.clone(), id, job));
                    self.jobs.entry(id).or_default().insert(job_id, self.next_id);
                }
            }
        }
    }

    fn is_running(&self, id: VirtualPeerId, job: &JobId) -> bool {
        self.jobs
            .get(&id)
            .and_then(|jobs| jobs.get(job))
            .is_some_and(|errand| self.running.contains_key(errand))
    }

    fn spawn(&mut self, purpose: Purpose, future: impl Future<Output = ()> + 'static) {
        self.next_id += 1;
        self.running.insert(self.next_id, Errand { future: Box::pin(future), purpose });
        self.port.make_ready(self.next_id);
    }
}
