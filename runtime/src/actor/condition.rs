//! What a query asks of one field.

use serde::Serialize;
use serde_json::Value;

/// What [`Query::filter`](crate::Query::filter) asks of an actor's value in one index.
///
/// Numbers compare by value, and never with strings. On an index of tags, it must hold for one of them.
#[derive(Debug)]
pub struct Condition {
    pub(super) operator: &'static str,
    pub(super) operand: Result<Value, serde_json::Error>,
}

impl Condition {
    fn new(operator: &'static str, operand: impl Serialize) -> Self {
        Self { operator, operand: serde_json::to_value(operand) }
    }

    /// It is this value.
    pub fn eq(value: impl Serialize) -> Self {
        Self::new("$eq", value)
    }

    /// It is another value. Of tags, none is this one.
    pub fn ne(value: impl Serialize) -> Self {
        Self::new("$ne", value)
    }

    /// It is one of these.
    pub fn one_of(values: impl IntoIterator<Item: Serialize>) -> Self {
        Self::new("$in", Vec::from_iter(values))
    }

    /// It is greater.
    pub fn gt(value: impl Serialize) -> Self {
        Self::new("$gt", value)
    }

    /// It is greater or equal.
    pub fn gte(value: impl Serialize) -> Self {
        Self::new("$gte", value)
    }

    /// It is less.
    pub fn lt(value: impl Serialize) -> Self {
        Self::new("$lt", value)
    }

    /// It is less or equal.
    pub fn lte(value: impl Serialize) -> Self {
        Self::new("$lte", value)
    }

    /// The actor has all these tags.
    pub fn all(tags: impl IntoIterator<Item: Serialize>) -> Self {
        Self::new("$all", Vec::from_iter(tags))
    }

    /// The actor has one of these tags.
    pub fn any(tags: impl IntoIterator<Item: Serialize>) -> Self {
        Self::new("$any", Vec::from_iter(tags))
    }

    /// It is a string that begins so.
    pub fn prefix(start: &str) -> Self {
        Self::new("$prefix", start)
    }

    /// It is a string that ends so.
    pub fn suffix(end: &str) -> Self {
        Self::new("$suffix", end)
    }

    /// Its text has this part, whatever the letter case. It needs an index of the kind `substring`.
    pub fn contains(part: &str) -> Self {
        Self::new("$contains", part)
    }

    /// Its text has these words in a row, whatever the letter case. It needs an index of the kind `phrase`.
    pub fn phrase(words: &str) -> Self {
        Self::new("$phrase", words)
    }
}
