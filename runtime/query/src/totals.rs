//! The aggregate over the actors of some shards.

use std::cmp::Ordering;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Number, Value, json};

use crate::scalar::Scalar;

/// As in SQL, null counts for nothing. Only numbers are added up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PartialTotals {
    count: u64,
    numbers: u64,
    /// Apart from the rest, so that their sum is exact.
    integers: i128,
    floats: f64,
    /// Each with the least key that has it.
    min: Option<(Scalar, String)>,
    max: Option<(Scalar, String)>,
}

impl PartialTotals {
    /// Without a value, the actor is only counted.
    pub fn add(&mut self, key: &str, value: Option<&Scalar>) {
        let Some(value) = value else { return self.count += 1 };
        if value.is_null() {
            return;
        }
        self.count += 1;
        if let Some(number) = value.as_number() {
            self.numbers += 1;
            match number.as_i128() {
                Some(integer) => self.integers += integer,
                None => self.floats += number.as_f64().unwrap_or_default(),
            }
        }
        self.offer(value, key);
    }

    pub fn merge(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.numbers = self.numbers.saturating_add(other.numbers);
        self.integers = self.integers.saturating_add(other.integers);
        self.floats += other.floats;
        other.min.iter().chain(&other.max).for_each(|(value, key)| self.offer(value, key));
    }

    fn offer(&mut self, value: &Scalar, key: &str) {
        for (extreme, better) in [(&mut self.min, Ordering::Less), (&mut self.max, Ordering::Greater)] {
            let is_better = |(best, its_key): &(Scalar, String)| match value.cmp(best) {
                Ordering::Equal => key < its_key.as_str(),
                order => order == better,
            };
            if extreme.as_ref().is_none_or(is_better) {
                *extreme = Some((value.clone(), key.to_owned()));
            }
        }
    }

    pub fn to_json(&self, has_field: bool) -> Bytes {
        if !has_field {
            return json!({"count": self.count}).to_string().into();
        }
        let plain = |number: f64| Scalar::of_json(&number.into()).map(|it| it.to_json()).unwrap_or_default();
        let total = self.integers as f64 + self.floats;
        let exact = Number::from_i128(self.integers).filter(|_| self.floats == 0.0);
        let (sum, mean) =
            (exact.map_or_else(|| plain(total), Value::from), plain(total / self.numbers as f64));
        let [min, max] = [&self.min, &self.max].map(|extreme| {
            Value::from(extreme.as_ref().map(|(value, key)| json!({"value": value.to_json(), "key": key})))
        });
        format!(r#"{{"count":{},"sum":{sum},"mean":{mean},"min":{min},"max":{max}}}"#, self.count).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each value comes from a shard of its own, and has its place as its key.
    fn totals(values: Value) -> Value {
        let mut totals = PartialTotals::default();
        for (key, value) in values.as_array().unwrap().iter().enumerate().rev() {
            let mut part = PartialTotals::default();
            part.add(&key.to_string(), Scalar::of_json(value).as_ref());
            totals.merge(part);
        }
        serde_json::from_slice(&totals.to_json(true)).unwrap()
    }

    #[test]
    fn integers_add_up_exactly_and_null_counts_for_nothing() {
        let (min, max) = (json!({"value": 21, "key": "1"}), json!({"value": 99, "key": "0"}));
        assert_eq!(
            totals(json!([99, 21, null, 99, 21])),
            json!({"count": 4, "sum": 240, "mean": 60, "min": min, "max": max})
        );
        assert_eq!(totals(json!([9007199254740992_u64, 1]))["sum"], 9007199254740993_u64);
        assert_eq!(totals(json!([0.5, 1, "text"]))["mean"], 0.75);
        assert_eq!(totals(json!([])), json!({"count": 0, "sum": 0, "mean": null, "min": null, "max": null}));
    }
}
