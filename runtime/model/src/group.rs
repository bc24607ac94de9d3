//! The name of a failure group.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, ErrorExt},
    limits,
};

/// Names a failure group: actors and clients that are all told once if any of them fails.
///
/// Make one with `Context::new_group` or `Client::new_group`, and pass it to the others
/// like any argument. In JSON it is a string.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Group {
    number: u128,
    hash: u64,
    service: Arc<str>,
    /// In an ordered service, where a hash does not lead to an actor's shard: the key of the actor that has made it.
    key: Option<Arc<str>>,
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}{:016x}", self.number, self.hash)?;
        self.key.iter().flat_map(|key| key.bytes()).try_for_each(|byte| write!(f, "{byte:02x}"))?;
        write!(f, "@{}", self.service)
    }
}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Group").field(&self.to_string()).finish()
    }
}

impl FromStr for Group {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let read = || {
            let (digits, service) = text.split_once('@')?;
            let (number, rest) = digits.split_at_checked(32)?;
            let (hash, key) = rest.split_at_checked(16)?;
            let byte = |at| u8::from_str_radix(key.get(at..at + 2)?, 16).ok();
            let key = String::from_utf8((0..key.len()).step_by(2).map(byte).collect::<Option<_>>()?).ok()?;
            limits::check_service_name(service).ok()?;
            let host = (service.into(), u64::from_str_radix(hash, 16).ok()?);
            let group = Self::new(host, u128::from_str_radix(number, 16).ok()?);
            if key.is_empty() {
                Some(group)
            } else {
                limits::check_name("key", &key).ok().map(|()| group.with_key(&key))
            }
        };
        read().ok_or_else(|| {
            Error::bad_request("this is no failure group; pass on what `new_group` made, unchanged")
        })
    }
}

impl From<Group> for String {
    fn from(group: Group) -> Self {
        group.to_string()
    }
}

impl TryFrom<String> for Group {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

/// The parts of a group's name, which users do not see.
pub trait GroupExt: Sized {
    fn new(host: (Arc<str>, u64), number: u128) -> Self;
    /// A service's name, and a hash that the hosting shard owns.
    fn host(&self) -> (&str, u64);
    fn number(&self) -> u128;
    #[must_use]
    fn with_key(self, key: &str) -> Self;
    fn key(&self) -> Option<&str>;
}

#[doc(hidden)]
impl GroupExt for Group {
    fn new(host: (Arc<str>, u64), number: u128) -> Self {
        Self { number, hash: host.1, service: host.0, key: None }
    }

    fn host(&self) -> (&str, u64) {
        (&self.service, self.hash)
    }

    fn number(&self) -> u128 {
        self.number
    }

    fn with_key(self, key: &str) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_survives_its_text_and_no_other_text_is_one() {
        let group = Group::new(("a@b/é".into(), 7), 1);
        let json = serde_json::to_string(&group).unwrap();
        assert_eq!(json, format!("\"{:032x}{:016x}@a@b/é\"", 1, 7));
        assert_eq!(serde_json::from_str::<Group>(&json).unwrap(), group);
        let zeros = "0".repeat(48);
        for text in [
            "",
            "@a",
            &zeros,
            &format!("{zeros}@"),
            &format!("{zeros}@_directory"),
            &format!("0{}0@a", "é".repeat(23)),
        ] {
            assert!(text.parse::<Group>().is_err(), "{text}");
        }
    }
}
