//! The file of a golden log: encoded records, compressed so that entries of many megabytes take a few bytes.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::service::ServiceRecord;
use serde::{Deserialize, Serialize};

const SHORTEST_COPY: usize = 8;

/// Stored files hold these, so it can only gain variants.
#[derive(Clone, Serialize, Deserialize)]
pub enum Record {
    /// Begins the log of another shard.
    Open {
        service: Arc<ServiceRecord>,
        remembered_callers: usize,
        backlog_bytes: usize,
        sandboxed_bytes: u64,
    },
    Entry(Bytes),
    /// Entries that differ only in four bytes, a little-endian number that rises by one with each.
    Series {
        first: Bytes,
        number_at: usize,
        count: u32,
    },
    /// A line in the file of digests, with this label.
    Check(String),
}

/// Some bytes, and then a copy of earlier ones, which may run on into itself.
#[derive(Serialize, Deserialize)]
struct Piece<'a> {
    literal: &'a [u8],
    distance: usize,
    length: usize,
}

pub fn read(mut file: &[u8]) -> Vec<Record> {
    let mut bytes = Vec::new();
    while !file.is_empty() {
        let Piece { literal, distance, length } = codec::decode_next(&mut file).unwrap();
        bytes.extend_from_slice(literal);
        let (from, end) = (bytes.len() - distance, bytes.len() + length);
        while bytes.len() < end {
            bytes.extend_from_within(from..bytes.len().min(from + end - bytes.len()));
        }
    }
    let mut rest = &bytes[..];
    std::iter::from_fn(|| (!rest.is_empty()).then(|| codec::decode_next(&mut rest).unwrap())).collect()
}

pub fn write(records: &[Record]) -> Vec<u8> {
    let bytes: Vec<u8> = records.iter().flat_map(codec::encode).collect();
    let (mut file, mut seen) = (Vec::new(), HashMap::<&[u8], Vec<usize>>::new());
    let (mut start, mut at) = (0, 0);
    while let Some(next) = bytes.get(at..at + SHORTEST_COPY) {
        let earlier = seen.entry(next).or_default();
        let common = |from: usize| bytes[from..].iter().zip(&bytes[at..]).take_while(|(a, b)| a == b).count();
        let longest = earlier.iter().rev().take(32).map(|from| (common(*from), *from)).max();
        earlier.push(at);
        let Some((length, from)) = longest else {
            at += 1;
            continue;
        };
        codec::encode_into(&Piece { literal: &bytes[start..at], distance: at - from, length }, &mut file);
        (start, at) = (at + length, at + length);
    }
    codec::encode_into(&Piece { literal: &bytes[start..], distance: 0, length: 0 }, &mut file);
    file
}
