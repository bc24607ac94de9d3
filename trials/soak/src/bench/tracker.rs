//! The tracker beside opentracker, under the same load.

use std::{cell::Cell, fs, net::SocketAddr, os::unix::fs::PermissionsExt, process::Stdio, time::Duration};

use futures_util::future::try_join_all;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    process::{Child, Command},
    time::{Instant, sleep, timeout},
};

use super::{
    figures::{Figure, Figures},
    ours::Contestant,
    system::{FULL_LOAD, NODES, System},
};
use crate::{
    Failure,
    hosts::Hosts,
    network::{SoakNetwork, TRACKER_PORT},
};

pub(super) const RIVAL: &str = "opentracker";
const TORRENTS: usize = 1000;
/// Enough that each client can be told of `WANTED` others.
const CLIENTS_PER_TORRENT: usize = 100;
const WANTED: u32 = 50;
/// After this silence, what is under way is taken as lost.
const LOSS: Duration = Duration::from_millis(500);

fn address(host: usize) -> Result<SocketAddr, Failure> {
    Ok(format!("{}:{TRACKER_PORT}", Hosts::loopback().address(host)).parse()?)
}

pub(super) async fn ours(
    contestant: Contestant<'_>,
    each: Duration,
    figures: &mut Figures,
) -> Result<(), Failure> {
    let ours = contestant.found(SoakNetwork::with_trackers).await?;
    measure(ours.name, address(0)?, each, figures).await?;
    ours.shut_down().await;
    Ok(())
}

pub(super) async fn rival(each: Duration, figures: &mut Figures) -> Result<(), Failure> {
    let (mut child, _folder) = start_rival(address(NODES)?).await?;
    measure(RIVAL, address(NODES)?, each, figures).await?;
    Ok(child.kill().await?)
}

async fn measure(
    name: &'static str,
    address: SocketAddr,
    each: Duration,
    figures: &mut Figures,
) -> Result<(), Failure> {
    AnnounceLoad::new(address, false).fill().await?;
    for (is_udp, are_new) in [(true, false), (false, false), (true, true), (false, true)] {
        let (load, began) = (AnnounceLoad::new(address, are_new), Instant::now());
        let goes_on = || began.elapsed() < each;
        let answered = match is_udp {
            false => load.over_http(goes_on).await?,
            true => load.over_udp(goes_on, true).await?,
        };
        figures.note(
            name,
            Figure::Announces { is_udp, are_new },
            answered as f64 / began.elapsed().as_secs_f64(),
        );
    }
    Ok(())
}

/// Debian's build serves only the torrents on a list.
async fn start_rival(address: SocketAddr) -> Result<(Child, TempDir), Failure> {
    let folder = TempDir::new()?;
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755))?;
    let hex =
        |torrent| info_hash(torrent).bytes().map(|byte| format!("{byte:02x}")).collect::<String>() + "\n";
    fs::write(folder.path().join("list"), String::from_iter((0..TORRENTS).map(hex)))?;
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let mut command = Command::new(RIVAL);
    command.args(["-i", &host, "-p", &port, "-P", &port, "-w", "list", "-d"]).arg(folder.path());
    let child = command.stdout(Stdio::null()).kill_on_drop(true).spawn();
    let child =
        child.map_err(|cause| format!("cannot run {RIVAL}: {cause}; install it, or add --without-rivals"))?;
    sleep(Duration::from_secs(1)).await;
    Ok((child, folder))
}

/// Hashes are random, and trackers may count on that.
fn info_hash(torrent: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(torrent as u64);
    (0..20).map(|_| rng.alphanumeric()).collect()
}

/// Every client of every torrent announces in turn, in a closed loop.
struct AnnounceLoad {
    tracker: SocketAddr,
    hashes: Vec<String>,
    asked: Cell<usize>,
    /// Whether each announce has a new peer id, so that none repeats an earlier one.
    are_new: bool,
    began: Instant,
}

impl AnnounceLoad {
    fn new(tracker: SocketAddr, are_new: bool) -> Self {
        Self {
            tracker,
            hashes: (0..TORRENTS).map(info_hash).collect(),
            asked: Cell::new(0),
            are_new,
            began: Instant::now(),
        }
    }

    fn peer_id(&self) -> String {
        format!("{:020}", if self.are_new { self.began.elapsed().as_nanos() } else { 0 })
    }

    /// The info hash and the port of the next client to announce.
    fn next(&self) -> (&str, u16) {
        let turn = self.asked.replace(self.asked.get() + 1);
        (
            &self.hashes[turn % self.hashes.len()],
            (1024 + turn / self.hashes.len() % CLIENTS_PER_TORRENT) as u16,
        )
    }

    /// Has every client announce, twice, since packets may be lost.
    async fn fill(&self) -> Result<usize, Failure> {
        self.over_udp(|| self.asked.get() < 2 * self.hashes.len() * CLIENTS_PER_TORRENT, false).await
    }

    async fn over_udp(&self, goes_on: impl Fn() -> bool, is_full: bool) -> Result<usize, Failure> {
        let (socket, mut reply) = (UdpSocket::bind("127.0.0.1:0").await?, [0; 2048]);
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20)?;
        socket.connect(self.tracker).await?;
        socket.send(&[0x417_2710_1980_u64.to_be_bytes(), [0; 8]].concat()).await?;
        timeout(LOSS * 30, socket.recv(&mut reply)).await??;
        let mut request = [0; 98];
        request[..8].copy_from_slice(&reply[8..16]);
        // An announce, with bytes left.
        (request[11], request[71]) = (1, 1);
        request[92..96].copy_from_slice(&WANTED.to_be_bytes());
        let (mut under_way, mut answered) = (0, 0);
        while goes_on() {
            for _ in under_way..FULL_LOAD.in_flight {
                let (hash, port) = self.next();
                request[16..36].copy_from_slice(hash.as_bytes());
                request[36..56].copy_from_slice(self.peer_id().as_bytes());
                request[96..].copy_from_slice(&port.to_be_bytes());
                socket.send(&request).await?;
            }
            under_way = 0;
            let Ok(length) = timeout(LOSS, socket.recv(&mut reply)).await else { continue };
            let (reply, leechers) = (&reply[..length?], (CLIENTS_PER_TORRENT as u32).to_be_bytes());
            if !reply.starts_with(&[0, 0, 0, 1])
                || is_full && (reply.len() != 20 + 6 * WANTED as usize || reply[12..16] != leechers)
            {
                return Err(format!("{} answered {}", self.tracker, reply.escape_ascii()).into());
            }
            (under_way, answered) = (FULL_LOAD.in_flight - 1, answered + 1);
        }
        Ok(answered)
    }

    /// With a connection for each, as real clients do.
    async fn over_http(&self, goes_on: impl Fn() -> bool) -> Result<usize, Failure> {
        let expected = [format!("10:incompletei{CLIENTS_PER_TORRENT}e"), format!("5:peers{}:", 6 * WANTED)];
        let client = async |_| {
            while goes_on() {
                let ((hash, port), id, mut reply) = (self.next(), self.peer_id(), Vec::with_capacity(1024));
                let query =
                    format!("info_hash={hash}&peer_id={id}&port={port}&left=1&numwant={WANTED}&compact=1");
                let mut socket = TcpStream::connect(self.tracker).await?;
                socket
                    .write_all(
                        format!("GET /announce?{query} HTTP/1.1\r\nHost: t\r\nConnection: close\r\n\r\n")
                            .as_bytes(),
                    )
                    .await?;
                socket.read_to_end(&mut reply).await?;
                if !expected.iter().all(|part| reply.windows(part.len()).any(|it| it == part.as_bytes())) {
                    return Err(format!("{} answered {}", self.tracker, reply.escape_ascii()).into());
                }
            }
            Ok::<_, Failure>(())
        };
        try_join_all((0..FULL_LOAD.in_flight / 4).map(client)).await?;
        Ok(self.asked.get())
    }
}
