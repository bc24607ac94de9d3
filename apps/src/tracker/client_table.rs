//! The clients of one swarm, in one flat buffer. A swarm is decoded for most calls, and this makes decoding a plain
//! copy.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    ops::Range,
};

use bytes::BytesMut;
use serde::{Deserialize, Serialize};

/// An IPv6 address, or an IPv4 one mapped to that, and a port.
pub(super) type ClientEndpoint = [u8; 18];
pub(super) type TorrentPeerId = [u8; 20];

/// The byte ranges of a row's fields.
const ENDPOINT: Range<usize> = 0..18;
const PEER_ID: Range<usize> = 18..38;
const EXPIRY: Range<usize> = 38..43;
const IS_SEEDER: usize = 43;
type ClientRow = [u8; 44];

const MAPPED_PREFIX: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];
/// The size of an IPv4 endpoint in the compact form, which is the end of the mapped form.
pub(super) const IPV4_BYTES: usize = 6;

pub(super) fn endpoint(address: IpAddr, port: u16) -> ClientEndpoint {
    let address = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    let mut endpoint = [0; 18];
    endpoint[..16].copy_from_slice(&address.octets());
    endpoint[16..].copy_from_slice(&port.to_be_bytes());
    endpoint
}

/// The endpoint in the compact form of BEP 23 (IPv4) or BEP 7 (IPv6).
pub(super) fn compact(endpoint: &[u8]) -> &[u8] {
    endpoint.strip_prefix(&MAPPED_PREFIX).unwrap_or(endpoint)
}

pub(super) fn address(compact: &[u8]) -> Option<SocketAddr> {
    let (address, port) = compact.split_last_chunk()?;
    let short = <[u8; 4]>::try_from(address).map(|it| Ipv4Addr::from(it).into());
    let address: IpAddr = short.or_else(|_| <[u8; 16]>::try_from(address).map(Into::into)).ok()?;
    Some((address, u16::from_be_bytes(*port)).into())
}

/// One row for each client, sorted by endpoint.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct ClientTable {
    records: BytesMut,
    seeders: u32,
}

impl ClientTable {
    pub fn len(&self) -> usize {
        self.records().len()
    }

    pub fn seeders(&self) -> u32 {
        self.seeders
    }

    /// `None` if the client is not listed.
    pub fn is_seeder(&self, client: &ClientEndpoint) -> Option<bool> {
        self.find(client).ok().map(|index| self.records()[index][IS_SEEDER] == 1)
    }

    /// `expiry` is in seconds since 1970.
    pub fn put(&mut self, client: &ClientEndpoint, id: &TorrentPeerId, is_seeder: bool, expiry: u64) {
        let index = self.find(client).unwrap_or_else(|index| {
            self.records.extend_from_slice(&[0; size_of::<ClientRow>()]);
            let records = self.records_mut();
            records.copy_within(index..records.len() - 1, index + 1);
            records[index][IS_SEEDER] = 0;
            index
        });
        let row = &mut self.records_mut()[index];
        row[ENDPOINT].copy_from_slice(client);
        row[PEER_ID].copy_from_slice(id);
        row[EXPIRY].copy_from_slice(&expiry.to_le_bytes()[..EXPIRY.len()]);
        let was_seeder = std::mem::replace(&mut row[IS_SEEDER], is_seeder.into());
        self.seeders = self.seeders + u32::from(is_seeder) - u32::from(was_seeder);
    }

    pub fn remove(&mut self, client: &ClientEndpoint) {
        if let Ok(index) = self.find(client) {
            self.seeders -= u32::from(self.records()[index][IS_SEEDER]);
            self.records_mut().copy_within(index + 1.., index);
            self.records.truncate(self.records.len() - size_of::<ClientRow>());
        }
    }

    /// Drops a client of the host with the most clients, if that has more than the newcomer's host will have with
    /// the newcomer. Returns whether it did.
    pub fn make_room_for(&mut self, newcomer: &ClientEndpoint) -> bool {
        let hosts = || self.records().chunk_by(|a, b| host(a) == host(b));
        let own = hosts().find(|clients| host(&clients[0]) == host(newcomer)).map_or(0, <[_]>::len);
        let most = hosts().max_by_key(|clients| clients.len()).filter(|clients| clients.len() > own + 1);
        most.and_then(|clients| clients[0].first_chunk().copied())
            .map(|client| self.remove(&client))
            .is_some()
    }

    /// Returns the earliest expiry that is left.
    pub fn expire(&mut self, now: u64) -> Option<u64> {
        let kept: Vec<ClientRow> = self.records().iter().filter(|row| expiry(row) > now).copied().collect();
        self.records = kept.as_flattened().into();
        self.seeders = kept.iter().map(|row| u32::from(row[IS_SEEDER])).sum();
        kept.iter().map(expiry).min()
    }

    /// Up to `count` clients of one family, evenly spread from a random one on: the compact endpoint and the id of
    /// each.
    pub fn sample(&self, is_ipv4: bool, count: usize, random: u64) -> impl Iterator<Item = (&[u8], &[u8])> {
        let all = self.records();
        let first = all.partition_point(|row| row[..12] < MAPPED_PREFIX[..]);
        let ipv4 = first..all.partition_point(|row| row[..12] <= MAPPED_PREFIX[..]);
        let total = if is_ipv4 { ipv4.len() } else { all.len() - ipv4.len() };
        let (count, start) = (count.min(total), random as usize % total.max(1));
        (0..count).map(move |turn| {
            let index = (start + turn * total / count) % total;
            let skipped = if is_ipv4 { first } else { usize::from(index >= first) * ipv4.len() };
            let row = &all[index + skipped];
            (compact(&row[ENDPOINT]), &row[PEER_ID])
        })
    }

    fn find(&self, client: &ClientEndpoint) -> Result<usize, usize> {
        self.records().binary_search_by(|row| row[ENDPOINT].cmp(client))
    }

    fn records(&self) -> &[ClientRow] {
        self.records.as_chunks().0
    }

    fn records_mut(&mut self) -> &mut [ClientRow] {
        self.records.as_chunks_mut().0
    }
}

/// An IPv4 address, or the /64 of an IPv6 one, all of which one machine may have.
fn host(endpoint: &[u8]) -> &[u8] {
    &endpoint[..if endpoint.starts_with(&MAPPED_PREFIX) { 16 } else { 8 }]
}

fn expiry(row: &ClientRow) -> u64 {
    row[EXPIRY].iter().rfold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> ClientEndpoint {
        let address: SocketAddr = text.parse().unwrap();
        endpoint(address.ip(), address.port())
    }

    fn listed(table: &ClientTable, is_ipv4: bool, count: usize, random: u64) -> Vec<String> {
        table.sample(is_ipv4, count, random).map(|(it, _)| address(it).unwrap().to_string()).collect()
    }

    #[test]
    fn clients_are_kept_by_family_until_they_expire() {
        let mut table = ClientTable::default();
        for (expiry, client) in (1 << 33..).zip(["[2001:db8::1]:1", "10.0.0.2:2", "[::1]:3", "10.0.0.1:4"]) {
            table.put(&at(client), &[0; 20], true, expiry);
        }
        table.put(&at("10.0.0.2:2"), &[0; 20], false, 1 << 34);
        assert_eq!((table.len(), table.seeders()), (4, 3));
        assert_eq!(listed(&table, true, 9, 1), ["10.0.0.2:2", "10.0.0.1:4"]);
        assert_eq!(listed(&table, false, 9, 0), ["[::1]:3", "[2001:db8::1]:1"]);
        assert_eq!(listed(&table, false, 1, 1), ["[2001:db8::1]:1"]);
        assert_eq!(table.expire((1 << 33) + 2), Some((1 << 33) + 3));
        table.remove(&at("10.0.0.1:4"));
        assert_eq!((table.len(), table.seeders(), listed(&table, false, 9, 0).len()), (1, 0, 0));
    }

    #[test]
    fn one_host_cannot_keep_others_out() {
        let mut table = ClientTable::default();
        (1..=4).for_each(|it| table.put(&at(&format!("[2001:db8::{it}]:1")), &[0; 20], false, 1));
        assert!(!table.make_room_for(&at("[2001:db8::5]:1")));
        for (port, has_room) in [(1, true), (2, true), (3, false)] {
            let newcomer = at(&format!("10.0.0.1:{port}"));
            assert_eq!(table.make_room_for(&newcomer), has_room);
            table.put(&newcomer, &[0; 20], false, 1);
        }
    }
}
