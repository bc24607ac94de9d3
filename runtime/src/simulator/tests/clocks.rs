//! Wrong clocks, and the way back from them.

use std::time::{Duration, SystemTime};

use momonga_model::{ServiceStatus, State, protocol::AdminRequest};
use momonga_node::NodeRequest;
use serde::{Deserialize, Serialize};

use crate::{
    Context,
    kinds::Kinds,
    simulator::{tests::helpers::*, world::World},
};

const HOUR: i64 = 3_600_000;
const YEAR: i64 = 365 * 24 * HOUR;

/// An alarm, under the kind that the helpers deploy.
#[derive(Default, Serialize, Deserialize)]
struct List {
    rings: usize,
}

#[crate::actor]
impl List {
    /// Returns the time.
    pub fn set(&mut self, context: &mut Context<Self>, seconds: u64) -> u64 {
        context.after("alarm", Duration::from_secs(seconds), context.me().ring());
        context.now().duration_since(SystemTime::UNIX_EPOCH).unwrap().as_millis() as u64
    }

    pub fn rings(&self) -> usize {
        self.rings
    }

    #[internal]
    fn ring(&mut self) {
        self.rings += 1;
    }
}

fn alarms() -> World {
    let mut world = unstarted(7, Kinds::new().with::<List>()).with_peers(3);
    world.ask(0, deploy(SERVICE, 3, 1)).unwrap();
    world.heal();
    world
}

impl World {
    /// Returns by how many whole seconds the actor's time is ahead.
    fn set_alarm(&mut self, key: usize, seconds: u64) -> i64 {
        let set = call(key, "set")
            .with_arguments(format!(r#"{{"seconds": {seconds}}}"#))
            .within(Duration::from_secs(20));
        let now = self.call(self.running()[0], set).unwrap();
        (now as i64 - self.true_unix_millis() as i64 + 500) / 1000
    }

    fn rings(&mut self, key: usize) -> usize {
        self.call(0, call(key, "rings").within(seconds(20))).unwrap()
    }

    fn set_clocks(&mut self, error_millis: i64) {
        self.machines.iter_mut().for_each(|machine| machine.clock_error_millis = error_millis);
        self.run_for(seconds(1));
    }

    fn reset_time(&mut self) -> String {
        let status = self.ask(0, NodeRequest::Admin(AdminRequest::ResetTime(SERVICE.into())));
        value::<ServiceStatus>(status).unwrap().notice.unwrap()
    }
}

#[test]
fn a_leader_with_a_wrong_clock_moves_no_time_and_is_warned_of() {
    for (error, words) in [(HOUR, "60 minutes ahead"), (YEAR, "365 days ahead"), (-YEAR, "365 days behind")] {
        let mut world = alarms();
        world.set_alarm(0, 3600);
        let leader = world.members(SERVICE)[0];
        world.machines[leader].clock_error_millis = error;
        assert_eq!(world.set_alarm(1, 1), 0);
        world.run_for(seconds(2));
        assert_eq!([world.rings(0), world.rings(1)], [0, 1]);

        let shard = world.shard(SERVICE);
        let warning = format!("the clock of {} is {words}; set it right", world.machines[leader].id);
        assert_eq!((shard.state, shard.warning), (State::Degraded, Some(warning)));
        world.set_clocks(0);
        assert_eq!(world.shard(SERVICE).state, State::Healthy);
        assert_invariants(world);
    }
}

#[test]
fn a_peer_that_starts_with_a_wrong_clock_stamps_nothing_before_it_has_heard_the_others() {
    for wrong in 0..3 {
        let mut world = alarms();
        world.set_alarm(0, 3600);
        (0..3).for_each(|index| world.crash(index, false));
        world.machines[wrong].clock_error_millis = YEAR;
        [wrong, (wrong + 1) % 3].into_iter().for_each(|index| world.start(index, None));
        assert_eq!(world.set_alarm(1, 1), 0);
        world.start((wrong + 2) % 3, None);
        assert_eq!(world.rings(0), 0);
        assert_invariants(world);
    }
}

#[test]
fn time_that_has_run_ahead_stays_until_it_is_reset_and_timers_keep_what_they_had_left() {
    let mut world = alarms();
    assert!(world.reset_time().contains("nothing was changed"));
    world.set_clocks(YEAR);
    world.set_alarm(0, 60);
    world.set_clocks(0);
    assert!(world.set_alarm(1, 5) > YEAR / 1000 - 10);
    world.run_for(seconds(20));
    let shard = world.shard(SERVICE);
    assert_eq!((shard.state, world.rings(1)), (State::Degraded, 0));
    assert!(shard.warning.unwrap().ends_with("run `momonga reset-time lists`"));

    assert!(world.reset_time().contains("gone back by up to 365 days, in 1 of 1 shards"));
    let reset = world.now;
    assert_eq!((world.shard(SERVICE).state, world.set_alarm(2, 3600)), (State::Healthy, 0));
    (0..3).for_each(|index| world.crash(index, true));
    (0..3).for_each(|index| world.start(index, None));
    for (after, rings) in [(4, [0, 0]), (6, [0, 1]), (59, [0, 1]), (61, [1, 1])] {
        world.run_for(reset + seconds(after) - world.now);
        assert_eq!([world.rings(0), world.rings(1)], rings, "after {after} s");
    }
    assert_invariants(world);
}
