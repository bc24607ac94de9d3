//! The jobs that a virtual peer's state has for its leader. Each keeps trying until it has a result.

use std::{sync::Arc, time::Duration};

use momonga_base::{VirtualPeerId, codec};
use momonga_model::{
    Destination, Error, ErrorCode, Forked,
    change::Placement,
    directory::{Fate, NoArguments, Owner, ServiceNumber},
    effect::{EffectErrorExt, first_attempt},
    error::ErrorExt,
    job::{Job, JobId, LeaderInput},
    kinds::KindTable,
    limits,
    limits::DEFAULT_TIMEOUT,
    messaging::MessageBatch,
    method::{MethodCall, Reply, brief, to_json},
    report::ShardReport,
    service::ServiceRecord,
    shard_map::ShardMap,
    shard_request::{OwnedShardKey, ShardLocation, ShardOperation},
    suffixes,
    travel::{FORK, GO},
};

use super::{
    action::{TaskAction, TaskInput},
    admin::{fork, moves, services, splits::is_transient},
    context::TaskContext,
    group_member, query, topics,
};
use crate::{event::EffectAttempt, request::CallTarget};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const FIND_TIMEOUT: Duration = Duration::from_secs(2);
const WATCH_INTERVAL: Duration = Duration::from_secs(2);
const EFFECT_FIRST_PAUSE: Duration = Duration::from_millis(200);
const EFFECT_LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub enum JobUpdate {
    /// Ends the job if it is running, and starts it afresh if there is one.
    Set(VirtualPeerId, JobId, Option<Box<Job>>),
    /// This peer has stopped leading.
    Clear(VirtualPeerId),
}

pub async fn run(cx: TaskContext, kinds: KindTable, id: VirtualPeerId, job: Job) {
    let input = match job {
        Job::Bind { name, upto } => LeaderInput::Bound { service: find(&cx, &name).await, name, upto },
        Job::Deliver { to, shard, batch } => deliver(&cx, to, shard, batch).await,
        Job::Watch(service) => loop {
            cx.sleep(WATCH_INTERVAL).await;
            if is_gone(&cx, &service).await {
                break LeaderInput::Removed(service);
            }
        },
        Job::Perform { id, effect, idempotency_key } => {
            LeaderInput::Performed { id, reply: perform(&cx, &kinds, effect, idempotency_key).await }
        }
        Job::MoveOrFork { id: number, effect, idempotency_key, own, placed, may_fork } => {
            let origin = EffectOrigin { own, shard: id.shard, number, idempotency_key, placed, may_fork };
            LeaderInput::Performed { id: number, reply: move_or_fork(&cx, &kinds, &origin, &effect).await }
        }
        Job::Query { id, json } => {
            let reply = until_answered(&cx, "a query", async || query::run_effect(&cx, &json).await).await;
            LeaderInput::Performed { id, reply }
        }
        Job::JoinGroup(member) => group_member::stay_joined(&cx, member).await,
        Job::SignalGroup(group) => group_member::signal(&cx, group).await,
        Job::Publish(topic, publications) => topics::publish(&cx, id, topic, publications).await,
        Job::Listen(topic, cursor) => topics::listen(&cx, id, topic, cursor).await,
        Job::AwaitChild(map, child) => await_child(&cx, map, child).await,
        Job::CheckSenders(services) => check_senders(&cx, services).await,
        Job::FindSuffixes(owner, index) => loop {
            let draft = ServiceRecord::draft(1, suffixes::deployment(&owner, &index));
            match services::create_or_find(&cx, &draft).await {
                Ok((_, map)) => break LeaderInput::FoundSuffixes(index, map.service),
                Err(_) => cx.sleep(WATCH_INTERVAL).await,
            }
        },
        // `GroupHost` does that, with no task.
        Job::ExpectMember => return,
    };
    cx.emit(TaskAction::Log(id, input));
}

async fn find(cx: &TaskContext, name: &str) -> Option<Arc<ServiceRecord>> {
    loop {
        let locate = ShardOperation::LocateKey(OwnedShardKey::Hash(0));
        let reply = cx.call(CallTarget::Key { name: name.into(), hash: 0 }, locate, FIND_TIMEOUT).await;
        match reply.map(|bytes| ShardLocation::decode(&bytes)) {
            Ok(Ok(located)) => return Some(located.service),
            Err(error) if error.code() == ErrorCode::UnknownService => return None,
            _ => {}
        }
        // One shard that is down must not keep messages from the others.
        if let Ok(owner) = cx.directory::<Option<Owner>>(name, "owner", NoArguments {}, FIND_TIMEOUT).await {
            return owner.map(|owner| owner.service);
        }
    }
}

async fn deliver(cx: &TaskContext, to: ShardMap, shard: u16, batch: MessageBatch) -> LeaderInput {
    let [first, last] =
        [batch.messages.first(), batch.messages.last()].map(|it| it.map_or(0, |(number, _)| *number));
    loop {
        let reply = cx
            .call(
                CallTarget::Shard(to.clone(), shard),
                ShardOperation::Deliver(batch.clone()),
                DEFAULT_TIMEOUT,
            )
            .await;
        match reply.map(|bytes| codec::decode_with_trailer::<u64, _>(&bytes)) {
            Ok(Ok((_, Some(child)))) => return LeaderInput::Rerouted { to: to.virtual_peer(shard), child },
            // The other half of a split may have sent later numbers in the same name.
            Ok(Ok((upto, None))) if upto >= first => {
                return LeaderInput::Delivered { to: to.virtual_peer(shard), upto: upto.min(last) };
            }
            // Held back. Logging that has the batch packed again, with its depth as it is by then.
            Ok(_) => {
                cx.sleep(RETRY_PAUSE).await;
                return LeaderInput::Delivered { to: to.virtual_peer(shard), upto: 0 };
            }
            Err(error) if error.code() == ErrorCode::UnknownService || is_gone(cx, &to).await => {
                return LeaderInput::Removed(to.service);
            }
            Err(_) => cx.sleep(RETRY_PAUSE).await,
        }
    }
}

/// A majority has elected the child's leader, and none of them votes without its state.
async fn await_child(cx: &TaskContext, map: ShardMap, child: u16) -> LeaderInput {
    loop {
        let reply =
            cx.call(CallTarget::Shard(map.clone(), child), ShardOperation::Report, DEFAULT_TIMEOUT).await;
        if reply.is_ok_and(|bytes| ShardReport::decode(&bytes).is_ok_and(|report| report.leader.is_some())) {
            return LeaderInput::SplitDone(child);
        }
        cx.sleep(RETRY_PAUSE).await;
    }
}

async fn check_senders(cx: &TaskContext, services: Vec<(u64, Arc<str>)>) -> LeaderInput {
    let mut results = Vec::new();
    for (id, name) in services {
        let fate = loop {
            match cx.directory(&name, "fate", ServiceNumber { id }, DEFAULT_TIMEOUT).await {
                Ok(fate) => break fate,
                Err(_) => cx.sleep(WATCH_INTERVAL).await,
            }
        };
        results.push((id, matches!(fate, Fate::Removed)));
    }
    LeaderInput::CheckedSenders(results)
}

async fn is_gone(cx: &TaskContext, service: &ServiceRecord) -> bool {
    matches!(
        cx.directory(service.name(), "fate", ServiceNumber { id: service.id }, DEFAULT_TIMEOUT).await,
        Ok(Fate::Removed)
    )
}

/// The virtual peer whose actor wants to go or fork, and its effect.
struct EffectOrigin {
    own: ShardMap,
    shard: u16,
    number: u64,
    idempotency_key: u128,
    placed: Option<Arc<Placement>>,
    may_fork: bool,
}

async fn move_or_fork(
    cx: &TaskContext,
    kinds: &KindTable,
    origin: &EffectOrigin,
    effect: &MethodCall,
) -> Reply {
    let unreadable = |cause| {
        Error::bad_request(format!("the request {:?} cannot be read ({})", effect.method, brief(cause)))
    };
    let attempt = async || match effect.method.as_str() {
        GO => {
            let to: Destination = serde_json::from_slice(&effect.arguments).map_err(unreadable)?;
            let placement = match &origin.placed {
                Some(placement) => placement.clone(),
                None => Arc::new(Placement {
                    effect: Some(origin.number),
                    ..moves::resolve(cx, &origin.own, Some(origin.shard), &to).await?
                }),
            };
            moves::move_and_wait(cx, &origin.own, Some(origin.shard), placement).await.map(|()| to_json(&()))
        }
        FORK if origin.may_fork => {
            let name: String = serde_json::from_slice(&effect.arguments).map_err(unreadable)?;
            limits::check_own_name(&name)?;
            fork::fork(cx, kinds, &origin.own, &name, origin.idempotency_key).await?;
            Ok(to_json(&Forked::Original))
        }
        FORK => {
            Err(Error::new(ErrorCode::Forbidden, "this module may not fork; deploy it with `--allow-fork`"))
        }
        other => Err(Error::bad_request(format!(
            "the effect {other:?} is reserved; use a name without a leading `_`"
        ))),
    };
    // An earlier leader may have got further.
    until_answered(cx, &format!("a move or fork of {:?}", origin.own.name()), attempt)
        .await
        .map_err(|it| it.maybe_applied(true))
}

/// Repeats one of the platform's own effects for as long as it fails for faults or overload.
async fn until_answered(cx: &TaskContext, what: &str, attempt: impl AsyncFn() -> Reply) -> Reply {
    let mut pause = EFFECT_FIRST_PAUSE;
    loop {
        match attempt().await {
            Err(error) if is_transient(&error) => {
                tracing::warn!(cause = error.to_string(), "{what} will be tried again");
                cx.sleep(pause).await;
                pause = (pause * 2).min(EFFECT_LONGEST_PAUSE);
            }
            reply => return reply,
        }
    }
}

async fn perform(cx: &TaskContext, kinds: &KindTable, effect: MethodCall, idempotency_key: u128) -> Reply {
    let (name, mut pause) = (&effect.method, EFFECT_FIRST_PAUSE);
    let mut attempt = first_attempt(idempotency_key);
    loop {
        let mut cause = "this program has no worker for it; add one with `Kinds::with_worker`".to_owned();
        if let Some(worker) = kinds.worker(name) {
            let expected = cx.expect(None);
            let (request_id, worker, effect, attempt) =
                (expected.request_id, worker.clone(), effect.clone(), attempt.clone());
            let waiting = Arc::new(());
            cx.emit(TaskAction::Perform(EffectAttempt {
                request_id,
                worker,
                effect,
                attempt,
                wanted: Arc::downgrade(&waiting),
            }));
            match expected.await {
                TaskInput::Performed(Ok(output)) => return Ok(output),
                TaskInput::Performed(Err(error)) if error.is_final() => {
                    let detail = format!("the worker gave up on the effect {name:?}: {}", error.detail());
                    return Err(Error::new(ErrorCode::EffectFailed, detail).maybe_applied(true));
                }
                TaskInput::Performed(Err(error)) => cause = error.detail().to_owned(),
                _ => {}
            }
        }
        tracing::warn!(effect = ?name, attempt = attempt.number, ?cause, "an effect failed, and will be tried again");
        let jitter = 0.5 + cx.rng().f64() / 2.0;
        cx.sleep(pause.mul_f64(jitter)).await;
        (pause, attempt.number) = ((pause * 2).min(EFFECT_LONGEST_PAUSE), attempt.number.saturating_add(1));
    }
}
