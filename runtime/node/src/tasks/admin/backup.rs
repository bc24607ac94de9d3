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
};

use super::{
    fork, services,
    shards::{change, for_each_shard},
};
use crate::tasks::context::TaskContext;

pub async fn take(cx: &TaskContext, kinds: &KindTable, step: BackupStep) -> Reply {
    match step {
        BackupStep::Freeze(name) => return Ok(codec::encode(&freeze(cx, &name).await?).into()),
        BackupStep::Fetch { service, capture_id, shard, edition, index } => {
            return fork::capture(cx, &service, capture_id, shard, Capture::Chunk { edition, index }).await;
        }
        BackupStep::Keep { service, capture_id } => {
            _ = fork::capture_all(cx, &service, capture_id, |_| Capture::Keep).await
        }
        BackupStep::Prepare { deployment, head } => {
            return Ok(codec::encode(&prepare(cx, kinds, deployment, &head).await?).into());
        }
        BackupStep::Put { service, upload, shard, index, bytes } => {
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

async fn freeze(cx: &TaskContext, name: &str) -> Result<FrozenService, Error> {
    let service = services::look_up(cx, name).await?;
    let deployment = fork::as_placed(cx, &service).await?;
    let (capture_id, mark) = (cx.rng().u64(..), cx.rng().u64(1 << 63..));
    let (editions, mut versions): (_, Vec<_>) =
        fork::freeze(cx, &service, capture_id).await?.into_iter().unzip();
    versions.sort();
    versions.dedup();
    Ok(FrozenService {
        head: BackupHeader { deployment, source: service.id, mark, versions },
        service,
        capture_id,
        editions,
    })
}

async fn prepare(
    cx: &TaskContext,
    kinds: &KindTable,
    deployment: Deployment,
    head: &BackupHeader,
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
        Begun::Upload(upload) => Ok(PreparedRestore { service, upload, is_filled: false }),
        Begun::Started(origin) => {
            // A shard that has not started turns away so old an upload, and changes nothing.
            let ask = |shard| {
                change::<Begun>(cx, &service, shard, ShardChange::Begin { upload: Some(0), is_state: true })
            };
            match for_each_shard(&service, ask).await {
                Ok(_) => Err(exists()),
                Err(error) if error.code() == ErrorCode::Conflict => {
                    Ok(PreparedRestore { service, upload: origin.upload, is_filled: true })
                }
                Err(error) => Err(error),
            }
        }
    }
}

async fn begin(cx: &TaskContext, service: &Arc<ServiceRecord>) -> Result<Begun, Error> {
    change(cx, service, 0, ShardChange::Begin { upload: None, is_state: true }).await
}
