//! Work that takes several steps across the network, such as deploying a service.
//!
//! An errand is an `async fn` only so that it reads from top to bottom. No runtime is involved: the
//! core polls it when an answer that it waits for has come, so it is as deterministic as the rest.

mod chores;
mod jobs;
mod lifecycle;
mod port;
mod reports;

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::Pin,
    task::{Context, Waker},
};

use bytes::Bytes;
pub(super) use chores::Chore;
use fastrand::Rng;
pub(super) use jobs::Assignment;
use momonga_base::{Contact, Time, VirtualPeerId};
use momonga_consensus::Token;
pub(super) use port::Ask;
use port::{Delivery, Port};

use super::Shared;
use crate::{Deployed, EffectError, Error, Kinds, call::Reply, mail::JobId, protocol::Management, to_json};

/// Of each sort: for clients, and in the background. A refused chore is asked for again.
const MAX_ERRANDS: usize = 256;

pub(super) struct Errands {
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
}

impl Errands {
    pub fn new(rng: Rng) -> Self {
        Self {
            port: Port::new(rng),
            running: BTreeMap::new(),
            chores: BTreeSet::new(),
            jobs: BTreeMap::new(),
            clients: 0,
            next_id: 0,
        }
    }

    pub fn serve(&mut self, shared: &mut Shared, client: u64, request: Management) {
        if self.clients >= MAX_ERRANDS {
            return shared.respond(
                client,
                Err(Error::overloaded("this peer has too many administrative requests under way")),
            );
        }
        let (port, kinds) = (self.port.clone(), shared.settings.kinds.clone());
        self.clients += 1;
        self.spawn(Purpose::Client, async move {
            let reply = manage(&port, &kinds, request).await;
            port.ask(Ask::Respond { client, reply });
        });
    }

    pub fn handle_reply(&mut self, ticket: u64, reply: Reply) {
        self.port.deliver(ticket, Delivery::Reply(reply));
    }

    pub fn handle_scanned(&mut self, ticket: u64, holders: Vec<Contact>) {
        self.port.deliver(ticket, Delivery::Holders(holders));
    }

    pub fn handle_reserved(&mut self, ticket: u64, token: Option<Token>) {
        self.port.deliver(ticket, Delivery::Reserved(token));
    }

    pub fn handle_performed(&mut self, ticket: u64, result: Result<Bytes, EffectError>) {
        self.port.deliver(ticket, Delivery::Performed(result));
    }

    pub fn tick(&mut self, now: Time) {
        self.port.expire(now);
    }

    /// Starts the chores that are not under way already, and runs every errand that can go on.
    pub fn run(&mut self, shared: &mut Shared) -> Vec<Ask> {
        shared.assignments.drain(..).for_each(|assignment| self.assign(&shared.settings.kinds, assignment));
        for chore in shared.chores.drain(..) {
            // Healing must not queue behind questions to a directory that may be unavailable.
            let is_for_healing = matches!(chore, Chore::Sample | Chore::Locate(_));
            if (is_for_healing || self.chores.len() < MAX_ERRANDS) && self.chores.insert(chore.clone()) {
                self.spawn(Purpose::Chore(chore.clone()), chore.run(self.port.clone()));
            }
        }
        while let Some(id) = self.port.next_ready(shared.now) {
            let Some(errand) = self.running.get_mut(&id) else { continue };
            if errand.future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                match self.running.remove(&id).map(|errand| errand.purpose) {
                    Some(Purpose::Client) => self.clients -= 1,
                    Some(Purpose::Chore(chore)) => _ = self.chores.remove(&chore),
                    Some(Purpose::Job) | None => {}
                }
            }
        }
        self.port.take_asks()
    }

    fn assign(&mut self, kinds: &Kinds, assignment: Assignment) {
        match assignment {
            Assignment::Clear(id) => {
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

    fn spawn(&mut self, purpose: Purpose, future: impl Future<Output = ()> + 'static) {
        self.next_id += 1;
        self.running.insert(self.next_id, Errand { future: Box::pin(future), purpose });
        self.port.make_ready(self.next_id);
    }
}

async fn manage(port: &Port, kinds: &Kinds, request: Management) -> Reply {
    Ok(match request {
        Management::Deploy(deployment) => {
            let (created, service) = lifecycle::deploy(port, deployment.check(kinds)?, deployment).await?;
            to_json(&Deployed { created, status: reports::examine(port, &service).await })
        }
        Management::Remove(name) => to_json(&lifecycle::remove(port, &name).await?),
        Management::Status(name) => to_json(&reports::status(port, &name).await?),
        Management::Services { after } => to_json(&reports::services(port, after).await?),
        Management::Peers { after } => to_json(&reports::peers(port, after).await?),
    })
}
