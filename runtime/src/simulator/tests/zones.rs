//! Where members are put, and how peers find each other across and within zones.

use momonga_model::{
    Deployed, Deployment, Error, ErrorCode, Page, PeerInfo, directory, protocol::AdminRequest,
};
use momonga_node::{NodeRequest, OverlayExperiment, keys};

use crate::simulator::{tests::helpers::*, world::World};

/// The peers join in this order.
fn zoned(zones: &[&str]) -> World {
    populated(network(0), zones)
}

fn populated(mut world: World, zones: &[&str]) -> World {
    for (index, zone) in zones.iter().enumerate() {
        world.add_in(zone.parse().unwrap(), index.checked_sub(1));
        world.run_for(seconds(1) / 4);
    }
    world.run_for(seconds(3));
    world
}

impl World {
    fn deploy_in(&mut self, zone: &str, replicas: u32) -> Result<Deployed, Error> {
        let deployment = Deployment::new(SERVICE, "list").with_zone(zone).with_replicas(replicas);
        value(self.ask(0, NodeRequest::Admin(AdminRequest::Deploy(deployment))))
    }

    fn zones_of(&mut self, name: &str) -> Vec<String> {
        let mut zones =
            Vec::from_iter(self.members(name).into_iter().map(|it| self.machines[it].zone.to_string()));
        zones.sort();
        zones
    }

    fn cut_off(&mut self, side: &[usize]) {
        for other in (0..self.machines.len()).filter(|other| !side.contains(other)) {
            self.links.cut.extend(side.iter().flat_map(|peer| [(*peer, other), (other, *peer)]));
        }
    }
}

#[test]
fn members_are_spread_over_regions_before_cities_however_few_peers_those_have() {
    let mut world = zoned(&[&["eu/paris"; 20][..], &["eu/rome", "eu/oslo", "us/east", "asia"]].concat());
    world.deploy_in("", 3).unwrap();
    let regions = Vec::from_iter(world.zones_of(SERVICE).into_iter().map(|zone| zone[..2].to_owned()));
    assert_eq!(regions, ["as", "eu", "us"]);
    // The directory was full before the other zones had any peer.
    world.run_for(seconds(60));
    assert_eq!(world.zones_of(directory::NAME), ["asia", "eu/oslo", "eu/paris", "eu/rome", "us/east"]);
    assert_invariants(world);
}

#[test]
fn a_learner_is_invited_as_soon_as_a_member_counts_as_failed_although_a_sample_takes_many_round_trips() {
    let mut world = network(0);
    // The default, which leaves the overlay time to route round the lost peer.
    world.replace_after = seconds(10);
    let mut world =
        populated(world, &["eu/paris", "us/east", "asia/tokyo", "eu/rome"].repeat(5)).with_service(3);
    world.links.spikes = 0.0;
    for _ in 0..40 {
        world.links.mean_delay += seconds(1) / 1000;
        world.run_for(seconds(1));
    }
    let follower = world.members(SERVICE)[1];
    let began = world.now;
    world.wipe(follower);
    world.run_until(|world| world.holders(SERVICE).len() == 3);
    assert!(world.now - began < world.replace_after + world.links.mean_delay * 5, "{:?}", world.now - began);
    assert_invariants(world);
}

#[test]
fn a_service_that_is_moved_out_of_its_zone_is_found_and_healed_in_the_new_one() {
    let mut world = zoned(&["a", "a", "a", "b", "b", "b", "b", "c"]);
    world.deploy_in("a", 3).unwrap();
    assert_eq!(world.call(7, append(0, 1)), Ok(1));
    let move_to = |zone: &str| {
        NodeRequest::Admin(AdminRequest::Move {
            name: SERVICE.into(),
            shard: None,
            to: crate::Destination::Zone(zone.into()),
        })
    };
    assert_eq!(world.ask(7, move_to("c")).unwrap_err().code(), ErrorCode::BadRequest);
    // This member misses the move, and must still learn that it can go.
    let away = world.members(SERVICE)[1];
    world.crash(away, false);
    world.ask(7, move_to(" b ")).unwrap();
    world.start(away, None);
    assert_eq!((world.zones_of(SERVICE), world.call(7, append(0, 2))), (vec!["b".to_owned(); 3], Ok(2)));
    world.heal();
    assert_eq!(world.holders(SERVICE).len(), 3);
    world
        .ask(7, NodeRequest::Admin(AdminRequest::Fork { name: SERVICE.into(), copy: "copy".into() }))
        .unwrap();
    assert_eq!(world.zones_of("copy"), ["b"; 3]);

    let members = world.members(SERVICE);
    world.cut_off(&[3, 4, 5, 6]);
    world.wipe(members[0]);
    world.run_for(seconds(20));
    world.wipe(members[1]);
    assert_eq!(world.length(members[2], 0), Ok(2));
    assert_invariants(world);
}

#[test]
fn a_lone_member_arrives_although_both_peers_restart_at_the_hand_over() {
    let mut world = zoned(&["a", "a", "a", "a", "b"]);
    world.deploy_in("a", 1).unwrap();
    assert_eq!(world.call(0, append(0, 1)), Ok(1));
    let (old, to) = (world.members(SERVICE)[0], crate::Destination::Zone("b".into()));
    world.submit(old, NodeRequest::Admin(AdminRequest::Move { name: SERVICE.into(), shard: None, to }));
    world.run_until(|world| world.replica(old).configuration().epoch == 2);
    world.crash(4, false);
    world.run_for(seconds(1));
    world.crash(old, false);
    [old, 4].into_iter().for_each(|peer| world.start(peer, None));
    assert_eq!(world.length(0, 0), Ok(1));
    world.heal();
    assert_eq!(world.holders(SERVICE), [4]);
    assert_invariants(world);
}

#[test]
fn a_lost_zone_is_done_without_and_used_again_when_it_returns() {
    let mut world = zoned(&["a", "b", "c", "a", "b", "c", "a", "b", "c"]).with_service(3);
    world.run_for(seconds(20));
    [2, 5, 8].into_iter().for_each(|peer| world.crash(peer, true));
    assert_eq!(world.call(0, append(0, 2)), Ok(2));
    world.heal();
    assert_eq!(
        world.zones_of(SERVICE).first().zip(world.zones_of(SERVICE).last()),
        Some((&"a".into(), &"b".into()))
    );
    [2, 5, 8].into_iter().for_each(|peer| world.start(peer, None));
    // The repair may have tried all three while they were down, and no move goes to those for a minute.
    world.run_for(seconds(60 + 30));
    assert_eq!(
        (world.zones_of(SERVICE), world.length(2, 0)),
        (["a", "b", "c"].map(String::from).to_vec(), Ok(2))
    );
    assert_invariants(world);
}

#[test]
fn a_pinned_service_stays_in_its_zone_even_if_it_is_short_or_its_leader_moves_away() {
    let mut world = zoned(&["us", "eu/paris", "eu/rome", "europe", "us"]);
    assert_eq!(world.deploy_in("eu/oslo", 3).unwrap_err().code(), ErrorCode::BadRequest);
    assert_eq!(world.deploy_in(" eu/ ", 3).unwrap().status.zone.as_deref(), Some("eu"));
    assert!(!world.deploy_in("eu", 3).unwrap().created);
    assert_eq!(world.deploy_in("", 3).unwrap_err().code(), ErrorCode::Conflict);
    world.run_for(seconds(10));
    assert_eq!((world.zones_of(SERVICE).len(), world.call(0, append(0, 1))), (2, Ok(1)));

    ["eu", "eu"].into_iter().for_each(|zone| _ = world.add_in(zone.parse().unwrap(), Some(0)));
    world.heal();
    let members = world.members(SERVICE);
    world.crash(members[0], false);
    world.machines[members[0]].zone = "us".parse().unwrap();
    world.start(members[0], None);
    world.run_for(seconds(30));
    assert!(world.zones_of(SERVICE).iter().all(|zone| zone == "eu" || zone.starts_with("eu/")));
    assert_eq!((world.holders(SERVICE).len(), world.length(0, 0)), (3, Ok(1)));
    assert_invariants(world);
}

/// In the first second of a cut nothing has been mended, so a route that left the zone would be lost.
#[test]
fn routes_within_a_zone_never_leave_it() {
    let zones = ["us", "eu/paris", "asia", "eu/rome"];
    let mut world = zoned(&Vec::from_iter(zones.into_iter().cycle().take(48))).with_service(3);
    world.ask(0, NodeRequest::Admin(AdminRequest::Remove(SERVICE.into()))).unwrap();
    world.deploy_in("eu", 3).unwrap();
    world.run_for(seconds(30));
    let inside = Vec::from_iter((1..48).step_by(2));
    world.cut_off(&inside);
    let mut requests = Vec::new();
    for &from in &inside {
        requests.push(world.submit(from, request(call(0, "length"))));
        for &to in &inside {
            let range = keys::only(keys::peer(&world.machines[to].zone, world.machines[to].id));
            requests.push(
                world.submit(from, NodeRequest::Experiment(OverlayExperiment::Scan { range, limit: 1 })),
            );
        }
    }
    world.run_for(seconds(1) / 5);
    let is_answered = |request| {
        world.responses.get(request).is_some_and(|reply| reply.as_ref().is_ok_and(|it| **it != [0]))
    };
    assert_eq!(requests.iter().filter(|request| is_answered(request)).count(), requests.len());
    assert_invariants(world);
}

#[test]
fn sides_merge_although_every_peer_that_one_side_knew_has_been_replaced_at_its_address() {
    let mut world = zoned(&["a", "a", "a", "b", "b"]);
    world.cut_off(&[3, 4]);
    // The new peers in `b` have never heard of `a`.
    [3, 4].into_iter().for_each(|peer| world.wipe(peer));
    let first = world.add_in("b".parse().unwrap(), None);
    world.crash(first, false);
    world.machines[first].address = world.machines[3].address.clone();
    world.run_for(seconds(60));
    world.start(first, None);
    world.run_until(|world| world.node(first).overlay().is_joined());
}

#[test]
fn the_peer_in_everybodys_ticket_is_not_everybodys_contact_for_long() {
    let mut world = network(1);
    world.fidelity = crate::simulator::world::Fidelity::Fast;
    (0..300).for_each(|_| _ = world.add(Some(0)));
    world.run_for(seconds(60));
    let known = world.node(0).overlay().known_peers();
    assert!(known < 200, "it deals with {known} peers");
}

#[test]
fn pages_of_peers_list_each_once_by_zone_on_slow_links_too() {
    let mut world = zoned(&Vec::from_iter(["", "eu", "eu/paris", "us"].into_iter().cycle().take(80)));
    let deployment = Deployment::new(SERVICE, "list").with_zone("eu").with_shards(30);
    world.ask(0, NodeRequest::Admin(AdminRequest::Deploy(deployment))).unwrap();
    (world.links.mean_delay, world.links.spikes) = (seconds(1) / 15, 0.0);
    world.run_for(seconds(10));
    let (mut listed, mut after, mut pages) = (Vec::new(), None, 0);
    while pages == 0 || after.is_some() {
        let page: Page<PeerInfo> =
            value(world.ask(5, NodeRequest::Admin(AdminRequest::Peers { after }))).unwrap();
        listed.extend(page.items.into_iter().map(|peer| (peer.zone, peer.id)));
        (after, pages) = (page.next, pages + 1);
    }
    let all = world.machines.iter().map(|it| (it.zone.name().map(str::to_owned), it.id.to_string()));
    let mut all = Vec::from_iter(all);
    all.sort();
    assert_eq!((listed, pages > 1), (all, true));
}

#[test]
fn a_peer_with_a_full_disk_is_chosen_last() {
    let mut world = zoned(&["a", "a", "a", "b", "b"]);
    [3, 4].into_iter().for_each(|peer| world.machines[peer].disk.capacity = Some(1 << 20));
    world.run_for(seconds(6));
    world = world.with_service(3);
    world.run_for(seconds(30));
    assert_eq!(world.zones_of(SERVICE), ["a", "a", "a"]);
    world.machines[4].disk.capacity = Some(1 << 40);
    world.run_for(seconds(30));
    assert!(world.members(SERVICE).contains(&4));
    assert_invariants(world);
}

#[test]
fn peers_without_the_kind_of_actor_are_passed_over_however_well_they_would_spread_it() {
    let mut world = zoned(&["a"; 4]);
    world.deployed.push(crate::simulator::program::SimulatedProgram::new(crate::Kinds::new(), 0));
    (0..8).for_each(|_| _ = world.add_in("b".parse().unwrap(), Some(0)));
    world.run_for(seconds(3));
    world = world.with_service(3);
    let victim = world.members(SERVICE)[1];
    world.wipe(victim);
    world.heal();
    assert_eq!((world.zones_of(SERVICE), world.holders(SERVICE).len()), (vec!["a".to_owned(); 3], 3));
}

#[test]
fn sharing_out_comes_to_rest_with_even_shares() {
    let mut world = network(3);
    world.ask(0, deploy(SERVICE, 3, 12)).unwrap();
    (0..6).for_each(|_| _ = world.add(Some(0)));
    world.run_for(seconds(240));
    let before = world.elections();
    world.run_for(seconds(240));
    assert_eq!(world.elections(), before);
    for peer in 0..9 {
        let replicas = Vec::from_iter(world.node(peer).replicas().map(|(_, replica)| replica.is_leading()));
        assert!(
            (4..=5).contains(&replicas.len()) && replicas.iter().filter(|leads| **leads).count() <= 2,
            "{replicas:?}"
        );
    }
    assert_invariants(world);
}
