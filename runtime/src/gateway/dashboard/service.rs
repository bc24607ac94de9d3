//! Sums up the shards of one service. A service is as well as its worst shard.

use std::{cmp::Reverse, collections::BTreeMap};

use momonga_model::{State, report::shell_word, service::ServiceRecord};
use serde_json::{Value, json};

use super::shard::{Attendance, Outage, ShardSummary, member_cell};

pub(super) struct ServiceSummary<'a> {
    pub record: &'a ServiceRecord,
    /// The worst first. There is at least one.
    pub shards: Vec<&'a ShardSummary<'a>>,
}

impl<'a> ServiceSummary<'a> {
    pub fn new(mut shards: Vec<&'a ShardSummary<'a>>) -> Self {
        shards.sort_by_cached_key(|it| {
            (it.outage().is_none(), it.outage(), Reverse(it.state() == State::Degraded))
        });
        Self { record: &shards[0].service, shards }
    }

    pub fn state(&self) -> State {
        self.shards[0].state()
    }

    /// The directory may lack the latest child, and if not all peers were asked, some shards may not have been seen.
    fn shard_count(&self) -> usize {
        self.shards[0].service.shard_count().max(self.shards.len())
    }

    /// The shards that are in the service's own state.
    fn worst(&self) -> impl Iterator<Item = &&ShardSummary<'a>> {
        let state = self.state();
        self.shards.iter().take_while(move |shard| shard.state() == state)
    }

    pub fn row(&self, attendance: &Attendance) -> Value {
        let mut row = self.shards[0].row();
        if self.shard_count() > 1 {
            let mut leads = BTreeMap::new();
            for shard in &self.shards {
                for member in shard.members() {
                    *leads.entry(*member).or_default() |= shard.leader() == Some(*member);
                }
            }
            row["members"] =
                leads.into_iter().map(|(peer, leads)| member_cell(peer, leads, attendance)).collect();
            row["epoch"] = Value::Null;
            row["lag"] = json!(self.shards.iter().filter_map(|shard| shard.lag()).max());
        }
        row["actor"] = json!(self.record.deployment.actor);
        row["shards"] = json!(self.shard_count());
        row["inState"] = json!(self.worst().count());
        row
    }

    /// What is wrong with its worst shard, unless all is well.
    pub fn problem(&self) -> Option<Value> {
        let worst = self.shards.first().filter(|it| it.state() != State::Healthy)?;
        let is_alike = |shard: &&&ShardSummary| shard.outage() == worst.outage();
        let is_lost = matches!(worst.outage(), Some(Outage::NoMember | Outage::NoMajority));
        Some(json!({
            "service": self.record.name(),
            "state": self.state(),
            "shards": self.shard_count(),
            "inState": self.worst().count(),
            "outage": worst.outage(),
            "members": worst.members().len(),
            "silent": Vec::from_iter(worst.silent_members().map(|peer| peer.to_string())),
            "warning": self.worst().filter(is_alike).find_map(|shard| shard.warning()),
            "recover": is_lost.then(|| format!("momonga recover {}", shell_word(self.record.name()))),
        }))
    }
}
