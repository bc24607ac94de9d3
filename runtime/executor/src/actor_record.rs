//! How an actor is kept in the store.
//!
//! ```text
//! header | the calls since its state was encoded, if any | state
//! ```
//! What does not fit in one record goes on in a second table, so that no step of a merge or a transfer is long.

use bytes::Bytes;
use momonga_base::codec;
use momonga_store::Table;
use serde::{Deserialize, Serialize};

use crate::{cell::StoredCell, invoker::TurnInput};

/// A record of just this size has a further part, which may be empty.
const PART_BYTES: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
struct Header {
    upgrades: u32,
    credit: u64,
    memory_bytes: u64,
    calls: usize,
}

fn part_key(key: &[u8], number: u32) -> Vec<u8> {
    [key, &number.to_be_bytes()].concat()
}

pub(crate) fn has_parts(record_bytes: usize) -> bool {
    record_bytes == PART_BYTES
}

/// Also returns how many upgrades its shard had had when it was written.
pub(crate) fn read(key: &[u8], record: &Bytes, parts: &Table) -> Result<(StoredCell, u32), codec::Error> {
    let whole = match record.len() {
        PART_BYTES => {
            let rest = (0..).map_while(|number| parts.get(&part_key(key, number)));
            Vec::from_iter([record.clone()].into_iter().chain(rest)).concat().into()
        }
        _ => record.clone(),
    };
    let mut rest = &whole[..];
    let Header { upgrades, credit, memory_bytes, calls } = codec::decode_next(&mut rest)?;
    let since = (0..calls).map(|_| codec::decode_next(&mut rest).map(TurnInput::into_owned));
    let since = since.collect::<Result<_, _>>()?;
    Ok((StoredCell { state: whole.slice(whole.len() - rest.len()..), since, credit, memory_bytes }, upgrades))
}

/// The usual case, which mostly needs no allocation. Returns whether the record has changed.
pub(crate) fn write_small(
    record: &mut Option<Bytes>,
    state: &[u8],
    upgrades: u32,
    scratch: &mut Vec<u8>,
) -> bool {
    scratch.clear();
    codec::encode_into(&Header { upgrades, credit: 0, memory_bytes: 0, calls: 0 }, scratch);
    scratch.extend_from_slice(state);
    if record.as_deref() == Some(scratch) {
        return false;
    }
    let reusable =
        record.take().filter(|old| old.len() == scratch.len()).and_then(|old| old.try_into_mut().ok());
    *record = Some(reusable.map_or_else(
        || Bytes::copy_from_slice(scratch),
        |mut buffer| {
            buffer.copy_from_slice(scratch);
            buffer.freeze()
        },
    ));
    true
}

/// Whether [`write_small`] can take its place.
pub(crate) fn is_single(record: &Option<Bytes>, state_bytes: usize) -> bool {
    record.as_ref().is_none_or(|record| record.len() < PART_BYTES) && state_bytes < PART_BYTES / 2
}

/// The whole record, whose memory the cell's state then shares.
pub(crate) fn encode(stored: &mut StoredCell, upgrades: u32) -> Bytes {
    let StoredCell { ref mut state, ref since, credit, memory_bytes } = *stored;
    let mut whole = codec::encode(&Header { upgrades, credit, memory_bytes, calls: since.len() });
    since.iter().for_each(|call| codec::encode_into(call, &mut whole));
    let whole = Bytes::from([&whole[..], state].concat());
    *state = whole.slice(whole.len() - state.len()..);
    whole
}

/// Puts what [`encode`] has made in place of `record`. `None` deletes the actor.
pub(crate) fn write(key: &[u8], record: &mut Option<Bytes>, parts: &mut Table, mut whole: Option<Bytes>) {
    let has_more = |part: &Option<Bytes>| part.as_ref().is_some_and(|part| part.len() == PART_BYTES);
    let mut next_part = || {
        let part = whole.as_mut().map(|rest| rest.split_to(PART_BYTES.min(rest.len())));
        whole.take_if(|_| !has_more(&part));
        part
    };
    let mut old = std::mem::replace(record, next_part());
    for number in 0.. {
        let new = next_part();
        if new.is_none() && !has_more(&old) {
            break;
        }
        old = parts.replace(&part_key(key, number), new);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_header_keeps_its_layout() {
        momonga_base::layout::check::<super::Header>("actor-record");
    }
}
