//! What a typed query yields.

use momonga_model::{Error, ErrorCode, error::ErrorExt};
use serde::{Deserialize, Deserializer, Serialize, de, de::DeserializeOwned};
use serde_json::{Map, Value, value::RawValue};

use crate::actor::outcome::{CallError, Never, Outcome};

/// An actor that a [`Query`](crate::Query) has found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Found<T = (), E = Never> {
    /// Its key.
    pub key: String,
    /// What the method of [`Query::read`](crate::Query::read) has returned, at the moment that the actor was found.
    pub value: Outcome<T, E>,
    fields: Map<String, Value>,
}

/// The aggregate over one index, whose values are `T`. Actors that have null there count for nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Totals<T> {
    /// How many actors have matched.
    pub count: u64,
    /// Of the values that are numbers. It is exact while all are integers, and it fits in 64 bits.
    pub sum: serde_json::Number,
    /// Of the same, if there are any.
    pub mean: Option<f64>,
    /// The least value.
    pub min: Option<Extreme<T>>,
    /// The greatest value.
    pub max: Option<Extreme<T>>,
}

/// The least or the greatest value of some [`Totals`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extreme<T> {
    /// The value.
    pub value: T,
    /// The least key of an actor that has it.
    pub key: String,
}

/// The answer of [`Query::count`](crate::Query::count).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Count {
    /// How many actors have matched.
    pub count: u64,
}

impl<T, E> Found<T, E> {
    /// Its value in the index of this name. `None` if it is left out of that, or the value is no `F`.
    pub fn field<F: DeserializeOwned>(&self, index: &str) -> Option<F> {
        F::deserialize(self.fields.get(index)?).ok()
    }
}

#[derive(Deserialize)]
struct Item {
    key: String,
    fields: Map<String, Value>,
    value: Option<Box<RawValue>>,
    problem: Option<Problem>,
}

#[derive(Deserialize)]
struct Problem {
    code: ErrorCode,
    detail: String,
    #[serde(default, deserialize_with = "even_null")]
    error: Option<Box<RawValue>>,
}

fn even_null<'a, D: Deserializer<'a>>(json: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(json).map(Some)
}

/// From the JSON of a page's item.
impl<'a, T: DeserializeOwned, E: DeserializeOwned> Deserialize<'a> for Found<T, E> {
    fn deserialize<D: Deserializer<'a>>(json: D) -> Result<Self, D::Error> {
        let Item { key, fields, value, problem } = Item::deserialize(json)?;
        let value = match problem {
            None => Ok(serde_json::from_str(value.as_deref().map_or("null", RawValue::get))
                .map_err(de::Error::custom)?),
            Some(Problem { error: Some(own), .. }) => {
                CallError::decode(Err(Error::from_actor(own.get().to_owned())))
            }
            Some(Problem { code, detail, .. }) => Err(CallError::Failed(Error::new(code, detail))),
        };
        Ok(Self { key, value, fields })
    }
}
