//! The steps of a backup and of a restore. See [`momonga_model::backup`].

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Deployment, Error, ErrorCode,
    backup::{BackupHeader, BackupStep, FrozenService, PreparedRestore},
    change::{Begun, Capture, ShardChange},
    deployment::DeploymentExt,
    error::ErrorExt,
    kinds::KindTable,
    method::Reply,
    service::ServiceRecord,
    shard_map::{Children, ShardMap},
};

use super::{
    fork, services,
    shards::{change, for_each_shard},
    splits, status,
};
use crate::tasks::context::TaskContext;

pub async fn take(cx: &TaskContext, kinds: &KindTable, step: BackupStep) -> Reply {
    match step {
        BackupStep::Freeze(name) => return freeze(cx, &name).await,
        BackupStep::Fetch { service, capture_id, shard, edition, index } => {
            let service = map_with(cx, service, shard).await?;
            return fork::capture(cx, &service, capture_id, shard, Capture::Chunk { edition, index }).await;
        }
        BackupStep::Keep { service, capture_id } => {
            let service = status::survey(cx, service.into()).await.map;
            _ = fork::capture_all(cx, &service, capture_id, |_| Capture::Keep).await
        }
        BackupStep::Prepare { deployment, head } => {
            return Ok(
                codec::encode(&prepare(cx, kinds, deployment, &head, &Children::default()).await?).into()
            );
        }
        BackupStep::PrepareSplit { deployment, head, children } => {
            return Ok(codec::encode(&prepare(cx, kinds, deployment, &head, &children).await?).into());
        }
        BackupStep::Put { service, upload, shard, index, bytes } => {
            let service = map_with(cx, service, shard).await?;
            if index == 0 {
                change::<Begun>(
                    cx,
                    &service,
                    shard,
                    ShardChange::Begin { upload: Some(upload), is_state: true },
                )
                .await?;
            }
            change::<()>(cx, &service, shard, ShardChange::Chunk { upload, index, bytes }).await?;
        }
        BackupStep::Start { service, upload, source } => {
            let service = status::complete_map(cx, &service.into()).await?;
            let start =
                |shard| change::<()>(cx, &service, shard, ShardChange::Start { upload, source, key: 0 });
            start(0).await?;
            // Another restore of the same file may have started the first shard, and then its upload counts.
            let Begun::Started(origin) = begin(cx, &service).await? else {
                return Err(Error::bad_reply("not started"));
            };
            let start = |shard| {
                change::<()>(
                    cx,
                    &service,
                    shard,
                    ShardChange::Start { upload: origin.upload, source, key: 0 },
                )
            };
            for_each_shard(&service, start).await?;
        }
    }
    Ok(Bytes::new())
}

/// The steps name only a service, and the way to a child takes more than its number.
async fn map_with(cx: &TaskContext, service: Arc<ServiceRecord>, shard: u16) -> Result<ShardMap, Error> {
    if shard < service.original_shards() {
        return Ok(service.into());
    }
    let listed = services::look_up(cx, service.name()).await.ok();
    match listed.filter(|map| map.id == service.id && map.children.get(shard).is_some()) {
        Some(map) => Ok(map),
        None => status::complete_map(cx, &service.into()).await,
    }
}

async fn freeze(cx: &TaskContext, name: &str) -> Reply {
    let service = services::look_up(cx, name).await?;
    let deployment = fork::as_placed(cx, &service).await?;
    let service = status::complete_map(cx, &service).await?;
    let (capture_id, mark) = (cx.rng().u64(..), cx.rng().u64(1 << 63..));
    let (editions, mut versions): (_, Vec<_>) =
        fork::freeze(cx, &service, capture_id).await?.into_iter().unzip();
    versions.sort();
    versions.dedup();
    let ShardMap { service, children } = service;
    let head = BackupHeader { deployment, source: service.id, mark, versions };
    let mut reply = codec::encode(&FrozenService { head, service, capture_id, editions });
    if !children.is_empty() {
        codec::encode_into(&children, &mut reply);
    }
    Ok(reply.into())
}

async fn prepare(
    cx: &TaskContext,
    kinds: &KindTable,
    deployment: Deployment,
    head: &BackupHeader,
    children: &Children,
) -> Result<PreparedRestore, Error> {
    let deployment = deployment.checked()?;
    let (name, actor) = (deployment.name.clone(), &deployment.actor);
    let mut version = head.versions.first().copied().unwrap_or_default();
    if !deployment.wasm {
        version = kinds.starting_version(&deployment)?;
        let kind = kinds.get(actor)?;
        if let Some(lacking) = head.versions.iter().find(|version| kind.code(**version).is_none()) {
            let detail = format!(
                "the backup is of version {lacking} of {actor:?}, which this program lacks; restore it with one that has it"
            );
            return Err(Error::new(ErrorCode::UnknownActor, detail));
        }
    }
    let draft = ServiceRecord { source: Some(head.mark), ..ServiceRecord::draft(version, deployment) };
    let (_, service) = services::create_or_find(cx, &draft).await?;
    let exists =
        || Error::new(ErrorCode::Conflict, format!("{name:?} exists; use another name, or remove it first"));
    if service.source != draft.source {
        return Err(exists());
    }
    match begin(cx, &service).await? {
        Begun::Upload(upload) => {
            let service = splits::repeat(cx, &service, children).await?.service;
            Ok(PreparedRestore { service, upload, is_filled: false })
        }
        Begun::Started(origin) => {
            // A shard that has not started turns away so old an upload, and changes nothing.
            let ask = |shard| {
                change::<Begun>(cx, &service, shard, ShardChange::Begin { upload: Some(0), is_state: true })
            };
            match for_each_shard(&service, ask).await {
                Ok(_) => Err(exists()),
                Err(error) if error.code() == ErrorCode::Conflict => {
                    Ok(PreparedRestore { service: service.service, upload: origin.upload, is_filled: true })
                }
                Err(error) => Err(error),
            }
        }
    }
}

async fn begin(cx: &TaskContext, service: &ShardMap) -> Result<Begun, Error> {
    change(cx, service, 0, ShardChange::Begin { upload: None, is_state: true }).await
}
