//! What the machine allows at best: a bare sync, and a server that answers HTTP without looking.

use std::{fs::File, os::unix::fs::FileExt, thread, time::Duration};

use momonga_cli::bench::{Measurement, Pace, Workload};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::oneshot,
    time::{Instant, sleep},
};

use super::{
    figures::{Figure, Figures},
    http::HttpStore,
    system::{FULL_LOAD, KEYS, NODES, ONE_CLIENT, VALUE_BYTES, millis},
};
use crate::Failure;

pub(super) const NAME: &str = "floor";
const FILE_BYTES: u64 = 1 << 20;
const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: 1\r\n\r\n1";

/// No durable write over a network can take less than a sync and a round trip.
pub(super) async fn latency(each: Duration, figures: &mut Figures) -> Result<(), Failure> {
    let (sync, round_trip) = (median_sync(each)?, bare_http(ONE_CLIENT, each).await?.millis_at(0.5));
    figures.note(NAME, Figure::BareSync, sync);
    figures.note(NAME, Figure::OneClient, sync + round_trip);
    Ok(())
}

pub(super) async fn http_rate(each: Duration, figures: &mut Figures) -> Result<(), Failure> {
    figures.note(NAME, Figure::HttpWrites, bare_http(FULL_LOAD, each).await?.rate());
    Ok(())
}

/// Three threads overwrite and sync a file each, as three members on one disk do.
fn median_sync(each: Duration) -> Result<f64, Failure> {
    let folder = TempDir::new()?;
    let sync_often = |node: usize| -> Result<Vec<Duration>, Failure> {
        let (file, mut spans) = (File::create(folder.path().join(node.to_string()))?, Vec::new());
        file.write_all_at(&vec![0; FILE_BYTES as usize], 0)?;
        file.sync_all()?;
        let end = Instant::now() + each;
        for offset in (0..FILE_BYTES).step_by(256).cycle().take_while(|_| Instant::now() < end) {
            let began = Instant::now();
            file.write_all_at(&[1; 256], offset).and_then(|()| file.sync_data())?;
            spans.push(began.elapsed());
        }
        Ok(spans)
    };
    let mut spans = Vec::new();
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..NODES).map(|node| scope.spawn(move || sync_often(node))));
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().map_err(|_| "a thread panicked")?.map(|it| spans.extend(it)))
    })?;
    spans.sort();
    Ok(millis(*spans.get(spans.len() / 2).ok_or("no sync was measured")?))
}

async fn bare_http(pace: Pace, each: Duration) -> Result<Measurement, Failure> {
    let (listener, (stop, stopped)) =
        (TcpListener::bind("127.0.0.1:0").await?.into_std()?, oneshot::channel::<()>());
    let (address, runtime) =
        (listener.local_addr()?, tokio::runtime::Builder::new_current_thread().enable_all().build()?);
    thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = stopped => {}
                _ = serve(listener) => {}
            }
        })
    });
    let store = HttpStore::connect(address.to_string(), "any", pace.in_flight).await?;
    let measured = Workload::new(KEYS, VALUE_BYTES).write(&store, pace, sleep(each)).await;
    drop(stop);
    Ok(measured.without_failures()?)
}

async fn serve(listener: std::net::TcpListener) -> Result<(), Failure> {
    let listener = TcpListener::from_std(listener)?;
    loop {
        tokio::spawn(answer_all(listener.accept().await?.0));
    }
}

/// On loopback, each small request comes in one piece.
async fn answer_all(mut socket: TcpStream) -> Result<(), Failure> {
    let mut request = [0; 1024];
    socket.set_nodelay(true)?;
    while socket.read(&mut request).await? > 0 {
        socket.write_all(REPLY).await?;
    }
    Ok(())
}
