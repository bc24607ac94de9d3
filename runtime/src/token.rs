//! Bearer tokens. Each is signed with the network's secret, so every peer can check it and none stores it.

use std::{
    path::Path,
    time::{Duration, SystemTime},
};

use ring::hmac;
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorCode, PeerError, hex, limits, protocol::Request, shell};

/// The number is the format's version.
const PREFIX: &str = "mt1.";

/// What the bearer of a token may do.
#[derive(Clone, Debug)]
pub struct Grant(Claims);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Claims {
    #[serde(skip_serializing_if = "Option::is_none")]
    services: Option<Vec<String>>,
    /// In seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<u64>,
}

impl Grant {
    /// Everything: calls, deploying, removing, and all listings.
    pub fn admin() -> Self {
        Self(Claims { services: None, until: None })
    }

    /// Calls to these services, and nothing else.
    pub fn calls(services: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(Claims { services: Some(services.into_iter().map(Into::into).collect()), until: None })
    }

    /// Ends after this long. A token cannot be revoked, so prefer one that ends.
    #[must_use]
    pub fn valid_for(self, span: Duration) -> Self {
        Self(Claims { until: Some(unix_seconds().saturating_add(span.as_secs())), ..self.0 })
    }

    /// Makes a token that every peer of this data folder's network accepts. The peer need not be running.
    pub fn issue(&self, data: impl AsRef<Path>) -> Result<String, PeerError> {
        self.0
            .services
            .iter()
            .flatten()
            .try_for_each(|name| limits::check_own_name(name))
            .map_err(|error| PeerError(error.to_string()))?;
        Ok(TokenKey::new(&shell::read_secret(data.as_ref())?).sign(self))
    }

    pub(crate) fn is_admin(&self) -> bool {
        self.0.services.is_none()
    }

    pub(crate) fn permit(&self, request: &Request) -> Result<(), Error> {
        if self.0.until.is_some_and(|until| until <= unix_seconds()) {
            return Err(unauthorized("the token has expired"));
        }
        let called = match request {
            Request::Ping | Request::Abandon => return Ok(()),
            Request::Call(call, _) => Some(call.service.as_str()),
            Request::Locate { service, .. } => Some(service.as_str()),
            Request::Group(act, _) => Some(act.host().0),
            Request::Hold(seat) => Some(seat.group.host().0),
            Request::Manage(_) => None,
        };
        match &self.0.services {
            Some(services) if called.is_none_or(|name| services.iter().all(|allowed| allowed != name)) => {
                Err(Error::new(
                    ErrorCode::Forbidden,
                    format!(
                        "the token allows only calls to {services:?}; get a wider one with `momonga token`"
                    ),
                ))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone)]
pub(crate) struct TokenKey(hmac::Key);

impl TokenKey {
    pub fn new(secret: &[u8]) -> Self {
        let derived = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"momonga bearer tokens");
        Self(hmac::Key::new(hmac::HMAC_SHA256, derived.as_ref()))
    }

    fn sign(&self, grant: &Grant) -> String {
        let claims = crate::to_json(&grant.0);
        format!("{PREFIX}{}.{}", hex::encode(&claims), hex::encode(hmac::sign(&self.0, &claims).as_ref()))
    }

    pub fn verify(&self, token: &str) -> Result<Grant, Error> {
        let read = || {
            let (claims, signature) = tidy(token).strip_prefix(PREFIX)?.split_once('.')?;
            let claims = hex::decode(claims)?;
            hmac::verify(&self.0, &claims, &hex::decode(signature)?).ok()?;
            serde_json::from_slice(&claims).ok().map(Grant)
        };
        let grant: Grant =
            read().ok_or_else(|| unauthorized("the token is mistyped, or is for another network"))?;
        grant.permit(&Request::Ping).map(|()| grant)
    }
}

/// Drops what a token gains on its way through a file.
pub(crate) fn tidy(token: &str) -> &str {
    token.trim_matches(|it: char| it.is_whitespace() || "\u{feff}\"'".contains(it))
}

pub(crate) fn unauthorized(cause: &str) -> Error {
    Error::new(
        ErrorCode::Unauthorized,
        format!("{cause}; get one with `momonga token`, and send it as a bearer token or with --token"),
    )
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unaltered_and_unexpired_token_of_this_network_is_taken() {
        let (key, grant) = (TokenKey::new(b"ours"), Grant::calls(["a"]));
        let token = key.sign(&grant);
        assert!(key.verify(&format!("\u{feff}{token}\r\n")).is_ok());
        assert!(TokenKey::new(b"theirs").verify(&token).is_err());
        assert!(key.verify(&token.replace(&hex::encode(b"\"a\""), &hex::encode(b"\"b\""))).is_err());
        for text in
            crate::fuzz::variants(token.clone()).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        {
            assert!(key.verify(&text).map_or(true, |read| key.sign(&read) == token), "{text}");
        }
        assert!((0..token.len()).all(|length| key.verify(&token[..length]).is_err()));
        assert!(
            key.verify(&key.sign(&grant.valid_for(Duration::ZERO)))
                .unwrap_err()
                .to_string()
                .contains("expired")
        );
    }
}
