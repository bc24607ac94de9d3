//! How an actor is kept in the store.
//!
//! ```text
//! tag | state                                                   a small actor
//! tag | header | the calls since its state was encoded | state    a large one
//! ```
//! What does not fit in one record goes on in [parts](momonga_store::part), so that no step of a merge or a transfer is long.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};
use momonga_base::codec;
use momonga_store::{
    KeyRange, Table,
    part::{behind_parts, is_part, part_key},
};
use serde::{Deserialize, Serialize};

use crate::{cell::StoredCell, invoker::TurnInput};

/// A record of just this size has a further part. That repeats its last byte, since the store cannot tell an empty
/// value from another by its address.
const PART_BYTES: usize = 256 << 10;

type Tag = [u8; 4];

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Header {
    credit: u64,
    memory_bytes: u64,
    calls: usize,
}

/// `upgrades` is how many its shard had had when it was written.
fn tag(upgrades: u32, has_header: bool) -> Tag {
    (upgrades << 1 | u32::from(has_header)).to_le_bytes()
}

/// It has no zero, so that no other actor lies between a record and its parts. The order stays the same.
pub(crate) fn stored_key(key: &str) -> Cow<'_, [u8]> {
    momonga_query::escape(key.as_bytes())
}

pub(crate) fn stored_range(start: &str, end: Option<&str>) -> KeyRange {
    let stored = |key| Bytes::copy_from_slice(&stored_key(key));
    KeyRange { start: stored(start), end: end.map(stored) }
}

fn actor_key(stored: &[u8]) -> String {
    let mut bytes = stored.iter().copied();
    let next = || bytes.next().map(|byte| if byte == 1 { u8::from(bytes.next() == Some(2)) } else { byte });
    String::from_utf8_lossy(&Vec::from_iter(std::iter::from_fn(next))).into_owned()
}

/// The keys of the actors in a range of stored keys, each with its first record. It reads few of the parts.
pub(crate) fn scan(table: &Table, range: KeyRange) -> impl Iterator<Item = (String, Bytes)> + use<> {
    let table = table.clone();
    without_parts(range, move |range| table.scan(range), Bytes::len)
}

/// The same by [`Table::walk`], and so with tombstones.
pub(crate) fn walk(table: &Table, range: KeyRange) -> impl Iterator<Item = (String, Option<Bytes>)> + use<> {
    let table = table.clone();
    without_parts(
        range,
        move |range| table.walk(range, false),
        |record| record.as_ref().map_or(0, Bytes::len),
    )
}

fn without_parts<R, I: Iterator<Item = (Bytes, R)>>(
    range: KeyRange,
    open: impl Fn(KeyRange) -> I,
    length: fn(&R) -> usize,
) -> impl Iterator<Item = (String, R)> {
    let mut records = open(range.clone());
    std::iter::from_fn(move || {
        let (key, record) = records.find(|(key, _)| !is_part(key))?;
        if has_parts(length(&record)) {
            records = open(KeyRange { start: behind_parts(&key).into(), end: range.end.clone() });
        }
        Some((actor_key(&key), record))
    })
}

pub(crate) fn has_parts(record_bytes: usize) -> bool {
    record_bytes == PART_BYTES
}

/// Whether what [`encode`] has made is one record.
pub(crate) fn is_single(whole: &Bytes) -> bool {
    whole.len() < PART_BYTES
}

/// What [`encode`] has made, given its first record.
pub(crate) fn join(key: &str, record: Bytes, table: &Table) -> Bytes {
    if !has_parts(record.len()) {
        return record;
    }
    let (key, mut whole) = (stored_key(key), record.to_vec());
    for part in (0..).map_while(|number| table.get(&part_key(&key, number))) {
        whole.pop();
        whole.extend_from_slice(&part);
        // A copy may leave further ones, from a longer state that its source has never stored.
        if !has_parts(part.len()) {
            break;
        }
    }
    whole.into()
}

/// The usual case: the state of a small actor that needs no conversion.
pub(crate) fn small_state(whole: &[u8], upgrades: u32) -> Option<&[u8]> {
    whole.split_first_chunk().filter(|(found, _)| **found == tag(upgrades, false)).map(|(_, state)| state)
}

/// Whether it was written before its shard had had so many upgrades.
pub(crate) fn is_older(record: &[u8], upgrades: u32) -> bool {
    record.first_chunk().is_some_and(|tag| u32::from_le_bytes(*tag) >> 1 < upgrades)
}

/// Also returns the upgrades of its tag.
pub(crate) fn decode(whole: &Bytes) -> Result<(StoredCell, u32), codec::Error> {
    let mut rest = &whole[..];
    let tag = u32::from_le_bytes(codec::decode_next(&mut rest)?);
    let Header { credit, memory_bytes, calls } =
        if tag & 1 == 1 { codec::decode_next(&mut rest)? } else { Header::default() };
    let since = (0..calls).map(|_| codec::decode_next(&mut rest).map(TurnInput::into_owned));
    let since = since.collect::<Result<_, _>>()?;
    Ok((StoredCell { state: whole.slice(whole.len() - rest.len()..), since, credit, memory_bytes }, tag >> 1))
}

/// It mostly needs no allocation. Returns whether the record has changed.
pub(crate) fn write_small(record: &mut Option<Bytes>, state: &[u8], upgrades: u32) -> bool {
    if record.as_ref().and_then(|record| small_state(record, upgrades)) == Some(state) {
        return false;
    }
    let length = size_of::<Tag>() + state.len();
    let reusable = record.take().filter(|old| old.len() == length).and_then(|old| old.try_into_mut().ok());
    let mut buffer = reusable.unwrap_or_else(|| BytesMut::with_capacity(length));
    buffer.clear();
    buffer.extend_from_slice(&tag(upgrades, false));
    buffer.extend_from_slice(state);
    *record = Some(buffer.freeze());
    true
}

/// Whether [`write_small`] can take it.
pub(crate) fn is_small(state: &[u8]) -> bool {
    state.len() < PART_BYTES / 2
}

/// The whole record, whose memory the cell's state then shares.
pub(crate) fn encode(stored: &mut StoredCell, upgrades: u32) -> Bytes {
    let StoredCell { ref mut state, ref since, credit, memory_bytes } = *stored;
    let header =
        Some(Header { credit, memory_bytes, calls: since.len() }).filter(|it| *it != Header::default());
    let mut whole = tag(upgrades, header.is_some()).to_vec();
    header.iter().for_each(|header| codec::encode_into(header, &mut whole));
    since.iter().for_each(|call| codec::encode_into(call, &mut whole));
    let whole = Bytes::from([&whole[..], state].concat());
    *state = whole.slice(whole.len() - state.len()..);
    whole
}

/// Stores what [`encode`] has made. `None` deletes the actor.
pub(crate) fn write(key: &str, table: &mut Table, mut rest: Option<Bytes>) {
    let key = stored_key(key);
    let mut write_next = |key: &[u8]| {
        let record = rest.as_ref().map(|rest| rest.slice(..PART_BYTES.min(rest.len())));
        rest = rest.take().filter(|rest| !is_single(rest)).map(|rest| rest.slice(PART_BYTES - 1..));
        table.replace(key, record).is_some_and(|old| has_parts(old.len())) || rest.is_some()
    };
    if write_next(&key) {
        (0..).find(|number| !write_next(&part_key(&key, *number)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{table_ids::ACTORS, tests::harness::reader};

    #[test]
    fn actors_of_any_key_and_size_are_found_whole_and_in_order_and_leave_nothing() {
        let keys = ["", "\0", "a", "a\0", "a\0b", "a\x01", "a\x01\x02", "a\x02", "é"];
        let sizes = [1, PART_BYTES - 1, PART_BYTES, 3 * PART_BYTES, 2 * PART_BYTES - 1, 2 * PART_BYTES - 2];
        let mut table = Table::new(ACTORS, reader());
        for round in 0..sizes.len() {
            let whole =
                |index| Bytes::from_iter((index..).map(|it| it as u8).take(sizes[(index + round) % 6]));
            keys.iter().enumerate().for_each(|(index, key)| write(key, &mut table, Some(whole(index))));
            let found =
                scan(&table, KeyRange::default()).map(|(key, first)| (join(&key, first, &table), key));
            assert!(found.eq(keys.iter().enumerate().map(|(index, key)| (whole(index), (*key).to_owned()))));
        }
        keys.iter().for_each(|key| write(key, &mut table, None));
        assert_eq!(table.live_bytes(), 0);
    }

    #[test]
    fn the_header_keeps_its_layout() {
        momonga_base::layout::check::<Header>("actor-record");
    }
}
