//! Plays the leader for a story: logs what it asks for, and tells it the answers.

use std::{fmt::Display, ops::Range, sync::Arc};

use bytes::Bytes;
use momonga_base::{Format, PeerId, codec};
use momonga_model::{
    Deployment, ErrorCode,
    call::{CallerId, Idempotency, Invocation},
    change::ShardChange,
    entry::EntryData,
    job::{Job, LeaderInput},
    messaging::{ActorMessage, MessageBatch, MessageBody},
    method::MethodCall,
    program::Build,
    provenance::{Author, Control, EntryDigests, EntryTrailer, MethodList, PeerRun},
    service::ServiceRecord,
    shard_request::{AttemptId, CallResult, ShardOperation, ShardRequest, ShardRequests},
};

use super::{
    file::Record,
    puppet,
    replayer::{ReplayOptions, Replayer},
};
use crate::{StateLimits, snapshot_item::SnapshotItem};

const FIRST_STAMP: u64 = 1_700_000_000_000;

const AUTHOR: Author =
    Author { build: Build(1), acknowledger: Some(PeerRun { peer: PeerId(9), incarnation: 3 }) };

pub struct Recorder {
    /// Each shard is switched to it.
    pub format: Format,
    pub records: Vec<Record>,
    pub replayer: Replayer,
    pub stamp: u64,
    /// Since the last entry.
    pub elapsed: u64,
    next_call: u64,
    next_message: u64,
}

/// What one entry has answered.
#[derive(Debug)]
pub struct Answers(pub Vec<CallResult>);

impl Recorder {
    pub fn new(format: Format) -> Self {
        let replayer = Replayer::new(ReplayOptions::default());
        Self { format, records: Vec::new(), replayer, stamp: 0, elapsed: 0, next_call: 0, next_message: 0 }
    }

    fn record(&mut self, record: Record) -> Answers {
        let answers = self.replayer.replay(&record);
        self.records.push(record);
        Answers(answers)
    }

    /// Begins the log of a service's first shard, in the format that is being recorded.
    pub fn open(&mut self, service: Arc<ServiceRecord>, limits: StateLimits) {
        self.open_in_format_1(service, limits);
        self.switch_format();
    }

    pub fn open_in_format_1(&mut self, service: Arc<ServiceRecord>, limits: StateLimits) {
        let StateLimits { remembered_callers, backlog_bytes, sandboxed_bytes, .. } = limits;
        self.confirm();
        self.record(Record::Open { service, remembered_callers, backlog_bytes, sandboxed_bytes });
        (self.stamp, self.elapsed, self.next_call, self.next_message) = (FIRST_STAMP, 0, 1, 1);
    }

    pub fn switch_format(&mut self) {
        let version = self.replayer.summary.version.max(1);
        let methods =
            puppet::kind(false).methods(version).filter(|_| !self.replayer.service.deployment.wasm).cloned();
        self.switch_methods(methods);
    }

    pub fn switch_methods(&mut self, methods: Option<Arc<MethodList>>) {
        if self.format >= Format::SECOND {
            self.control(Control::Switch { format: self.format, methods });
        }
    }

    /// Logs the digests that no entry has carried yet.
    pub fn confirm(&mut self) {
        if !self.replayer.digests.is_empty() {
            self.control(Control::Confirm);
        }
    }

    fn control(&mut self, control: Control) {
        let data = EntryData { stamp: self.stamp, elapsed: 0, inputs: Vec::new(), writes: Vec::new() };
        let entry = codec::encode(&(data, self.trailer(Some(control))));
        self.record(Record::Entry(entry.into()));
    }

    fn trailer(&mut self, control: Option<Control>) -> EntryTrailer {
        let digests = self.replayer.digests.drain(..).map(|it| EntryDigests { build: AUTHOR.build, ..it });
        EntryTrailer { author: AUTHOR, digests: digests.collect(), control }
    }

    pub fn check(&mut self, label: impl Display) {
        self.record(Record::Check(label.to_string()));
    }

    /// Finds the least number in `range` at which `is_over` holds, and records the scene just under that and at it.
    /// The scene opens a shard of its own.
    pub fn edge(&mut self, label: &str, range: Range<usize>, is_over: impl Fn(&mut Self, usize) -> bool) {
        let (mut under, mut over) = (range.start, range.end);
        while under + 1 < over {
            let middle = under.midpoint(over);
            *(if is_over(&mut Self::new(self.format), middle) { &mut over } else { &mut under }) = middle;
        }
        for number in [under, over] {
            assert_eq!(is_over(self, number), number == over, "{label} at {number}");
            self.check(format_args!(
                "{label}: {number}, {} the edge",
                if number == over { "at" } else { "below" }
            ));
        }
    }

    fn encode(&mut self, inputs: Vec<LeaderInput>, requests: &[ShardRequests]) -> Bytes {
        let (elapsed, writes) =
            (std::mem::take(&mut self.elapsed), requests.iter().map(Into::into).collect());
        // A forced recovery writes no trailer.
        let has_trailer = self.replayer.summary.format >= Format::SECOND
            && !matches!(inputs[..], [LeaderInput::Recovered { .. }]);
        let mut entry = codec::encode(&EntryData { stamp: self.stamp, elapsed, inputs, writes });
        if has_trailer {
            codec::encode_into(&self.trailer(None), &mut entry);
        }
        entry.into()
    }

    pub fn entry(&mut self, inputs: Vec<LeaderInput>, requests: &[ShardRequests]) -> Answers {
        let entry = self.encode(inputs, requests);
        let answers = self.record(Record::Entry(entry));
        // A new version has no methods until the leader logs them.
        let summary = &self.replayer.summary;
        if summary.format >= Format::SECOND
            && summary.methods.is_none()
            && !self.replayer.service.deployment.wasm
        {
            self.switch_format();
        }
        answers
    }

    pub fn input(&mut self, input: LeaderInput) -> Answers {
        self.entry(vec![input], &[])
    }

    /// Logs an empty entry, so much later.
    pub fn pass(&mut self, millis: u64) -> Answers {
        (self.stamp, self.elapsed) = (self.stamp + millis, self.elapsed + millis);
        self.entry(Vec::new(), &[])
    }

    /// Logs new requests in one entry, of a caller that is done with its earlier ones.
    pub fn submit(&mut self, operations: impl IntoIterator<Item = ShardOperation>) -> Answers {
        let requests = requests(0, self.next_call, self.replayer.position, operations);
        self.next_call += requests.requests.len() as u64;
        self.entry(Vec::new(), &[requests])
    }

    /// Logs a request `count` times, each time under a new number.
    pub fn series(&mut self, count: u32, operation: ShardOperation) -> Answers {
        // The codec writes a number of this size as four bytes.
        const FIRST_CALL: u32 = 0x0123_4567;
        let requests = ShardRequests { finished: 0, ..requests(1, FIRST_CALL.into(), 0, [operation]) };
        let first = self.encode(Vec::new(), &[requests]);
        let number_at = first.windows(4).position(|bytes| bytes == FIRST_CALL.to_le_bytes()).unwrap();
        self.record(Record::Series { first, number_at, count })
    }

    pub fn call(&mut self, key: &str, method: &str, arguments: impl Display) -> Answers {
        self.submit([call(key, method, arguments)])
    }

    pub fn change(&mut self, change: ShardChange) -> Answers {
        self.submit([ShardOperation::Change(change.into())])
    }

    /// Delivers new messages from the service `other`.
    pub fn deliver(&mut self, deepest: u32, messages: impl IntoIterator<Item = ActorMessage>) -> Answers {
        let messages: Vec<_> = (self.next_message..).zip(messages).collect();
        self.next_message += messages.len() as u64;
        self.submit([ShardOperation::Deliver(MessageBatch { from: other(), shard: 0, deepest, messages })])
    }

    /// Ends each effect that is under way, in one entry.
    pub fn perform_all(&mut self, reply: momonga_model::method::Reply) -> Answers {
        let ended = self.replayer.jobs().into_iter().filter_map(|job| match job {
            Job::Perform { id, .. } => Some(LeaderInput::Performed { id, reply: reply.clone() }),
            _ => None,
        });
        self.entry(ended.collect(), &[])
    }

    /// The state as a fork is given it, which says nothing of the original's log.
    pub fn state_for_fork(&mut self) -> Vec<Bytes> {
        self.replayer.capture()
    }

    /// How many turns the shard has run.
    pub fn turns(&mut self) -> u64 {
        match codec::decode_next(&mut &self.replayer.snapshot()[0][..]).unwrap() {
            SnapshotItem::Header { header, .. } => header.serial,
            _ => panic!("a snapshot begins with its header"),
        }
    }
}

impl Answers {
    /// Of the last answer.
    #[track_caller]
    pub fn ok(&self) -> &Bytes {
        let Some(CallResult::Done(Ok(reply))) = self.0.last() else { panic!("{self:?}") };
        reply
    }

    pub fn error(&self) -> Option<&momonga_model::Error> {
        if let Some(CallResult::Done(Err(error))) = self.0.last() { Some(error) } else { None }
    }

    pub fn has_failed(&self) -> bool {
        self.error().is_some()
    }

    pub fn says(&self, text: &str) -> bool {
        self.error().is_some_and(|error| error.to_string().contains(text))
    }

    #[track_caller]
    pub fn fails(&self, code: ErrorCode) {
        assert_eq!(self.error().map(|error| error.code()), Some(code), "{self:?}");
    }

    #[track_caller]
    pub fn are(&self, expected: &[CallResult]) {
        assert_eq!(self.0, expected);
    }
}

/// The service under test.
pub fn own() -> Arc<ServiceRecord> {
    service(1, Deployment::new("own", puppet::KIND))
}

pub fn other() -> Arc<ServiceRecord> {
    service(2, Deployment::new("other", puppet::KIND).with_shards(3))
}

pub fn service(id: u64, deployment: Deployment) -> Arc<ServiceRecord> {
    Arc::new(ServiceRecord { id, nonce: 77, ..ServiceRecord::draft(1, deployment) })
}

pub fn caller(run: u64) -> CallerId {
    CallerId { peer: PeerId(9), run }
}

/// Numbered from `first`. The caller is done with its calls before that.
pub fn requests(
    run: u64,
    first: u64,
    since: u64,
    operations: impl IntoIterator<Item = ShardOperation>,
) -> ShardRequests {
    let request = |(call, operation)| ShardRequest {
        attempt: AttemptId { call, count: 1 },
        since,
        as_read: false,
        operation,
    };
    ShardRequests {
        caller: caller(run),
        finished: first,
        requests: (first..).zip(operations).map(request).collect(),
    }
}

pub fn invocation(key: &str, method: &str, arguments: impl Display) -> Invocation {
    let message = MethodCall { method: method.into(), arguments: arguments.to_string().into() };
    Invocation { key: key.into(), message, idempotency: None, origin: None, read_only: false, stale: false }
}

pub fn call(key: &str, method: &str, arguments: impl Display) -> ShardOperation {
    ShardOperation::Invoke(invocation(key, method, arguments).into())
}

/// A call of the actor `a` under an idempotency key.
pub fn keyed(key: u128, method: &str, arguments: impl Display) -> ShardOperation {
    let call = invocation("a", method, arguments);
    let idempotency = Some(Idempotency { key, fingerprint: call.message.weight() as u64 });
    ShardOperation::Invoke(Invocation { idempotency, ..call }.into())
}

/// A message from the actor `far`.
pub fn request(to: &str, method: &str, arguments: impl Display, callback: Option<u64>) -> ActorMessage {
    let message = invocation(to, method, arguments).message;
    ActorMessage {
        to: to.into(),
        body: MessageBody::Request { from: "far".into(), message, callback },
        depth: 1,
    }
}
