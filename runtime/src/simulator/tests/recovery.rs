//! A majority is gone for good, an operator recovers by force, and the old members come back after all.

use momonga_model::{
    Error, ErrorCode, JsonCall, RecoveryPlan, ServiceStatus, State, directory, protocol::AdminRequest,
};
use momonga_node::NodeRequest;

use super::helpers::CallOptions;
use crate::simulator::{tests::helpers::*, world::World};

impl World {
    pub(super) fn plan(&mut self, through: usize, name: &str) -> RecoveryPlan {
        value(self.ask(through, NodeRequest::Admin(AdminRequest::PlanRecovery(name.into())))).unwrap()
    }

    fn carry_out_plan(&mut self, through: usize, plan: RecoveryPlan) -> Result<ServiceStatus, Error> {
        let request =
            AdminRequest::Recover { name: plan.service, confirmation: plan.confirmation, allow_empty: true };
        value(self.ask(through, NodeRequest::Admin(request)))
    }

    pub(super) fn recover(&mut self, through: usize, name: &str) {
        let plan = self.plan(through, name);
        self.carry_out_plan(through, plan).unwrap();
    }

    fn list(&mut self, through: usize) -> Vec<u64> {
        value(self.ask(through, request(call(0, "all").within(seconds(20))))).unwrap()
    }

    fn kill(&mut self, victims: &[usize]) {
        victims.iter().for_each(|victim| self.crash(*victim, true));
    }
}

/// The survivor has missed the append of 2, which the other two members have acknowledged.
fn without_majority(seed: u64, peers: usize) -> (World, usize, [usize; 2]) {
    let mut world = seeded_network(seed, peers).with_service(3);
    world.heal();
    let [leader, follower, survivor] = world.members(SERVICE)[..] else { panic!() };
    world.crash(survivor, true);
    assert_eq!(world.call(leader, append(0, 2)), Ok(2));
    world.kill(&[leader, follower]);
    world.start(survivor, None);
    world.run_for(seconds(3));
    (world, survivor, [leader, follower])
}

#[test]
fn old_members_that_return_together_or_alone_bring_back_nothing() {
    for seed in 0..12 {
        let (mut world, survivor, gone) = without_majority(seed, 3 + seed as usize % 4);
        let status = world.shard(SERVICE);
        assert!(
            status.state == State::Unavailable && status.warning.unwrap().contains("momonga recover lists")
        );
        let plan = world.plan(survivor, SERVICE);
        assert_eq!(plan.lost[0].survivor, Some(world.machines[survivor].id.to_string()));
        assert_eq!(plan.lost[0].missing.len(), 2);
        world.carry_out_plan(survivor, plan).unwrap();
        world.recover(survivor, directory::NAME);
        assert_eq!(world.call(survivor, append(0, 3)), Ok(2));

        if seed % 3 == 0 {
            // Only the disks remember the recovery.
            let running = world.running();
            world.kill(&running);
            running.into_iter().for_each(|index| world.start(index, None));
        }
        for index in gone {
            world.start(index, None);
            world.run_for(seconds(seed % 2 * 5));
        }
        assert_eq!(world.call(gone[0], append(0, 4).within(seconds(20))), Ok(3), "seed {seed}");
        world.heal();
        let leader = world.members(SERVICE)[0];
        world.kill(&[leader]);
        let through = world.running()[0];
        assert_eq!(world.list(through), [1, 3, 4], "seed {seed}");
        assert_invariants(world);
    }
}

#[test]
fn a_majority_that_was_only_cut_off_and_has_gone_on_is_fenced_when_the_cut_ends() {
    let mut world = serving(7);
    world.heal();
    let members = world.members(SERVICE);
    let near = [members[2], (0..7).find(|index| !members.contains(index)).unwrap()];
    for (one, other) in near.iter().flat_map(|one| (0..7).map(|other| (*one, other))) {
        if !near.contains(&other) {
            world.links.cut.extend([(one, other), (other, one)]);
        }
    }
    world.run_for(seconds(40));
    assert_eq!(world.call(members[0], append(0, 2)), Ok(2));
    world.recover(near[1], SERVICE);
    assert_eq!(world.call(near[1], append(0, 3)), Ok(2));
    world.links.cut.clear();
    world.run_for(seconds(20));
    world.heal();
    (0..7).for_each(|through| assert_eq!(world.list(through), [1, 3]));
    assert_invariants(world);
}

#[test]
fn the_most_advanced_survivor_is_chosen_with_what_it_has_only_accepted() {
    let mut world = network(7).with_service(5);
    world.heal();
    let members = world.members(SERVICE);
    world.kill(&members[4..]);
    assert_eq!(world.call(members[0], append(0, 2)), Ok(2));
    world.kill(&members[..4]);
    members[3..].iter().for_each(|index| world.start(*index, None));
    world.run_for(seconds(3));
    let plan = world.plan(members[4], SERVICE);
    world.carry_out_plan(members[4], plan).unwrap();
    assert_eq!(world.list(members[4]), [1, 2]);
    assert_invariants(world);
}

#[test]
fn a_recovery_that_nobody_has_heard_of_loses_to_its_repeat() {
    for seed in 0..8 {
        let mut world = seeded_network(seed, 7).with_service(5);
        world.heal();
        let members = world.members(SERVICE);
        let [first, second] = [members[3], members[4]];
        world.kill(&members[..3]);
        world.isolate(first);
        world.run_for(seconds(15));
        world.recover(first, SERVICE);
        world.kill(&[first]);
        world.links.cut.clear();
        world.recover(second, SERVICE);
        assert_eq!(world.call(second, append(0, 2)), Ok(2));
        world.start(first, None);
        world.run_for(seconds(10));
        assert_eq!(world.list(first), [1, 2], "seed {seed}");
        assert_invariants(world);
    }
}

#[test]
fn a_shard_of_a_fork_that_begins_empty_takes_calls() {
    let mut world = network(7).with_service(1);
    world
        .ask(0, NodeRequest::Admin(AdminRequest::Fork { name: SERVICE.into(), copy: "copy".into() }))
        .unwrap();
    let gone = world.members("copy");
    world.kill(&gone);
    let through = world.running()[0];
    world.run_for(seconds(3));
    world.recover(through, "copy");
    assert_eq!(world.call(through, JsonCall::new("copy", "0", "append", r#"{"id": 5}"#)), Ok(1));
    assert_invariants(world);
}

#[test]
fn a_restore_of_garbage_is_refused_and_stops_nobody() {
    use momonga_model::backup::{BackupHeader, BackupStep, PreparedRestore};
    let mut world = serving(3);
    let deployment = crate::Deployment::new("restored", "list");
    let head = BackupHeader { deployment: deployment.clone(), source: 1, mark: u64::MAX, versions: vec![1] };
    let mut take = |step| world.ask(0, NodeRequest::Admin(AdminRequest::Backup(step)));
    let PreparedRestore { service, upload, .. } =
        momonga_base::codec::decode(&take(BackupStep::Prepare { deployment, head }).unwrap()).unwrap();
    take(BackupStep::Put {
        service: service.clone(),
        upload,
        shard: 0,
        index: 0,
        bytes: "\u{ff}garbage".into(),
    })
    .unwrap();
    for _ in 0..2 {
        let refusal = take(BackupStep::Start { service: service.clone(), upload, source: 1 }).unwrap_err();
        assert_eq!(refusal.code(), ErrorCode::BadBackup);
    }
    assert_eq!(world.list(1), [1]);
    assert_invariants(world);
}

#[test]
fn a_plan_is_void_once_the_majority_is_back() {
    let (mut world, survivor, gone) = without_majority(1, 5);
    let plan = world.plan(survivor, SERVICE);
    world.start(gone[1], None);
    assert_eq!(world.carry_out_plan(survivor, plan).unwrap_err().code(), ErrorCode::Conflict);
    assert_eq!(world.plan(survivor, SERVICE).lost, []);
    assert_eq!(world.list(survivor), [1, 2]);
    assert_invariants(world);
}

#[test]
fn a_service_without_any_replica_begins_empty_and_can_be_removed() {
    let mut world = network(7).with_service(1);
    world.heal();
    let gone = world.members(SERVICE);
    world.kill(&gone);
    let through = world.running()[0];
    world.run_for(seconds(3));
    let plan = world.plan(through, SERVICE);
    assert_eq!(plan.lost[0].survivor, None);
    world.carry_out_plan(through, plan).unwrap();
    world.start(gone[0], None);
    world.heal();
    assert_eq!(world.list(gone[0]), [0; 0]);
    world.ask(through, NodeRequest::Admin(AdminRequest::Remove(SERVICE.into()))).unwrap();
    assert_invariants(world);
}

#[test]
fn a_recovered_directory_learns_of_running_services_and_reuses_no_number() {
    for has_survivor in [true, false] {
        let mut world = World::new(7, kinds());
        // So that no member is replaced meanwhile.
        world.replace_after = seconds(3600);
        (0..9_usize).for_each(|index| _ = world.add(index.checked_sub(1)));
        world.run_for(seconds(3));
        world.heal_only(&[directory::NAME]);
        let members = world.members(directory::NAME);
        let others = Vec::from_iter((0..9).filter(|index| !members.contains(index)));
        world.kill(&members[4..]);
        world.run_for(seconds(10));
        world.ask(others[0], deploy(SERVICE, 8, 1)).unwrap();
        assert_eq!(world.call(others[0], append(0, 1)), Ok(1));
        world.kill(&members[..4]);
        if has_survivor {
            world.start(members[4], None);
        }
        world.run_for(seconds(10));
        let plan = world.plan(others[0], directory::NAME);
        assert_eq!(plan.lost[0].survivor, has_survivor.then(|| world.machines[members[4]].id.to_string()));
        world.carry_out_plan(others[0], plan).unwrap();
        world.run_for(seconds(10));
        // It has lost its own majority too, and the directory had never heard of it.
        assert_eq!(world.shard(SERVICE).state, State::Unavailable);
        world.recover(others[1], SERVICE);

        assert_eq!(world.ask(others[0], deploy(SERVICE, 3, 1)).unwrap_err().code(), ErrorCode::Conflict);
        world.ask(others[0], deploy("next", 3, 1)).unwrap();
        assert_ne!(world.shard("next").id, world.shard(SERVICE).id);
        assert_eq!(world.list(others[2]), [1]);
        assert_invariants(world);
    }
}

#[test]
fn a_learner_that_never_became_a_member_can_be_the_survivor() {
    let mut world = serving(7);
    world.fill(300);
    let members = world.members(SERVICE);
    world.wipe(members[1]);
    let holder = |world: &World| world.holders(SERVICE).into_iter().find(|it| !members.contains(it));
    world.run_until(|world| {
        holder(world)
            .is_some_and(|it| world.replica(it).log().decided() == world.replica(members[0]).log().decided())
    });
    let learner = holder(&world).unwrap();
    members.iter().for_each(|member| world.wipe(*member));
    world.run_for(seconds(10));
    assert!(!world.replica(learner).is_member());
    world.recover(learner, directory::NAME);
    world.recover(learner, SERVICE);
    assert_eq!(world.length(learner, 1), Ok(300));
    assert_invariants(world);
}

#[test]
fn a_sandboxed_service_that_begins_empty_takes_its_module_again() {
    let mut world = network(7);
    let module = wat::parse_str(include_str!("../../../tests/actors/guest.wat")).unwrap();
    let mut deployment = crate::ModuleDeployment::new("s", module);
    deployment.replicas = Some(1);
    let deploy = || NodeRequest::Admin(AdminRequest::DeployModule(deployment.clone()));
    let bump = || JsonCall::new("s", "k", "bump", "");
    world.ask(0, deploy()).unwrap();
    assert_eq!(world.call(0, bump()), Ok(1));
    let gone = world.members("s");
    world.kill(&gone);
    let through = world.running()[0];
    world.run_for(seconds(3));
    world.recover(through, "s");
    assert_eq!(world.call(through, bump()).unwrap_err().code(), ErrorCode::NotReady);
    world.ask(through, deploy()).unwrap();
    assert_eq!([world.call(through, bump()), world.call(through, bump())], [Ok(1), Ok(2)]);
    assert_invariants(world);
}

/// Random members miss writes, die, and come back at any time, while the service is recovered again and again.
fn recover_at_random(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut world = seeded_network(seed, 7).with_service([1, 2, 3, 3, 5][rng.usize(..5)]);
    let (mut expected, mut ids) = (vec![1], 2..);
    let mut extend = |world: &mut World, expected: &mut Vec<u64>, count| {
        for id in ids.by_ref().take(count) {
            expected.push(id);
            let through = world.pick().unwrap();
            let length = world.call(through, append(0, id).within(seconds(30)));
            assert_eq!(length, Ok(expected.len()), "seed {seed}");
        }
    };
    for _ in 0..3 {
        extend(&mut world, &mut expected, rng.usize(1..60));
        world.heal();
        let (mut members, known_to_all) = (world.members(SERVICE), expected.len());
        rng.shuffle(&mut members);
        // With neither a member nor the directory, nothing would be left of the service, not even its name.
        let holds_directory = world.members(directory::NAME).iter().all(|it| members.contains(it));
        let (survivors, doomed) = members.split_at(rng.usize(holds_directory.into()..=members.len() / 2));
        let absent = &survivors[..rng.usize(..=survivors.len().min((members.len() - 1) / 2))];
        world.kill(absent);
        extend(&mut world, &mut expected, rng.usize(..10));
        let doomed = Vec::from_iter(
            world
                .holders(SERVICE)
                .into_iter()
                .filter(|it| !survivors.contains(it))
                .chain(doomed.iter().copied()),
        );
        doomed.iter().for_each(|index| world.crash(*index, rng.bool()));
        absent.iter().for_each(|index| world.start(*index, None));
        world.run_for(seconds(8));
        let through = world.pick().unwrap();
        world.recover(through, directory::NAME);
        world.recover(through, SERVICE);

        let kept = world.list(through);
        let least = if survivors.is_empty() { 0 } else { known_to_all };
        assert!(expected.starts_with(&kept) && kept.len() >= least, "seed {seed}: {kept:?} of {expected:?}");
        expected = kept;
        for index in doomed {
            extend(&mut world, &mut expected, rng.usize(..3));
            if rng.u8(..3) == 0 {
                let running = world.running();
                world.kill(&running);
                running.into_iter().for_each(|index| world.start(index, None));
            }
            world.start(index, None);
            world.run_for(std::time::Duration::from_millis(rng.u64(..3000)));
        }
    }
    world.heal();
    (0..7).for_each(|through| assert_eq!(world.list(through), expected, "seed {seed}"));
    assert_invariants(world);
}

#[test]
fn recovery_after_recovery_keeps_what_the_survivors_had_and_all_that_follows() {
    let seeds = std::env::var("MOMONGA_RECOVERY_SEEDS").map_or(10, |count| count.parse().unwrap());
    (0..seeds).for_each(recover_at_random);
}

#[test]
fn actor_messages_after_a_recovery_are_not_taken_for_repeats_of_lost_ones() {
    let mut world = serving(7);
    world.ask(0, deploy("far", 7, 1)).unwrap();
    world.heal();
    let members = world.members(SERVICE);
    let forward = |id: u64| call(0, "forward").with_arguments(format!(r#"{{"id": {id}}}"#));
    let mut survivor = members[2];
    for round in 1..=3 {
        world.kill(&[survivor]);
        let through = world.running()[0];
        (0..5).for_each(|id| _ = world.call(through, forward(id)).unwrap());
        world.run_for(seconds(1));
        let gone = world.holders(SERVICE);
        world.kill(&gone);
        world.start(survivor, None);
        world.run_for(seconds(3));
        world.recover(survivor, SERVICE);
        gone.into_iter().for_each(|index| world.start(index, None));
        world.call(survivor, forward(9)).unwrap();
        world.heal_only(&[SERVICE, "far", directory::NAME]);
        assert_eq!(world.call(survivor, JsonCall::new("far", "0", "length", "")), Ok(6 * round));
        survivor = world.members(SERVICE)[2];
    }
    assert_invariants(world);
}
