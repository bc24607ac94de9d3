//! Tellers that move money between accounts on different shards, and keep books of their own.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use momonga::{CallError, Client};

use super::{PATIENCE, Stage, excuse};
use crate::actors::{Account, AccountError, AccountRef};

pub(super) const SERVICE: &str = "bank";
const ACCOUNTS: usize = 6;
const FIRST_BALANCE: u64 = 100;
/// Well within the time for which an idempotency key is kept.
const LONGEST_TRANSFER: Duration = Duration::from_secs(300);

pub(super) struct Bank {
    books: RefCell<[i64; ACCOUNTS]>,
    transfers: Cell<usize>,
}

fn account(client: &Client, number: usize) -> AccountRef {
    client.service::<Account>(SERVICE).actor(number.to_string())
}

impl Bank {
    pub async fn open(client: &Client) -> Result<Self, String> {
        for number in 0..ACCOUNTS {
            let deposit = account(client, number).deposit(FIRST_BALANCE).timeout(PATIENCE).await;
            deposit.map_err(|error| format!("a first deposit failed: {error}"))?;
        }
        Ok(Self { books: RefCell::new([FIRST_BALANCE as i64; ACCOUNTS]), transfers: Cell::new(0) })
    }

    /// Repeats one random transfer under its idempotency key until it is answered.
    pub async fn transfer(&self, stage: &impl Stage, client: &Client) -> Result<(), String> {
        let [from, to] = [(); 2].map(|()| stage.random(ACCOUNTS as u64) as usize);
        let (amount, key) = (stage.random(60), self.transfers.replace(self.transfers.get() + 1).to_string());
        let deadline = stage.now() + LONGEST_TRANSFER;
        while stage.now() < deadline {
            let transfer = account(client, from).transfer(to.to_string(), amount).idempotency_key(&key);
            match transfer.timeout(Duration::from_millis(100 + stage.random(3000))).await {
                Ok(_) => {
                    let books = &mut *self.books.borrow_mut();
                    books[from] -= amount as i64;
                    books[to] += amount as i64;
                    return Ok(());
                }
                Err(CallError::Refused(AccountError::InsufficientFunds { .. })) => return Ok(()),
                Err(CallError::Failed(error)) => excuse(&error)?,
                Err(error) => return Err(format!("a sound transfer failed: {error}")),
            }
            stage.pause(Duration::from_millis(100)).await;
        }
        Err(format!("a transfer from {from} to {to} got no answer in {LONGEST_TRANSFER:?}"))
    }

    /// Returns the number of calls checked.
    pub async fn check(&self, client: &Client) -> Result<usize, String> {
        let mut balances = [0; ACCOUNTS];
        for (number, balance) in balances.iter_mut().enumerate() {
            let read = account(client, number).balance().timeout(PATIENCE).await;
            *balance = read.map_err(|error| format!("a balance cannot be read: {error}"))? as i64;
        }
        let books = *self.books.borrow();
        if balances.iter().sum::<i64>() != FIRST_BALANCE as i64 * ACCOUNTS as i64 {
            Err(format!("money is not conserved: the balances are {balances:?}, and should be {books:?}"))
        } else if balances != books {
            Err(format!(
                "a transfer was lost or doubled: the balances are {balances:?}, and should be {books:?}"
            ))
        } else {
            Ok(self.transfers.get())
        }
    }
}
