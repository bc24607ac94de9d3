//! Reads that may be answered, on their way to the executor.
//!
//! A small read can have a large reply. So they are run a batch of replies at a time, and not at
//! all for a caller whose link is still full of earlier ones.

use std::{collections::VecDeque, time::Duration};

use momonga_base::Time;
use momonga_consensus::Replica;
use momonga_executor::{QueuedRead, Work};
use momonga_model::{
    call::CallerId,
    shard_request::{Answer, CallResult, ShardRequest},
};

use super::{action::ReplicaEnv, applier::Applier};

/// A read that has waited this long for its turn is refused as overload.
const MAX_WAIT: Duration = Duration::from_secs(2);
const MAX_READS_PER_TASK: usize = 1024;

#[derive(Default)]
pub struct ReadyReads {
    queue: VecDeque<QueuedRead>,
    queued_bytes: usize,
    in_executor: bool,
}

impl ReadyReads {
    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn push(&mut self, now: Time, caller: CallerId, request: ShardRequest) {
        self.queued_bytes += request.operation.weight();
        self.queue.push_back(QueuedRead { caller, request, queued: now });
    }

    /// The executor has finished a task, and did not get to `rest`.
    pub fn handle_run(&mut self, rest: Vec<QueuedRead>) {
        self.in_executor = false;
        for read in rest.into_iter().rev() {
            self.queued_bytes += read.request.operation.weight();
            self.queue.push_front(read);
        }
    }

    /// Returns the refusals.
    pub fn advance(
        &mut self,
        env: &mut ReplicaEnv,
        replica: &Replica,
        applier: &Applier,
    ) -> Vec<(CallerId, Answer)> {
        let mut refusals = Vec::new();
        while let Some(read) = self.queue.pop_front_if(|read| env.now - read.queued > MAX_WAIT) {
            self.queued_bytes -= read.request.operation.weight();
            refusals.push((read.caller, Answer { attempt: read.request.attempt, result: CallResult::Busy }));
        }
        if !self.in_executor && applier.has_state(replica) && applier.obstacle().is_none() {
            let (mut task, mut passed_over) = (Vec::new(), Vec::new());
            while task.len() < MAX_READS_PER_TASK
                && let Some(read) = self.queue.pop_front()
            {
                self.queued_bytes -= read.request.operation.weight();
                match env.network.congested.contains(&read.caller.peer) {
                    true => passed_over.push(read),
                    false => task.push(read),
                }
            }
            self.handle_run(passed_over);
            if !task.is_empty() {
                self.in_executor = true;
                applier.execute(env, Work::Read { reads: task, unix_millis: env.unix_millis });
            }
        }
        refusals
    }
}
