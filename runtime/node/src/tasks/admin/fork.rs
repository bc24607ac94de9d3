//! Copying a service, as it is at one moment, to a new name.
//!
//! The new service takes no calls until it is started. Its first shard is started before the others, and only with
//! the latest upload. So of several tries, at once or in turn, exactly one fills all shards.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::future::{Either, select};
use momonga_base::codec;
use momonga_model::{
    Deployment, Error, ErrorCode,
    change::{Begun, Capture, ForkOrigin, KEEP_INTERVAL, ShardChange},
    deployment::DeploymentExt,
    error::ErrorExt,
    kinds::KindTable,
    limits::DEFAULT_TIMEOUT,
    method::Reply,
    report::ShardReport,
    service::ServiceRecord,
    shard_map::ShardMap,
    shard_request::ShardOperation,
};

use super::{
    services,
    shards::{change, for_each_shard},
    splits, status,
};
use crate::{
    request::CallTarget,
    tasks::context::{TaskContext, all},
};

const MAX_TRIES: u32 = 6;
const PAUSE: Duration = Duration::from_millis(500);

const CAPTURE_TIMEOUT: Duration = Duration::from_secs(20);

/// A repeat with the same `key` succeeds again.
pub async fn fork(
    cx: &TaskContext,
    kinds: &KindTable,
    source: &ShardMap,
    name: &str,
    key: u128,
) -> Result<ShardMap, Error> {
    let mut deployment = as_placed(cx, source).await?;
    deployment.name = name.to_owned();
    let deployment = deployment.checked()?;
    let version = if deployment.wasm { source.version } else { kinds.starting_version(&deployment)? };
    let draft = ServiceRecord { source: Some(source.id), ..ServiceRecord::draft(version, deployment) };
    let (_, copy) = services::create_or_find(cx, &draft).await?;
    if copy.source != draft.source {
        return Err(Error::new(
            ErrorCode::Conflict,
            format!("{name:?} exists; use another name, or remove it first"),
        ));
    }
    let origin = start(cx, source, &copy, key).await.map_err(|error| {
        let detail = format!("{error}; {name:?} may be unfinished, so repeat the fork, or remove it");
        Error::new(error.code(), detail).maybe_applied(true)
    })?;
    if origin.key != key {
        let detail =
            format!("{name:?} is an earlier fork of {:?}, and whole; use it, or another name", source.name());
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    Ok(copy)
}

/// With the members that its first shard has been scaled to, and the zone that it has been moved to. The data may have
/// been moved because it must not be where it was.
pub async fn as_placed(cx: &TaskContext, service: &ShardMap) -> Result<Deployment, Error> {
    let report =
        cx.call(CallTarget::Shard(service.clone(), 0), ShardOperation::Report, DEFAULT_TIMEOUT).await?;
    let ShardReport { leader, placement, warning, splits, .. } =
        ShardReport::decode(&report).map_err(Error::bad_reply)?;
    if leader.is_none() {
        let detail = format!("{:?} is unavailable: {}", service.name(), warning.unwrap_or_default());
        return Err(Error::new(ErrorCode::NoMajority, detail));
    }
    let mut deployment = service.deployment.clone();
    deployment.replicas = splits.replicas.unwrap_or(deployment.replicas);
    if let Some((placement, _)) = placement {
        deployment.zone = placement.zone.name().map(str::to_owned);
    }
    Ok(deployment)
}

pub async fn capture(
    cx: &TaskContext,
    service: &ShardMap,
    capture_id: u64,
    shard: u16,
    step: Capture,
) -> Reply {
    cx.call(
        CallTarget::Shard(service.clone(), shard),
        ShardOperation::Capture(capture_id, step),
        CAPTURE_TIMEOUT,
    )
    .await
}

pub async fn capture_all(
    cx: &TaskContext,
    service: &ShardMap,
    capture_id: u64,
    step: impl Fn(u16) -> Capture,
) -> Result<Vec<Bytes>, Error> {
    all(service.shards().map(|shard| capture(cx, service, capture_id, shard, step(shard))))
        .await
        .into_iter()
        .collect()
}

/// Has all leaders copy their states as of one moment. Returns each copy's edition, and the version of its code.
///
/// The map must be complete, and its shards numbered without a gap.
pub async fn freeze(cx: &TaskContext, service: &ShardMap, capture_id: u64) -> Result<Vec<(u32, u32)>, Error> {
    if !service.shards().eq(0..service.shard_count() as u16) {
        return Err(Error::new(
            ErrorCode::NoMajority,
            format!("not all shards of {:?} are known; recover it", service.name()),
        ));
    }
    let hold = service.shard_count() > 1;
    let frozen = async {
        let replies = capture_all(cx, service, capture_id, |_| Capture::Freeze { hold }).await?;
        let copies: Result<Vec<(u32, u32)>, _> = replies.iter().map(|reply| codec::decode(reply)).collect();
        let copies = copies.map_err(Error::bad_reply)?;
        if hold {
            capture_all(cx, service, capture_id, |shard| Capture::Confirm {
                edition: copies[usize::from(shard)].0,
            })
            .await?;
        }
        Ok(copies)
    };
    let copies = frozen.await;
    // A hold ends by itself too.
    _ = capture_all(cx, service, capture_id, |_| Capture::Resume).await;
    let copies = copies?;
    check_unsplit(cx, service, service.shard_count()).await.map(|()| copies)
}

/// Fails if the service has more shards than are being copied.
async fn check_unsplit(cx: &TaskContext, service: &ShardMap, copied_shards: usize) -> Result<(), Error> {
    if status::complete_map(cx, service).await?.shard_count() > copied_shards {
        return Err(Error::overloaded("the service was split while it was being copied"));
    }
    Ok(())
}

async fn start(cx: &TaskContext, source: &ShardMap, copy: &ShardMap, key: u128) -> Result<ForkOrigin, Error> {
    let start = |ForkOrigin { upload, key }| ShardChange::Start { upload, source: source.id, key };
    let mut tries = 0;
    let origin = loop {
        let upload = match change(cx, copy, 0, ShardChange::Begin { upload: None, is_state: true }).await? {
            Begun::Started(origin) => break origin,
            Begun::Upload(upload) => upload,
        };
        tries += 1;
        let started = async {
            fill(cx, source, copy, upload).await?;
            change::<()>(cx, copy, 0, start(ForkOrigin { upload, key })).await
        };
        match started.await {
            // Whose upload it has started with is learnt from the next round.
            Ok(()) => {}
            Err(error)
                if tries < MAX_TRIES
                    && matches!(error.code(), ErrorCode::Overloaded | ErrorCode::Conflict) =>
            {
                let pause = (PAUSE * tries).mul_f64(cx.rng().f64());
                cx.sleep(pause).await;
            }
            Err(error) => return Err(error),
        }
    };
    let copy = &status::complete_map(cx, copy).await?;
    for_each_shard(copy, |shard| change::<()>(cx, copy, shard, start(origin))).await.map(|_| origin)
}

async fn fill(cx: &TaskContext, source: &ShardMap, copy: &ShardMap, upload: u64) -> Result<(), Error> {
    let source = &status::complete_map(cx, source).await?;
    let copy = &splits::repeat(cx, copy, &source.children).await?;
    let capture_id = cx.rng().u64(..);
    let copies = freeze(cx, source, capture_id).await?;

    let carry = async |shard| {
        change::<Begun>(cx, copy, shard, ShardChange::Begin { upload: Some(upload), is_state: true }).await?;
        for index in 0.. {
            let bytes = capture(
                cx,
                source,
                capture_id,
                shard,
                Capture::Chunk { edition: copies[usize::from(shard)].0, index },
            )
            .await?;
            if bytes.is_empty() {
                break;
            }
            change::<()>(cx, copy, shard, ShardChange::Chunk { upload, index, bytes }).await?;
        }
        Ok(())
    };
    let keep = async {
        loop {
            cx.sleep(KEEP_INTERVAL).await;
            _ = capture_all(cx, source, capture_id, |_| Capture::Keep).await;
        }
    };
    match select(pin!(for_each_shard(source, carry)), pin!(keep)).await {
        Either::Left((carried, _)) => carried?,
        Either::Right((never, _)) => never,
    };
    // An earlier try, which has yet to notice this one, may have seen a later split of the source.
    check_unsplit(cx, copy, source.shard_count()).await
}
