//! The whole `momonga` command, with one more kind of actor: a poll.
//!
//! ```text
//! own_actor init --data peer && own_actor start --data peer
//! own_actor deploy polls --actor poll
//! own_actor call polls/lunch vote '{"choice": "soba"}'
//! own_actor call polls/lunch results
//! ```

use std::{collections::BTreeMap, process::ExitCode};

use momonga::{Kind, NoArguments};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Poll {
    votes: BTreeMap<String, u64>,
}

#[derive(Deserialize)]
struct Vote {
    choice: String,
}

impl Poll {
    fn vote(&mut self, Vote { choice }: Vote) -> Result<u64, &'static str> {
        if choice.is_empty() {
            return Err("choose something");
        }
        let votes = self.votes.entry(choice).or_default();
        *votes += 1;
        Ok(*votes)
    }

    fn results(&self, _: NoArguments) -> Result<BTreeMap<String, u64>, ()> {
        Ok(self.votes.clone())
    }
}

fn main() -> ExitCode {
    let poll = Kind::new("poll").write("vote", Poll::vote).read("results", Poll::results);
    momonga_cli::main(momonga_cli::built_in_kinds().with(poll))
}
