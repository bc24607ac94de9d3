//! The join ticket, and its form as text.

use std::{fmt, path::Path, str::FromStr, sync::Arc};

use crate::{
    net::{address, error::PeerError},
    server::{folder, identity::Secret},
};

/// The number is the format's version.
const PREFIX: &str = "momonga1-";

/// A network's secret and the address of one of its peers: all that a new peer needs to join.
///
/// Whoever has it can read and change everything in the network. `Display` shows it; `Debug` does not.
#[derive(Clone, PartialEq, Eq)]
pub struct Ticket {
    pub(super) secret: Secret,
    pub(super) address: Arc<str>,
}

impl Ticket {
    /// The ticket of the peer that runs in this folder, perhaps in another process.
    ///
    /// Blocks for a few seconds if need be, so it can follow right after that peer's start.
    pub fn of_running_peer(data: impl AsRef<Path>) -> Result<Self, PeerError> {
        let (identity, address) = folder::peek(data.as_ref())?;
        Ok(Self { secret: identity.secret, address })
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let checksum = crc32fast::hash(&self.secret).to_be_bytes();
        write!(f, "{PREFIX}{}{}@{}", hex::encode(self.secret), hex::encode(checksum), self.address)
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").field("address", &self.address).finish_non_exhaustive()
    }
}

/// Forgives what copying adds: white space, line breaks, quotes and a byte-order mark.
impl FromStr for Ticket {
    type Err = PeerError;

    fn from_str(text: &str) -> Result<Self, PeerError> {
        let flawed =
            |flaw| PeerError(format!("the ticket {flaw}; copy the whole line that `momonga ticket` prints"));
        let text: String =
            text.chars().filter(|it| !it.is_whitespace() && !"\u{feff}\"'".contains(*it)).collect();
        let rest =
            text.strip_prefix(PREFIX).ok_or_else(|| flawed(format!("does not start with `{PREFIX}`")))?;
        let (digits, address) = rest.split_once('@').unwrap_or((rest, ""));
        let bytes = hex::decode(digits).unwrap_or_default();
        let secret = bytes
            .split_first_chunk()
            .filter(|(secret, checksum): &(&Secret, _)| *checksum == crc32fast::hash(*secret).to_be_bytes())
            .ok_or_else(|| flawed("is cut short or mistyped".to_owned()))?
            .0;
        if !address::is_valid(address) {
            return Err(flawed("does not end in `@HOST:PORT`".to_owned()));
        }
        Ok(Self { secret: *secret, address: address.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket() -> Ticket {
        Ticket { secret: [0xab; 32], address: "[::1]:7400".into() }
    }

    #[test]
    fn a_ticket_survives_being_copied() {
        let text = ticket().to_string();
        let (head, tail) = text.split_at(40);
        assert_eq!(format!("\u{feff} \"{head}\r\n{tail}\"\r\n").parse::<Ticket>().unwrap(), ticket());
    }

    #[test]
    fn any_typo_in_the_secret_is_noticed_and_never_quoted() {
        let text = ticket().to_string();
        for at in 0..=text.find('@').unwrap() {
            for typo in [format!("{}é{}", &text[..at], &text[at + 1..]), text[..at].to_owned()] {
                assert!(!typo.parse::<Ticket>().unwrap_err().to_string().contains("abab"));
            }
        }
        assert!(text.replacen("ab", "ac", 1).parse::<Ticket>().is_err());
        assert!(!format!("{:?}", ticket()).contains("171"));
    }
}
