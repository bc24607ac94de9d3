//! The keys that a peer holds in the overlay: tuples, encoded so that byte order is tuple order.
//!
//! | Key | Held by |
//! |---|---|
//! | (zone, peer, id) | every peer |
//! | (no zone, service, name, last hash of the shard, service number) | every member |
//! | (no zone, service, name, greatest hash, end of the shard's keys, service number) | those of an ordered service instead |
//! | (zone, service, and so on) | the members of a pinned service too |
//! | (no zone, topic, name, role, zone, peer, id) | every peer with subscribers, or with publishers |
//!
//! A zone is one stretch: its own peers, its inner zones, and last its services. So the key before that of a
//! pinned service, at which a lookup of it ends, is in the zone as well.

use momonga_base::{Contact, PeerId, Zone};
use momonga_model::{service::ServiceRecord, shard_map::ShardRange};
use momonga_overlay::{KeyName, NameRange, NameSpan};

use crate::wire::topic::TopicRole;

/// What follows a zone.
const PEER: u8 = 0;
const INNER_ZONE: u8 = 1;
const SERVICE: u8 = 2;
const TOPIC: u8 = 3;
const END: u8 = 0xff;
/// Above any text, and below [`END`].
const ENDLESS: u8 = 0xfe;

/// UTF-8 has no byte 0xff, so every byte can move up by one and leave zero to end the text.
fn ended(text: &str) -> Vec<u8> {
    text.bytes().map(|byte| byte + 1).chain([0]).collect()
}

fn encode(zone: &Zone, tag: u8, text: Option<&str>, numbers: &[u64]) -> KeyName {
    let mut key = Vec::new();
    for part in zone.parts() {
        key.push(INNER_ZONE);
        key.extend(ended(part));
    }
    key.push(tag);
    key.extend(text.into_iter().flat_map(ended));
    key.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
    key.into_boxed_slice().into()
}

/// A key's zone, and whether it is a peer's key.
pub fn decode(mut key: &[u8]) -> (Zone, bool) {
    let mut parts = Vec::new();
    while let [INNER_ZONE, rest @ ..] = key {
        let part: Vec<_> = rest.iter().map_while(|byte| byte.checked_sub(1)).collect();
        key = rest.get(part.len() + 1..).unwrap_or_default();
        parts.push(String::from_utf8_lossy(&part).into_owned());
    }
    (parts.iter().map(String::as_str).collect(), key.first() == Some(&PEER))
}

pub fn only(key: KeyName) -> NameRange {
    NameRange { first: key.clone(), last: key }
}

pub fn peer(zone: &Zone, id: PeerId) -> KeyName {
    encode(zone, PEER, None, &[id.0])
}

/// Of this very zone, without its inner ones.
pub fn peers(zone: &Zone, first: u64, last: u64) -> NameRange {
    NameRange { first: peer(zone, PeerId(first)), last: peer(zone, PeerId(last)) }
}

/// All keys of the zones within this one.
pub fn inner_zones(zone: &Zone) -> NameRange {
    NameRange { first: encode(zone, INNER_ZONE, None, &[]), last: encode(zone, SERVICE, None, &[]) }
}

/// The keys of all peers, and those of pinned services between them.
pub fn everybody() -> NameRange {
    NameRange { first: KeyName::new(), last: inner_zones(&Zone::default()).last }
}

/// Above all keys of a zone and its inner ones, and below any other that follows.
pub fn end_of(zone: &Zone) -> KeyName {
    encode(zone, END, None, &[])
}

/// It names the end of the shard's range, which no split changes.
fn shard(zone: &Zone, service: &ServiceRecord, range: &ShardRange) -> KeyName {
    if !service.deployment.ordered {
        return encode(zone, SERVICE, Some(service.name()), &[range.last_hash(), service.id]);
    }
    let end = range.end.as_deref().map_or(vec![ENDLESS], ended);
    [&encode(zone, SERVICE, Some(service.name()), &[u64::MAX])[..], &end, &service.id.to_be_bytes()]
        .concat()
        .into()
}

/// `scope` is the zone that the members belong in. The key there, if any, comes first.
pub fn held_by_member(
    scope: &Zone,
    service: &ServiceRecord,
    range: &ShardRange,
) -> impl Iterator<Item = KeyName> {
    let pinned = Some(scope.clone()).filter(|zone| zone.name().is_some());
    pinned.into_iter().chain([Zone::default()]).map(move |zone| shard(&zone, service, range))
}

/// The shards of a name from the one that owns `hash` on, however many there are. Of an ordered service, all.
pub fn shards_from(zone: &Zone, name: &str, hash: u64) -> NameRange {
    let key = |numbers: [u64; 2]| encode(zone, SERVICE, Some(name), &numbers);
    NameRange { first: key([hash, 0]), last: key([u64::MAX; 2]) }
}

/// The keys of the shards that own any of a range, and perhaps of the one before.
pub fn shards_within(service: &ServiceRecord, range: &ShardRange) -> NameRange {
    let first = match service.deployment.ordered {
        true => of_shard(service, &ShardRange { start: String::new(), end: Some(range.start.clone()) }),
        false => shards_from(&Zone::default(), service.name(), range.first_hash()).first,
    };
    NameRange { first, last: of_shard(service, range) }
}

/// The one that is in no zone.
pub fn of_shard(service: &ServiceRecord, range: &ShardRange) -> KeyName {
    shard(&Zone::default(), service, range)
}

fn in_topic(topic: &str, role: TopicRole, rest: &[u8]) -> KeyName {
    [&encode(&Zone::default(), TOPIC, Some(topic), &[])[..], &[role as u8], rest].concat().into()
}

pub fn topic(topic: &str, role: TopicRole, holder: &Contact) -> KeyName {
    in_topic(topic, role, &peer(&holder.zone, holder.id))
}

/// Those who have this role in a zone and its inner ones.
pub fn topic_span(topic: &str, role: TopicRole, zone: &Zone) -> NameSpan {
    NameSpan {
        from: in_topic(topic, role, &peer(zone, PeerId(0))),
        until: in_topic(topic, role, &end_of(zone)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_of_one_name_never_mix_with_those_of_another() {
        let shards = |name| shards_from(&Zone::default(), name, 0);
        let names = ["a", "a\0", "a\0\0", "a\u{1}", "ab", "é", "\u{10ffff}"];
        for pair in names.windows(2) {
            assert!(shards(pair[0]).last < shards(pair[1]).first, "{pair:?}");
        }
    }

    #[test]
    fn the_shards_of_an_ordered_service_are_in_the_order_of_their_keys() {
        let service = ServiceRecord::draft(1, momonga_model::Deployment::new("s", "kv").ordered());
        let ends = [Some("\0"), Some("a"), Some("a\0"), Some("ab"), Some("é"), Some("\u{10ffff}"), None];
        let key = |end: Option<&str>| {
            shard(&Zone::default(), &service, &ShardRange { start: String::new(), end: end.map(Into::into) })
        };
        let NameRange { first, last } = shards_from(&Zone::default(), "s", u64::MAX);
        assert!([first].into_iter().chain(ends.map(key)).chain([last]).is_sorted_by(|one, next| one < next));
    }

    #[test]
    fn a_zone_is_one_stretch_that_ends_with_its_services() {
        let zone = |text: &str| text.parse::<Zone>().unwrap();
        let own = |text| peer(&zone(text), PeerId(u64::MAX));
        let service = |text| shards_from(&zone(text), "s", 0).first;
        let keys = [
            own(""),
            own("eu"),
            own("eu/é"),
            service("eu/é"),
            service("eu"),
            end_of(&zone("eu")),
            own("eu-west"),
            own("europe"),
            service(""),
        ];
        assert!(keys.is_sorted());
        assert_eq!((decode(&keys[2]), decode(&keys[4])), ((zone("eu/é"), true), (zone("eu"), false)));
    }
}
