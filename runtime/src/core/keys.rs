//! The keys that a peer holds in the overlay: tuples, encoded so that byte order is tuple order.
//!
//! | Key | Held by |
//! |---|---|
//! | (zone, `peer`, peer id) | every peer |
//! | (zone, `service`, name, last hash of the shard, service number) | every member |
//!
//! The zone is always empty.

use momonga_base::PeerId;
use momonga_overlay::{Name, Range};

use crate::service::Service;

fn encode(texts: &[&str], numbers: &[u64]) -> Name {
    let mut key = Vec::new();
    for text in texts {
        // UTF-8 has no byte 0xff, so every byte can move up by one and leave zero to end the text.
        key.extend(text.bytes().map(|byte| byte + 1));
        key.push(0);
    }
    key.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
    key.into()
}

pub(super) fn peer(id: PeerId) -> Name {
    encode(&["", "peer"], &[id.0])
}

pub(super) fn peers(first: u64, last: u64) -> Range {
    Range { first: peer(PeerId(first)), last: peer(PeerId(last)) }
}

pub(super) fn shard(service: &Service, shard: u16) -> Name {
    encode(&["", "service", service.name()], &[service.last_hash(shard), service.id])
}

pub(super) fn members(service: &Service, index: u16) -> Range {
    let key = shard(service, index);
    Range { first: key.clone(), last: key }
}

/// The shards of a name from the one that owns `hash` on, however many there are.
pub(super) fn shards_from(name: &str, hash: u64) -> Range {
    let key = |numbers: [u64; 2]| encode(&["", "service", name], &numbers);
    Range { first: key([hash, 0]), last: key([u64::MAX; 2]) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_of_one_name_never_mix_with_those_of_another() {
        let names = ["a", "a\0", "a\0\0", "a\u{1}", "ab", "é", "\u{10ffff}"];
        for pair in names.windows(2) {
            assert!(shards_from(pair[0], 0).last < shards_from(pair[1], 0).first, "{pair:?}");
        }
    }
}
