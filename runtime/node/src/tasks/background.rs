//! Errands that a peer runs for itself.

use std::time::Duration;

use momonga_base::{Contact, PeerId, VirtualPeerId, Zone};
use momonga_model::{
    Error,
    directory::{Fate, NoArguments, Owner, ServiceNumber},
    limits::DEFAULT_TIMEOUT,
};

use crate::{
    pubsub::Search,
    tasks::{
        admin::{moves, recovery, services},
        context::{Ask, Port},
        sampling, topics,
    },
    wire::Message,
};

/// An audit counts as under way for this long after it is done, since every shard here may ask for it.
const AUDIT_REST: Duration = Duration::from_millis(40);

/// Two equal chores never run at once.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chore {
    /// Find some peers in a zone to choose members from.
    Sample(Zone),
    /// The same, but only to share copies with, so that this peer's own zone will mostly do.
    Browse(Zone),
    /// Ask these colleagues how they are.
    Sound(Vec<Contact>),
    /// Find a peer's current address.
    Locate(Zone, PeerId),
    /// Find peers for a virtual peer to move to: those listed, or else some in the zone.
    Scout(VirtualPeerId, Zone, Vec<Contact>),
    /// Find the nearest subscriber or publisher of a topic.
    Seek(Search),
    /// Ask the directory which service has a name.
    LookUp(String),
    /// Ask the directory what has become of a service that has copies here.
    Audit { name: String, id: u64, abandon: bool },
    /// Make sure that the directory knows of this encoded service, which has a member here.
    Register(Vec<u8>),
}

impl Chore {
    /// Failures are not reported: whoever needs the result asks again.
    pub async fn run(self, port: Port) {
        if let Err(error) = self.attempt(&port).await {
            tracing::debug!(chore = ?self, %error, "a chore failed");
        }
    }

    async fn attempt(&self, port: &Port) -> Result<(), Error> {
        match self {
            Self::Sample(scope) => {
                port.ask(Ask::Sampled(scope.clone(), sampling::sample(port, scope).await?))
            }
            Self::Browse(scope) => port.ask(match sampling::sample_nearby(port).await? {
                Some(nearby) => Ask::Browsed(scope.clone(), nearby),
                None => Ask::Sampled(scope.clone(), sampling::sample(port, scope).await?),
            }),
            Self::Sound(peers) => port.ask(Ask::Sounded(sampling::sound(port, peers).await)),
            Self::Locate(zone, peer) => {
                sampling::locate(port, zone, *peer)
                    .await?
                    .into_iter()
                    .for_each(|contact| port.ask(Ask::Located(contact)));
            }
            Self::Scout(id, zone, missing) => {
                port.ask(Ask::Scouted(*id, moves::scout(port, zone, missing).await?))
            }
            Self::Seek(search) => topics::seek(port, search.clone()).await,
            Self::LookUp(name) => {
                let asked_at = port.now();
                let owner: Option<Owner> =
                    port.directory(name, "owner", NoArguments {}, DEFAULT_TIMEOUT).await?;
                port.ask(Ask::LookedUp {
                    name: name.clone(),
                    asked_at,
                    service: owner.map(|owner| owner.service),
                });
            }
            Self::Register(service) => recovery::register(port, service).await?,
            Self::Audit { name, id, abandon } => {
                audit(port, name, *id, *abandon).await?;
                port.sleep(AUDIT_REST).await;
            }
        }
        Ok(())
    }
}

async fn audit(port: &Port, name: &str, id: u64, abandon: bool) -> Result<(), Error> {
    let mut fate = port.directory(name, "fate", ServiceNumber { id }, DEFAULT_TIMEOUT).await?;
    if abandon && matches!(fate, Fate::Claimed) {
        fate = port.directory(name, "abandon", ServiceNumber { id }, DEFAULT_TIMEOUT).await?;
    }
    match fate {
        Fate::Claimed => {}
        Fate::Removed => port.ask(Ask::SendHome(Message::Removed { service: id })),
        Fate::Unfounded => port.ask(Ask::SendHome(Message::Unfounded { service: id })),
        // Either way, the peer that began this may have died before the end.
        Fate::Owner(owner) => {
            port.ask(Ask::SendHome(Message::Founded { service: id, founders: owner.founders }));
            if owner.removing {
                services::finish_removal(port, &owner.service).await?;
            }
        }
    }
    Ok(())
}
