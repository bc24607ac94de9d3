//! The built-in actor `counter`.

use serde::{Deserialize, Serialize};

/// The kind `counter`: one number.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Counter {
    total: i64,
}

/// Why a [`Counter`] refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "code", rename_all = "snake_case")]
#[non_exhaustive]
pub enum CounterError {
    /// The sum does not fit in 64 bits.
    Overflow,
}

#[momonga::actor]
impl Counter {
    /// Returns the new total.
    pub fn add(&mut self, amount: i64) -> Result<i64, CounterError> {
        self.total = self.total.checked_add(amount).ok_or(CounterError::Overflow)?;
        Ok(self.total)
    }

    /// The total.
    pub fn get(&self) -> i64 {
        self.total
    }
}
