//! The built-in actor `lease`: a lock with a time limit and a fencing token.

use std::time::{Duration, SystemTime};

use momonga::Context;
use serde::{Deserialize, Serialize};

const EXPIRY: &str = "expiry";
const MAX_HOLDER_BYTES: usize = 1024;

/// The kind `lease`: a lock that frees itself.
///
/// A holder can be paused past its time, so have the guarded resource refuse any token below the highest that it has
/// seen.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Lease {
    holding: Option<Holding>,
    last_token: u64,
}

/// Who holds a [`Lease`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Holding {
    /// The name given to `acquire`.
    pub holder: String,
    /// The fencing token.
    pub token: u64,
    /// How long it lasts from each acquiring or renewing.
    pub ttl_ms: u64,
    /// By the shard's time, in milliseconds since 1970.
    pub expires_at_ms: u64,
}

/// Why a [`Lease`] refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "code", rename_all = "snake_case")]
#[non_exhaustive]
pub enum LeaseError {
    /// Somebody else has it.
    Held {
        /// Who.
        holder: String,
    },
    /// It is free or has passed on, or neither a holder nor a token was given.
    NotHolder,
    /// The time to live is zero, or the holder's name does not have 1 to 1,024 bytes.
    Invalid,
}

#[momonga::actor]
impl Lease {
    /// Returns a fencing token that is higher than any before, even to the present holder.
    pub fn acquire(
        &mut self,
        context: &mut Context<Self>,
        holder: String,
        ttl_ms: u64,
    ) -> Result<u64, LeaseError> {
        if let Some(other) = self.holding.as_ref().filter(|holding| holding.holder != holder) {
            return Err(LeaseError::Held { holder: other.holder.clone() });
        }
        self.last_token += 1;
        self.hold(context, holder, ttl_ms)
    }

    /// Starts the time afresh for the holder, named by its name, its token or both. Returns the same token.
    pub fn renew(
        &mut self,
        context: &mut Context<Self>,
        holder: Option<String>,
        token: Option<u64>,
        ttl_ms: Option<u64>,
    ) -> Result<u64, LeaseError> {
        let holding = self.take_from(holder, token)?;
        self.hold(context, holding.holder, ttl_ms.unwrap_or(holding.ttl_ms))
    }

    /// Frees it for the holder, named as for `renew`.
    pub fn release(
        &mut self,
        context: &mut Context<Self>,
        holder: Option<String>,
        token: Option<u64>,
    ) -> Result<(), LeaseError> {
        context.cancel(EXPIRY);
        self.take_from(holder, token).map(drop)
    }

    /// Who holds it, if anybody.
    pub fn get(&self) -> Option<Holding> {
        self.holding.clone()
    }

    #[internal]
    fn expire(&mut self) {
        self.holding = None;
    }

    /// `momonga reset-time` has moved the timer already. A lease that was taken or renewed since is left as it is.
    #[internal]
    fn _time_reset(&mut self, context: &mut Context<Self>, at_ms: u64, back_ms: u64) {
        let since_reset = at_ms..=now_ms(context);
        if let Some(Holding { ttl_ms, expires_at_ms, .. }) = &mut self.holding
            && !since_reset.contains(&expires_at_ms.saturating_sub(*ttl_ms))
        {
            *expires_at_ms = expires_at_ms.saturating_sub(back_ms);
        }
    }

    fn hold(&mut self, context: &mut Context<Self>, holder: String, ttl_ms: u64) -> Result<u64, LeaseError> {
        if ttl_ms == 0 || !(1..=MAX_HOLDER_BYTES).contains(&holder.len()) {
            return Err(LeaseError::Invalid);
        }
        context.after(EXPIRY, Duration::from_millis(ttl_ms), context.me().expire());
        self.holding = Some(Holding {
            holder,
            token: self.last_token,
            ttl_ms,
            expires_at_ms: now_ms(context).saturating_add(ttl_ms),
        });
        Ok(self.last_token)
    }

    fn take_from(&mut self, holder: Option<String>, token: Option<u64>) -> Result<Holding, LeaseError> {
        let is_named = holder.is_some() || token.is_some();
        let matches = |it: &mut Holding| {
            holder.is_none_or(|holder| holder == it.holder) && token.is_none_or(|token| token == it.token)
        };
        self.holding.take_if(matches).filter(|_| is_named).ok_or(LeaseError::NotHolder)
    }
}

fn now_ms(context: &Context<Lease>) -> u64 {
    context.now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
