//! A call on its way, and the count of all such.

use std::{sync::Arc, time::Duration};

use momonga_base::Time;
use momonga_model::{
    Error, ErrorCode, error::ErrorExt, method::Reply, service::ServiceRecord, shard_request::ShardOperation,
};
use smallvec::SmallVec;

use crate::node::{Shared, Waiter};

/// The weight of the calls that one peer has under way for clients. More are refused as overload.
const MAX_PENDING_BYTES: usize = 32 << 20;
const MAX_PENDING_CALLS: usize = 16_384;

#[derive(Clone, Debug)]
pub enum CallTarget {
    /// The shard that owns a hash, in whichever service has the name.
    Key {
        name: compact_str::CompactString,
        hash: u64,
    },
    Shard(Arc<ServiceRecord>, u16),
}

pub struct Submission {
    pub target: CallTarget,
    pub operation: ShardOperation,
    pub timeout: Duration,
}

pub struct Pending {
    pub target: CallTarget,
    pub operation: ShardOperation,
    pub made: Time,
    pub deadline: Time,
    /// The attempts of a write that were sent and not refused. Any of them may yet be applied.
    pub open_attempts: SmallVec<[u32; 4]>,
    waiter: Waiter,
}

impl Pending {
    pub fn is_in_doubt(&self) -> bool {
        !self.open_attempts.is_empty()
    }
}

#[derive(Default)]
pub struct Ledger {
    calls: usize,
    bytes: usize,
    settled: Vec<(Waiter, Reply)>,
    /// Of the clients' calls among those: when each was made, and how it failed.
    ended: Vec<(Time, Option<ErrorCode>)>,
}

impl Ledger {
    pub fn admit(
        &mut self,
        now: Time,
        Submission { target, operation, timeout }: Submission,
        waiter: Waiter,
    ) -> Option<Pending> {
        // Errands are bounded on their own. They must go on under load, and must not crowd clients out.
        if let Waiter::Client(_) = waiter {
            if self.calls >= MAX_PENDING_CALLS || self.bytes >= MAX_PENDING_BYTES {
                self.settled.push((waiter, Err(Error::overloaded("this peer has too many calls under way"))));
                self.ended.push((now, Some(ErrorCode::Overloaded)));
                return None;
            }
            self.calls += 1;
            self.bytes += operation.weight();
        }
        Some(Pending {
            target,
            operation,
            made: now,
            deadline: now + timeout,
            open_attempts: SmallVec::new(),
            waiter,
        })
    }

    pub fn settle(&mut self, call: Pending, reply: Reply) {
        if let Waiter::Client(_) = call.waiter {
            self.calls -= 1;
            if let ShardOperation::Invoke(_) = call.operation {
                self.ended.push((call.made, reply.as_ref().err().map(Error::code)));
            }
            self.bytes -= call.operation.weight();
        }
        self.settled.push((call.waiter, reply));
    }

    pub fn take_settled(&mut self, shared: &mut Shared) -> Vec<(Waiter, Reply)> {
        self.ended.drain(..).for_each(|(made, failure)| shared.metrics.add_call(shared.now - made, failure));
        std::mem::take(&mut self.settled)
    }
}
