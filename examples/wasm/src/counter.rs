//! The methods of the built-in `counter`. This source runs natively too.

use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub struct Counter {
    pub total: i64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "code", rename_all = "snake_case")]
pub enum CounterError {
    Overflow,
}

#[momonga::actor]
impl Counter {
    pub fn add(&mut self, amount: i64) -> Result<i64, CounterError> {
        self.total = self.total.checked_add(amount).ok_or(CounterError::Overflow)?;
        Ok(self.total)
    }

    pub fn get(&self) -> i64 {
        self.total
    }
}
