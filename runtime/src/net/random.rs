//! Random numbers from the operating system, fit for keys and ids.

use momonga_base::PeerId;
use momonga_model::call::CallerId;
use ring::rand::{SecureRandom, SystemRandom};

use crate::net::error::PeerError;

pub(crate) fn bytes<const N: usize>() -> Result<[u8; N], PeerError> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| PeerError("the system gives no random numbers".to_owned()))?;
    Ok(bytes)
}

/// The id under which a new client numbers its calls.
pub(crate) fn caller_id() -> Result<CallerId, PeerError> {
    Ok(CallerId { peer: PeerId(u64::from_le_bytes(bytes()?)), run: u64::from_le_bytes(bytes()?) })
}
