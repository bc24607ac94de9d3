//! Hashes JSON as it is written, except for the order within objects and arrays. It takes any bytes.
//!
//! Either may come from a hash map or a hash set, whose order differs harmlessly, and JSON no longer says which.

use super::mix::{self, Tag, mix};

/// How many objects and arrays deep the structure is followed. It bounds the stack.
pub(super) const MAX_DEPTH: usize = 128;

#[inline]
pub(super) fn hash(json: &[u8]) -> u64 {
    if json.iter().any(|byte| matches!(byte, b'{' | b'[')) {
        Scanner { json, at: 0 }.member(0).0
    } else {
        mix::bytes(Tag::Json, json)
    }
}

struct Scanner<'a> {
    json: &'a [u8],
    at: usize,
}

impl Scanner<'_> {
    /// Hashes one member of an object or an array, or at depth 0 the whole text. Also says whether another member follows.
    fn member(&mut self, depth: usize) -> (u64, bool) {
        let (mut hash, mut start) = (Tag::Json.seed(), self.at);
        let (end, has_next) = loop {
            match self.next() {
                None => break (self.json.len(), false),
                Some(b'"') => self.skip_string(),
                Some(b',') if depth > 0 => break (self.at - 1, true),
                Some(b'}' | b']') if depth > 0 => break (self.at - 1, false),
                Some(bracket @ (b'{' | b'[')) => {
                    hash = mix(hash, self.span(start, self.at - 1));
                    hash = mix(hash, self.members(depth + 1) ^ u64::from(bracket));
                    start = self.at;
                }
                Some(_) => {}
            }
        };
        (mix(hash, self.span(start, end)), has_next)
    }

    /// Hashes an object or an array, from after its opening bracket.
    fn members(&mut self, depth: usize) -> u64 {
        if depth > MAX_DEPTH {
            return self.deep_members();
        }
        let mut sum = Tag::Map.seed();
        loop {
            let (member, has_next) = self.member(depth);
            sum = mix::add(sum, member);
            if !has_next {
                return sum;
            }
        }
    }

    /// Adds up their bytes. That misses some differences, but needs no stack and reports no false one.
    fn deep_members(&mut self) -> u64 {
        let (start, mut open) = (self.at, 1_usize);
        while open > 0 {
            match self.next() {
                None => break,
                Some(b'"') => self.skip_string(),
                Some(b'{' | b'[') => open += 1,
                Some(b'}' | b']') => open -= 1,
                Some(_) => {}
            }
        }
        self.json[start..self.at].iter().map(|byte| u64::from(*byte)).fold(Tag::Bytes.seed(), mix::add)
    }

    /// White space around a member does not count, since it moves with the order.
    fn span(&self, start: usize, end: usize) -> u64 {
        mix::bytes(Tag::Json, self.json[start..end].trim_ascii())
    }

    fn skip_string(&mut self) {
        // Without an early exit the compiler checks a whole block at once.
        let is_plain =
            |block: &&[u8; 16]| !block.iter().fold(false, |any, byte| any | matches!(byte, b'"' | b'\\'));
        self.at += 16 * self.json[self.at..].as_chunks().0.iter().take_while(is_plain).count();
        while let Some(byte) = self.next().filter(|byte| *byte != b'"') {
            if byte == b'\\' {
                self.next();
            }
        }
    }

    #[inline]
    fn next(&mut self) -> Option<u8> {
        let byte = *self.json.get(self.at)?;
        self.at += 1;
        Some(byte)
    }
}
