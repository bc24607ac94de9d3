//! What a peer says while calls fail, and what one caller's work does to another's.

use std::time::Duration;

use momonga_base::codec;
use momonga_model::{
    Destination, ErrorCode,
    backup::{BackupStep, FrozenService},
    protocol::AdminRequest,
};
use momonga_node::NodeRequest;
use serde::{Deserialize, Serialize};

use crate::{
    Context, Later,
    kinds::Kinds,
    simulator::{tests::helpers::*, world::World},
};

impl World {
    fn readiness(&mut self, index: usize) -> Result<(), String> {
        self.ask(index, NodeRequest::Readiness).map(drop).map_err(|error| error.to_string())
    }
}

#[test]
fn a_peer_that_is_cut_off_is_not_ready_and_says_so_in_its_errors() {
    let mut world = serving(3);
    world.heal();
    assert_eq!([0, 1, 2].map(|index| world.readiness(index)), [Ok(()), Ok(()), Ok(())]);
    world.isolate(0);
    for wait in [2, 25] {
        world.run_for(seconds(wait));
        assert!(world.readiness(0).unwrap_err().contains("hears from no other"));
        assert_eq!([1, 2].map(|index| world.readiness(index)), [Ok(()), Ok(())]);
        let error = world.call(0, append(0, 2)).unwrap_err().to_string();
        assert!(error.contains("if it is cut off, use another peer"), "{error}");
    }
    world.links.cut.clear();
    world.heal();
    assert_eq!(world.readiness(0), Ok(()));
    assert_invariants(world);
}

#[test]
fn the_smaller_side_of_a_split_is_not_ready_and_a_lone_peer_is() {
    assert_eq!(network(1).readiness(0), Ok(()));
    let mut world = network(5);
    world.run_for(seconds(10));
    world.links.cut.extend((0..2).flat_map(|few| (2..5).flat_map(move |most| [(few, most), (most, few)])));
    world.run_for(seconds(5));
    assert_eq!([0, 1, 2, 3, 4].map(|index| world.readiness(index).is_ok()), [false, false, true, true, true]);
}

#[test]
fn members_whose_disks_hang_are_not_taken_for_lost() {
    let mut world = serving(3);
    world.heal();
    (0..3).for_each(|index| world.machines[index].disk_stalled_until = world.now + seconds(60));
    for _ in 0..2 {
        let error = world.call(0, append(0, 2)).unwrap_err().to_string();
        assert!(!error.contains("gone for good"), "{error}");
    }
    assert!(world.readiness(0).unwrap_err().contains("check its disk"));
}

#[test]
fn a_move_of_an_unavailable_service_fails_promptly_and_names_the_silent_members() {
    let mut world = serving(5);
    world.heal();
    let members = world.members(SERVICE);
    members[..2].iter().for_each(|index| world.crash(*index, false));
    world.run_for(seconds(2));
    let (began, to) = (world.now, Destination::Anywhere);
    let request = NodeRequest::Admin(AdminRequest::Move { name: SERVICE.into(), shard: None, to });
    let error = world.ask(members[2], request).unwrap_err();
    assert!(world.now - began < seconds(5));
    assert_eq!(error.code(), ErrorCode::NoMajority);
    assert!(
        members[..2].iter().all(|it| error.to_string().contains(&world.machines[*it].id.to_string())),
        "{error}"
    );
}

#[test]
fn leaderships_are_not_shared_out_under_a_backup() {
    let mut world = network(1);
    world.ask(0, deploy(SERVICE, 3, 48)).unwrap();
    (0..2).for_each(|_| _ = world.add(Some(0)));
    world.run_until(|world| world.count("the lead was passed on") > 0);
    world.run_for(Duration::from_millis(100));
    let mut ask = |step| {
        world.run_for(Duration::from_millis(300));
        world.ask(0, NodeRequest::Admin(AdminRequest::Backup(step)))
    };
    let frozen = ask(BackupStep::Freeze(SERVICE.into())).unwrap();
    let FrozenService { service, capture_id, editions, .. } = codec::decode(&frozen).unwrap();
    for (shard, edition) in (0..).zip(editions) {
        ask(BackupStep::Fetch { service: service.clone(), capture_id, shard, edition, index: 0 }).unwrap();
    }
}

/// Under the kind that the helpers deploy.
#[derive(Default, Serialize, Deserialize)]
struct List {
    waiting: Vec<Later<usize>>,
}

#[crate::actor]
impl List {
    pub fn wait(&mut self, context: &mut Context<Self>) -> Later<usize> {
        let later = context.later();
        self.waiting.push(later);
        later
    }

    pub fn release(&mut self, context: &mut Context<Self>) -> usize {
        let count = self.waiting.len();
        self.waiting.drain(..).for_each(|later| context.reply(later, Ok(count)));
        count
    }

    pub fn fetch(&mut self) -> String {
        "x".repeat(500_000)
    }

    pub fn set_timers(&mut self, context: &mut Context<Self>) -> usize {
        context.after("first", seconds(1), context.me().panic());
        context.after("second", seconds(1), context.me().refuse());
        2
    }

    #[internal]
    fn panic(&mut self) {
        panic!("a planted panic");
    }

    #[internal]
    fn refuse(&mut self) -> Result<(), String> {
        Err("out of stock".into())
    }
}

fn with_own_actor() -> World {
    let mut world = unstarted(7, Kinds::new().with::<List>());
    (world.storage, world.executor) = Default::default();
    world = world.with_peers(3);
    world.ask(0, deploy(SERVICE, 3, 1)).unwrap();
    world.heal();
    world
}

#[test]
fn calls_that_wait_get_their_replies_while_one_of_their_peers_fetches_far_more_than_a_shard_caches() {
    let mut world = with_own_actor();
    let waiting = [0, 1].map(|through| world.submit(through, request(call(0, "wait").within(seconds(60)))));
    for _ in 0..200 {
        world.ask(0, request(call(1, "fetch"))).unwrap();
    }
    world.run_for(seconds(20));
    assert_eq!(world.call(2, call(0, "release")), Ok(2));
    world.run_for(seconds(1));
    assert_eq!(waiting.map(|request| value::<usize>(world.responses[&request].clone())), [Ok(2), Ok(2)]);
    assert_invariants(world);
}

#[test]
fn timers_that_fail_together_are_each_logged_with_their_cause_and_counted() {
    let (mut world, log) = (with_own_actor(), tempfile::NamedTempFile::new().unwrap());
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(log.reopen().unwrap()).finish();
    world.call(0, call(7, "set_timers")).unwrap();
    tracing::subscriber::with_default(subscriber, || world.run_for(seconds(2)));

    let log = std::fs::read_to_string(log).unwrap().replace('\\', "");
    for (method, cause) in [("panic", "a planted panic"), ("refuse", "out of stock")] {
        let start = format!(r#""{method}" of the actor "7" failed"#);
        assert!(log.lines().any(|line| line.contains(&start) && line.contains(cause)), "{log}");
    }
    let leader = world.members(SERVICE)[0];
    let metrics = world.ask(leader, NodeRequest::Metrics).unwrap();
    assert!(String::from_utf8_lossy(&metrics).contains("momonga_unawaited_failures_total 2\n"));
}

#[test]
fn a_member_that_is_cut_off_without_a_word_still_answers_stale_reads() {
    let mut world = serving(3);
    world.heal();
    let follower = world.members(SERVICE)[1];
    assert_eq!(world.length(follower, 0), Ok(1));
    world.isolate(follower);
    assert_eq!(world.call(follower, call(0, "length").stale()), Ok(1));
    assert_invariants(world);
}
