//! A block: records in the order of their keys. Files consist of blocks, and members send them to each other.
//!
//! ```text
//! record ... | where each record ends, u32 ... | number of records, u32
//! record: key length * 2 + 1 if it is a tombstone, LEB128 | position, LEB128 | key | value
//! ```

use std::ops::{Deref, Range};

use bytes::Bytes;

use crate::range::compare;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Record<'a> {
    pub key: &'a [u8],
    /// A *tombstone* has none, and hides the key in older runs.
    pub value: Option<&'a [u8]>,
    /// Of the flush that first wrote it. It was made by an entry below this.
    pub position: u64,
}

impl Record<'_> {
    pub fn value_bytes(&self) -> usize {
        self.value.map_or(0, <[u8]>::len)
    }
}

const NUMBER_BYTES: usize = 4;

#[derive(Default)]
pub(crate) struct BlockBuilder {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl BlockBuilder {
    pub fn push(&mut self, Record { key, value, position }: Record) {
        for mut number in [(key.len() as u64) << 1 | u64::from(value.is_none()), position] {
            while number >= 0x80 {
                self.bytes.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.bytes.push(number as u8);
        }
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.unwrap_or_default());
        self.ends.push(self.bytes.len() as u32);
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len() + (self.ends.len() + 1) * NUMBER_BYTES
    }

    /// Appends the block to `out`, and begins the next.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        let count = self.ends.len() as u32;
        out.append(&mut self.bytes);
        self.ends.drain(..).chain([count]).for_each(|number| out.extend(number.to_le_bytes()));
    }
}

/// Malformed bytes never make it panic. Where they can come from a peer, check [`Self::is_well_formed`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Block<B = Bytes>(pub B);

impl Block {
    pub fn borrowed(&self) -> Block<&[u8]> {
        Block(&self.0)
    }

    /// It shares the block's memory.
    pub fn value(&self, index: usize) -> Option<Bytes> {
        self.record(index)?.value.map(|value| self.0.slice_ref(value))
    }
}

impl<B: Deref<Target = [u8]>> Block<B> {
    pub fn count(&self) -> usize {
        self.number_from_end(1).filter(|count| *count < self.0.len() / NUMBER_BYTES).unwrap_or(0)
    }

    #[inline]
    pub fn record(&self, index: usize) -> Option<Record<'_>> {
        let from_end = self.count().checked_sub(index).filter(|it| *it > 0)? + 1;
        let start = if index == 0 { 0 } else { self.number_from_end(from_end + 1)? };
        let mut rest = self.0.get(start..self.number_from_end(from_end)?)?;
        let (tag, position) = (take_number(&mut rest)?, take_number(&mut rest)?);
        let (key, value) = rest.split_at_checked((tag >> 1) as usize)?;
        Some(Record { key, value: (tag & 1 == 0).then_some(value), position })
    }

    pub fn key_range(&self, index: usize) -> Option<Range<usize>> {
        let key = self.record(index)?.key;
        let start = key.as_ptr().addr() - self.0.as_ptr().addr();
        Some(start..start + key.len())
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        (0..self.count()).map_while(|index| self.record(index))
    }

    pub fn is_well_formed(&self) -> bool {
        self.number_from_end(1) == Some(self.records().count())
            && self.records().is_sorted_by(|one, next| one.key < next.key)
    }

    /// The index of the first record at or behind `key`.
    pub fn seek(&self, key: &[u8]) -> usize {
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let middle = low.midpoint(high);
            match self.record(middle).is_some_and(|found| compare(found.key, key).is_lt()) {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        low
    }

    fn number_from_end(&self, place: usize) -> Option<usize> {
        let number = self.0[self.0.len().checked_sub(place * NUMBER_BYTES)?..].first_chunk()?;
        Some(u32::from_le_bytes(*number) as usize)
    }
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record<'a>(key: &'a [u8], value: Option<&'a [u8]>) -> Record<'a> {
        Record { key, value, position: 300 }
    }

    fn encoded(records: &[Record]) -> Vec<u8> {
        let (mut builder, mut bytes) = (BlockBuilder::default(), Vec::new());
        records.iter().for_each(|record| builder.push(*record));
        builder.finish(&mut bytes);
        bytes
    }

    #[test]
    fn the_layout_is_stable() {
        let bytes = encoded(&[record(b"a", Some(b"xy")), record(b"b", None)]);
        assert_eq!(bytes, b"\x02\xac\x02axy\x03\xac\x02b\x06\0\0\0\x0a\0\0\0\x02\0\0\0");
    }

    #[test]
    fn records_are_found_and_no_change_of_a_byte_panics() {
        let records = [record(b"", Some(b"")), record(&[1; 200], None), record(b"z", Some(b"value"))];
        let bytes = encoded(&records);
        let block = Block(&bytes[..]);
        assert!(block.is_well_formed() && block.records().eq(records));
        assert_eq!([&b""[..], b"y", b"z", b"zz"].map(|key| block.seek(key)), [0, 2, 2, 3]);
        for (index, byte) in (0..bytes.len()).flat_map(|index| [(index, 0x7f), (index, 0xff)]) {
            let mut changed = bytes.clone();
            changed[index] = byte;
            let block = Block(changed);
            assert!(block.seek(b"y") <= block.count());
        }
        assert!(!Block(encoded(&[record(b"b", None), record(b"a", None)])).is_well_formed());
    }
}
