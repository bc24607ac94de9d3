//! Turns our ballots and messages into omnipaxos's, and back. Entries are moved, never copied.

use omnipaxos::{ballot_leader_election, messages::sequence_paxos, storage, util};

use crate::{ballot::Ballot, log::Entry, paxos_message::*};

/// Implements `From` in both directions, for types whose fields or variants have the same names.
/// `?` comes before a field that is an `Option` of a type that needs converting.
macro_rules! convert {
    ($kind:ident $ours:ty, $theirs:ty, $parts:tt) => {
        convert!(@$kind $ours, $theirs, $parts);
        convert!(@$kind $theirs, $ours, $parts);
    };
    (@struct $from:ty, $to:ty, { $($field:ident),* $(; ?$optional:ident)* }) => {
        impl From<$from> for $to {
            fn from(it: $from) -> Self {
                Self { $($field: it.$field.into(),)* $($optional: it.$optional.map(Into::into),)* }
            }
        }
    };
    (@enum $from:ty, $to:ty, { $($variant:ident),* }) => {
        impl From<$from> for $to {
            fn from(it: $from) -> Self {
                type Source = $from;
                match it {
                    $(Source::$variant(inner) => Self::$variant(inner.into()),)*
                }
            }
        }
    };
}

convert!(struct Ballot, ballot_leader_election::Ballot, { config_id, n, priority, pid });
convert!(enum PaxosMsg, sequence_paxos::PaxosMsg<Entry>, {
    PrepareReq, Prepare, Promise, AcceptSync, AcceptDecide, Accepted, NotAccepted, Decide,
    ProposalForward, Compaction, AcceptStopSign, ForwardStopSign
});
convert!(struct PrepareReq, sequence_paxos::PrepareReq, { n });
convert!(struct Prepare, sequence_paxos::Prepare, { n, decided_idx, n_accepted, accepted_idx });
convert!(struct Promise, sequence_paxos::Promise<Entry>, { n, n_accepted, decided_idx, accepted_idx; ?log_sync });
convert!(struct AcceptSync, sequence_paxos::AcceptSync<Entry>, { n, seq_num, decided_idx, log_sync });
convert!(struct AcceptDecide, sequence_paxos::AcceptDecide<Entry>, { n, seq_num, decided_idx, entries });
convert!(struct Accepted, sequence_paxos::Accepted, { n, accepted_idx });
convert!(struct NotAccepted, sequence_paxos::NotAccepted, { n });
convert!(struct Decide, sequence_paxos::Decide, { n, seq_num, decided_idx });
convert!(struct SequenceNumber, util::SequenceNumber, { session, counter });
convert!(struct LogSync, util::LogSync<Entry>, { suffix, sync_idx; ?decided_snapshot; ?stopsign });

// These too, so that no conversion can fail, and `Paxos::inspect` alone says what is dropped.
convert!(enum Compaction, sequence_paxos::Compaction, { Trim, Snapshot });
convert!(enum SnapshotType, storage::SnapshotType<Entry>, { Complete, Delta });
convert!(struct AcceptStopSign, sequence_paxos::AcceptStopSign, { n, seq_num, ss });
convert!(struct StopSign, storage::StopSign, { next_config, metadata });
convert!(struct ClusterConfig, omnipaxos::ClusterConfig, { configuration_id, nodes; ?flexible_quorum });
convert!(struct FlexibleQuorum, util::FlexibleQuorum, { read_quorum_size, write_quorum_size });

impl From<NoSnapshot> for storage::NoSnapshot {
    fn from(_: NoSnapshot) -> Self {
        Self
    }
}

impl From<storage::NoSnapshot> for NoSnapshot {
    fn from(_: storage::NoSnapshot) -> Self {
        Self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding_tests::{unused_messages, used_messages};

    type TheirBallot = ballot_leader_election::Ballot;
    type TheirMessage = sequence_paxos::PaxosMsg<Entry>;

    #[test]
    fn our_ballots_compare_as_theirs_do() {
        let ballots = (0..16).map(|bits: u32| {
            let bit = |place: u32| (bits >> place) & 1;
            Ballot { config_id: bit(0), n: bit(1), priority: bit(2), pid: bit(3).into() }
        });
        for a in ballots.clone() {
            for b in ballots.clone() {
                let (x, y) = (TheirBallot::from(a), TheirBallot::from(b));
                assert_eq!((a.cmp(&b), a.partial_cmp(&b), a == b), (x.cmp(&y), x.partial_cmp(&y), x == y));
            }
        }
        assert_eq!(Ballot::from(TheirBallot::default()), Ballot::default());
    }

    #[test]
    fn every_message_is_the_same_in_both_forms() {
        for (ours, _) in used_messages().into_iter().chain(unused_messages()) {
            let expected = format!("{ours:?}");
            let theirs = TheirMessage::from(ours);
            assert_eq!(format!("{theirs:?}"), expected);
            assert_eq!(format!("{:?}", PaxosMsg::from(theirs)), expected);
        }
    }

    #[test]
    fn entries_stay_where_they_are_in_memory() {
        let place = |message: &PaxosMsg| match message {
            PaxosMsg::AcceptDecide(accept) => Some(accept.entries.as_ptr()),
            PaxosMsg::AcceptSync(sync) => Some(sync.log_sync.suffix.as_ptr()),
            PaxosMsg::Promise(promise) => promise.log_sync.as_ref().map(|sync| sync.suffix.as_ptr()),
            _ => None,
        };
        for (message, _) in used_messages() {
            let before = place(&message);
            assert_eq!(place(&TheirMessage::from(message).into()), before);
        }
    }
}
