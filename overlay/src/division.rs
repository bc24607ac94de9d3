//! One step of split-forward broadcasting (Banno, Fujino, Takeuchi and Takemoto): a peer cuts its share of a range at
//! its own keys and at their neighbours, and hands each part to the key at its start.

use std::collections::BTreeMap;

use momonga_base::Contact;
use serde::{Deserialize, Serialize};

use crate::{
    KeyName, NameRange,
    env::OverlayEnv,
    key::{Key, KeyPlace, Side},
    levels::Levels,
    message::Subrange,
    ring::{Ring, RingNode},
};

const MAX_SUBRANGES_PER_SHARE: usize = 512;

/// The subranges of a range that one peer is to cover. Each begins at one of its keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Share(pub(crate) Vec<Subrange>);

impl Share {
    /// All of a range, for the holder of its first key.
    pub fn whole((name, holder): &(KeyName, Contact), range: &NameRange) -> Self {
        let first = Key::new(name.clone(), holder).place;
        Self(vec![Subrange { first, until: KeyPlace::end_of(&range.last) }])
    }
}

#[derive(Default)]
pub struct Division {
    pub own: Vec<KeyName>,
    pub parts: Vec<(Contact, Share)>,
    /// Those whose first key is not here.
    pub misplaced: Vec<Subrange>,
    /// Those behind a key of ours that is leaving, and so cannot vouch for its links.
    pub unsettled: Vec<Subrange>,
}

/// `is_from_here` says that this peer has made the share itself.
pub fn divide(share: &Share, is_from_here: bool, ring: &Ring, levels: &Levels, env: &OverlayEnv) -> Division {
    let (mut division, mut onward) = (Division::default(), BTreeMap::<Contact, Vec<Subrange>>::new());
    for subrange @ Subrange { first, until } in &share.0 {
        let mut next = if is_from_here { ring.node(first) } else { ring.visible_node(first) };
        division.misplaced.extend(next.is_none().then(|| subrange.clone()));
        while let Some(node) = next {
            let own = &node.key.place;
            division.own.extend(ring.is_wanted(own).then(|| own.name.clone()));
            next = ring.next(own, Side::Right).filter(|next| next.key.place < *until);
            let mut end = next.map_or(until, |next| &next.key.place);
            if node.is_frozen() {
                division.unsettled.push(Subrange { first: own.just_after(), until: end.clone() });
                continue;
            }
            for cut in cuts(node, end, levels, env) {
                let subrange = Subrange { first: cut.place.clone(), until: end.clone() };
                onward.entry(cut.holder()).or_default().push(subrange);
                end = &cut.place;
            }
        }
    }
    for (holder, subranges) in onward {
        let shares = subranges.chunks(MAX_SUBRANGES_PER_SHARE).map(|subranges| Share(subranges.to_vec()));
        division.parts.extend(shares.map(|share| (holder.clone(), share)));
    }
    division
}

/// Where to cut the keys between `node` and `end`, farthest first. The last is the right link, so
/// that the subranges cover every key whatever the hints are.
fn cuts<'a>(node: &'a RingNode, end: &KeyPlace, levels: &'a Levels, env: &OverlayEnv) -> Vec<&'a Key> {
    let (own, right) = (&node.key.place, &node.right.place);
    if !Side::Right.spans(own, right, Some(end)) {
        return Vec::new();
    }
    let is_usable = |key: &&Key| Side::Right.spans(right, &key.place, Some(end)) && env.is_alive(&key.place);
    let mut cuts: Vec<&Key> = levels.shortcuts(own, Side::Right).filter(is_usable).collect();
    cuts.push(&node.right);
    cuts.sort_by(|a, b| b.place.cmp(&a.place));
    cuts.dedup();
    cuts
}
