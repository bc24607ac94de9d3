//! The one Skip Graph that a set of keys defines, for checks.

use std::collections::BTreeSet;

use momonga_base::Contact;

use crate::{
    KeyName,
    key::shared_digits,
    overlay::{KeyLinks, Overlay},
};

type HeldName = (KeyName, Contact);

/// Fails unless the peers' tables are those of a graph that was built afresh from the keys in their rings.
pub fn check_tables(peers: &[&Overlay]) -> Result<(), String> {
    let keys = peers.iter().flat_map(|peer| peer.links().map(|links| (links.name, peer.me().clone())));
    let mut keys: Vec<HeldName> = keys.collect();
    keys.sort();
    let contacts: BTreeSet<&Contact> = peers.iter().map(|peer| peer.me()).collect();
    for peer in peers {
        let me = peer.me();
        for links in peer.links() {
            let ideal = ideal_links(&keys, keys.partition_point(|key| (&key.0, &key.1) < (&links.name, me)));
            if links != ideal {
                return Err(format!("peer {} has\n{links:?}\ninstead of\n{ideal:?}", me.id));
            }
        }
        if let Some(stranger) = peer.neighbours().iter().find(|other| !contacts.contains(other)) {
            return Err(format!("peer {} still counts on {stranger:?}", me.id));
        }
        if peer.is_joined() != (peers.len() > 1) {
            return Err(format!("peer {} is wrong about being joined", me.id));
        }
    }
    Ok(())
}

fn ideal_links(keys: &[HeldName], at: usize) -> KeyLinks {
    let side = |on_ring: &HeldName, outwards: &mut dyn Iterator<Item = &HeldName>| {
        let me = keys[at].1.id;
        let mut links = Vec::new();
        let mut level = 0;
        for key in outwards.take_while(|key| key.1.id != me) {
            if shared_digits(me, key.1.id) >= level {
                level = shared_digits(me, key.1.id) + 1;
                links.push(key.clone());
            }
        }
        if links.is_empty() { vec![on_ring.clone()] } else { links }
    };
    KeyLinks {
        name: keys[at].0.clone(),
        left: side(&keys[(at + keys.len() - 1) % keys.len()], &mut keys[..at].iter().rev()),
        right: side(&keys[(at + 1) % keys.len()], &mut keys[at + 1..].iter()),
    }
}
