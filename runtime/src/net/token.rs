//! Bearer tokens. Each is signed with the network's secret, so every peer can check it and none stores it.

use std::time::{Duration, SystemTime};

use momonga_model::{Error, ErrorCode, error::ErrorExt, limits, protocol::ClientRequest};
use ring::hmac;
use serde::{Deserialize, Serialize};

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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    topics: Vec<String>,
    /// In seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<u64>,
}

impl Grant {
    /// Everything: calls, deploying, removing, and all listings.
    pub fn admin() -> Self {
        Self(Claims { services: None, topics: Vec::new(), until: None })
    }

    /// Calls to these services, and nothing else.
    pub fn calls(services: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(Claims {
            services: Some(services.into_iter().map(Into::into).collect()),
            topics: Vec::new(),
            until: None,
        })
    }

    /// Also allows publishing and subscribing to these topics.
    #[must_use]
    pub fn with_topics(mut self, topics: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.topics.extend(topics.into_iter().map(Into::into));
        self
    }

    /// Ends after this long. A token cannot be revoked, so prefer one that ends.
    #[must_use]
    pub fn valid_for(self, span: Duration) -> Self {
        Self(Claims { until: Some(unix_seconds().saturating_add(span.as_secs())), ..self.0 })
    }

    pub(crate) fn check_names(&self) -> Result<(), Error> {
        self.0.services.iter().flatten().try_for_each(|name| limits::check_own_name(name))?;
        self.0.topics.iter().try_for_each(|topic| limits::check_name("topic", topic))
    }

    pub(crate) fn is_admin(&self) -> bool {
        self.0.services.is_none()
    }

    pub(crate) fn permit(&self, request: &ClientRequest) -> Result<(), Error> {
        match (request, request.service()) {
            (ClientRequest::Admin(_), service) => {
                self.check(|_| false).and(service.map_or(Ok(()), limits::check_own_name))
            }
            (ClientRequest::Topic(request), _) => self.permit_topic(&request.topic),
            (_, Some(service)) => self.permit_service(service),
            (ClientRequest::Ping | ClientRequest::Abandon | ClientRequest::OtherPeers, _) => {
                self.check(|_| true)
            }
            (_, None) => self.check(|_| false),
        }
    }

    pub(crate) fn permit_service(&self, service: &str) -> Result<(), Error> {
        self.check(|services| services.iter().any(|allowed| allowed == service))?;
        limits::check_own_name(service)
    }

    pub(crate) fn permit_topic(&self, topic: &str) -> Result<(), Error> {
        self.check(|_| self.0.topics.iter().any(|allowed| allowed == topic))
    }

    /// `allows` is shown the services of a token that is not for everything.
    fn check(&self, allows: impl Fn(&[String]) -> bool) -> Result<(), Error> {
        let Claims { services, topics, until } = &self.0;
        if until.is_some_and(|until| until <= unix_seconds()) {
            return Err(unauthorized("the token has expired"));
        }
        let Some(services) = services.as_ref().filter(|services| !allows(services)) else { return Ok(()) };
        let topics = if topics.is_empty() { String::new() } else { format!(" and the topics {topics:?}") };
        let detail = format!(
            "the token allows only calls to {services:?}{topics}; get a wider one with `momonga token`"
        );
        Err(Error::new(ErrorCode::Forbidden, detail))
    }
}

#[derive(Clone)]
pub(crate) struct TokenKey(hmac::Key);

impl TokenKey {
    pub fn new(secret: &[u8]) -> Self {
        let derived = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"momonga bearer tokens");
        Self(hmac::Key::new(hmac::HMAC_SHA256, derived.as_ref()))
    }

    pub fn sign(&self, grant: &Grant) -> String {
        let claims = momonga_model::method::to_json(&grant.0);
        format!("{PREFIX}{}.{}", hex::encode(&claims), hex::encode(hmac::sign(&self.0, &claims).as_ref()))
    }

    pub fn verify(&self, token: &str) -> Result<Grant, Error> {
        let read = || {
            let (claims, signature) = trim(token).strip_prefix(PREFIX)?.split_once('.')?;
            let claims = hex::decode(claims).ok()?;
            hmac::verify(&self.0, &claims, &hex::decode(signature).ok()?).ok()?;
            serde_json::from_slice(&claims).ok().map(Grant)
        };
        let grant: Grant =
            read().ok_or_else(|| unauthorized("the token is mistyped, or is for another network"))?;
        grant.permit(&ClientRequest::Ping).map(|()| grant)
    }
}

/// Drops the white space, quotes and byte-order mark that copying may add to a token.
pub(crate) fn trim(token: &str) -> &str {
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
        for text in momonga_model::fuzz::variants(token.clone())
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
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
