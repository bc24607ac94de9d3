//! A member that runs an entry differently from the others, and an entry that none can run.

use std::cell::Cell;

use momonga_base::{disk::Disk, frame};
use momonga_model::{JsonCall, State, directory};
use serde::{Deserialize, Serialize};

use crate::{
    kinds::Kinds,
    simulator::{machine::Machine, tests::helpers::*},
};

thread_local! {
    /// How often any member has appended a 7. A simulation runs on one thread.
    static SEVENS: Cell<u64> = const { Cell::new(0) };
}

#[derive(Default, Serialize, Deserialize)]
struct Erratic(u64);

#[crate::actor(kind = "list")]
impl Erratic {
    /// The third member to add a 7 adds one more.
    pub fn append(&mut self, id: u64) -> u64 {
        self.0 += id + u64::from(id == 7 && SEVENS.replace(SEVENS.get() + 1) == 2);
        self.0
    }

    pub fn sum(&self) -> u64 {
        self.0
    }
}

#[test]
fn a_member_that_is_not_deterministic_is_named_and_mended() {
    let mut world = unstarted(7, Kinds::new().with::<Erratic>()).with_peers(3).with_service(3);
    world.heal();
    let members = world.members(SERVICE);
    assert_eq!(world.call(members[0], append(0, 7)), Ok(8));

    let shard =
        world.await_shard(|it| it.warning.as_ref().is_some_and(|it| it.contains("not deterministic")));
    let names = |text: &str| shard.warning.as_ref().unwrap().contains(text);
    let named = Vec::from_iter(members.iter().filter(|it| names(&world.machines[**it].id.to_string())));
    assert!(shard.state == State::Degraded && names("append"), "{shard:?}");
    assert!(named.len() == 1 && *named[0] != members[0], "{shard:?}");

    world.run_for(seconds(10));
    assert_eq!(world.shard(SERVICE).state, State::Healthy);
    let mended = *named[0];
    members.iter().filter(|member| **member != mended).for_each(|member| world.crash(*member, false));
    world.run_for(seconds(1));
    assert_eq!(world.call(mended, call(0, "sum").stale()), Ok(8));
    assert!(world.observer.failure.is_some_and(|it| it.contains("not deterministic")));
}

/// Makes `text` invalid as UTF-8 wherever the log has it, behind sound checksums.
fn spoil_in_log(machine: &mut Machine, text: &str) {
    for file in machine.files("log-") {
        let mut rest = &mut machine.disk.bytes_mut(&file).unwrap()[..];
        while let (Ok(size), Ok(format)) = (frame::size(rest), frame::format(rest)) {
            let batch;
            (batch, rest) = rest.split_at_mut(size);
            while let Some(at) = batch.windows(text.len()).position(|it| it == text.as_bytes()) {
                batch[at] = 0xff;
            }
            frame::seal_in_place(format, batch);
        }
        machine.disk.sync(&file).unwrap();
    }
}

#[test]
fn an_entry_that_no_member_can_decode_halts_only_its_shard() {
    let mut world = serving(3);
    world.ask(0, deploy("other", 3, 1)).unwrap();
    assert_eq!(world.call(0, JsonCall::new(SERVICE, "undecodable", "append", r#"{"id": 1}"#)), Ok(1));
    world.run_for(seconds(1) / 10);
    (0..3).for_each(|index| world.crash(index, false));
    world.machines.iter_mut().for_each(|machine| spoil_in_log(machine, "undecodable"));
    world.observer.compares_logs = false;
    (0..3).for_each(|index| world.start(index, None));
    world.run_for(seconds(10));

    assert_eq!(world.running(), [0, 1, 2]);
    assert!(world.call(0, append(0, 2).within(seconds(2))).is_err());
    let states = [SERVICE, "other", directory::NAME].map(|name| world.shard(name).state);
    assert_eq!(states, [State::Unavailable, State::Healthy, State::Healthy]);
    (0..3).for_each(|it| assert_eq!(world.call(it, append(0, 1).to_service("other".into())), Ok(it + 1)));
    assert_invariants(world);
}
