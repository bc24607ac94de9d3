//! Clients that move money between accounts on different shards, and note each answer.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use momonga::{CallError, Client};

use super::{
    Environment, HEALTHY_TIMEOUT, expect_fault,
    transfers::{self, ACCOUNTS, AnsweredTransfer, FIRST_BALANCE},
};
use crate::actors::{Account, AccountError, AccountRef};

pub(super) const SERVICE: &str = "bank";
/// Well within the time for which an idempotency key is kept.
const LONGEST_TRANSFER: Duration = Duration::from_secs(300);

pub(super) struct BankWorkload {
    begun: Cell<usize>,
    answered: RefCell<Vec<AnsweredTransfer>>,
}

fn account(client: &Client, number: usize) -> AccountRef {
    client.service::<Account>(SERVICE).actor(number.to_string())
}

impl BankWorkload {
    pub async fn open(client: &Client) -> Result<Self, String> {
        for number in 0..ACCOUNTS {
            let deposit = account(client, number).deposit(FIRST_BALANCE).timeout(HEALTHY_TIMEOUT).await;
            deposit.map_err(|error| format!("a first deposit failed: {error}"))?;
        }
        Ok(Self { begun: Cell::new(0), answered: RefCell::default() })
    }

    /// Repeats one random transfer under its idempotency key until it is answered.
    pub async fn transfer(&self, environment: &impl Environment, client: &Client) -> Result<(), String> {
        let [from, to] = [(); 2].map(|()| environment.random(ACCOUNTS as u64) as usize);
        let (amount, key) = (environment.random(60), self.begun.replace(self.begun.get() + 1).to_string());
        let began = environment.now();
        let note = |refused_at_balance| {
            let transfer =
                AnsweredTransfer { from, to, amount, began, ended: environment.now(), refused_at_balance };
            self.answered.borrow_mut().push(transfer);
            Ok(())
        };
        while environment.now() < began + LONGEST_TRANSFER {
            let transfer = account(client, from).transfer(to.to_string(), amount).idempotency_key(&key);
            match transfer.timeout(Duration::from_millis(100 + environment.random(3000))).await {
                Ok(_) => return note(None),
                Err(CallError::Refused(AccountError::InsufficientFunds { balance })) => {
                    tracing::debug!("a payment was refused for want of funds");
                    return note(Some(balance));
                }
                Err(CallError::Failed(error)) => expect_fault(&error)?,
                Err(error) => return Err(format!("a sound transfer failed: {error}")),
            }
            environment.pause(Duration::from_millis(100)).await;
        }
        Err(format!("a transfer from {from} to {to} got no answer in {LONGEST_TRANSFER:?}"))
    }

    /// Returns the number of transfers that were answered.
    pub async fn check(&self, client: &Client) -> Result<usize, String> {
        let mut balances = [0; ACCOUNTS];
        for (number, balance) in balances.iter_mut().enumerate() {
            let read = account(client, number).balance().timeout(HEALTHY_TIMEOUT).await;
            *balance = read.map_err(|error| format!("a balance cannot be read: {error}"))? as i64;
        }
        let answered = self.answered.borrow();
        transfers::check(&answered, balances).map(|()| answered.len())
    }
}
