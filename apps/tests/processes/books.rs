//! What ten accounts should hold, going by the replies to transfers among them.

use std::cell::RefCell;

use momonga::{CallError, Outcome};
use momonga_cli::actors::AccountError;

pub type Books = RefCell<[i64; 10]>;

/// A transfer may fail only for want of funds.
pub fn enter(books: &Books, from: usize, to: usize, amount: u64, outcome: Outcome<u64, AccountError>) {
    match outcome {
        Ok(_) => {
            books.borrow_mut()[from] -= amount as i64;
            books.borrow_mut()[to] += amount as i64;
        }
        Err(CallError::Refused(AccountError::InsufficientFunds { balance })) => assert!(balance < amount),
        Err(error) => panic!("{error}"),
    }
}
