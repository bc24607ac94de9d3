//! The steps from a peer's options to its running node.
//!
//! Nothing is written to a new folder until the ports are bound and the ticket has proved good. So
//! there are two steps, between which the caller binds its HTTP port.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use momonga_base::{Contact, Format, PeerId, Zone};
use momonga_executor::MemoryBudget;
use momonga_model::kinds::KindTable;
use momonga_node::{Founding, Settings, StorageTuning};
use tokio::{
    net::TcpListener,
    runtime::Handle,
    time::{Instant, sleep},
};

use crate::{
    net::{address, error::PeerError, random, token::TokenKey},
    server::{
        environment,
        folder::Folder,
        handshake::{Credentials, HandshakeError},
        identity::{self, Identity},
        node_thread,
        node_thread::{NodeSetup, RunningNode},
        system_memory,
        ticket::Ticket,
    },
};

/// How long a new peer waits for the one in its ticket to answer.
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
const JOIN_RETRY: Duration = Duration::from_millis(100);
const LEAST_MEMORY_BYTES: u64 = 4 << 20;

/// The server's part of the public `PeerOptions`, where each field is described.
pub(crate) struct ServerOptions {
    pub data: PathBuf,
    pub kinds: KindTable,
    pub join: Option<Ticket>,
    pub listen: String,
    pub advertise: Option<String>,
    pub zone: Option<String>,
    pub contacts: Vec<String>,
    pub replace_after: Duration,
    pub memory: Option<u64>,
    pub relay: Option<SocketAddr>,
}

/// A server that has checked its options and bound its port, and has written nothing yet.
pub(crate) struct BoundServer {
    options: ServerOptions,
    zone: Zone,
    contacts: Vec<Arc<str>>,
    /// `None` if the peer is new.
    folder: Option<Folder>,
    identity: Identity,
    credentials: Credentials,
    listener: TcpListener,
    address: Arc<str>,
}

impl BoundServer {
    pub async fn bind(options: ServerOptions) -> Result<Self, PeerError> {
        if options.replace_after.is_zero() {
            return Err(PeerError(
                "--replace-after is zero, so every late heartbeat would cost a copy of the state; give a time such as 10s".to_owned(),
            ));
        }
        if let Some(bytes) = options.memory.filter(|bytes| *bytes < LEAST_MEMORY_BYTES) {
            return Err(PeerError(format!(
                "--memory is {bytes} bytes, so nearly every write would make a file; give at least {}MiB",
                LEAST_MEMORY_BYTES >> 20
            )));
        }
        let zone = options.zone.as_deref().unwrap_or_default().parse::<Zone>();
        let zone = zone.map_err(|cause| PeerError(cause.to_string()))?;
        let mut contacts = options
            .contacts
            .iter()
            .map(|it| address::check("--contact", it))
            .collect::<Result<Vec<_>, _>>()?;
        contacts.extend(options.join.as_ref().map(|ticket| ticket.address.clone()));

        let (folder, identity) = open_folder(&options.data, options.join.as_ref())?;
        let credentials = Credentials::new(&identity)?.with_relay(options.relay);
        if let Some(folder) = &folder {
            let own_address = options.advertise.as_ref().unwrap_or(&options.listen).trim();
            refuse_copy_of_running_peer(folder, own_address, &credentials).await?;
        }

        let listener = address::bind("--listen", &options.listen).await?;
        let address = address::advertised(&listener, options.advertise.as_deref())?;
        Ok(Self { options, zone, contacts, folder, identity, credentials, listener, address })
    }

    pub fn token_key(&self) -> TokenKey {
        TokenKey::new(&self.identity.secret)
    }

    pub fn was_founded_by_first_release(&self) -> bool {
        identity::is_from_first_release(&self.identity.secret)
    }

    /// The host at which other peers reach this one.
    pub fn host(&self) -> &str {
        self.address.rsplit_once(':').map_or(&self.address, |(host, _)| host)
    }

    pub fn ticket(&self) -> Ticket {
        Ticket { secret: self.identity.secret, address: self.address.clone() }
    }

    /// Makes the folder if the peer is new, and starts the node. Effects will run on the current tokio runtime.
    ///
    /// `url` is where clients can reach this peer.
    pub async fn start(self, url: Option<Arc<str>>) -> Result<RunningNode, PeerError> {
        let Self { options, zone, contacts, folder, identity, credentials, listener, address } = self;
        let mut folder = match folder {
            Some(folder) => folder,
            None => {
                let first_contact = find_first_contact(&credentials, &contacts).await?;
                Folder::create(&options.data, &identity, Founding::Peer(first_contact))?
            }
        };
        folder.publish_address(&address)?;

        let settings = Settings {
            id: credentials.id,
            address,
            url,
            zone,
            contacts,
            replace_after: options.replace_after,
            kinds: options.kinds,
            executable: environment::executable().await?,
            speaks: Format::NEWEST,
            boot: environment::boot(&folder.path),
            storage: StorageTuning::default(),
            most_direct_shards: momonga_node::MOST_DIRECT_SHARDS,
            memory: MemoryBudget(options.memory.unwrap_or_else(|| system_memory::available_bytes() / 4)),
            seed: u64::from_le_bytes(random::bytes()?),
        };
        let listener =
            listener.into_std().map_err(|cause| PeerError(format!("cannot listen for peers: {cause}")))?;
        node_thread::spawn(NodeSetup {
            folder,
            settings,
            credentials,
            listener,
            effect_runtime: Handle::current(),
        })
        .await
    }
}

/// Makes the folder of a new network's first peer.
pub(crate) fn found_network(data: &Path) -> Result<PeerId, PeerError> {
    if Folder::open(data)?.is_some() {
        return Err(PeerError(format!(
            "{data:?} holds a peer already; run it with `momonga start`, or use a new folder"
        )));
    }
    let identity = Identity::new(identity::new_secret()?)?;
    let id = Credentials::new(&identity)?.id;
    Folder::create(data, &identity, Founding::Network(id, Format::NEWEST))?;
    Ok(id)
}

/// Locks the folder and reads its identity. A peer that is about to join gets a new identity, and no folder yet.
fn open_folder(data: &Path, join: Option<&Ticket>) -> Result<(Option<Folder>, Identity), PeerError> {
    match (Folder::open(data)?, join) {
        (Some((_, identity)), Some(ticket)) if ticket.secret != identity.secret => Err(PeerError(format!(
            "{data:?} belongs to another network than the ticket; drop `--join` to run it there, or join with a new folder"
        ))),
        (Some((folder, identity)), _) => Ok((Some(folder), identity)),
        (None, Some(ticket)) => Ok((None, Identity::new(ticket.secret)?)),
        (None, None) => Err(PeerError(format!(
            "{data:?} holds no peer; join a network with `--join TICKET`, or found one with `momonga init`"
        ))),
    }
}

/// Two peers with one id would each vote as that member.
async fn refuse_copy_of_running_peer(
    folder: &Folder,
    own_address: &str,
    credentials: &Credentials,
) -> Result<(), PeerError> {
    if let Some(original) = folder.address_of_original(own_address)
        && credentials.greet(&original).await.is_ok_and(|found| found.id == credentials.id)
    {
        let data = &folder.path;
        return Err(PeerError(format!(
            "{data:?} is a copy of the folder of the peer that runs at {original}; to add a peer, join with a new folder"
        )));
    }
    Ok(())
}

/// Finds a peer of the ticket's network at one of the addresses, of which the ticket's is the last.
async fn find_first_contact(credentials: &Credentials, addresses: &[Arc<str>]) -> Result<Contact, PeerError> {
    let deadline = Instant::now() + JOIN_TIMEOUT;
    loop {
        let mut failure = None;
        for address in addresses {
            match credentials.greet(address).await {
                Ok(contact) => return Ok(contact),
                Err(cause) => failure = Some((address, cause)),
            }
        }
        match failure {
            Some((_, HandshakeError::Unreachable(_))) if Instant::now() < deadline => sleep(JOIN_RETRY).await,
            Some((address, cause @ (HandshakeError::OtherVersion(_) | HandshakeError::TooOld))) => {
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
