//! The way out when so many members are quarantined that no majority can vote, as after every data
//! folder was moved.
//!
//! Once every member has answered a pre-vote, the one with the most advanced log may campaign, and the
//! quarantined ones follow it. Whatever any of them still has is then kept. If a majority is known to have
//! lost writes, an acknowledged one may be among them, so nobody campaigns.

use std::{cmp::Reverse, collections::BTreeMap};

use crate::{log::Extent, voter_identity::Quarantine};

/// The leaderless members that have answered, by member index.
#[derive(Default)]
pub(crate) struct AllMemberRecovery(BTreeMap<usize, (Extent, Option<Quarantine>)>);

impl AllMemberRecovery {
    pub fn note(&mut self, index: usize, extent: Extent, quarantine: Option<Quarantine>) {
        self.0.insert(index, (extent, quarantine));
    }

    /// The index of the member that may campaign, if any.
    pub fn chosen(&self, member_count: usize) -> Option<usize> {
        let count = |wanted| self.0.values().filter(|(_, quarantine)| *quarantine == wanted).count();
        let is_majority = |count| count > member_count / 2;
        if self.0.len() < member_count
            || is_majority(count(None))
            || is_majority(count(Some(Quarantine::Lossy)))
        {
            return None;
        }
        self.0.iter().max_by_key(|(index, (extent, _))| (*extent, Reverse(**index))).map(|(index, _)| *index)
    }
}

#[cfg(test)]
mod tests {
    use super::{Quarantine::*, *};
    use crate::ballot::Ballot;

    fn chosen(member_count: usize, answers: &[(u64, Option<Quarantine>)]) -> Option<usize> {
        let mut recovery = AllMemberRecovery::default();
        for (index, (end, quarantine)) in answers.iter().enumerate() {
            recovery.note(index, Extent(Ballot::default(), *end), *quarantine);
        }
        recovery.chosen(member_count)
    }

    #[test]
    fn the_longest_log_is_chosen_once_all_have_answered() {
        let answers = [(5, Some(Copied)), (7, Some(Copied)), (7, None)];
        assert_eq!((chosen(3, &answers[..2]), chosen(3, &answers)), (None, Some(1)));
        assert_eq!(chosen(2, &[(5, Some(Lossy)), (7, None)]), Some(1));
    }

    #[test]
    fn nobody_is_chosen_if_a_majority_can_vote_or_has_lost_writes() {
        assert_eq!(chosen(3, &[(9, Some(Copied)), (7, None), (7, None)]), None);
        assert_eq!(chosen(3, &[(5, Some(Lossy)), (5, Some(Lossy)), (7, None)]), None);
    }
}
