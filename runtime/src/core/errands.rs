//! Work that takes several steps across the network, such as deploying a service.
//!
//! An errand is an `async fn` only so that it reads from top to bottom. No runtime is involved: the
//! core polls it when an answer that it waits for has come, so it is as deterministic as the rest.

mod chores;
mod lifecycle;
mod port;
mod reports;

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::Pin,
    task::{Context, Waker},
};

pub(super) use chores::Chore;
use fastrand::Rng;
use momonga_base::{Contact, Time};
use momonga_consensus::Token;
pub(super) use port::Ask;
use port::{Delivery, Port};

use super::{Management, Response, Shared};
use crate::{Error, Kinds, call::Reply};

/// Of each sort: for clients, and in the background. A refused chore is asked for again.
const MAX_ERRANDS: usize = 256;

pub(super) struct Errands {
    port: Port,
    running: BTreeMap<u64, Errand>,
    chores: BTreeSet<Chore>,
    next_id: u64,
}

struct Errand {
    future: Pin<Box<dyn Future<Output = ()>>>,
    chore: Option<Chore>,
}

impl Errands {
    pub fn new(rng: Rng) -> Self {
        Self { port: Port::new(rng), running: BTreeMap::new(), chores: BTreeSet::new(), next_id: 0 }
    }

    pub fn serve(&mut self, shared: &mut Shared, client: u64, request: Management) {
        if self.running.len() - self.chores.len() >= MAX_ERRANDS {
            return shared.respond(
                client,
                Err(Error::overloaded("this peer has too many administrative requests under way")),
            );
        }
        let (port, kinds) = (self.port.clone(), shared.settings.kinds.clone());
        self.spawn(None, async move {
            let response = manage(&port, &kinds, request).await;
            port.ask(Ask::Respond { client, response });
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

    pub fn tick(&mut self, now: Time) {
        self.port.expire(now);
    }

    /// Starts the chores that are not under way already, and runs every errand that can go on.
    pub fn run(&mut self, now: Time, chores: Vec<Chore>) -> Vec<Ask> {
        for chore in chores {
            // Healing must not queue behind questions to a directory that may be unavailable.
            let is_for_healing = matches!(chore, Chore::Sample | Chore::Locate(_));
            if (is_for_healing || self.chores.len() < MAX_ERRANDS) && self.chores.insert(chore.clone()) {
                self.spawn(Some(chore.clone()), chore.run(self.port.clone()));
            }
        }
        while let Some(id) = self.port.next_ready(now) {
            let Some(errand) = self.running.get_mut(&id) else { continue };
            if errand.future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready()
                && let Some(chore) = self.running.remove(&id).and_then(|errand| errand.chore)
            {
                self.chores.remove(&chore);
            }
        }
        self.port.take_asks()
    }

    fn spawn(&mut self, chore: Option<Chore>, future: impl Future<Output = ()> + 'static) {
        self.next_id += 1;
        self.running.insert(self.next_id, Errand { future: Box::pin(future), chore });
        self.port.make_ready(self.next_id);
    }
}

async fn manage(port: &Port, kinds: &Kinds, request: Management) -> Result<Response, Error> {
    match request {
        Management::Deploy(deployment) => {
            deployment.check(kinds)?;
            let (created, service) = lifecycle::deploy(port, deployment).await?;
            Ok(Response::Deployed { created, status: reports::examine(port, &service).await })
        }
        Management::Remove(name) => lifecycle::remove(port, &name).await.map(|()| Response::Removed),
        Management::Status(name) => reports::status(port, &name).await.map(Response::Status),
        Management::Services { after } => reports::services(port, after).await.map(Response::Services),
        Management::Peers { after } => reports::peers(port, after).await.map(Response::Peers),
    }
}
