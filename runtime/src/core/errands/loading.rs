//! Deploying a module, as a cargo for every shard. See [`crate::change`].

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::codec;
use serde::de::DeserializeOwned;

use super::{
    lifecycle,
    port::{Ask, Delivery, Port, all},
    reports,
};
use crate::{
    Deployed, Deployment, Error, ErrorCode, ModuleDeployment,
    call::Operation,
    change::{Begun, Change, Terms},
    core::caller::Target,
    service::Service,
};

const PIECE_BYTES: usize = 512 << 10;
/// Each shard keeps the module in its own snapshot.
const MAX_BYTES_IN_ALL_SHARDS: u64 = 1 << 30;
const SHARDS_AT_ONCE: usize = 16;
/// Allows for converting, or loading, every actor of a shard.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) async fn deploy_module(port: &Port, wanted: ModuleDeployment) -> Result<Deployed, Error> {
    let checked = port.expect(None);
    port.ask(Ask::Check { ticket: checked.ticket, module: wanted.module.clone() });
    let Delivery::Checked(module) = checked.await else { return Err(Error::bad_reply("not a module")) };
    // While this is held, the copies on this peer need not compile it again.
    let module = module?;

    let fresh = wanted.over(&Deployment::new("", ""), &module.kind)?;
    check_total(&fresh, &module.bytes)?;
    let (created, service) = lifecycle::establish(port, &Service::draft(module.version, fresh)).await?;
    lifecycle::check_same(&service, &wanted.over(&service.deployment, &module.kind)?)?;
    check_total(&service.deployment, &module.bytes)?;

    let terms = Terms { interrupt: wanted.interrupt, allow_fork: wanted.allow_fork };
    let staged = stage(port, &service, &module.bytes, terms, !created && service.shards() > 1).await;
    let cargo = staged.map_err(|error| error.in_doubt(created))?;
    let install =
        |shard| change::<u64>(port, &service, shard, Change::Install { cargo, terms, is_trial: false });
    let interrupted = for_each_shard(&service, install).await.map_err(|error| {
        if service.shards() == 1 {
            return error;
        }
        let detail = format!("{error}; other shards may run the new module already, so deploy it again");
        Error::new(error.code(), detail).in_doubt(true)
    })?;
    Ok(Deployed {
        created,
        interrupted: interrupted.iter().sum(),
        status: reports::examine(port, &service).await,
    })
}

/// Gives every shard the pieces, and returns the cargo's number.
async fn stage(
    port: &Port,
    service: &Arc<Service>,
    module: &Bytes,
    terms: Terms,
    tries: bool,
) -> Result<u64, Error> {
    let Begun::Cargo(cargo) =
        change(port, service, 0, Change::Begin { cargo: None, is_state: false }).await?
    else {
        return Err(Error::bad_reply("not a cargo"));
    };
    let stage_one = async |shard| {
        change::<Begun>(port, service, shard, Change::Begin { cargo: Some(cargo), is_state: false }).await?;
        for (index, piece) in (0..).zip(module.chunks(PIECE_BYTES)) {
            change::<()>(
                port,
                service,
                shard,
                Change::Piece { cargo, index, bytes: module.slice_ref(piece) },
            )
            .await?;
        }
        if tries {
            change::<u64>(port, service, shard, Change::Install { cargo, terms, is_trial: true }).await?;
        }
        Ok(())
    };
    for_each_shard(service, stage_one).await.map(|_| cargo)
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

pub(super) async fn change<T: DeserializeOwned>(
    port: &Port,
    service: &Arc<Service>,
    shard: u16,
    change: Change,
) -> Result<T, Error> {
    let reply =
        port.call(Target::Shard(service.clone(), shard), Operation::Change(change.into()), CHANGE_TIMEOUT);
    codec::decode(&reply.await?).map_err(Error::bad_reply)
}

/// A few at a time, until one fails.
pub(super) async fn for_each_shard<T, F: Future<Output = Result<T, Error>>>(
    service: &Service,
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
