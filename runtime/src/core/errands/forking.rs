//! Copying a service, as it is at one moment, to a new name.
//!
//! The new service takes no calls until it is started. Its first shard is started before the others, and only with
//! the latest cargo. So of several tries, at once or in turn, exactly one fills all shards.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::codec;

use super::{
    lifecycle,
    loading::{change, for_each_shard},
    port::{Port, all},
};
use crate::{
    Deployment, Error, ErrorCode, Kinds,
    call::{Operation, Reply},
    change::{Begun, Birth, Capture, Change, KEEP_INTERVAL},
    core::caller::Target,
    limits::DEFAULT_TIMEOUT,
    service::{Service, ShardReport},
};

const MAX_TRIES: u32 = 6;
const PAUSE: Duration = Duration::from_millis(500);

const CAPTURE_TIMEOUT: Duration = Duration::from_secs(20);

/// A repeat with the same `key` succeeds again.
pub(super) async fn fork(
    port: &Port,
    kinds: &Kinds,
    source: &Arc<Service>,
    name: &str,
    key: u128,
) -> Result<Arc<Service>, Error> {
    let deployment = Deployment { name: name.to_owned(), ..as_placed(port, source).await? }.checked()?;
    let version = if deployment.wasm { source.version } else { deployment.version(kinds)? };
    let draft = Service { source: Some(source.id), ..Service::draft(version, deployment) };
    let (_, copy) = lifecycle::establish(port, &draft).await?;
    if copy.source != draft.source {
        return Err(Error::new(
            ErrorCode::Conflict,
            format!("{name:?} exists; use another name, or remove it first"),
        ));
    }
    let birth = start(port, source, &copy, key).await.map_err(|error| {
        let detail = format!("{error}; {name:?} may be unfinished, so repeat the fork, or remove it");
        Error::new(error.code(), detail).in_doubt(true)
    })?;
    if birth.key != key {
        let detail =
            format!("{name:?} is an earlier fork of {:?}, and whole; use it, or another name", source.name());
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    Ok(copy)
}

/// With the zone that its first shard has been moved to. The data may have been moved because it must not be where it was.
pub(super) async fn as_placed(port: &Port, service: &Arc<Service>) -> Result<Deployment, Error> {
    let report = port.call(Target::Shard(service.clone(), 0), Operation::Report, DEFAULT_TIMEOUT).await?;
    let ShardReport { leader, placement, .. } = codec::decode(&report).map_err(Error::bad_reply)?;
    if leader.is_none() {
        let detail = format!("{:?} has no leader with a majority; see `momonga status`", service.name());
        return Err(Error::new(ErrorCode::NoMajority, detail));
    }
    let mut deployment = service.deployment.clone();
    if let Some((placement, _)) = placement {
        deployment.zone = placement.zone.name().map(str::to_owned);
    }
    Ok(deployment)
}

pub(super) async fn capture(
    port: &Port,
    service: &Arc<Service>,
    token: u64,
    shard: u16,
    step: Capture,
) -> Reply {
    port.call(Target::Shard(service.clone(), shard), Operation::Capture(token, step), CAPTURE_TIMEOUT).await
}

pub(super) async fn capture_all(
    port: &Port,
    service: &Arc<Service>,
    token: u64,
    step: impl Fn(u16) -> Capture,
) -> Result<Vec<Bytes>, Error> {
    all((0..service.shards()).map(|shard| capture(port, service, token, shard, step(shard))))
        .await
        .into_iter()
        .collect()
}

/// Has all leaders copy their states as of one moment. Returns each copy's edition, and the version of its code.
pub(super) async fn freeze(
    port: &Port,
    service: &Arc<Service>,
    token: u64,
) -> Result<Vec<(u32, u32)>, Error> {
    let hold = service.shards() > 1;
    let frozen = async {
        let replies = capture_all(port, service, token, |_| Capture::Freeze { hold }).await?;
        let copies: Result<Vec<(u32, u32)>, _> = replies.iter().map(|reply| codec::decode(reply)).collect();
        let copies = copies.map_err(Error::bad_reply)?;
        if hold {
            capture_all(port, service, token, |shard| Capture::Confirm {
                edition: copies[usize::from(shard)].0,
            })
            .await?;
        }
        Ok(copies)
    };
    let copies = frozen.await;
    // A hold ends by itself too.
    _ = capture_all(port, service, token, |_| Capture::Thaw).await;
    copies
}

async fn start(port: &Port, source: &Arc<Service>, copy: &Arc<Service>, key: u128) -> Result<Birth, Error> {
    let start = |shard, Birth { cargo, key }| {
        change::<()>(port, copy, shard, Change::Start { cargo, source: source.id, key })
    };
    let mut tries = 0;
    let birth = loop {
        let cargo = match change(port, copy, 0, Change::Begin { cargo: None, is_state: true }).await? {
            Begun::Started(birth) => break birth,
            Begun::Cargo(cargo) => cargo,
        };
        tries += 1;
        let started = async {
            fill(port, source, copy, cargo).await?;
            start(0, Birth { cargo, key }).await
        };
        match started.await {
            // Whose cargo it has started with is learnt from the next round.
            Ok(()) => {}
            Err(error)
                if tries < MAX_TRIES
                    && matches!(error.code(), ErrorCode::Overloaded | ErrorCode::Conflict) =>
            {
                let pause = (PAUSE * tries).mul_f64(port.rng().f64());
                port.sleep(pause).await;
            }
            Err(error) => return Err(error),
        }
    };
    for_each_shard(copy, |shard| start(shard, birth)).await.map(|_| birth)
}

async fn fill(port: &Port, source: &Arc<Service>, copy: &Arc<Service>, cargo: u64) -> Result<(), Error> {
    let token = port.rng().u64(..);
    let copies = freeze(port, source, token).await?;

    let carry = async |shard| {
        change::<Begun>(port, copy, shard, Change::Begin { cargo: Some(cargo), is_state: true }).await?;
        for index in 0.. {
            let bytes = capture(
                port,
                source,
                token,
                shard,
                Capture::Chunk { edition: copies[usize::from(shard)].0, index },
            )
            .await?;
            if bytes.is_empty() {
                break;
            }
            change::<()>(port, copy, shard, Change::Piece { cargo, index, bytes }).await?;
        }
        Ok(())
    };
    let keep = async {
        loop {
            port.sleep(KEEP_INTERVAL).await;
            _ = capture_all(port, source, token, |_| Capture::Keep).await;
        }
    };
    tokio::select! {
        biased;
        carried = for_each_shard(source, carry) => carried.map(drop),
        never = keep => never,
    }
}
