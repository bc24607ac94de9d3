//! The steps of a backup and of a restore. See [`crate::backup`].

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::codec;

use super::{
    forking, lifecycle,
    loading::{change, for_each_shard},
    port::Port,
};
use crate::{
    Deployment, Error, ErrorCode, Kinds,
    backup::{Frozen, Head, Prepared, Step},
    call::Reply,
    change::{Begun, Capture, Change},
    service::Service,
};

pub(super) async fn take(port: &Port, kinds: &Kinds, step: Step) -> Reply {
    match step {
        Step::Freeze(name) => return Ok(codec::encode(&freeze(port, &name).await?).into()),
        Step::Fetch { service, token, shard, edition, index } => {
            return forking::capture(port, &service, token, shard, Capture::Chunk { edition, index }).await;
        }
        Step::Keep { service, token } => {
            _ = forking::capture_all(port, &service, token, |_| Capture::Keep).await
        }
        Step::Prepare { deployment, head } => {
            return Ok(codec::encode(&prepare(port, kinds, deployment, &head).await?).into());
        }
        Step::Put { service, cargo, shard, index, bytes } => {
            if index == 0 {
                change::<Begun>(port, &service, shard, Change::Begin { cargo: Some(cargo), is_state: true })
                    .await?;
            }
            change::<()>(port, &service, shard, Change::Piece { cargo, index, bytes }).await?;
        }
        Step::Start { service, cargo, source } => {
            let start = |shard| change::<()>(port, &service, shard, Change::Start { cargo, source, key: 0 });
            start(0).await?;
            // Another restore of the same file may have started the first shard, and then its cargo counts.
            let Begun::Started(birth) = begin(port, &service).await? else {
                return Err(Error::bad_reply("not started"));
            };
            let start = |shard| {
                change::<()>(port, &service, shard, Change::Start { cargo: birth.cargo, source, key: 0 })
            };
            for_each_shard(&service, start).await?;
        }
    }
    Ok(Bytes::new())
}

async fn freeze(port: &Port, name: &str) -> Result<Frozen, Error> {
    let service = lifecycle::look_up(port, name).await?;
    let deployment = forking::as_placed(port, &service).await?;
    let (token, mark) = (port.rng().u64(..), port.rng().u64(1 << 63..));
    let (editions, mut versions): (_, Vec<_>) =
        forking::freeze(port, &service, token).await?.into_iter().unzip();
    versions.sort();
    versions.dedup();
    Ok(Frozen { head: Head { deployment, source: service.id, mark, versions }, service, token, editions })
}

async fn prepare(port: &Port, kinds: &Kinds, deployment: Deployment, head: &Head) -> Result<Prepared, Error> {
    let deployment = deployment.checked()?;
    let (name, actor) = (deployment.name.clone(), &deployment.actor);
    let mut version = head.versions.first().copied().unwrap_or_default();
    if !deployment.wasm {
        version = deployment.version(kinds)?;
        let kind = kinds.get(actor)?;
        if let Some(lacking) = head.versions.iter().find(|version| kind.code(**version).is_none()) {
            let detail = format!(
                "the backup is of version {lacking} of {actor:?}, which this program lacks; restore it with one that has it"
            );
            return Err(Error::new(ErrorCode::UnknownActor, detail));
        }
    }
    let draft = Service { source: Some(head.mark), ..Service::draft(version, deployment) };
    let (_, service) = lifecycle::establish(port, &draft).await?;
    let exists =
        || Error::new(ErrorCode::Conflict, format!("{name:?} exists; use another name, or remove it first"));
    if service.source != draft.source {
        return Err(exists());
    }
    match begin(port, &service).await? {
        Begun::Cargo(cargo) => Ok(Prepared { service, cargo, is_filled: false }),
        Begun::Started(birth) => {
            // A shard that has not started turns away so old a cargo, and changes nothing.
            let ask = |shard| {
                change::<Begun>(port, &service, shard, Change::Begin { cargo: Some(0), is_state: true })
            };
            match for_each_shard(&service, ask).await {
                Ok(_) => Err(exists()),
                Err(error) if error.code() == ErrorCode::Conflict => {
                    Ok(Prepared { service, cargo: birth.cargo, is_filled: true })
                }
                Err(error) => Err(error),
            }
        }
    }
}

async fn begin(port: &Port, service: &Arc<Service>) -> Result<Begun, Error> {
    change(port, service, 0, Change::Begin { cargo: None, is_state: true }).await
}
