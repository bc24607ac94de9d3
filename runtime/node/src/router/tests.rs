//! The router by itself: one input at a time, and the actions that it returns.

use std::time::Duration;

use fastrand::Rng;
use momonga_base::{Contact, Zone, codec};
use momonga_consensus::{Configuration, Era, Member, ReplicaId};
use momonga_model::{
    Applied, Deployment, JsonCall,
    batch::{BatchOrigin, BatchedCall, ClientBatch},
    call::ClientCall,
    shard_map::{ChildShard, ShardRange},
    shard_request::{Answer, AttemptId, CallResult, ShardOperation},
};

use momonga_model::ErrorCode;

use super::*;
use crate::{
    env::PeerState,
    fences::Fences,
    network::{Network, NetworkAction},
    settings::Settings,
    wire::Message,
};

const TIMEOUT: Duration = Duration::from_secs(5);

struct Fixture {
    state: PeerState,
    router: Router,
    service: Arc<ServiceRecord>,
}

fn contact(id: u64) -> Contact {
    Contact { id: PeerId(id), incarnation: 1, address: "".into(), zone: Zone::default() }
}

impl Fixture {
    fn new() -> Self {
        let Contact { id, address, zone, .. } = contact(1);
        let (contacts, replace_after, kinds, storage) = Default::default();
        let settings = Settings {
            id,
            address,
            url: None,
            zone,
            contacts,
            replace_after,
            kinds,
            executable: 0,
            speaks: momonga_base::Format::NEWEST,
            boot: None,
            storage,
            most_direct_shards: 0,
            memory: momonga_executor::MemoryBudget(1 << 30),
            seed: 0,
        };
        let (now, network, fences) = (
            Time::ZERO,
            Network::new(Time::ZERO, contact(1), momonga_model::program::Program::first_release().into(), 0),
            Fences::default(),
        );
        Self {
            state: PeerState { now, unix_millis: 0, settings, network, fences, rng: Rng::with_seed(0) },
            router: Router::new(CallerId { peer: id, run: 7 }),
            service: Arc::new(ServiceRecord { id: 5, ..ServiceRecord::draft(1, Deployment::new("s", "k")) }),
        }
    }

    /// Runs one step and a flush. Returns the attempts that were sent, and to whom.
    fn step(&mut self, step: impl FnOnce(&mut Router, &mut RouterEnv)) -> Vec<(u64, AttemptId)> {
        let ((), actions) = self.state.step(|env| {
            step(&mut self.router, env);
            self.router.flush(env);
        });
        let attempts = actions.into_iter().filter_map(|action| match action {
            RouterAction::Network(NetworkAction::Send { to, message: Message::Requests(_, sent) }) => {
                Some(sent.requests.into_iter().map(move |request| (to.0, request.attempt)))
            }
            _ => None,
        });
        attempts.flatten().collect()
    }

    fn write(&mut self) -> Vec<(u64, AttemptId)> {
        let invocation =
            ClientCall::from(JsonCall::new("s", "key", "add", "")).into_invocation(None).unwrap();
        self.submit(ShardOperation::Invoke(invocation.into()))
    }

    fn submit(&mut self, operation: ShardOperation) -> Vec<(u64, AttemptId)> {
        let target = CallTarget::Key { name: "s".into(), hash: 0 };
        self.step(|it, env| {
            it.submit(env, Submission { target, operation, timeout: TIMEOUT }, Waiter::Client(1))
        })
    }

    fn hear_from_leader(&mut self, peer: u64, epoch: u64) -> Vec<(u64, AttemptId)> {
        let members = vec![Member { contact: contact(peer), replica_id: ReplicaId(peer) }];
        let info = RouteInfo {
            service: self.service.clone(),
            shard: 0,
            era: Era::default(),
            configuration: Arc::new(Configuration { epoch, members }),
            scope: Zone::default(),
            // Only consensus makes a `Leader`, so this is one as it comes over the wire.
            leading: Some(codec::decode(&codec::encode(&(epoch, 1_u32, 0_u8, PeerId(peer)))).unwrap()),
            decided: 0,
        };
        self.step(|it, env| it.handle_route_info(env, PeerId(peer), info))
    }

    fn answer(&mut self, from: u64, attempt: AttemptId, result: CallResult) {
        let answers = Answers {
            id: self.service.virtual_peer(0),
            run: 7,
            decided: 1,
            answers: vec![Answer { attempt, result }],
        };
        self.step(|it, env| it.handle_answers(env, PeerId(from), answers));
    }

    fn replies(&mut self) -> Vec<Result<bytes::Bytes, (ErrorCode, Applied)>> {
        let replies = self.router.take_settled().into_iter();
        replies.map(|(_, reply)| reply.map_err(|error| (error.code(), error.applied()))).collect()
    }

    fn reach_the_deadline(&mut self) {
        self.state.now = Time::ZERO + TIMEOUT;
        self.step(Router::tick);
    }
}

const FIRST: AttemptId = AttemptId { call: 1, count: 1 };
const SECOND: AttemptId = AttemptId { call: 1, count: 2 };

#[test]
fn a_write_waits_for_a_leader_and_follows_it_under_the_same_number() {
    let mut peer = Fixture::new();
    assert_eq!(peer.write(), []);
    assert_eq!(peer.hear_from_leader(2, 1), [(2, FIRST)]);
    assert_eq!(peer.hear_from_leader(3, 2), [(3, SECOND)]);
    peer.answer(3, SECOND, CallResult::Done(Ok("1".into())));
    peer.answer(2, FIRST, CallResult::Done(Ok("1".into())));
    assert_eq!(peer.replies(), [Ok("1".into())]);
}

#[test]
fn a_write_that_times_out_may_have_applied_unless_every_attempt_was_refused() {
    for (is_refused, error) in
        [(false, (ErrorCode::Deadline, Applied::Unknown)), (true, (ErrorCode::NoMajority, Applied::No))]
    {
        let mut peer = Fixture::new();
        peer.write();
        peer.hear_from_leader(2, 1);
        if is_refused {
            peer.answer(2, FIRST, CallResult::NotLeader);
        }
        peer.reach_the_deadline();
        assert_eq!(peer.replies(), [Err(error)]);
    }
}

#[test]
fn a_busy_leader_ends_a_write_only_if_no_earlier_attempt_is_open() {
    let mut peer = Fixture::new();
    peer.write();
    peer.hear_from_leader(2, 1);
    peer.hear_from_leader(3, 2);
    peer.answer(3, SECOND, CallResult::Busy);
    assert_eq!(peer.replies(), []);
    peer.answer(2, FIRST, CallResult::Busy);
    assert_eq!(peer.replies(), [Err((ErrorCode::Overloaded, Applied::No))]);
}

#[test]
fn a_batch_waits_for_its_shard_although_its_first_key_has_gone_to_a_child() {
    let mut peer = Fixture::new();
    peer.write();
    let origin =
        BatchOrigin { client: CallerId { peer: PeerId(9), run: 9 }, service: 5, finished: 1, since: 0 };
    let call = BatchedCall { number: 1, key: "key", method: "add", idempotency: b"", arguments: b"{}" };
    peer.submit(ShardOperation::Batch(ClientBatch::of("s", origin, [call]).check().unwrap().into()));
    let [(_, single), (_, batch)] = peer.hear_from_leader(2, 1)[..] else { panic!() };

    let range = ShardRange { start: String::new(), end: Some("f".repeat(16)) };
    peer.answer(2, single, CallResult::Moved(Arc::new(ChildShard { number: 1, range, born_at: 9 })));
    for attempt in [single, batch] {
        peer.answer(2, attempt, CallResult::Done(Ok(attempt.call.to_string().into())));
    }
    assert_eq!(peer.replies(), [Ok("2".into())]);
}
