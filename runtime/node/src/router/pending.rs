//! A call on its way, and the count of all such.

use momonga_base::Time;
use momonga_model::{
    Error, ErrorCode, batch,
    error::ErrorExt,
    method::Reply,
    service::ServiceRecord,
    shard_map::{Children, ShardKey},
    shard_request::ShardOperation,
};
use smallvec::SmallVec;

use crate::request::{CallTarget, Submission, Waiter};

/// The weight of the calls that one peer has under way for clients. More are refused as overload.
const MAX_PENDING_BYTES: usize = 32 << 20;
const MAX_PENDING_CALLS: usize = 16_384;

pub struct PendingCall {
    pub target: CallTarget,
    pub operation: ShardOperation,
    pub made: Time,
    pub deadline: Time,
    /// The attempts of a write that were sent and not refused. Any of them may yet be applied.
    pub open_attempts: SmallVec<[u32; 4]>,
    waiter: Waiter,
}

impl PendingCall {
    /// The shard that it is for, if it goes by a key.
    pub fn owner(&self, service: &ServiceRecord, children: Option<&Children>) -> Option<u16> {
        let CallTarget::Key { hash, .. } = self.target else { return None };
        // The hash has been worked out off the node's thread.
        let key =
            self.operation.shard_key().filter(|_| service.deployment.ordered).unwrap_or(ShardKey::Hash(hash));
        let child = children.and_then(|children| children.owner(service, key));
        Some(child.map_or_else(|| service.original_owner(key), |child| child.number))
    }

    pub fn may_have_applied(&self) -> bool {
        !self.open_attempts.is_empty()
    }
}

/// Counts the calls under way, and keeps the replies of those that have ended.
#[derive(Default)]
pub struct Admission {
    calls: usize,
    bytes: usize,
    pub settled: Vec<(Waiter, Reply)>,
    /// The clients' calls among those.
    pub ended: Vec<Ended>,
}

/// For the metrics: some calls that were made together, and have ended alike.
pub struct Ended {
    pub made: Time,
    pub failure: Option<ErrorCode>,
    pub count: usize,
}

impl Admission {
    pub fn admit(
        &mut self,
        now: Time,
        Submission { target, operation, timeout }: Submission,
        waiter: Waiter,
    ) -> Option<PendingCall> {
        // Tasks are bounded on their own. They must go on under load, and must not crowd clients out.
        if let Waiter::Client(_) = waiter {
            if self.calls >= MAX_PENDING_CALLS || self.bytes >= MAX_PENDING_BYTES {
                self.settled.push((waiter, Err(Error::overloaded("this peer has too many calls under way"))));
                self.ended.push(Ended {
                    made: now,
                    failure: Some(ErrorCode::Overloaded),
                    count: operation.count(),
                });
                return None;
            }
            self.calls += operation.count();
            self.bytes += operation.weight();
        }
        Some(PendingCall {
            target,
            operation,
            made: now,
            deadline: now + timeout,
            open_attempts: SmallVec::new(),
            waiter,
        })
    }

    pub fn settle(&mut self, call: PendingCall, reply: Reply) {
        if let Waiter::Client(_) = call.waiter {
            let (made, count) = (call.made, call.operation.count());
            self.calls -= count;
            match (&call.operation, &reply) {
                (ShardOperation::Batch(_), Ok(results)) => {
                    let failures = Vec::from_iter(batch::read_failures(results));
                    let runs = failures.chunk_by(|one, next| one == next);
                    self.ended.extend(runs.map(|run| Ended { made, failure: run[0], count: run.len() }));
                }
                (ShardOperation::Invoke(_) | ShardOperation::Batch(_), _) => {
                    self.ended.push(Ended { made, failure: reply.as_ref().err().map(Error::code), count })
                }
                _ => {}
            }
            self.bytes -= call.operation.weight();
        }
        self.settled.push((call.waiter, reply));
    }
}
