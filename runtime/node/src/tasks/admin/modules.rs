//! Deploying a module, as an upload for every shard. See [`momonga_model::change`].

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Deployed, Deployment, Error, ErrorCode, ModuleDeployment,
    change::{Begun, InstallOptions, InstallStage, ShardChange},
    deployment::for_module,
    error::ErrorExt,
    service::ServiceRecord,
    shard_map::ShardMap,
    status::deployed,
};

use super::{
    services,
    shards::{change, change_encoded, for_each_shard, until_unsplit},
    status,
};
use crate::tasks::{
    action::{TaskAction, TaskInput},
    context::TaskContext,
};

const CHUNK_BYTES: usize = 512 << 10;
/// Each shard keeps the module in its own snapshot.
const MAX_BYTES_IN_ALL_SHARDS: u64 = 1 << 30;

pub async fn deploy_module(cx: &TaskContext, wanted: ModuleDeployment) -> Result<Deployed, Error> {
    let checked = cx.expect(None);
    cx.emit(TaskAction::CheckModule { request_id: checked.request_id, module: wanted.module.clone() });
    let TaskInput::ModuleChecked(module) = checked.await else {
        return Err(Error::bad_reply("not a module"));
    };
    // While this is held, the replicas on this peer need not compile it again.
    let module = module?;

    let fresh = for_module(&wanted, &Deployment::new("", ""), &module.kind)?;
    check_total(fresh.shards as usize, &module.bytes)?;
    let (created, service) =
        services::create_or_find(cx, &ServiceRecord::draft(module.version, fresh)).await?;
    services::check_same(&service, &for_module(&wanted, &service.deployment, &module.kind)?)?;
    check_total(service.shard_count(), &module.bytes)?;

    let options = InstallOptions { interrupt: wanted.interrupt, allow_fork: wanted.allow_fork };
    let install = async |map: &_| install(cx, map, &module.bytes, options, created).await;
    let (service, interrupted) = until_unsplit(cx, service, install).await?;
    Ok(deployed(created, interrupted, status::examine(cx, &service).await))
}

/// Returns how many suspended methods it has ended.
async fn install(
    cx: &TaskContext,
    service: &ShardMap,
    module: &Bytes,
    options: InstallOptions,
    is_new: bool,
) -> Result<u64, Error> {
    let staged = stage(cx, service, module, options, !is_new && service.shard_count() > 1).await;
    let upload = staged.map_err(|error| error.maybe_applied(is_new))?;
    let install = |shard| {
        install_in_steps(cx, service, shard, ShardChange::Install { upload, options, is_trial: false })
    };
    let interrupted = for_each_shard(service, install).await.map_err(|error| {
        if service.shard_count() == 1 {
            return error;
        }
        let detail = format!("{error}; other shards may run the new module already, so deploy it again");
        Error::new(error.code(), detail).maybe_applied(true)
    })?;
    Ok(interrupted.iter().sum())
}

/// Repeats the change until the shard is done with it.
async fn install_in_steps(
    cx: &TaskContext,
    service: &ShardMap,
    shard: u16,
    install: ShardChange,
) -> Result<u64, Error> {
    let mut has_switched = false;
    loop {
        let reply = change_encoded(cx, service, shard, install.clone()).await;
        let reply = reply.map_err(|error| if has_switched { error.maybe_applied(true) } else { error })?;
        match codec::decode_with_trailer::<u64, InstallStage>(&reply).map_err(Error::bad_reply)? {
            (interrupted, None) => return Ok(interrupted),
            (_, Some(stage)) => has_switched = stage == InstallStage::Converting,
        }
    }
}

/// Gives every shard the chunks, and returns the upload's number.
async fn stage(
    cx: &TaskContext,
    service: &ShardMap,
    module: &Bytes,
    options: InstallOptions,
    tries: bool,
) -> Result<u64, Error> {
    let Begun::Upload(upload) =
        change(cx, service, 0, ShardChange::Begin { upload: None, is_state: false }).await?
    else {
        return Err(Error::bad_reply("not a cargo"));
    };
    let stage_one = async |shard| {
        change::<Begun>(cx, service, shard, ShardChange::Begin { upload: Some(upload), is_state: false })
            .await?;
        for (index, chunk) in (0..).zip(module.chunks(CHUNK_BYTES)) {
            change::<()>(
                cx,
                service,
                shard,
                ShardChange::Chunk { upload, index, bytes: module.slice_ref(chunk) },
            )
            .await?;
        }
        if tries {
            install_in_steps(cx, service, shard, ShardChange::Install { upload, options, is_trial: true })
                .await?;
        }
        Ok(())
    };
    for_each_shard(service, stage_one).await.map(|_| upload)
}

fn check_total(shards: usize, module: &[u8]) -> Result<(), Error> {
    if shards as u64 * module.len() as u64 <= MAX_BYTES_IN_ALL_SHARDS {
        return Ok(());
    }
    let detail = format!(
        "each of the {shards} shards keeps the module, which comes to over {MAX_BYTES_IN_ALL_SHARDS} bytes; use fewer shards"
    );
    Err(Error::new(ErrorCode::TooLarge, detail))
}
