//! Where a peer is: a path from the widest place to the narrowest, such as `eu/paris`.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

const MAX_PARTS: usize = 6;
const MAX_BYTES: usize = 128;

/// The default is no zone. As a peer's zone, that is one place like any other; as a scope, it holds all zones.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Zone(Option<Arc<str>>);

/// How many others share a zone's first part, its first two, and so on. Less is better spread.
pub type Crowding = [u16; MAX_PARTS];

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the zone {0}; write it like eu/paris")]
pub struct ZoneError(String);

impl Zone {
    pub fn name(&self) -> Option<&str> {
        self.0.as_deref()
    }

    pub fn parts(&self) -> impl Iterator<Item = &str> {
        self.name().into_iter().flat_map(|name| name.split('/')).take(MAX_PARTS)
    }

    /// The zone of its first so many parts.
    pub fn widened(&self, parts: usize) -> Self {
        Self::from_iter(self.parts().take(parts))
    }

    pub fn contains(&self, other: &Self) -> bool {
        let mut others = other.parts();
        self.parts().all(|part| others.next() == Some(part))
    }

    pub fn crowding<'a>(&self, others: impl IntoIterator<Item = &'a Self>) -> Crowding {
        let mut crowding = Crowding::default();
        for other in others {
            let shared = match other == self {
                true => MAX_PARTS,

                false => self.parts().zip(other.parts()).take_while(|(own, other)| own == other).count(),
            };
            crowding[..shared].iter_mut().for_each(|count| *count = count.saturating_add(1));
        }
        crowding
    }
}

impl<'a> FromIterator<&'a str> for Zone {
    fn from_iter<I: IntoIterator<Item = &'a str>>(parts: I) -> Self {
        let name = Vec::from_iter(parts).join("/");
        Self((!name.is_empty()).then(|| name.into()))
    }
}

/// Ignores white space round each part, and a slash at either end. Blank text is no zone.
impl FromStr for Zone {
    type Err = ZoneError;

    fn from_str(text: &str) -> Result<Self, ZoneError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.is_empty() {
            return Ok(Self::default());
        }
        let parts: Vec<_> = text.trim_matches('/').split('/').map(str::trim).collect();
        let zone = Self::from_iter(parts.iter().copied());
        let name = zone.name().unwrap_or_default();
        Err(ZoneError(if name.len() > MAX_BYTES {
            format!("has {} bytes, and {MAX_BYTES} are allowed", name.len())
        } else if parts.len() > MAX_PARTS {
            format!("{name:?} has more than {MAX_PARTS} parts")
        } else if parts.contains(&"") {
            format!("{text:?} has an empty part", text = &text[..text.floor_char_boundary(MAX_BYTES)])
        } else if name.contains(char::is_control) {
            format!("{name:?} has a control character")
        } else {
            return Ok(zone);
        }))
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn zone(text: &str) -> Zone {
        text.parse().unwrap()
    }

    #[test]
    fn a_zone_is_read_as_people_type_it() {
        for text in ["eu/paris", " eu / paris\r\n", "\u{feff}/eu/paris/"] {
            assert_eq!(zone(text).name(), Some("eu/paris"), "{text:?}");
        }
        assert_eq!(zone(" \n"), Zone::default());
        assert!(zone(&"z".repeat(128)).name().is_some() && zone("a/b/c/d/e/f").name().is_some());
        for text in ["/", "eu//paris", "eu/ /paris", "e\u{1b}u", "a/b/c/d/e/f/g", &"z".repeat(129)] {
            assert!(text.parse::<Zone>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn a_zone_holds_those_that_begin_with_its_whole_parts() {
        let holds = |scope, inner| zone(scope).contains(&zone(inner));
        assert!(holds("eu", "eu") && holds("eu", "eu/paris") && holds("", "eu") && holds("", ""));
        assert!(!holds("eu", "europe") && !holds("eu/paris", "eu") && !holds("eu", ""));
    }

    #[test]
    fn another_region_is_better_than_another_city_and_that_than_the_same_one() {
        let members = [zone("eu/paris"), zone("")];
        let crowding = ["us/paris", "eu/rome", "eu/paris"].map(|text| zone(text).crowding(&members));
        assert!(crowding.is_sorted_by(|better, worse| better < worse));
        assert_eq!(zone("").crowding(&members), crowding[2]);
    }
}
