//! The actors of the services that hold the suffixes of text indexes. See [`momonga_model::suffixes`].

use std::collections::BTreeMap;

use momonga_model::shard_map::ShardRange;
use serde::{Deserialize, Serialize};

use crate::actor::context::Context;

/// Its methods and their arguments are stored and logged by name, so none can be renamed.
#[derive(Default, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Suffix {
    #[default]
    Absent,
    Present(bool),
    /// From each of these shard keys up to the next: whether its shard is current. Before the first, none is.
    Progress(BTreeMap<String, bool>),
}

#[crate::actor(kind = "_momonga_suffixes")]
impl Suffix {
    pub fn add(&mut self) {
        *self = Self::Present(true);
    }

    pub fn remove(&mut self, context: &mut Context<Self>) {
        context.delete();
    }

    pub fn report(&mut self, range: ShardRange, is_current: bool) {
        let mut starts =
            if let Self::Progress(starts) = std::mem::take(self) { starts } else { BTreeMap::new() };
        starts.entry(String::new()).or_insert(false);
        if let Some(end) = &range.end {
            let goes_on = starts.range(..=end.clone()).next_back().is_some_and(|(_, is_current)| *is_current);
            starts.insert(end.clone(), goes_on);
        }
        starts.retain(|start, _| !range.contains_text(start));
        starts.insert(range.start, is_current);
        let mut before = None;
        starts.retain(|_, is_current| before.replace(*is_current) != Some(*is_current));
        *self = Self::Progress(starts);
    }

    pub fn is_current(&self) -> bool {
        matches!(self, Self::Progress(starts) if starts.values().all(|is_current| *is_current))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_are_current_only_while_every_range_is() {
        let mut progress = Suffix::default();
        for (start, end, is_current, expected) in [
            ("8", None, true, false),
            ("", Some("4"), true, false),
            ("4", Some("8"), true, true),
            ("5", Some("6"), false, false),
            ("6", Some("8"), true, false),
            ("4", Some("6"), true, true),
        ] {
            progress.report(ShardRange { start: start.into(), end: end.map(Into::into) }, is_current);
            assert_eq!(progress.is_current(), expected, "{start}");
        }
    }
}
