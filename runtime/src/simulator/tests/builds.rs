//! What the stories about changed code share: several builds of one actor, and a load that checks its replies.

use std::{rc::Rc, time::Duration};

use momonga_model::{Applied, State, VirtualPeerStatus};

use crate::{
    kinds::Kinds,
    simulator::{
        machine::Stop,
        program::SimulatedProgram,
        tests::helpers::{CallOptions, SERVICE, append, call, request, seconds, unstarted, value},
        world::{DOWNTIME, World},
    },
};

/// `append` keeps its argument times the two factors, and returns the sum of the list.
macro_rules! variant {
    ($name:ident, method: $method:tt, helper: $helper:tt) => {
        mod $name {
            fn helper() -> u64 {
                $helper
            }

            #[derive(Default, serde::Serialize, serde::Deserialize)]
            pub(super) struct List(Vec<u64>);

            #[crate::actor]
            impl List {
                pub fn append(&mut self, id: u64) -> u64 {
                    self.0.push(id * $method * helper());
                    self.0.iter().sum()
                }

                pub fn all(&self) -> Vec<u64> {
                    self.0.clone()
                }

                pub fn weigh(&mut self, ballast: String) -> usize {
                    ballast.len()
                }
            }
        }
    };
}

variant!(first, method: 1, helper: 1);
variant!(changed_method, method: 10, helper: 1);
variant!(changed_helper, method: 1, helper: 10);

/// Other executables are rebuilds with no change.
pub(super) fn first(executable: u64) -> Rc<SimulatedProgram> {
    SimulatedProgram::new(Kinds::new().with::<first::List>(), executable)
}

/// It appends ten times as much, and the fingerprint of `append` shows it.
pub(super) fn changed_method() -> Rc<SimulatedProgram> {
    SimulatedProgram::new(Kinds::new().with::<changed_method::List>(), 100)
}

/// It appends ten times as much, with the same fingerprints.
pub(super) fn changed_helper() -> Rc<SimulatedProgram> {
    rebuilt_changed_helper(0)
}

pub(super) fn rebuilt_changed_helper(rebuilds: u64) -> Rc<SimulatedProgram> {
    SimulatedProgram::new(Kinds::new().with::<changed_helper::List>(), 200 + rebuilds)
}

/// A healthy network of `first(0)`, with the item 1 in list 0.
pub(super) fn first_serving(peers: usize, replicas: u32) -> World {
    let mut world = unstarted(7, first(0).kinds.clone()).with_peers(peers).with_service(replicas);
    world.heal_only(&[SERVICE]);
    world
}

impl World {
    /// Returns once they all run again.
    pub fn redeploy(&mut self, machines: &[usize], program: &Rc<SimulatedProgram>, stop: Stop) {
        machines.iter().for_each(|index| self.restart(*index, program, stop));
        let began = self.now;
        self.run_until(|world| {
            machines
                .iter()
                .all(|it| world.machines[*it].process.as_ref().is_some_and(|it| it.started > began))
        });
    }

    pub fn items(&mut self) -> Vec<u64> {
        value(self.ask(self.running()[0], request(call(0, "all").within(seconds(20))))).unwrap()
    }

    /// Asks for the service's status until it is as wanted.
    pub fn await_shard(&mut self, is_wanted: impl Fn(&VirtualPeerStatus) -> bool) -> VirtualPeerStatus {
        let limit = self.now + seconds(30);
        loop {
            let shard = self.shard(SERVICE);
            if is_wanted(&shard) {
                return shard;
            }
            assert!(self.now < limit, "{shard:?}");
            self.run_for(Duration::from_millis(10));
        }
    }
}

/// Appends 1 to list 0, many times a second.
#[derive(Default)]
pub(super) struct Load {
    requests: Vec<u64>,
}

impl Load {
    pub fn run(&mut self, world: &mut World, span: Duration) {
        let end = world.now + span;
        while world.now < end {
            self.requests.extend(world.pick().map(|through| world.submit(through, request(append(0, 1)))));
            world.run_for(Duration::from_millis(20));
        }
    }

    /// Restarts one machine, and goes on until the service is healthy as seen from there.
    pub fn restart(&mut self, world: &mut World, index: usize, program: &Rc<SimulatedProgram>, stop: Stop) {
        let began = world.now;
        world.restart(index, program, stop);
        loop {
            self.run(world, DOWNTIME);
            let is_back = world.machines[index].process.as_ref().is_some_and(|it| it.started > began);
            if is_back && world.shard_through(index, SERVICE).is_ok_and(|it| it.state == State::Healthy) {
                return;
            }
            assert!(world.now - began < seconds(30), "{:?}", world.shard(SERVICE));
        }
    }

    /// Every reply must still be the sum of a start of the list, and no refused call may be in it. Returns the list.
    pub fn check(self, world: &mut World) -> Vec<u64> {
        world.run_until(|world| self.requests.iter().all(|request| world.responses.contains_key(request)));
        let items = world.items();
        let mut sums = Vec::from_iter((2..=items.len()).map(|length| items[..length].iter().sum::<u64>()));
        let mut in_doubt = 0;
        for request in &self.requests {
            match value::<u64>(world.responses[request].clone()) {
                Ok(sum) => {
                    _ = sums.remove(sums.binary_search(&sum).expect("an acknowledged outcome has changed"))
                }
                Err(error) => in_doubt += usize::from(error.applied() != Applied::No),
            }
        }
        assert!(sums.len() <= in_doubt, "{sums:?} come from no call that may have been applied");
        items
    }
}
