//! A file's Bloom filter, which spares most lookups in files that lack the key.
//!
//! All bits of one key lie in one cache line (Putze et al., "Cache-, Hash- and Space-Efficient Bloom Filters", 2007).
//! The lines are stored in pages, so a lookup needs only one page in memory.

/// About one lookup in 200 gets through in vain.
const BITS_PER_KEY: usize = 12;
const PROBES: u64 = 7;
const LINE_BYTES: usize = 64;
pub(crate) const PAGE_BYTES: usize = 64 * LINE_BYTES;

/// It is part of the format.
#[derive(Clone, Copy)]
pub(crate) struct KeyHash(u32);

impl KeyHash {
    pub fn of(key: &[u8]) -> Self {
        Self(crc32fast::hash(key))
    }

    /// Where its line begins in a filter of this size.
    pub fn line(self, filter_bytes: u64) -> u64 {
        (self.mixed(1) >> 32) * (filter_bytes / LINE_BYTES as u64) / (1 << 32) * LINE_BYTES as u64
    }

    /// `line` begins with its line.
    pub fn is_in(self, line: &[u8]) -> bool {
        // Without a branch for each bit, which no processor could predict.
        let lacking = |line: &[u8; LINE_BYTES]| {
            self.bits().fold(0, |lacking, (byte, mask)| lacking | !line[byte] & mask)
        };
        line.first_chunk().is_none_or(|line| lacking(line) == 0)
    }

    fn bits(self) -> impl Iterator<Item = (usize, u8)> {
        let mixed = self.mixed(2);
        (0..PROBES).map(move |probe| mixed >> (9 * probe)).map(|bit| (bit as usize >> 3 & 63, 1 << (bit & 7)))
    }

    fn mixed(self, salt: u64) -> u64 {
        let product = u128::from(salt << 32 | u64::from(self.0)) * 0x9e37_79b9_7f4a_7c15;
        let product = u128::from(product as u64 ^ (product >> 64) as u64) * 0xbf58_476d_1ce4_e5b9;
        product as u64 ^ (product >> 64) as u64
    }
}

pub(crate) fn build(hashes: &[KeyHash]) -> Vec<u8> {
    let mut filter = vec![0; (hashes.len() * BITS_PER_KEY / 8).next_multiple_of(LINE_BYTES)];
    for hash in hashes {
        let line = hash.line(filter.len() as u64) as usize;
        hash.bits().for_each(|(byte, mask)| filter[line + byte] |= mask);
    }
    filter
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_all_its_keys_and_few_others_and_its_bits_never_change() {
        let hash = |number: u32| KeyHash::of(format!("key-{number}").as_bytes());
        let filter = build(&Vec::from_iter((0..10_000).map(hash)));
        let is_in = |hash: &KeyHash| hash.is_in(&filter[hash.line(filter.len() as u64) as usize..]);
        assert!((0..10_000).map(hash).all(|hash| is_in(&hash)));
        assert!((10_000..20_000).map(hash).filter(is_in).count() < 100);
        assert_eq!(crc32fast::hash(&filter), 3_013_139_827);
    }
}
