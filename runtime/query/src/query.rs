//! A query, as it is read from its JSON.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{filter::Filter, scalar::ByteRange};

const MAX_JSON_BYTES: usize = 64 << 10;
const DEFAULT_LIMIT: u64 = 100;
const MAX_LIMIT: u64 = 1000;
const EXAMPLE: &str = r#"{"where": {"status": "open"}, "order": "-total", "limit": 10}"#;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    /// Of the actors' keys.
    pub prefix: String,
    pub filter: Filter,
    pub goal: Goal,
    /// If a search of suffixes has found them: the only keys that can match, in order.
    pub candidates: Option<Vec<String>>,
    /// The size of its JSON.
    pub bytes: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Goal {
    Page(Paging),
    /// Without a field, it only counts.
    Totals(Option<String>),
    /// A Bloom filter of all values in this index. Only the platform asks for it.
    Values(String),
}

/// Actors are sorted by their *positions*: the bytes of the field `order`, if there is one, and then of the key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Paging {
    pub order: Option<String>,
    pub is_descending: bool,
    pub limit: usize,
    /// The position that the page before has reached.
    pub after: Option<Bytes>,
    pub method: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Request {
    prefix: Option<String>,
    r#where: Option<Map<String, Value>>,
    order: Option<String>,
    limit: Option<u64>,
    cursor: Option<String>,
    method: Option<String>,
    aggregate: Option<Value>,
}

impl Query {
    /// Over all actors.
    pub fn new(goal: Goal) -> Self {
        Self { prefix: String::new(), filter: Filter::default(), goal, candidates: None, bytes: 0 }
    }

    pub fn parse(json: &[u8]) -> Result<Self, String> {
        if json.len() > MAX_JSON_BYTES {
            return Err(format!("the query has over {MAX_JSON_BYTES} bytes; ask for less at a time"));
        }
        let unreadable = |cause: String| {
            format!(
                "that is no query ({}); write it like {EXAMPLE}",
                &cause[..cause.floor_char_boundary(300)]
            )
        };
        // Serde would also take an array, for its fields in a row.
        if !json.starts_with(b"{") {
            return Err(unreadable("it is no JSON object".to_owned()));
        }
        let mut request: Request = serde_json::from_slice(json).map_err(|it| unreadable(it.to_string()))?;
        let filter = request.r#where.as_ref().map(Filter::parse).transpose()?.unwrap_or_default();
        let prefix = request.prefix.take().unwrap_or_default();
        let field = match request.aggregate.take() {
            None | Some(Value::Bool(false)) => {
                return Ok(Self {
                    prefix,
                    filter,
                    bytes: json.len(),
                    ..Self::new(Goal::Page(request.paging()?))
                });
            }
            Some(Value::Bool(true)) => None,
            Some(Value::String(field)) => Some(field.trim().to_owned()),
            Some(_) => return Err("`aggregate` takes the name of an index, or true to count".to_owned()),
        };
        if request.limit.is_some() || request.order.or(request.cursor).or(request.method).is_some() {
            return Err(
                "an aggregate has no pages; leave out `order`, `limit`, `cursor` and `method`".to_owned()
            );
        }
        Ok(Self { prefix, filter, bytes: json.len(), ..Self::new(Goal::Totals(field)) })
    }

    /// The field that it sorts by, or adds up. An actor that lacks it is not found.
    pub fn main_field(&self) -> Option<&str> {
        match &self.goal {
            Goal::Page(Paging { order: field, .. }) | Goal::Totals(field) => field.as_deref(),
            Goal::Values(field) => Some(field),
        }
    }

    pub fn paging(&self) -> Option<&Paging> {
        if let Goal::Page(paging) = &self.goal { Some(paging) } else { None }
    }

    /// The keys that it can find.
    pub fn keys(&self) -> ByteRange {
        let mut keys = ByteRange::starting_with(self.prefix.as_bytes());
        if let Goal::Page(paging @ Paging { order: None, .. }) = &self.goal {
            keys.start = keys.start.max(paging.positions().start);
        }
        keys
    }
}

impl Request {
    fn paging(self) -> Result<Paging, String> {
        let limit = self.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(format!("the limit is {limit}; use 1 to {MAX_LIMIT}, and follow `next` for more"));
        }
        let order = self.order.as_deref().map(str::trim);
        let descending = order.and_then(|order| order.strip_prefix('-'));
        let mut paging = Paging {
            order: descending.or(order).map(str::to_owned),
            is_descending: descending.is_some(),
            limit: limit as usize,
            after: None,
            method: self.method.map(|method| method.trim().to_owned()),
        };
        if let Some(cursor) = self.cursor.as_deref().map(str::trim).filter(|cursor| !cursor.is_empty()) {
            let position = hex::decode(cursor).ok().and_then(|bytes| Some(bytes.get(4..)?.to_vec()));
            let position = position.filter(|position| paging.cursor(position) == cursor);
            let advice = "the cursor is not from a query with this order; give `next` just as it came";
            paging.after = Some(position.ok_or(advice)?.into());
        }
        Ok(paging)
    }
}

impl Paging {
    /// The longest first page, in the order of the keys.
    pub fn longest() -> Self {
        Self { order: None, is_descending: false, limit: MAX_LIMIT as usize, after: None, method: None }
    }

    /// Those that the earlier pages have left.
    pub fn positions(&self) -> ByteRange {
        let all = ByteRange::starting_with(&[]);
        match &self.after {
            None => all,
            Some(after) if self.is_descending => ByteRange { end: after.clone(), ..all },
            Some(after) => ByteRange { start: [after, &[0][..]].concat().into(), ..all },
        }
    }

    pub fn compare(&self, one: &[u8], other: &[u8]) -> std::cmp::Ordering {
        if self.is_descending { other.cmp(one) } else { one.cmp(other) }
    }

    /// It has a checksum, since a position that is cut short, or of another order, would silently skip actors.
    pub(crate) fn cursor(&self, position: &[u8]) -> String {
        let order = self.order.as_deref().unwrap_or_default().as_bytes();
        let checksum = crc32fast::hash(&[&[u8::from(self.is_descending)], order, position].concat());
        hex::encode([&checksum.to_be_bytes(), position].concat())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn paging(query: Value) -> Result<Paging, String> {
        let Goal::Page(paging) = Query::parse(query.to_string().as_bytes())?.goal else { panic!("no page") };
        Ok(paging)
    }

    #[test]
    fn a_cursor_serves_only_whole_and_for_its_own_order() {
        let cursor = paging(json!({"order": "-total"})).unwrap().cursor(b"place");
        assert_eq!(paging(json!({"order": "-total", "cursor": cursor})).unwrap().after, Some("place".into()));
        for (order, cursor) in [("total", &*cursor), ("-total", &cursor[..12]), ("-total", "é")] {
            assert!(paging(json!({"order": order, "cursor": cursor})).unwrap_err().contains("cursor"));
        }
    }

    #[test]
    fn a_mistake_is_named() {
        assert_eq!(paging(json!({"limit": 1000, "cursor": null, "aggregate": false})).unwrap().limit, 1000);
        for (query, words) in [
            (json!({"limit": 1001}), "use 1 to 1000"),
            (json!({"limit": 0}), "use 1 to 1000"),
            (json!({"filter": {}}), "unknown field `filter`"),
            (json!({"where": {"$or": []}}), "use $in"),
            (json!({"aggregate": "total", "limit": 5}), "has no pages"),
            (json!([]), "no JSON object"),
        ] {
            assert!(paging(query).unwrap_err().contains(words), "{words}");
        }
    }
}
