//! Creating and removing services.
//!
//! Two peers may deploy one name at once, and either may die midway. So a peer first *claims* a number from the
//! directory, then has the chosen peers store empty replicas under it, and then *commits*. The first commit gets the
//! name. Only then do the replicas learn their first epoch, so a claim that loses never runs.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId, Zone, codec};
use momonga_consensus::Member;
use momonga_migration::{Candidate, choose_founders};
use momonga_model::{
    Deployment, Error, ErrorCode,
    directory::{Claim, Commit, Fate, NoArguments, Owner, ServiceNumber},
    error::ErrorExt,
    limits,
    limits::DEFAULT_TIMEOUT,
    service::{FounderAssignment, Founders, ServiceRecord},
    shard_map::{Children, ShardMap},
    shard_request::ShardOperation,
    suffixes,
};

use super::status;
use crate::{
    keys,
    request::CallTarget,
    tasks::{
        action::{TaskAction, TaskInput},
        context::TaskContext,
        sampling,
    },
    wire::Message,
};

const MAX_CLAIMS: usize = 4;
/// Further shards repeat these, so that the directory's record stays small.
const MAX_ASSIGNMENTS: u16 = 256;
const RESERVE_TIMEOUT: Duration = Duration::from_secs(2);
/// The entries ahead may burn all the fuel that they can.
const SANDBOXED_CLOSE_TIMEOUT: Duration = Duration::from_secs(40);

/// Returns whether a service was created from the draft. If not, the one that has its name may be any.
pub async fn create_or_find(cx: &TaskContext, draft: &ServiceRecord) -> Result<(bool, ShardMap), Error> {
    let (name, deployment) = (draft.name(), &draft.deployment);
    let mut unwilling = Vec::new();
    for _ in 0..MAX_CLAIMS {
        // A claim alone changes nothing that a user can see.
        let claim = cx.directory(name, "claim", NoArguments {}, DEFAULT_TIMEOUT).await;
        let id = match claim.map_err(|error| Error::new(error.code(), error.to_string()))? {
            Claim::Granted(id) => id,
            Claim::Taken(owner) => return Ok((false, start_founders(cx, owner)?)),
        };
        let service = Arc::new(ServiceRecord { id, nonce: cx.rng().u64(..), ..draft.clone() });
        let mut sample = sampling::sample(cx, &service.zone()).await?;
        if let (true, Some(zone)) = (sample.is_empty(), &deployment.zone) {
            cx.directory::<Fate>(name, "abandon", ServiceNumber { id }, DEFAULT_TIMEOUT).await?;
            return Err(Error::bad_request(format!(
                "no peer in the zone {zone:?} can be reached; list the peers and their zones with `momonga peers`"
            )));
        }
        sample.retain(|peer| !unwilling.contains(&peer.contact.id));
        let (peers, assignment) = assign_founders(&service, sample);
        let owner = match reserve(cx, &service, &peers, &assignment).await {
            Ok(members) => {
                let founders = Founders { members, assignment };
                let owner = Owner::new(service, founders);
                cx.directory::<Option<Owner>>(name, "commit", Commit { owner }, DEFAULT_TIMEOUT).await?
            }
            Err(mut refused) => {
                unwilling.append(&mut refused);
                cx.directory::<Fate>(name, "abandon", ServiceNumber { id }, DEFAULT_TIMEOUT).await?;
                None
            }
        };
        let created = owner.as_ref().is_some_and(|owner| owner.service.id == id);
        if !created {
            peers
                .into_iter()
                .for_each(|to| cx.emit(TaskAction::Send { to, message: Message::Unfounded { service: id } }));
        }
        if let Some(owner) = owner {
            return Ok((created, start_founders(cx, owner)?));
        }
    }
    let detail = format!(
        "no set of peers took on {name:?}; check that they are running, with the actor kind {:?}",
        deployment.actor
    );
    Err(Error::new(ErrorCode::NoMajority, detail))
}

fn assign_founders(service: &ServiceRecord, mut sample: Vec<Candidate>) -> (Vec<Contact>, FounderAssignment) {
    let count = service.original_shards().min(MAX_ASSIGNMENTS);
    let (mut chosen, mut assignments) = (Vec::new(), Vec::new());
    for index in 0..count {
        let shards = (service.original_shards() - index).div_ceil(count);
        let places = choose_founders(&mut sample, service.size(None).ideal, shards.into());
        let number = |place| {
            chosen.iter().position(|other| *other == place).unwrap_or_else(|| {
                chosen.push(place);
                chosen.len() - 1
            })
        };
        assignments.push(places.into_iter().map(number).collect());
    }
    (chosen.into_iter().map(|place| sample[place].contact.clone()).collect(), FounderAssignment(assignments))
}

/// Has each peer store empty replicas of its shards. Fails with the peers that did not.
async fn reserve(
    cx: &TaskContext,
    service: &Arc<ServiceRecord>,
    peers: &[Contact],
    assignment: &FounderAssignment,
) -> Result<Vec<Member>, Vec<PeerId>> {
    let mut replies = Vec::new();
    for (index, peer) in peers.iter().enumerate() {
        let is_theirs = |shard: &u16| assignment.of(*shard).contains(&index);
        let shards = (0..service.original_shards()).filter(is_theirs).collect();
        let reply = cx.expect(Some(RESERVE_TIMEOUT));
        cx.emit(TaskAction::Send {
            to: peer.clone(),
            message: Message::Reserve { request_id: reply.request_id, service: service.clone(), shards },
        });
        replies.push((peer, reply));
    }
    let (mut founders, mut refused) = (Vec::new(), Vec::new());
    for (peer, reply) in replies {
        match reply.await {
            TaskInput::Reserved(Some(replica_id)) => {
                founders.push(Member { contact: peer.clone(), replica_id })
            }
            _ => refused.push(peer.id),
        }
    }
    if refused.is_empty() && !founders.is_empty() { Ok(founders) } else { Err(refused) }
}

pub fn check_same(service: &ServiceRecord, wanted: &Deployment) -> Result<(), Error> {
    if service.deployment == *wanted {
        return Ok(());
    }
    let Deployment { name, actor, replicas, shards, zone, wasm, ordered, split_at, .. } = &service.deployment;
    let zone = zone.as_ref().map_or("no zone".to_owned(), |zone| format!("zone {zone:?}"));
    let order = if *ordered { ", ordered" } else { "" };
    let splitting = if *split_at > 0 { format!(", split_at {split_at}") } else { String::new() };
    let sort = if *wasm { "WebAssembly actor" } else { "actor" };
    let detail = format!(
        "{name:?} exists with {sort} {actor:?}, replicas {replicas}, shards {shards}{order}{splitting} and {zone}; deploy it as at first and change it with `momonga scale`, use another name, or remove it first"
    );
    Err(Error::new(ErrorCode::Conflict, detail))
}

pub async fn look_up(cx: &TaskContext, name: &str) -> Result<ShardMap, Error> {
    Ok(owner(cx, name).await?.map())
}

pub async fn owner(cx: &TaskContext, name: &str) -> Result<Owner, Error> {
    limits::check_service_name(name)?;
    let owner: Option<Owner> = cx.directory(name, "owner", NoArguments {}, DEFAULT_TIMEOUT).await?;
    owner.ok_or_else(|| Error::unknown_service(name))
}

/// Starts the founders of a name's owner, if nobody has yet.
fn start_founders(cx: &TaskContext, owner: Owner) -> Result<ShardMap, Error> {
    if owner.removing {
        let detail =
            format!("{:?} is being removed; repeat the removal, then deploy again", owner.service.name());
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    for founder in &owner.founders.members {
        let message = Message::Founded { service: owner.service.id, founders: owner.founders.clone() };
        cx.emit(TaskAction::Send { to: founder.contact.clone(), message });
    }
    Ok(owner.map())
}

pub async fn remove(cx: &TaskContext, name: &str) -> Result<(), Error> {
    finish_removal(cx, begin_removal(cx, name).await?).await.map_err(|error| error.maybe_applied(true))
}

pub async fn begin_removal(cx: &TaskContext, name: &str) -> Result<ShardMap, Error> {
    limits::check_service_name(name)?;
    let owner: Option<Owner> = cx.directory(name, "begin_removal", NoArguments {}, DEFAULT_TIMEOUT).await?;
    Ok(owner.ok_or_else(|| Error::unknown_service(name))?.map())
}

/// The name is freed only once every shard refuses calls, so two services never answer to it at once.
pub async fn finish_removal(cx: &TaskContext, mut map: ShardMap) -> Result<(), Error> {
    let service = map.service.clone();
    let (name, id, mut closed) = (service.name(), service.id, BTreeSet::new());
    let timeout = if service.deployment.wasm { SANDBOXED_CLOSE_TIMEOUT } else { DEFAULT_TIMEOUT };
    while closed.len() < map.shard_count() {
        let close = |shard| cx.call(CallTarget::Shard(map.clone(), shard), ShardOperation::Close, timeout);
        for closing in map.shards().filter(|shard| closed.insert(*shard)).map(close).collect::<Vec<_>>() {
            match closing.await {
                // A shard that is closed has no more children than it names now.
                Ok(reply) => {
                    _ = map.children.add(codec::decode::<Children>(&reply).unwrap_or_default().iter())
                }
                Err(error) => {
                    // The shard is silent too if somebody else has finished the removal.
                    let fate = cx.directory(name, "fate", ServiceNumber { id }, DEFAULT_TIMEOUT).await?;
                    return if matches!(fate, Fate::Removed) { Ok(()) } else { Err(error) };
                }
            }
        }
    }
    remove_suffixes(cx, &service).await?;
    cx.directory::<()>(name, "finish_removal", ServiceNumber { id }, DEFAULT_TIMEOUT).await?;
    let range = keys::shards_from(&Zone::default(), name, 0);
    cx.emit(TaskAction::Multicast { range, message: Message::Removed { service: id } });
    Ok(())
}

/// The services of its text indexes.
async fn remove_suffixes(cx: &TaskContext, owner: &ServiceRecord) -> Result<(), Error> {
    let prefix = suffixes::service_name(owner, "");
    let listed = status::owners(cx, Some(prefix.clone()), DEFAULT_TIMEOUT).await?.items;
    for name in listed.iter().map(|it| it.service.name()).filter(|name| name.starts_with(&prefix)) {
        // One that has lost its majority must not keep its owner's name taken. It stays listed, to be recovered.
        if let Err(error) = Box::pin(remove(cx, name)).await {
            tracing::warn!(service = name, %error, "the suffixes of a removed service are left");
        }
    }
    Ok(())
}
