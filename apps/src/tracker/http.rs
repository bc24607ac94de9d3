//! The tracker protocol over HTTP (BEP 3), with compact lists (BEP 7 and 23) and scrapes (BEP 48).

use std::{
    borrow::Cow, convert::Infallible, io::Write, net::IpAddr, str::FromStr, sync::Arc, time::Duration,
};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Response, StatusCode, Uri, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use rustix::process::{Resource, getrlimit};
use tokio::{
    net::TcpListener,
    sync::{Semaphore, oneshot},
    time::{sleep, timeout},
};

use super::{
    DEFAULT_WANTED, InfoHash, MAX_SCRAPED, MAX_WANTED,
    announcer::{AnnounceRequest, Announcer, BUSY, Refusal},
    client_table::{self, ClientEndpoint},
    swarm::{AnnounceEvent, Announcement, Listing, SwarmCounts},
};

/// A connection carries one request, and ends by then however slow its client is.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_CONNECTIONS: u64 = 16_384;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(super) async fn serve(listener: TcpListener, announcer: Arc<Announcer>) {
    // Most of the limit on open files is left to the peer.
    let most = getrlimit(Resource::Nofile).current.map_or(MAX_CONNECTIONS, |it| MAX_CONNECTIONS.min(it / 8));
    let permits = Arc::new(Semaphore::new(most as usize));
    loop {
        let Ok((socket, from)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        let (Ok(permit), announcer) = (permits.clone().try_acquire_owned(), announcer.clone()) else {
            continue;
        };
        tokio::spawn(async move {
            let service = service_fn(|request: hyper::Request<_>| {
                let (announcer, (head, _)) = (&announcer, request.into_parts());
                async move {
                    Ok::<_, Infallible>(
                        respond(announcer, from.ip().to_canonical(), &head.method, &head.uri).await,
                    )
                }
            });
            let mut builder = http1::Builder::new();
            builder.keep_alive(false).half_close(true).auto_date_header(false).max_buf_size(MAX_HEAD_BYTES);
            _ = timeout(CONNECTION_TIMEOUT, builder.serve_connection(TokioIo::new(socket), service)).await;
            drop(permit);
        });
    }
}

async fn respond(
    announcer: &Arc<Announcer>,
    host: IpAddr,
    method: &Method,
    uri: &Uri,
) -> Response<Full<Bytes>> {
    let query = Query(uri.query().unwrap_or_default());
    // Clients show a failure's reason only if the status is 200.
    let (status, body) = match (method, uri.path().trim_end_matches('/')) {
        (&Method::GET, "/announce") => (StatusCode::OK, announce(announcer, host, query).await),
        (&Method::GET, "/scrape") => (StatusCode::OK, scrape(announcer, query).await),
        _ => (StatusCode::NOT_FOUND, Err("this tracker serves GET /announce and GET /scrape")),
    };
    let body = body.unwrap_or_else(|reason| format!("d14:failure reason{}:{reason}e", reason.len()).into());
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static("text/plain"));
    // Clients choose their own ids, which a browser must not take for a page.
    response
        .headers_mut()
        .insert(header::X_CONTENT_TYPE_OPTIONS, header::HeaderValue::from_static("nosniff"));
    response
}

/// A URL's query string. Its values are bytes, and mostly not UTF-8.
#[derive(Clone, Copy)]
struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    fn all(self, name: &'static str) -> impl Iterator<Item = Cow<'a, [u8]>> {
        let values = self.0.split('&').filter_map(move |pair| pair.strip_prefix(name)?.strip_prefix('='));
        values.map(|value| match value.contains('+') {
            true => percent_encoding::percent_decode_str(&value.replace('+', " ")).collect(),
            false => percent_encoding::percent_decode_str(value).into(),
        })
    }

    fn first(self, name: &'static str) -> Option<Cow<'a, [u8]>> {
        self.all(name).next()
    }

    fn number<T: FromStr>(self, name: &'static str) -> Option<T> {
        str::from_utf8(&self.first(name)?).ok()?.trim().parse().ok()
    }
}

fn twenty_bytes(value: Cow<[u8]>) -> Option<InfoHash> {
    value.as_ref().try_into().ok()
}

const BAD_HASH: Refusal = "info_hash must be 20 bytes, percent-encoded";

/// The parameters that name another address are ignored: they would let anybody list a third party.
fn read_announcement(host: IpAddr, query: Query) -> Result<AnnounceRequest, Refusal> {
    let hash = query.first("info_hash").and_then(twenty_bytes).ok_or(BAD_HASH)?;
    let id =
        query.first("peer_id").and_then(twenty_bytes).ok_or("peer_id must be 20 bytes, percent-encoded")?;
    // Before they know a torrent's size, some clients send -1, or nothing.
    let left = query
        .first("left")
        .map_or(Some(-1), |_| query.number::<i128>("left"))
        .ok_or("left must be a number")?;
    let event = match query.first("event").as_deref() {
        Some(b"stopped") => AnnounceEvent::Stopped,
        Some(b"completed") => AnnounceEvent::Completed,
        _ if left == 0 => AnnounceEvent::Seeding,
        _ => AnnounceEvent::Leeching,
    };
    let port = query
        .number("port")
        .filter(|port| *port > 0 || event == AnnounceEvent::Stopped)
        .ok_or("port must be 1 to 65535")?;
    let wanted =
        if event == AnnounceEvent::Stopped { 0 } else { query.number("numwant").unwrap_or(DEFAULT_WANTED) };
    let (announcement, with_ids) =
        (Announcement(client_table::endpoint(host, port), id, event), query.number("compact") == Some(0));
    Ok(AnnounceRequest { hash, announcement, wanted: wanted.min(MAX_WANTED), with_ids })
}

async fn announce(announcer: &Arc<Announcer>, host: IpAddr, query: Query<'_>) -> Result<Vec<u8>, Refusal> {
    let (request, (sender, body)) = (read_announcement(host, query)?, oneshot::channel());
    let (own, wanted, with_ids, interval) =
        (request.announcement.0, request.wanted, request.with_ids, announcer.interval_seconds);
    announcer.announce(request, move |listing| {
        _ = sender.send(listing.map(|listing| write_listing(listing, &own, wanted, with_ids, interval)));
    });
    body.await.unwrap_or(Err(BUSY))
}

fn write_listing(
    listing: &Listing,
    own: &ClientEndpoint,
    wanted: usize,
    with_ids: bool,
    interval: u32,
) -> Vec<u8> {
    let (SwarmCounts { seeders, leechers, completed }, is_ipv4) =
        (listing.counts, client_table::compact(own).len() == client_table::IPV4_BYTES);
    let mut body = Vec::with_capacity(512);
    _ = write!(
        body,
        "d8:completei{seeders}e10:downloadedi{completed}e10:incompletei{leechers}e8:intervali{interval}e5:peers"
    );
    // Clients of the requester's own address family come first, since it can surely reach them.
    let others = listing.others(is_ipv4, own).chain(listing.others(!is_ipv4, own)).take(wanted);
    if with_ids {
        body.push(b'l');
        for (address, id) in others.filter_map(|(endpoint, id)| Some((client_table::address(endpoint)?, id)))
        {
            body.extend(b"d2:ip");
            write_bytes(&mut body, address.ip().to_string().as_bytes());
            body.extend(b"7:peer id");
            write_bytes(&mut body, id);
            _ = write!(body, "4:porti{}ee", address.port());
        }
        body.push(b'e');
    } else {
        let mut lists = [Vec::new(), Vec::new()];
        others.for_each(|(endpoint, _)| {
            lists[usize::from(endpoint.len() > client_table::IPV4_BYTES)].extend_from_slice(endpoint)
        });
        write_bytes(&mut body, &lists[0]);
        if !lists[1].is_empty() {
            body.extend(b"6:peers6");
            write_bytes(&mut body, &lists[1]);
        }
    }
    body.push(b'e');
    body
}

async fn scrape(announcer: &Announcer, query: Query<'_>) -> Result<Vec<u8>, Refusal> {
    let mut hashes = query.all("info_hash").map(twenty_bytes).collect::<Option<Vec<_>>>().ok_or(BAD_HASH)?;
    // The keys of a bencoded dictionary must be sorted and distinct.
    hashes.sort();
    hashes.dedup();
    if !(1..=MAX_SCRAPED).contains(&hashes.len()) {
        return Err("a scrape needs 1 to 74 info hashes");
    }
    let mut body = b"d5:filesd".to_vec();
    for (hash, SwarmCounts { seeders, leechers, completed }) in
        hashes.iter().zip(announcer.scrape(&hashes).await?)
    {
        write_bytes(&mut body, hash);
        _ = write!(body, "d8:completei{seeders}e10:downloadedi{completed}e10:incompletei{leechers}ee");
    }
    body.extend(b"ee");
    Ok(body)
}

fn write_bytes(body: &mut Vec<u8>, bytes: &[u8]) {
    _ = write!(body, "{}:", bytes.len());
    body.extend_from_slice(bytes);
}
