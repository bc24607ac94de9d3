//! A BitTorrent tracker (BEP 3, 7, 15, 23 and 48), built on the public API.
//!
//! Each torrent's clients are one [`Swarm`] actor. A tracker itself keeps nothing, so any number serve the same swarms.

mod announcer;
mod client_table;
mod http;
mod socket;
mod swarm;
mod totals;
mod udp;

use std::{io, net::SocketAddr, time::Duration};

use announcer::Announcer;
use momonga::Client;
use socket::ReplyingSocket;
pub(crate) use swarm::Swarm;
use tokio::net::TcpListener;

use crate::Failure;

const DEFAULT_WANTED: usize = 50;
/// The most clients in one reply, so that their addresses fit in one packet.
const MAX_WANTED: usize = 200;
const MAX_SCRAPED: usize = 74;
/// With port 0, the port that TCP gets may be taken for UDP.
const BIND_TRIES: usize = 16;

type InfoHash = [u8; 20];

/// A tracker's sockets: HTTP and UDP on the same port.
pub(crate) struct Tracker {
    pub address: SocketAddr,
    listener: TcpListener,
    socket: ReplyingSocket,
}

impl Tracker {
    pub async fn bind(address: &str) -> Result<Self, Failure> {
        let address = address.trim();
        let bind = async || -> io::Result<Self> {
            let listener = TcpListener::bind(address).await?;
            let address = listener.local_addr()?;
            Ok(Self { address, listener, socket: ReplyingSocket::bind(address).await? })
        };
        let mut bound = bind().await;
        for _ in 1..BIND_TRIES {
            if bound.is_err() && address.ends_with(":0") {
                bound = bind().await;
            }
        }
        let advice = "give --tracker a free HOST:PORT of this machine, such as 0.0.0.0:6969";
        // A ticket that was given to the wrong flag must not end up in a log.
        let shown = if address.contains('@') { "that address" } else { address };
        Ok(bound.map_err(|cause| format!("cannot serve the tracker at {shown}: {cause}; {advice}"))?)
    }

    /// Clients are told to announce every `interval`.
    pub fn serve(self, client: Client, interval: Duration) {
        let announcer = Announcer::new(client, interval);
        tokio::spawn(http::serve(self.listener, announcer.clone()));
        tokio::spawn(udp::serve(self.socket, announcer));
    }
}
