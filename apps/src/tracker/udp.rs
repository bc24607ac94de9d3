//! The tracker protocol over UDP (BEP 15).
//!
//! Until a sender has shown by a connection id that its address is its own, it gets no more bytes than it sent.

use std::{net::IpAddr, sync::Arc, time::SystemTime};

use bytes::{Buf, BufMut};
use ring::hmac;

use super::{
    DEFAULT_WANTED, InfoHash, MAX_SCRAPED,
    announcer::{AnnounceRequest, Announcer, Refusal},
    client_table,
    socket::{Origin, ReplyingSocket},
    swarm::{AnnounceEvent, Announcement},
};

const PROTOCOL_ID: u64 = 0x417_2710_1980;
const CONNECT: u32 = 0;
const ANNOUNCE: u32 = 1;
const SCRAPE: u32 = 2;
const ERROR: u32 = 3;

const HEAD_BYTES: usize = 16;
const ANNOUNCEMENT_BYTES: usize = 82;
/// With its headers, a reply then fits the minimum MTU of IPv6.
const MAX_LISTED_BYTES: usize = 1200;
/// The ages, in minutes, at which a connection id is accepted. The last is for a tracker whose clock is ahead.
const CONNECTION_AGES: [i64; 4] = [0, 1, 2, -1];

/// Whom to answer.
struct ReplyAddress {
    socket: Arc<ReplyingSocket>,
    origin: Origin,
    transaction: u32,
}

pub(super) async fn serve(socket: ReplyingSocket, announcer: Arc<Announcer>) {
    let (socket, mut buffer) = (Arc::new(socket), [0; 2048]);
    loop {
        let Ok((length @ HEAD_BYTES.., origin)) = socket.receive(&mut buffer).await else { continue };
        let mut packet = &buffer[..length];
        let (connection, action, transaction) = (packet.get_u64(), packet.get_u32(), packet.get_u32());
        let Ok(settings) = announcer.settings().await else { continue };
        let reply_to = ReplyAddress { socket: socket.clone(), origin, transaction };
        let minute = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_secs() as i64 / 60);
        let id = |age: i64| connection_id(&settings.key, reply_to.host(), minute - age);
        match action {
            CONNECT if connection == PROTOCOL_ID => reply_to.send(CONNECT, &id(0).to_be_bytes()),
            _ if CONNECTION_AGES.into_iter().all(|age| id(age) != connection) => {
                // Answering any other packet could start an endless exchange with another server.
                if matches!(action, ANNOUNCE | SCRAPE) {
                    let refusal = b"bad connection id";
                    reply_to.send(ERROR, &refusal[..refusal.len().min(length - HEAD_BYTES / 2)]);
                }
            }
            ANNOUNCE => announce(&announcer, reply_to, packet),
            SCRAPE => scrape(&announcer, reply_to, packet),
            _ => reply_to.refuse("unknown action"),
        }
    }
}

/// It is the same at every tracker, since clients keep one for all ports of an address.
fn connection_id(key: &hmac::Key, host: IpAddr, minute: i64) -> u64 {
    let mut signed = [0; 26];
    signed[..18].copy_from_slice(&client_table::endpoint(host, 0));
    signed[18..].copy_from_slice(&minute.to_be_bytes());
    hmac::sign(key, &signed).as_ref().get_u64()
}

fn announce(announcer: &Arc<Announcer>, reply_to: ReplyAddress, packet: &[u8]) {
    let request = match read_announcement(reply_to.host(), packet) {
        Ok(request) => request,
        Err(refusal) => return reply_to.refuse(refusal),
    };
    let (own, wanted, interval) = (request.announcement.0, request.wanted, announcer.interval_seconds);
    announcer.announce(request, move |listing| {
        let listing = match listing {
            Ok(listing) => listing,
            Err(refusal) => return reply_to.refuse(refusal),
        };
        let mut body = Vec::with_capacity(512);
        [interval, listing.counts.leechers, listing.counts.seeders]
            .into_iter()
            .for_each(|it| body.put_u32(it));
        let most = wanted.min(MAX_LISTED_BYTES / client_table::compact(&own).len());
        listing
            .others(reply_to.host().is_ipv4(), &own)
            .take(most)
            .for_each(|(endpoint, _)| body.put_slice(endpoint));
        reply_to.send(ANNOUNCE, &body);
    });
}

fn read_announcement(host: IpAddr, mut packet: &[u8]) -> Result<AnnounceRequest, Refusal> {
    if packet.len() < ANNOUNCEMENT_BYTES {
        return Err("the announce is too short");
    }
    let [hash, id]: [InfoHash; 2] = [(); 2].map(|()| std::array::from_fn(|_| packet.get_u8()));
    let [_downloaded, left, _uploaded] = [(); 3].map(|()| packet.get_u64());
    let [event, _address, _key, wanted] = [(); 4].map(|()| packet.get_i32());
    let (event, port) = match (event, packet.get_u16()) {
        (3, port) => (AnnounceEvent::Stopped, port),
        (_, 0) => return Err("the port must be 1 to 65535"),
        (1, port) => (AnnounceEvent::Completed, port),
        (_, port) => (if left == 0 { AnnounceEvent::Seeding } else { AnnounceEvent::Leeching }, port),
    };
    let wanted =
        if event == AnnounceEvent::Stopped { 0 } else { wanted.try_into().unwrap_or(DEFAULT_WANTED) };
    Ok(AnnounceRequest {
        hash,
        announcement: Announcement(client_table::endpoint(host, port), id, event),
        wanted,
        with_ids: false,
    })
}

fn scrape(announcer: &Arc<Announcer>, reply_to: ReplyAddress, packet: &[u8]) {
    let hashes: Vec<InfoHash> = packet.as_chunks().0.iter().take(MAX_SCRAPED).copied().collect();
    if hashes.is_empty() {
        return reply_to.refuse("a scrape needs an info hash");
    }
    let announcer = announcer.clone();
    tokio::spawn(async move {
        match announcer.scrape(&hashes).await {
            Ok(all) => {
                let numbers = all.iter().flat_map(|it| [it.seeders, it.completed, it.leechers]);
                reply_to.send(SCRAPE, &Vec::from_iter(numbers.flat_map(u32::to_be_bytes)));
            }
            Err(refusal) => reply_to.refuse(refusal),
        }
    });
}

impl ReplyAddress {
    fn host(&self) -> IpAddr {
        self.origin.address.ip().to_canonical()
    }

    fn refuse(&self, refusal: Refusal) {
        self.send(ERROR, refusal.as_bytes());
    }

    fn send(&self, action: u32, body: &[u8]) {
        let packet = [&action.to_be_bytes(), &self.transaction.to_be_bytes(), body].concat();
        self.socket.reply(&self.origin, &packet);
    }
}
