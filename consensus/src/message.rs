//! What the replicas of one virtual peer say to each other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    ballot::Ballot,
    configuration::{Configuration, ReplicaId},
    log::Extent,
    paxos_message::PaxosMsg,
    voter_identity::Quarantine,
};

/// A message between two replicas of one virtual peer. Links may lose them but must not reorder them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub(crate) epoch: u64,
    pub(crate) from: ReplicaId,
    pub(crate) to: ReplicaId,
    /// The sender's.
    pub(crate) quarantine: Option<Quarantine>,
    pub(crate) body: EnvelopeBody,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum EnvelopeBody {
    Paxos(PaxosMsg),
    /// "I have no leader. Have you?"
    PreVote {
        round: u64,
        promise: Ballot,
        decided: u64,
    },
    /// `led` is set if the sender has a leader, or is waiting for a candidate.
    PreVoteReply {
        round: u64,
        promise: Ballot,
        led: bool,
        extent: Extent,
    },
    /// "Every member has answered my pre-vote, so follow this ballot even if you are quarantined."
    LiftQuarantine(Ballot),
    /// "You should by now have this much under my ballot. Do you?"
    Probe {
        number: u64,
        ballot: Ballot,
        end: u64,
        decided: u64,
    },
    ProbeReply(ProbeReply),
    /// "You lack too much for Paxos to send. Fetch it from me."
    Behind {
        decided: u64,
    },
    /// "Your epoch is over."
    Superseded(Arc<Configuration>),
    /// "The replica that you wrote to is not here."
    Absent,
    /// From the leader with this ballot: "take over from me".
    TransferLeadership(Ballot),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ProbeReply {
    /// The probe's.
    pub ballot: Ballot,
    pub number: u64,
    pub promise: Ballot,
    pub in_step: bool,
    pub has_state: bool,
    pub end: u64,
    pub decided: u64,
}

impl Envelope {
    /// What to send back when the addressed replica does not exist.
    pub fn bounce(&self) -> Option<Self> {
        let is_notice = matches!(self.body, EnvelopeBody::Absent | EnvelopeBody::Superseded(_));
        (!is_notice).then_some(Self {
            epoch: self.epoch,
            from: self.to,
            to: self.from,
            quarantine: None,
            body: EnvelopeBody::Absent,
        })
    }

    /// Whether it is part of an exchange that a timer starts again.
    pub(crate) fn is_repeated(&self) -> bool {
        use EnvelopeBody::*;
        matches!(
            self.body,
            PreVote { .. }
                | PreVoteReply { .. }
                | Probe { .. }
                | ProbeReply(_)
                | Behind { .. }
                | Superseded(_)
        )
    }

    /// Whether it is a message of the leader's that promises nothing about its own unsynced writes.
    /// See [`crate::own_vote`].
    pub(crate) fn needs_no_sync(&self) -> bool {
        matches!(
            self.body,
            EnvelopeBody::Paxos(PaxosMsg::AcceptDecide(_) | PaxosMsg::Decide(_)) | EnvelopeBody::Probe { .. }
        )
    }

    /// Whether it is of the kind that every call under a settled leader brings.
    pub fn is_routine(&self) -> bool {
        use PaxosMsg::*;
        let is_usual = matches!(
            self.body,
            EnvelopeBody::Paxos(AcceptDecide(_) | Accepted(_) | Decide(_))
                | EnvelopeBody::Probe { .. }
                | EnvelopeBody::ProbeReply(_)
        );
        is_usual && self.quarantine.is_none()
    }

    pub(crate) fn is_decision(&self) -> bool {
        matches!(self.body, EnvelopeBody::Paxos(PaxosMsg::Decide(_)))
    }

    pub fn is_leadership_transfer(&self) -> bool {
        matches!(self.body, EnvelopeBody::TransferLeadership(_))
    }

    /// Whether it lengthens the log. A peer that cannot keep up may drop these; they are sent again.
    pub fn carries_entries(&self) -> bool {
        matches!(self.body, EnvelopeBody::Paxos(PaxosMsg::AcceptDecide(_) | PaxosMsg::AcceptSync(_)))
    }
}
