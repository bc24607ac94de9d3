//! The actors that every `momonga` command can run. Name them to call them with types:
//! `client.service::<Counter>("visits")`.

mod account;
mod counter;
mod kv;
mod lease;

pub use account::{Account, AccountError, AccountRef};
pub use counter::{Counter, CounterError, CounterRef};
pub use kv::{Kv, KvError, KvRef, Versioned};
pub use lease::{Holding, Lease, LeaseError, LeaseRef};
