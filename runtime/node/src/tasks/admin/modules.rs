//! Deploying a module, as a cargo for every shard. See [`momonga_model::change`].

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Deployed, Deployment, Error, ErrorCode, ModuleDeployment,
    change::{Begun, InstallOptions, ShardChange},
    deployment::for_module,
    error::ErrorExt,
    service::ServiceRecord,
    shard_request::ShardOperation,
    status::deployed,
};
use serde::de::DeserializeOwned;

use crate::{
    router::pending::CallTarget,
    tasks::{
        admin::{services, status},
        context::{Ask, Delivery, Port, all},
    },
};

const PIECE_BYTES: usize = 512 << 10;
/// Each shard keeps the module in its own snapshot.
const MAX_BYTES_IN_ALL_SHARDS: u64 = 1 << 30;
const SHARDS_AT_ONCE: usize = 16;
/// Allows for converting, or loading, every actor of a shard.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn deploy_module(port: &Port, wanted: ModuleDeployment) -> Result<Deployed, Error> {
    let checked = port.expect(None);
    port.ask(Ask::Check { request_id: checked.request_id, module: wanted.module.clone() });
    let Delivery::Checked(module) = checked.await else { return Err(Error::bad_reply("not a module")) };
    // While this is held, the copies on this peer need not compile it again.
    let module = module?;

    let fresh = for_module(&wanted, &Deployment::new("", ""), &module.kind)?;
    check_total(&fresh, &module.bytes)?;
    let (created, service) = services::establish(port, &ServiceRecord::draft(module.version, fresh)).await?;
    services::check_same(&service, &for_module(&wanted, &service.deployment, &module.kind)?)?;
    check_total(&service.deployment, &module.bytes)?;

    let options = InstallOptions { interrupt: wanted.interrupt, allow_fork: wanted.allow_fork };
    let staged = stage(port, &service, &module.bytes, options, !created && service.shards() > 1).await;
    let upload = staged.map_err(|error| error.maybe_applied(created))?;
    let install = |shard| {
        change::<u64>(port, &service, shard, ShardChange::Install { upload, options, is_trial: false })
    };
    let interrupted = for_each_shard(&service, install).await.map_err(|error| {
        if service.shards() == 1 {
            return error;
        }
        let detail = format!("{error}; other shards may run the new module already, so deploy it again");
        Error::new(error.code(), detail).maybe_applied(true)
    })?;
    Ok(deployed(created, interrupted.iter().sum(), status::examine(port, &service).await))
}

/// Gives every shard the pieces, and returns the cargo's number.
async fn stage(
    port: &Port,
    service: &Arc<ServiceRecord>,
    module: &Bytes,
    options: InstallOptions,
    tries: bool,
) -> Result<u64, Error> {
    let Begun::Upload(upload) =
        change(port, service, 0, ShardChange::Begin { upload: None, is_state: false }).await?
    else {
        return Err(Error::bad_reply("not a cargo"));
    };
    let stage_one = async |shard| {
        change::<Begun>(port, service, shard, ShardChange::Begin { upload: Some(upload), is_state: false })
            .await?;
        for (index, piece) in (0..).zip(module.chunks(PIECE_BYTES)) {
            change::<()>(
                port,
                service,
                shard,
                ShardChange::Chunk { upload, index, bytes: module.slice_ref(piece) },
            )
            .await?;
        }
        if tries {
            change::<u64>(port, service, shard, ShardChange::Install { upload, options, is_trial: true })
                .await?;
        }
        Ok(())
    };
    for_each_shard(service, stage_one).await.map(|_| upload)
}

fn check_total(deployment: &Deployment, module: &[u8]) -> Result<(), Error> {
    if u64::from(deployment.shards) * module.len() as u64 <= MAX_BYTES_IN_ALL_SHARDS {
        return Ok(());
    }
    let detail = format!(
        "each of the {} shards keeps the module, which comes to over {MAX_BYTES_IN_ALL_SHARDS} bytes; use fewer shards",
        deployment.shards
    );
    Err(Error::new(ErrorCode::TooLarge, detail))
}

pub async fn change<T: DeserializeOwned>(
    port: &Port,
    service: &Arc<ServiceRecord>,
    shard: u16,
    change: ShardChange,
) -> Result<T, Error> {
    let reply = port.call(
        CallTarget::Shard(service.clone(), shard),
        ShardOperation::Change(change.into()),
        CHANGE_TIMEOUT,
    );
    codec::decode(&reply.await?).map_err(Error::bad_reply)
}

/// A few at a time, until one fails.
pub async fn for_each_shard<T, F: Future<Output = Result<T, Error>>>(
    service: &ServiceRecord,
    work: impl Fn(u16) -> F,
) -> Result<Vec<T>, Error> {
    let mut results = Vec::new();
    for first in (0..service.shards()).step_by(SHARDS_AT_ONCE) {
        for result in all((first..service.shards()).take(SHARDS_AT_ONCE).map(&work)).await {
            results.push(result?);
        }
    }
    Ok(results)
}
