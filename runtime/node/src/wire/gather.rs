//! A query on its way down a range multicast.

use std::time::Duration;

use momonga_base::codec;
use momonga_overlay::{Share, Subject};
use momonga_query::{Goal, IndexKind, Query};
use serde::{Deserialize, Serialize};

/// "Answer for the shards in this share, as far as you can in this time."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gather {
    pub question: Question,
    pub share: Share,
    /// Whether the share is the whole range.
    pub is_first: bool,
    pub patience: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    /// The service's number.
    pub service: u64,
    pub query: Query,
    /// Of the items that one shard adds to a page.
    pub shard_limit: usize,
    pub is_stale: bool,
}

impl Question {
    pub fn for_each_shard(&self) -> Query {
        let mut query = self.query.clone();
        if let Goal::Page(paging) = &mut query.goal {
            paging.limit = self.shard_limit;
        }
        query
    }

    /// The query whose summaries may serve it. An aggregate has its own. A page has the values of one of its fields.
    pub fn summarised(&self) -> Option<Query> {
        let conditions = self.query.filter.0.iter().filter(|condition| condition.wanted_values().is_some());
        match self.query.goal {
            _ if !self.is_stale => None,
            Goal::Page(_) => {
                let condition =
                    conditions.min_by_key(|condition| condition.needs != Some(IndexKind::Tags))?;
                Some(Query::new(Goal::Values(condition.field.clone())))
            }
            _ => Some(Query { bytes: 0, ..self.query.clone() }),
        }
    }

    pub fn subject(&self) -> Option<Subject> {
        Some(codec::encode(&(self.service, self.summarised()?)).into())
    }
}
