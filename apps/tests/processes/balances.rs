//! What ten accounts should hold, going by the replies to transfers among them.

use std::cell::RefCell;

use momonga::{CallError, Outcome};
use momonga_cli::actors::AccountError;

pub type ExpectedBalances = RefCell<[i64; 10]>;

/// A transfer may fail only for want of funds.
pub fn note_transfer(
    expected: &ExpectedBalances,
    from: usize,
    to: usize,
    amount: u64,
    outcome: Outcome<u64, AccountError>,
) {
    match outcome {
        Ok(_) => {
            expected.borrow_mut()[from] -= amount as i64;
            expected.borrow_mut()[to] += amount as i64;
        }
        Err(CallError::Refused(AccountError::InsufficientFunds { balance })) => assert!(balance < amount),
        Err(error) => panic!("{error}"),
    }
}
