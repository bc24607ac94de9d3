//! The hash that digests are built from: one multiplication for each 64 bits.

use std::fmt;

/// Keeps values of different sorts apart. The numbers are part of the format.
#[derive(Clone, Copy)]
pub(super) enum Tag {
    Nil = 1,
    Bool = 2,
    Unsigned = 3,
    Negative = 4,
    Wide = 5,
    WideNegative = 6,
    Float = 7,
    Text = 8,
    Bytes = 9,
    Ordered = 10,
    Unordered = 11,
    Map = 12,
    Struct = 13,
    Entry = 14,
    Variant = 15,
    End = 16,
    Failed = 17,
    Json = 18,
    Later = 19,
    Error = 20,
}

impl Tag {
    #[inline]
    pub const fn seed(self) -> u64 {
        mix(0x243f_6a88_85a3_08d3, mix(0x1319_8a2e_0370_7344, self as u64))
    }
}

/// Its arguments can be swapped, and cancel if they are equal. So `hash` must never be the finished hash of a value.
#[inline]
pub(super) const fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word) as u128 * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

#[inline]
pub(super) fn pair(tag: Tag, first: u64, second: u64) -> u64 {
    mix(mix(tag.seed(), first), second)
}

/// Hashes a fixed number of words, in order.
#[inline]
pub(super) fn list<const N: usize>(words: [u64; N]) -> u64 {
    finish(words.into_iter().fold(Tag::Ordered.seed(), mix), N as u64)
}

#[inline]
pub(super) fn finish(hash: u64, length: u64) -> u64 {
    mix(hash, Tag::End.seed() ^ length)
}

/// Adds to a sum, in which order does not count. Two rounds keep 1 and 4 from adding up like 2 and 3.
#[inline]
pub(super) fn add(sum: u64, hash: u64) -> u64 {
    sum.wrapping_add(pair(Tag::Unordered, hash, 0))
}

/// Adds a value to a sum, tied to its key.
#[inline]
pub(super) fn add_entry(sum: u64, key: u64, value: u64) -> u64 {
    sum.wrapping_add(pair(Tag::Entry, key, value))
}

/// Adds a value to a sum, tied to its index. Unlike in a chain, no multiplication waits for the one before.
#[inline]
pub(super) fn add_element(sum: u64, index: u64, value: u64) -> u64 {
    sum.wrapping_add(mix(Tag::Ordered.seed().wrapping_add(index.wrapping_mul(0xa076_1d64_78bd_642f)), value))
}

#[inline]
pub(super) fn shorten(hash: u64) -> u32 {
    ((pair(Tag::End, hash, 0) >> 32) as u32).max(1)
}

#[inline]
pub(super) fn text(text: &str) -> u64 {
    bytes(Tag::Text, text.as_bytes())
}

#[inline]
pub(super) fn bytes(tag: Tag, bytes: &[u8]) -> u64 {
    let (words, tail) = bytes.as_chunks();
    let hash = words.iter().fold(tag.seed(), |hash, word| mix(hash, u64::from_le_bytes(*word)));
    finish(mix(hash, padded(tail)), bytes.len() as u64)
}

/// Up to seven bytes as a little-endian number. Reads that overlap are faster than a loop.
#[inline]
fn padded(tail: &[u8]) -> u64 {
    if let (Some(low), Some(high)) = (tail.first_chunk(), tail.last_chunk()) {
        u64::from(u32::from_le_bytes(*low)) | u64::from(u32::from_le_bytes(*high)) << (8 * (tail.len() - 4))
    } else if let Some(last) = tail.len().checked_sub(1) {
        let byte = |at: usize| u64::from(tail[at]) << (8 * at);
        byte(0) | byte(last / 2) | byte(last)
    } else {
        0
    }
}

/// Gives the same hash as [`text`], for a text that is written in pieces.
pub(super) struct TextWriter {
    hash: u64,
    tail: u64,
    length: u64,
}

impl TextWriter {
    pub fn new() -> Self {
        Self { hash: Tag::Text.seed(), tail: 0, length: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn finish(&self) -> u64 {
        finish(mix(self.hash, self.tail), self.length)
    }
}

impl fmt::Write for TextWriter {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        for byte in piece.bytes() {
            self.tail |= u64::from(byte) << (8 * (self.length % 8));
            self.length += 1;
            if self.length.is_multiple_of(8) {
                (self.hash, self.tail) = (mix(self.hash, self.tail), 0);
            }
        }
        Ok(())
    }
}
