//! The built-in actor `account`, whose transfers show calls between actors.

use momonga::{Applied, CallError, Context, Later, Outcome};
use serde::{Deserialize, Serialize};

/// The kind `account`: a balance that never goes below zero.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Account {
    balance: u64,
    /// On its way to other accounts. Room is kept for it, in case it comes back.
    outgoing: u64,
}

/// Why an [`Account`] refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "code", rename_all = "snake_case")]
#[non_exhaustive]
pub enum AccountError {
    /// The account has less than the amount.
    InsufficientFunds {
        /// What it has.
        balance: u64,
    },
    /// The receiving balance would not fit in 64 bits.
    Overflow,
    /// The other account could not be reached, and the money is back.
    Undelivered,
}

#[momonga::actor]
impl Account {
    /// Returns the new balance.
    pub fn deposit(&mut self, amount: u64) -> Result<u64, AccountError> {
        (self.balance + self.outgoing).checked_add(amount).ok_or(AccountError::Overflow)?;
        self.balance += amount;
        Ok(self.balance)
    }

    /// The balance, without what is on its way out.
    pub fn balance(&self) -> u64 {
        self.balance
    }

    /// Moves money to the key `to` of the same service. Returns this account's balance, once `to` has it.
    pub fn transfer(
        &mut self,
        context: &mut Context<Self>,
        to: String,
        amount: u64,
    ) -> Result<Later<u64, AccountError>, AccountError> {
        self.balance = self
            .balance
            .checked_sub(amount)
            .ok_or(AccountError::InsufficientFunds { balance: self.balance })?;
        self.outgoing += amount;
        let reply = context.later();
        context.call(context.actor(to).deposit(amount), context.me().settle(reply, amount));
        Ok(reply)
    }

    #[internal]
    fn settle(
        &mut self,
        context: &mut Context<Self>,
        reply: Later<u64, AccountError>,
        amount: u64,
        deposit: Outcome<u64, AccountError>,
    ) {
        self.outgoing -= amount;
        // Only the removal of the service leaves a deposit in doubt, and that ends this account too.
        match deposit.err().filter(|error| error.applied() == Applied::No) {
            None => context.reply(reply, Ok(self.balance)),
            Some(error) => {
                self.balance += amount;
                context.reply(
                    reply,
                    Err(if let CallError::Refused(refusal) = error {
                        refusal
                    } else {
                        AccountError::Undelivered
                    }),
                );
            }
        }
    }
}
