//! Which single change, if any, brings a virtual peer closer to the members that it wants.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    Leading,
    InStep,
    /// Out of reach or catching up, but not yet given up on.
    Doubtful,
    Failed,
}

impl Health {
    pub fn works(&self) -> bool {
        matches!(self, Self::Leading | Self::InStep)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Plan {
    Add,
    Swap(usize),
    Remove(usize),
}

/// The one that is dealt with first.
pub(crate) fn failed_seat(members: &[Health]) -> Option<usize> {
    members.iter().position(|health| *health == Health::Failed)
}

pub(crate) fn plan(members: &[Health], target: usize, has_spare: bool) -> Option<Plan> {
    match failed_seat(members) {
        Some(failed) if members.len() > target => Some(Plan::Remove(failed)),
        Some(failed) => has_spare.then_some(Plan::Swap(failed)),
        None if members.len() < target => has_spare.then_some(Plan::Add),
        None if members.len() > target && !members.contains(&Health::Doubtful) => {
            members.iter().rposition(|health| *health == Health::InStep).map(Plan::Remove)
        }
        None => None,
    }
}

#[cfg(test)]
mod tests {
    use super::{Health::*, *};

    #[test]
    fn a_failed_member_is_swapped_before_the_group_grows() {
        assert_eq!(plan(&[Leading, Failed, InStep], 5, true), Some(Plan::Swap(1)));
        assert_eq!(plan(&[Leading, InStep], 3, true), Some(Plan::Add));
    }

    #[test]
    fn without_a_spare_a_failed_member_keeps_its_seat() {
        assert_eq!(plan(&[Leading, Failed, InStep], 3, false), None);
    }

    #[test]
    fn a_working_member_is_removed_only_while_all_work() {
        assert_eq!(plan(&[InStep, InStep, InStep, Leading], 3, false), Some(Plan::Remove(2)));
        assert_eq!(plan(&[InStep, Doubtful, InStep, Leading], 3, false), None);
        assert_eq!(plan(&[InStep, Failed, InStep, Leading], 3, false), Some(Plan::Remove(1)));
    }
}
