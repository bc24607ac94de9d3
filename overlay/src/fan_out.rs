//! One step of a multicast that starts inside its range and runs outwards, for callers that carry the
//! messages themselves. Each path keeps to one direction, so it never returns to a stretch that it has left.

use momonga_base::Contact;
use serde::{Deserialize, Serialize};

use crate::{
    KeyName,
    env::OverlayEnv,
    key::{Key, KeyPlace, Side},
    levels::Levels,
    ring::RingNode,
};

/// The names from `from` up to but not including `until`. Each must have only one holder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameSpan {
    pub from: KeyName,
    pub until: KeyName,
}

impl NameSpan {
    pub fn contains(&self, name: &KeyName) -> bool {
        self.from <= *name && *name < self.until
    }
}

/// Each neighbour in `span` takes over from its own key outwards, up to the next neighbour.
pub fn split(
    node: &RingNode,
    span: &NameSpan,
    levels: &Levels,
    env: &OverlayEnv,
) -> Vec<(Contact, NameSpan)> {
    let (own, mut parts) = (&node.key.place, Vec::new());
    for side in Side::BOTH {
        let link = node.link(side);
        let is_beyond = |key: &Key, place: &KeyPlace| {
            key.place.name != place.name
                && side.order(place, &key.place).is_lt()
                && span.contains(&key.place.name)
        };
        if !is_beyond(link, own) {
            continue;
        }
        let is_usable = |key: &&Key| is_beyond(key, &link.place) && env.is_alive(&key.place);
        let mut cuts: Vec<_> = levels.shortcuts(own, side).filter(is_usable).chain([link]).collect();
        cuts.sort_by(|a, b| side.order(&b.place, &a.place));
        cuts.dedup_by_key(|key| &key.place.name);
        let mut rest = span.clone();
        for cut in cuts {
            let name = &cut.place.name;
            let part = match side {
                Side::Left => {
                    let after = KeyPlace::end_of(name).name;
                    NameSpan { from: std::mem::replace(&mut rest.from, after.clone()), until: after }
                }
                Side::Right => {
                    NameSpan { from: name.clone(), until: std::mem::replace(&mut rest.until, name.clone()) }
                }
            };
            parts.push((cut.holder(), part));
        }
    }
    parts
}
