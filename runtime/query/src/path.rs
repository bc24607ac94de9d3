//! Finds a part of some JSON by a dotted path. It builds nothing of the rest, which may be large.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// Each part of the path is a name in an object, or a place in an array.
pub(crate) fn find<'a>(json: &'a str, path: &str) -> Option<&'a str> {
    path.split('.').try_fold(json, |json, part| {
        let found = serde_json::Deserializer::from_str(json).deserialize_any(Member(part));
        Some(found.ok()??.get())
    })
}

struct Member<'p>(&'p str);

/// Yields whether a name is this one.
struct IsNamed<'p>(&'p str);

impl<'a> Visitor<'a> for Member<'_> {
    type Value = Option<&'a RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(is_wanted) = object.next_key_seed(IsNamed(self.0))? {
            match is_wanted {
                true => found = Some(object.next_value()?),
                false => _ = object.next_value::<IgnoredAny>()?,
            }
        }
        Ok(found)
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let (wanted, mut place, mut found) = (self.0.parse::<usize>().ok(), 0, None);
        while let Some(element) = array.next_element()? {
            found = if wanted == Some(place) { Some(element) } else { found };
            place += 1;
        }
        Ok(found)
    }
}

impl<'a> DeserializeSeed<'a> for IsNamed<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'a>>(self, name: D) -> Result<bool, D::Error> {
        name.deserialize_str(self)
    }
}

impl Visitor<'_> for IsNamed<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E>(self, name: &str) -> Result<bool, E> {
        Ok(name == self.0)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_and_places_are_followed() {
        let json = r#"{"a": {"\u0062": [10, {"c": null}], "0": 1}, "z": 2}"#;
        let found = ["a.b.0", "a.b.1.c", "a.0", "z", "a.b.2", "z.a", "b"].map(|path| super::find(json, path));
        assert_eq!(found, [Some("10"), Some("null"), Some("1"), Some("2"), None, None, None]);
    }
}
