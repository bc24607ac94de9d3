//! Decides whose code should run a shard, when its members have different programs.
//!
//! The code of most members prevails. In a rolling deploy the shard thus switches while a member with the old code is
//! still there to hand over the state.

use std::{sync::Arc, time::Duration};

use momonga_base::PeerId;
use momonga_model::{program::Build, provenance::MethodList};

/// One uptime counts as shorter only by this much, since each is measured at another moment.
const UPTIME_MARGIN: Duration = Duration::from_millis(250);

/// A member that is live, as its leader knows it. What it has not said is `None`.
pub struct MemberCode {
    pub peer: PeerId,
    pub build: Build,
    pub methods: Option<Arc<MethodList>>,
    pub uptime: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub enum Choice {
    /// The leader goes on, and the log should name these methods.
    Stay(Arc<MethodList>),
    /// One of these members should lead. The log should name these methods first, once they are known.
    HandOver(Vec<PeerId>, Option<Arc<MethodList>>),
}

/// `live` includes the leader, whose methods are `own`. The shard has `size` members.
pub fn choose(
    leader: &MemberCode,
    own: &Arc<MethodList>,
    logged: &Arc<MethodList>,
    live: &[MemberCode],
    size: usize,
) -> Choice {
    let peers = |group: &[&MemberCode]| group.iter().map(|member| member.peer).collect();
    let by_build = prevailing(live, size, |one, other| one.build == other.build);
    if let Some(group) = by_build.filter(|group| group[0].build != leader.build) {
        return Choice::HandOver(peers(&group), group.iter().find_map(|member| member.methods.clone()));
    }
    // Peers for different processors, say, never have one build.
    let by_methods =
        prevailing(live, size, |one, other| one.methods.is_some() && one.methods == other.methods);
    let wanted = by_methods.and_then(|group| group[0].methods.clone()).unwrap_or_else(|| logged.clone());
    if own.covers(&wanted) {
        return Choice::Stay(wanted);
    }
    let is_able = |member: &&MemberCode| member.methods.as_ref().is_some_and(|it| it.covers(&wanted));
    match Vec::from_iter(live.iter().filter(is_able)) {
        able if able.is_empty() && live.iter().all(|member| member.uptime.is_some()) => {
            Choice::Stay(own.clone())
        }
        able => Choice::HandOver(peers(&able), Some(wanted)),
    }
}

/// The members that are alike, if they are a majority. Of two halves, the one that has restarted last prevails.
fn prevailing(
    live: &[MemberCode],
    size: usize,
    is_alike: fn(&MemberCode, &MemberCode) -> bool,
) -> Option<Vec<&MemberCode>> {
    live.iter().find_map(|first| {
        let (group, rest): (Vec<_>, Vec<_>) = live.iter().partition(|member| is_alike(first, member));
        let is_younger = |member: &&MemberCode| {
            rest.iter().all(|other| {
                member
                    .uptime
                    .zip(other.uptime)
                    .is_some_and(|(own, other)| own.saturating_add(UPTIME_MARGIN) < other)
            })
        };
        (group.len() * 2 > size || group.len() * 2 == size && group.iter().all(is_younger)).then_some(group)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn methods(fingerprints: &[u64]) -> Arc<MethodList> {
        let fingerprints =
            fingerprints.iter().enumerate().map(|(at, it)| (at.to_string().into(), *it)).collect();
        Arc::new(MethodList { version: 1, fingerprints })
    }

    /// The first member leads, and the later a member is listed, the later it has started. The log names `[1]`.
    fn choice(members: &[(u64, &[u64])], size: usize) -> Choice {
        let member = |(index, (build, fingerprints)): (u64, &(u64, &[u64]))| MemberCode {
            peer: PeerId(index),
            build: Build(*build),
            methods: Some(methods(fingerprints)),
            uptime: Some(Duration::from_secs(100 - index)),
        };
        let live: Vec<_> = (0..).zip(members).map(member).collect();
        choose(&live[0], &methods(members[0].1), &methods(&[1]), &live, size)
    }

    fn hand_over(peers: &[u64], fingerprints: &[u64]) -> Choice {
        Choice::HandOver(peers.iter().copied().map(PeerId).collect(), Some(methods(fingerprints)))
    }

    #[test]
    fn the_old_code_stays_until_a_majority_has_the_new() {
        assert_eq!(choice(&[(1, &[1]), (1, &[1]), (2, &[2])], 3), Choice::Stay(methods(&[1])));
        assert_eq!(choice(&[(1, &[1]), (2, &[2])], 3), Choice::Stay(methods(&[1])));
        assert_eq!(choice(&[(1, &[1]), (2, &[2]), (2, &[2])], 3), hand_over(&[1, 2], &[2]));
        assert_eq!(choice(&[(2, &[2]), (2, &[2]), (1, &[1])], 3), Choice::Stay(methods(&[2])));
    }

    #[test]
    fn a_build_with_the_same_methods_takes_over_too_since_a_helper_may_have_changed() {
        assert_eq!(choice(&[(1, &[1]), (2, &[1]), (2, &[1])], 3), hand_over(&[1, 2], &[1]));
    }

    #[test]
    fn of_two_halves_the_one_that_has_restarted_last_prevails() {
        assert_eq!(choice(&[(1, &[1]), (2, &[2])], 2), hand_over(&[1], &[2]));
        assert_eq!(choice(&[(1, &[1]), (2, &[2]), (1, &[1]), (2, &[2])], 4), Choice::Stay(methods(&[1])));
    }

    #[test]
    fn members_that_never_share_a_build_go_by_their_methods() {
        assert_eq!(choice(&[(1, &[1]), (2, &[1]), (3, &[1])], 3), Choice::Stay(methods(&[1])));
        assert_eq!(choice(&[(1, &[1]), (2, &[2]), (3, &[2])], 3), hand_over(&[1, 2], &[2]));
        assert_eq!(choice(&[(1, &[1, 5]), (2, &[1, 5]), (3, &[1])], 3), Choice::Stay(methods(&[1, 5])));
    }

    #[test]
    fn a_leader_that_cannot_run_the_log_makes_way_unless_nobody_can() {
        assert_eq!(choice(&[(2, &[2]), (1, &[1]), (3, &[3])], 3), hand_over(&[1], &[1]));
        assert_eq!(choice(&[(2, &[2]), (4, &[4]), (3, &[3])], 3), Choice::Stay(methods(&[2])));
    }
}
