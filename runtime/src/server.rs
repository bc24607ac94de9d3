//! The real world around the core: threads, files, and TCP with mutual TLS.
//!
//! | Thread | Runs |
//! |---|---|
//! | `momonga-core` | the core and all links, on a tokio runtime of their own |
//! | `momonga-log` | commits of the write-ahead log |
//! | `momonga-files` | snapshots and all other file work |
//! | `momonga-actors` | the executors, one for every two cores |

mod address;
mod back_seat;
mod disk;
mod driver;
mod effects;
pub(crate) mod folder;
mod identity;
mod inbound;
pub(crate) mod orders;
mod outbound;
mod supervisor;
pub(crate) mod ticket;
mod vigil;
mod wire;
mod workers;

use std::{fs::File, io, io::Read, path::Path, sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId, Zone};
use momonga_node::{Founding, Settings, StorageTuning};
use tokio::{
    runtime::Handle,
    sync::{Notify, watch},
    time::{Instant, sleep},
};

pub use crate::server::ticket::Ticket;
pub(crate) use crate::server::{
    folder::read_secret,
    orders::{NodeHandle, stopped},
};
use crate::{
    gateway::Gateway,
    net::{error::PeerError, pem, random, token::TokenKey},
    peer::PeerOptions,
    server::{
        driver::Launch,
        folder::Folder,
        identity::Identity,
        wire::{Credentials, HandshakeError},
    },
};

/// How long a new peer waits for the one in its ticket to answer.
const JOIN_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) enum Condition {
    Joining,
    Joined,
    Stopped(Result<(), PeerError>),
}

/// The outside of a running peer.
pub(crate) struct Running {
    pub contact: Contact,
    pub ticket: Ticket,
    pub http_url: Option<String>,
    pub orders: NodeHandle,
    pub stop: Arc<Notify>,
    pub condition: watch::Receiver<Condition>,
}

/// How many files this process may have open, within reason.
pub(crate) fn open_file_limit() -> usize {
    rustix::process::getrlimit(rustix::process::Resource::Nofile)
        .current
        .unwrap_or(u64::MAX)
        .clamp(64, 32_768) as usize
}

/// Of its size and its start, where the linker puts the build id.
fn executable_checksum() -> io::Result<u32> {
    let file = File::open(std::env::current_exe()?)?;
    let mut bytes = file.metadata()?.len().to_le_bytes().to_vec();
    file.take(1 << 20).read_to_end(&mut bytes)?;
    Ok(crc32fast::hash(&bytes))
}

pub(crate) fn crashed() -> PeerError {
    PeerError(
        "the peer stopped on an internal error, logged above; start it again, and please report this"
            .to_owned(),
    )
}

pub(crate) fn found_network(data: &Path) -> Result<PeerId, PeerError> {
    if Folder::open(data)?.is_some() {
        return Err(PeerError(format!(
            "{data:?} holds a peer already; run it with `momonga start`, or use a new folder"
        )));
    }
    let identity = Identity::new(random::bytes()?)?;
    let id = Credentials::new(&identity)?.id;
    Folder::create(data, &identity, Founding::Network(id))?;
    Ok(id)
}

/// Nothing is written to a new folder until the ports are bound and the ticket has proved good.
pub(crate) async fn start(options: PeerOptions) -> Result<(Running, Option<Gateway>), PeerError> {
    let data = options.data.as_path();
    let zone = options.zone.as_deref().unwrap_or_default().parse::<Zone>();
    let zone = zone.map_err(|cause| PeerError(cause.to_string()))?;
    let mut contacts =
        options.contacts.iter().map(|it| address::check("--contact", it)).collect::<Result<Vec<_>, _>>()?;
    let (folder, identity) = match (Folder::open(data)?, &options.join) {
        (Some((_, identity)), Some(ticket)) if ticket.secret != identity.secret => {
            return Err(PeerError(format!(
                "{data:?} belongs to another network than the ticket; drop `--join` to run it there, or join with a new folder"
            )));
        }
        (Some((folder, identity)), _) => (Some(folder), identity),
        (None, Some(ticket)) => (None, Identity::new(ticket.secret)?),
        (None, None) => {
            return Err(PeerError(format!(
                "{data:?} holds no peer; join a network with `--join TICKET`, or found one with `momonga init`"
            )));
        }
    };
    let credentials = Credentials::new(&identity)?.with_relay(options.relay);
    let own = options.advertise.as_ref().unwrap_or(&options.listen).trim();
    if let Some(original) = folder.as_ref().and_then(|folder| folder.address_of_original(own))
        && credentials.greet(&original).await.is_ok_and(|found| found.id == credentials.id)
    {
        return Err(PeerError(format!(
            "{data:?} is a copy of the folder of the peer that runs at {original}; to add a peer, join with a new folder"
        )));
    }

    let listener = address::bind("--listen", &options.listen).await?;
    let address = address::advertised(&listener, options.advertise.as_deref())?;
    let http = match &options.http {
        Some(http) => Some(open_gateway(http, &options, &identity).await?),
        None => None,
    };
    contacts.extend(options.join.as_ref().map(|ticket| ticket.address.clone()));
    let mut folder = match folder {
        Some(folder) => folder,
        None => {
            Folder::create(data, &identity, Founding::Peer(meet_sponsor(&credentials, &contacts).await?))?
        }
    };
    folder.publish_address(&address)?;

    let settings = Settings {
        id: credentials.id,
        address: address.clone(),
        zone,
        contacts,
        replace_after: options.replace_after,
        kinds: options.kinds.0,
        build: executable_checksum().unwrap_or_default(),
        storage: StorageTuning::default(),
        seed: u64::from_le_bytes(random::bytes()?),
    };
    let listener =
        listener.into_std().map_err(|cause| PeerError(format!("cannot listen for peers: {cause}")))?;
    let ticket = Ticket { secret: identity.secret, address };
    let http_url = http.as_ref().map(|gateway| gateway.url.clone());
    let running = driver::launch(
        Launch { folder, settings, credentials, listener, workers: Handle::current() },
        ticket,
        http_url,
    )
    .await?;
    Ok((running, http))
}

async fn open_gateway(
    address: &str,
    options: &PeerOptions,
    identity: &Identity,
) -> Result<Gateway, PeerError> {
    let tls = pem::https(options.tls_cert.as_deref(), options.tls_key.as_deref())?;
    let listener = address::bind("--http", address).await?;
    let address = listener.local_addr().map_err(|cause| PeerError(format!("cannot serve HTTP: {cause}")))?;
    let is_public = !address.ip().is_loopback();
    if is_public && tls.is_none() {
        tracing::warn!(%address, "tokens will cross the network in the clear; give --tls-cert and --tls-key");
    }
    Ok(Gateway {
        url: format!("{}://{address}", if tls.is_some() { "https" } else { "http" }),
        token_key: (is_public || options.require_token).then(|| TokenKey::new(&identity.secret)),
        kinds: options.kinds.clone(),
        listener,
        tls,
    })
}

/// Finds a peer of the ticket's network at one of the addresses, of which the ticket's is the last.
async fn meet_sponsor(credentials: &Credentials, addresses: &[Arc<str>]) -> Result<Contact, PeerError> {
    let deadline = Instant::now() + JOIN_PATIENCE;
    loop {
        let mut failure = None;
        for address in addresses {
            match credentials.greet(address).await {
                Ok(contact) => return Ok(contact),
                Err(cause) => failure = Some((address, cause)),
            }
        }
        match failure {
            Some((_, HandshakeError::Unreachable(_))) if Instant::now() < deadline => {
                sleep(Duration::from_millis(100)).await
            }
            Some((address, cause @ HandshakeError::OtherVersion(_))) => {
                return Err(PeerError(format!(
                    "cannot join through {address}: {cause}; run the same version here"
                )));
            }
            Some((address, cause)) => {
                return Err(PeerError(format!(
                    "cannot join through {address}: {cause}; get a fresh ticket from a running peer with `momonga ticket`"
                )));
            }
            None => unreachable!("a new folder always has its ticket's address"),
        }
    }
}
