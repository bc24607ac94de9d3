//! Carries a request to the owner of its target, and serves it there.
//!
//! A route nears its target from one side and does not pass it, but for one last step: the owner
//! lies to the left of the target, and only its right link is exact. A peer's home needs no such step,
//! as nobody else holds that name.

mod multicast;

use std::mem;

use momonga_base::Contact;

use crate::{
    MAX_SCAN_KEYS, OverlayOutput,
    env::OverlayEnv,
    key::{Key, KeyPlace, Side},
    levels::Levels,
    message::{Note, RouteRequest, RoutedRequest, Scan, Subrange},
    ring::{Ring, RingNode},
};
pub use multicast::Multicaster;

/// A route is dropped after this many hops and waits.
const MAX_HOPS: u8 = 250;
/// Beyond it the oldest is tried again.
const MAX_AVOIDED: usize = 8;
/// Further routes are dropped; their origins repeat them.
const MAX_PARKED: usize = 1 << 14;

#[derive(Default)]
pub struct OverlayRouter {
    /// Routes that wait a tick for a join or a leave to finish.
    parked: Vec<RoutedRequest>,
}

impl OverlayRouter {
    pub fn tick(&mut self, env: &mut OverlayEnv) {
        mem::take(&mut self.parked).into_iter().for_each(|route| env.start(route));
    }

    pub fn handle(
        &mut self,
        from: &Contact,
        mut route: RoutedRequest,
        ring: &mut Ring,
        levels: &Levels,
        env: &mut OverlayEnv,
    ) {
        if route.hops >= MAX_HOPS {
            return tracing::debug!("dropped a route that took too many hops");
        }
        route.hops += 1;
        if let RouteRequest::Scan(Scan { trail, .. }) = &mut route.request
            && trail.last().is_some_and(|last| *last != env.me.id)
        {
            trail.push(env.me.id);
        }
        if let Some(missing) = route.via.take().filter(|via| ring.visible_node(via).is_none()) {
            route.avoid.insert(0, missing);
            route.avoid.truncate(MAX_AVOIDED);
            route.heading = None;
            return env.send(from, Note::Route(route));
        }
        let is_read = !matches!(route.request, RouteRequest::Link(_) | RouteRequest::Unlink { .. });
        let home = ring.home();
        if is_read && route.target.name == home.place.name && route.target <= home.place {
            return read(home.clone(), route, env);
        }
        let below = ring.next_around(&route.target, Side::Left);
        if below.owns(&route.target) {
            if is_read && wraps_too_far(below, ring, levels, env) {
                return self.park(route);
            }
            let owner = below.key.place.clone();
            return self.serve(&owner, route, ring, env);
        }
        match next_hop(&route, below, ring, levels, env) {
            Some((next, heading)) => {
                route.via = Some(next.place.clone());
                route.heading = Some(heading);
                env.send(&next.holder(), Note::Route(route));
            }
            None => self.park(route),
        }
    }

    fn serve(&mut self, owner: &KeyPlace, route: RoutedRequest, ring: &mut Ring, env: &mut OverlayEnv) {
        let Some(node) = ring.node(owner) else { return };
        // A leave is refused instead: if it waited, a long run of leaves would go one by one.
        let must_wait = node.is_frozen() || route.avoid.contains(&node.right.place);
        if must_wait && !matches!(route.request, RouteRequest::Unlink { .. }) {
            return self.park(route);
        }
        match route.request {
            RouteRequest::Link(key) => ring.link(owner, key, env),
            RouteRequest::Unlink { key, right, request_id } => {
                ring.unlink(owner, key, right, request_id, env)
            }
            _ => read(node.right.clone(), route, env),
        }
    }

    fn park(&mut self, mut route: RoutedRequest) {
        if self.parked.len() < MAX_PARKED {
            route.avoid.clear();
            self.parked.push(route);
        }
    }
}

/// Serves a request that changes no link. No key lies between its target and `first`.
fn read(first: Key, mut route: RoutedRequest, env: &mut OverlayEnv) {
    let is_in_range = |until: &KeyPlace| route.target <= first.place && first.place < *until;
    match route.request {
        RouteRequest::Link(_) | RouteRequest::Unlink { .. } => {}
        RouteRequest::Multicast { cast, until, least_only } => {
            if is_in_range(&until) {
                let until = if least_only { KeyPlace::end_of(&first.place.name) } else { until };
                let subranges = vec![Subrange { first: first.place.clone(), until }];
                env.send(&first.holder(), Note::Spread { cast, subranges, hops: route.hops });
            }
        }
        RouteRequest::Scan(mut scan) => {
            let limit = usize::from(scan.limit).min(MAX_SCAN_KEYS);
            if scan.keys.len() < limit && is_in_range(&scan.until) {
                route.target = first.place.just_after();
                scan.keys.push(first);
                if scan.keys.len() < limit {
                    let rest = RoutedRequest::new(route.target, RouteRequest::Scan(scan));
                    return env.start(RoutedRequest { heading: Some(Side::Right), ..rest });
                }
            }
            let incarnation = scan.origin.incarnation;
            env.send(
                &scan.origin,
                Note::Found { incarnation, tag: scan.tag, keys: scan.keys, trail: scan.trail },
            );
        }
        RouteRequest::OpenPath { path, .. } if first.place.name != route.target.name => env.break_path(path),
        RouteRequest::OpenPath { path, origin, label } if env.is_mine(&first.place) => {
            env.paths.end_here(path);
            env.send(&origin, Note::PathReached(path));
            env.results.push_back(OverlayOutput::PathOpened { path, label });
        }
        RouteRequest::OpenPath { .. } => {
            env.send(&first.holder(), Note::Route(RoutedRequest { via: Some(first.place.clone()), ..route }))
        }
    }
}

/// The lists do not wrap round, so the last key has no backups. When its right neighbour dies it
/// closes the ring on a key of its own, and must not deny the keys that it knows to be in between.
fn wraps_too_far(node: &RingNode, ring: &Ring, levels: &Levels, env: &OverlayEnv) -> bool {
    let (own, right) = (&node.key.place, &node.right.place);
    let is_skipped = |key: &Key| key.place.is_between(own, right) && env.is_alive(&key.place);
    right <= own
        && levels.shortcuts(&ring.next_around(own, Side::Right).key.place, Side::Left).any(is_skipped)
}

/// `below` is our last key before the target, and does not own it.
fn next_hop<'a>(
    route: &RoutedRequest,
    below: &'a RingNode,
    ring: &Ring,
    levels: &'a Levels,
    env: &OverlayEnv,
) -> Option<(&'a Key, Side)> {
    let (target, start) = (&route.target, &below.key.place);
    let is_usable = |key: &&Key| {
        key.place.peer != env.me.id && env.is_alive(&key.place) && !route.avoid.contains(&key.place)
    };
    let above = ring.node(target).or_else(|| ring.next(target, Side::Right)).map(|node| &node.key.place);
    // Starting from the key that is most like the target keeps a route within a common prefix.
    let above = above.filter(|above| match route.heading {
        Some(heading) => heading == Side::Left,
        None => start >= target || common_prefix(above, target) > common_prefix(start, target),
    });
    let leftward =
        || above.into_iter().flat_map(|above| levels.shortcuts(above, Side::Left)).filter(is_usable);

    let short_of_target = |key: &&Key| *target <= key.place && Some(&key.place) < above;
    if let Some(next) = leftward().filter(short_of_target).min_by_key(|key| &key.place) {
        return Some((next, Side::Left));
    }
    let rightward = levels.shortcuts(start, Side::Right).chain([&below.right]).filter(is_usable);
    let next = rightward
        .chain(leftward())
        .filter(|key| key.place.is_between(start, target))
        .reduce(|best, key| if key.place.is_between(&best.place, target) { key } else { best })?;
    Some((next, Side::Right))
}

fn common_prefix(a: &KeyPlace, b: &KeyPlace) -> usize {
    a.name.iter().zip(&b.name).take_while(|(a, b)| a == b).count()
}
