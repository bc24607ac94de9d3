//! Carries the links between the peers, so that they can be slowed and cut without any privilege.

use std::{io, net::SocketAddr, time::Duration};

use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::{mpsc, watch},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::cluster::{ClusterView, DevPeer};

const DELAY: Duration = Duration::from_millis(150);
const CHUNK_BYTES: usize = 64 << 10;
const CHUNKS_UNDER_WAY: usize = 256;
const MAX_LINE_BYTES: u64 = 256;
/// A peer gives up on connecting before this.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
struct RelayedLink {
    view: watch::Receiver<ClusterView>,
    from_id: String,
    to_address: String,
}

pub(super) async fn serve(listener: TcpListener, view: watch::Receiver<ClusterView>) {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => _ = tokio::spawn(carry(socket, view.clone())),
            // Most likely there are too many open files.
            Err(_) => sleep(DELAY).await,
        }
    }
}

async fn carry(mut downstream: TcpStream, view: watch::Receiver<ClusterView>) -> io::Result<()> {
    downstream.set_nodelay(true)?;
    let (downstream_reader, downstream_writer) = downstream.split();
    let mut downstream_reader = BufReader::new(downstream_reader);
    let connect = async {
        let mut line = String::new();
        (&mut downstream_reader).take(MAX_LINE_BYTES).read_line(&mut line).await?;
        let (from, to) = line.trim().split_once(' ').unwrap_or_default();
        let address = to.parse::<SocketAddr>().ok().filter(|it| it.ip().is_loopback());
        let mut link = RelayedLink { view, from_id: from.to_owned(), to_address: to.to_owned() };
        link.wait_until_uncut().await;
        io::Result::Ok((link, TcpStream::connect(address.ok_or(io::ErrorKind::InvalidInput)?).await?))
    };
    let (link, mut upstream) = timeout(CONNECT_TIMEOUT, connect).await??;
    upstream.set_nodelay(true)?;
    let (upstream_reader, upstream_writer) = upstream.split();
    tokio::try_join!(
        link.clone().pump(downstream_reader, upstream_writer),
        link.pump(upstream_reader, downstream_writer)
    )
    .map(drop)
}

impl RelayedLink {
    fn ends(&self, view: &ClusterView, is_so: fn(&DevPeer) -> bool) -> [bool; 2] {
        let among_those =
            |is_end: &dyn Fn(&DevPeer) -> bool| view.peers.iter().any(|it| is_so(it) && is_end(it));
        [among_those(&|it| it.id == self.from_id), among_those(&|it| it.address == self.to_address)]
    }

    async fn wait_until_uncut(&mut self) {
        loop {
            let [one, other] = self.ends(&self.view.borrow(), |it| it.is_cut_off);
            if one == other || self.view.changed().await.is_err() {
                return;
            }
        }
    }

    /// Copies one direction of the link. As in a real partition, even the end of the stream is held back while it is
    /// cut.
    async fn pump(
        self,
        mut reader: impl AsyncRead + Unpin,
        mut writer: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let (sender, mut under_way) = mpsc::channel::<(Option<Instant>, Bytes)>(CHUNKS_UNDER_WAY);
        let mut gate = self.clone();
        let read = async move {
            let mut buffer = BytesMut::with_capacity(CHUNK_BYTES);
            while let Ok(1..) = reader.read_buf(&mut buffer).await {
                let is_slow = self.ends(&self.view.borrow(), |it| it.is_slow).contains(&true);
                _ = sender
                    .send((is_slow.then(|| Instant::now() + DELAY), Bytes::copy_from_slice(&buffer)))
                    .await;
                buffer.clear();
            }
            io::Result::Ok(())
        };
        let write = async {
            while let Some((due, chunk)) = under_way.recv().await {
                if let Some(due) = due {
                    sleep_until(due).await;
                }
                gate.wait_until_uncut().await;
                writer.write_all(&chunk).await?;
            }
            gate.wait_until_uncut().await;
            writer.shutdown().await
        };
        tokio::try_join!(read, write).map(drop)
    }
}
