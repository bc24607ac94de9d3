//! Pins the bytes that released peers send and store, as omnipaxos 0.2.4's own types encoded them.

use std::{fmt::Debug, sync::Arc};

use momonga_base::codec;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    ballot::Ballot,
    configuration::Configuration,
    log::{Extent, LogChange, LogMetadata, tests::data},
    message::{EnvelopeBody, ProbeReply},
    paxos_message::*,
};

// No two fields are equal, so that a swap shows.
pub const BALLOT: Ballot = Ballot { config_id: 1, n: 300, priority: 2, pid: 3 };
const EARLIER: Ballot = Ballot { config_id: 4, n: 5, priority: 6, pid: 7 };
const WIDEST: Ballot = Ballot { config_id: u32::MAX, n: u32::MAX - 1, priority: u32::MAX - 2, pid: u64::MAX };

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[track_caller]
fn check<T: Debug + Serialize + DeserializeOwned>(value: T, expected: &str) {
    let bytes = codec::encode(&value);
    assert_eq!(hex(&bytes), expected, "{value:?}");
    assert_eq!(format!("{:?}", codec::decode::<T>(&bytes).unwrap()), format!("{value:?}"));
}

fn stop_sign() -> StopSign {
    let flexible_quorum = Some(FlexibleQuorum { read_quorum_size: 16, write_quorum_size: 17 });
    let next_config = ClusterConfig { configuration_id: 13, nodes: vec![14, 15], flexible_quorum };
    StopSign { next_config, metadata: Some(vec![255]) }
}

/// One of each kind that Momonga sends, with its bytes.
pub fn used_messages() -> Vec<(PaxosMsg, &'static str)> {
    let (n, n_accepted, decided_idx, accepted_idx) = (BALLOT, EARLIER, 8, 9);
    let seq_num = SequenceNumber { session: 10, counter: 11 };
    let log_sync = || LogSync { decided_snapshot: None, suffix: data("ab"), sync_idx: 12, stopsign: None };
    let promise = |log_sync| Promise { n, n_accepted, decided_idx, accepted_idx, log_sync };
    vec![
        (PaxosMsg::PrepareReq(PrepareReq { n }), "000001fb2c010203"),
        (
            PaxosMsg::Prepare(Prepare { n, decided_idx, n_accepted, accepted_idx }),
            "000101fb2c010203080405060709",
        ),
        (PaxosMsg::Promise(promise(None)), "000201fb2c01020304050607080900"),
        (PaxosMsg::Promise(promise(Some(log_sync()))), "000201fb2c0102030405060708090100020001610001620c00"),
        (
            PaxosMsg::AcceptSync(AcceptSync { n, seq_num, decided_idx, log_sync: log_sync() }),
            "000301fb2c0102030a0b0800020001610001620c00",
        ),
        (
            PaxosMsg::AcceptDecide(AcceptDecide { n, seq_num, decided_idx, entries: data("ab") }),
            "000401fb2c0102030a0b0802000161000162",
        ),
        (PaxosMsg::Accepted(Accepted { n, accepted_idx }), "000501fb2c01020309"),
        (PaxosMsg::NotAccepted(NotAccepted { n }), "000601fb2c010203"),
        (PaxosMsg::Decide(Decide { n, seq_num, decided_idx }), "000701fb2c0102030a0b08"),
    ]
}

/// One for each feature that Momonga keeps omnipaxos from, with its bytes. The resyncs are otherwise sound.
pub fn unused_messages() -> Vec<(PaxosMsg, &'static str)> {
    let (n, seq_num) = (BALLOT, SequenceNumber { session: 10, counter: 1 });
    let sync = |decided_snapshot, stopsign| {
        let log_sync = LogSync { decided_snapshot, suffix: data("ab"), sync_idx: 0, stopsign };
        PaxosMsg::AcceptSync(AcceptSync { n, seq_num, decided_idx: 2, log_sync })
    };
    vec![
        (
            sync(Some(SnapshotType::Complete(NoSnapshot)), None),
            "000301fb2c0102030a01020100020001610001620000",
        ),
        (sync(Some(SnapshotType::Delta(NoSnapshot)), None), "000301fb2c0102030a01020101020001610001620000"),
        (sync(None, Some(stop_sign())), "000301fb2c0102030a0102000200016100016200010d020e0f0110110101ff"),
        (PaxosMsg::ProposalForward(data("ab")), "000802000161000162"),
        (PaxosMsg::Compaction(Compaction::Trim(8)), "00090008"),
        (PaxosMsg::Compaction(Compaction::Snapshot(Some(8))), "0009010108"),
        (
            PaxosMsg::AcceptStopSign(AcceptStopSign { n, seq_num, ss: stop_sign() }),
            "000a01fb2c0102030a010d020e0f0110110101ff",
        ),
        (PaxosMsg::ForwardStopSign(stop_sign()), "000b0d020e0f0110110101ff"),
    ]
}

#[test]
fn paxos_messages_keep_their_bytes() {
    for (message, expected) in used_messages().into_iter().chain(unused_messages()) {
        check(EnvelopeBody::Paxos(message), expected);
    }
}

#[test]
fn the_other_messages_keep_their_bytes() {
    let (ballot, promise, extent) = (EARLIER, BALLOT, Extent(EARLIER, 9));
    let reply =
        ProbeReply { ballot, number: 10, promise, in_step: true, has_state: false, end: 9, decided: 8 };
    check(EnvelopeBody::PreVote { round: 10, promise, decided: 8 }, "010a01fb2c01020308");
    check(
        EnvelopeBody::PreVoteReply { round: 10, promise, led: true, extent },
        "020a01fb2c010203010405060709",
    );
    check(EnvelopeBody::LiftQuarantine(ballot), "0304050607");
    check(EnvelopeBody::Probe { number: 10, ballot, end: 9, decided: 8 }, "040a040506070908");
    check(EnvelopeBody::ProbeReply(reply), "05040506070a01fb2c01020301000908");
    check(EnvelopeBody::Behind { decided: 8 }, "0608");
    check(EnvelopeBody::Superseded(Arc::new(Configuration { epoch: 11, members: vec![] })), "070b00");
    check(EnvelopeBody::Absent, "08");
    check(EnvelopeBody::TransferLeadership(ballot), "0904050607");
}

#[test]
fn log_changes_that_hold_a_ballot_keep_their_bytes() {
    let configuration = Arc::new(Configuration { epoch: 11, members: vec![] });
    let metadata =
        LogMetadata { configuration, promise: BALLOT, accepted_round: EARLIER, decided: 10, learned: 8 };
    check(LogChange::Promise(BALLOT), "0001fb2c010203");
    check(LogChange::Promise(WIDEST), "00fcfffffffffcfefffffffcfdfffffffdffffffffffffffff");
    check(LogChange::AcceptedRound(EARLIER), "0104050607");
    check(
        LogChange::Checkpoint { metadata, from: 9, entries: data("ab") },
        "060b0001fb2c010203040506070a080902000161000162",
    );
}
