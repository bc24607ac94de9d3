//! Tasks that a peer runs for its other components.

use std::time::Duration;

use momonga_base::{Contact, PeerId, VirtualPeerId, Zone};
use momonga_model::{
    Error,
    directory::{Fate, NoArguments, Owner, ServiceNumber},
    limits::DEFAULT_TIMEOUT,
};
use momonga_overlay::Subject;

use super::{
    action::TaskAction,
    admin::{moves, recovery, scaling, services, splits},
    context::TaskContext,
    query, sampling, topics,
};
use crate::{request::TopicSearch, wire::Message};

/// A check of a service counts as under way for this long after it is done, since every shard here may ask for it.
const CHECK_REST: Duration = Duration::from_millis(40);

/// Two equal ones never run at once.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BackgroundTask {
    /// Find some peers in a zone to choose members from.
    Sample(Zone),
    /// The same, but only to balance load, so that this peer's own zone will mostly do.
    SampleNearby(Zone),
    /// Ask these co-members for their load.
    AskStats(Vec<Contact>),
    /// Find a peer's current address.
    Locate(Zone, PeerId),
    /// Find peers for a virtual peer to move to: those listed, or else some in the zone.
    FindMoveTargets(VirtualPeerId, Zone, Vec<Contact>),
    /// Find the nearest subscriber or publisher of a topic.
    FindTopicPeer(TopicSearch),
    /// Ask the directory which service has a name.
    LookUp(String),
    /// Ask the directory what has become of a service that has replicas here.
    CheckService { name: String, id: u64, abandon: bool },
    /// Make sure that the directory knows of this encoded service and its children. It has a member here.
    Register(Vec<u8>),
    /// Split a shard that this peer leads, of the service with this name, if it is still too large.
    SplitIfLarge(String, VirtualPeerId),
    /// Give the overlay the values of this peer's shards, for as long as it wants them.
    Summarise(Subject),
}

impl BackgroundTask {
    /// Whether it starts however many are under way. Repairs and topics must not queue behind questions to a
    /// directory that may be unavailable, and nobody asks for a registration or a summary twice.
    pub fn is_urgent(&self) -> bool {
        matches!(
            self,
            Self::Sample(_)
                | Self::Locate(..)
                | Self::FindTopicPeer(_)
                | Self::Register(_)
                | Self::Summarise(_)
        )
    }

    /// Failures are not reported: whoever needs the result asks again.
    pub async fn run(self, cx: TaskContext) {
        if let Err(error) = self.attempt(&cx).await {
            tracing::debug!(task = ?self, %error, "a background task failed");
        }
    }

    async fn attempt(&self, cx: &TaskContext) -> Result<(), Error> {
        match self {
            Self::Sample(scope) => {
                cx.emit(TaskAction::Sampled(scope.clone(), sampling::sample(cx, scope).await?))
            }
            Self::SampleNearby(scope) => cx.emit(match sampling::sample_nearby(cx).await? {
                Some(nearby) => TaskAction::SampledNearby(scope.clone(), nearby),
                None => TaskAction::Sampled(scope.clone(), sampling::sample(cx, scope).await?),
            }),
            Self::AskStats(peers) => cx.emit(TaskAction::GotStats(sampling::fetch_stats(cx, peers).await)),
            Self::Locate(zone, peer) => {
                sampling::locate(cx, zone, *peer)
                    .await?
                    .into_iter()
                    .for_each(|contact| cx.emit(TaskAction::Located(contact)));
            }
            Self::FindMoveTargets(id, zone, missing) => {
                cx.emit(TaskAction::FoundMoveTargets(*id, moves::find_move_targets(cx, zone, missing).await?))
            }
            Self::FindTopicPeer(search) => topics::find_nearest(cx, search.clone()).await,
            Self::LookUp(name) => {
                let asked_at = cx.now();
                let owner: Option<Owner> =
                    cx.directory(name, "owner", NoArguments {}, DEFAULT_TIMEOUT).await?;
                cx.emit(TaskAction::LookedUp {
                    name: name.clone(),
                    asked_at,
                    service: owner.map(|owner| owner.map()),
                });
            }
            Self::SplitIfLarge(name, id) => scaling::split_if_large(cx, name, *id).await?,
            Self::Summarise(subject) => query::summaries::keep_fresh(cx, subject).await,
            Self::Register(service) => recovery::register(cx, service).await?,
            Self::CheckService { name, id, abandon } => {
                check_service(cx, name, *id, *abandon).await?;
                cx.sleep(CHECK_REST).await;
            }
        }
        Ok(())
    }
}

async fn check_service(cx: &TaskContext, name: &str, id: u64, abandon: bool) -> Result<(), Error> {
    let mut fate = cx.directory(name, "fate", ServiceNumber { id }, DEFAULT_TIMEOUT).await?;
    if abandon && matches!(fate, Fate::Claimed) {
        fate = cx.directory(name, "abandon", ServiceNumber { id }, DEFAULT_TIMEOUT).await?;
    }
    match fate {
        Fate::Claimed => {}
        Fate::Removed => cx.emit(TaskAction::SendToSelf(Message::Removed { service: id })),
        Fate::Unfounded => cx.emit(TaskAction::SendToSelf(Message::Unfounded { service: id })),
        // Either way, the peer that began this may have died before the end.
        Fate::Owner(owner) => {
            let mut map = owner.map();
            cx.emit(TaskAction::SendToSelf(Message::Founded { service: id, founders: owner.founders }));
            if owner.removing {
                services::finish_removal(cx, map).await?;
            } else if let Some(plan) = owner.scaling.planned {
                splits::carry_out(cx, &mut map, plan).await?;
            }
        }
    }
    Ok(())
}
