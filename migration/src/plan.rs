//! Which single change, if any, brings a virtual peer closer to the members that it wants.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MemberHealth {
    Leading,
    InStep,
    /// Out of reach or catching up, but not yet given up on.
    Uncertain,
    Failed,
}

impl MemberHealth {
    pub fn works(&self) -> bool {
        matches!(self, Self::Leading | Self::InStep)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RepairPlan {
    Add,
    Swap(usize),
    Remove(usize),
}

/// The one that is dealt with first.
pub(crate) fn first_failed(members: &[MemberHealth]) -> Option<usize> {
    members.iter().position(|health| *health == MemberHealth::Failed)
}

pub(crate) fn plan(members: &[MemberHealth], target: usize, has_spare: bool) -> Option<RepairPlan> {
    match first_failed(members) {
        Some(failed) if members.len() > target => Some(RepairPlan::Remove(failed)),
        Some(failed) => has_spare.then_some(RepairPlan::Swap(failed)),
        None if members.len() < target => has_spare.then_some(RepairPlan::Add),
        None if members.len() > target && !members.contains(&MemberHealth::Uncertain) => {
            members.iter().rposition(|health| *health == MemberHealth::InStep).map(RepairPlan::Remove)
        }
        None => None,
    }
}

#[cfg(test)]
mod tests {
    use super::{MemberHealth::*, *};

    #[test]
    fn a_failed_member_is_swapped_before_the_group_grows() {
        assert_eq!(plan(&[Leading, Failed, InStep], 5, true), Some(RepairPlan::Swap(1)));
        assert_eq!(plan(&[Leading, InStep], 3, true), Some(RepairPlan::Add));
    }

    #[test]
    fn without_a_spare_a_failed_member_stays() {
        assert_eq!(plan(&[Leading, Failed, InStep], 3, false), None);
    }

    #[test]
    fn a_working_member_is_removed_only_while_all_work() {
        assert_eq!(plan(&[InStep, InStep, InStep, Leading], 3, false), Some(RepairPlan::Remove(2)));
        assert_eq!(plan(&[InStep, Uncertain, InStep, Leading], 3, false), None);
        assert_eq!(plan(&[InStep, Failed, InStep, Leading], 3, false), Some(RepairPlan::Remove(1)));
    }

    #[test]
    fn a_member_that_is_only_uncertain_is_not_swapped() {
        assert_eq!(plan(&[Leading, Uncertain, InStep], 3, true), None);
    }

    #[test]
    fn of_two_failed_members_the_longer_serving_is_swapped_first() {
        assert_eq!(plan(&[InStep, Failed, Leading, Failed, InStep], 5, true), Some(RepairPlan::Swap(1)));
    }

    #[test]
    fn without_a_spare_the_group_does_not_grow() {
        assert_eq!(plan(&[Leading, InStep], 3, false), None);
    }
}
