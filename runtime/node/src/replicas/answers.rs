//! Sends answers back to the peers whose routers asked.

use momonga_base::VirtualPeerId;
use momonga_model::{call::CallerId, shard_request::Answer, weight::into_batches};

use super::action::ReplicaEnv;
use crate::wire::{Answers, Message};

/// Those for one caller share messages. `decided` is how far the log has come, which the caller's next calls carry.
pub fn send_answers(
    env: &mut ReplicaEnv,
    id: VirtualPeerId,
    decided: u64,
    answers: impl IntoIterator<Item = (CallerId, Answer)>,
) {
    let mut answers: Vec<_> = answers.into_iter().collect();
    answers.sort_by_key(|(caller, _)| *caller);
    while let Some(&(caller, _)) = answers.last() {
        let first = answers.partition_point(|(other, _)| *other < caller);
        let answers = answers.drain(first..).map(|(_, answer)| answer).collect();
        for answers in into_batches(answers, Answer::weight) {
            env.send(caller.peer, Message::Answers(Answers { id, run: caller.run, decided, answers }));
        }
    }
}
