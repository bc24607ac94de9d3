//! A JSON value that is no array or object, as bytes that sort as the values do.
//!
//! ```text
//! 1                                    null
//! 2 | 1 or 2                           false, true
//! 3 | nearest f64 | the rest, i16      a number, in twelve bytes of seven bits
//! 4 | escaped UTF-8 | 0                a string
//! ```
//! Indexes store these bytes, so they never change. None is the start of another, so a key can follow.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Number, Value};
use smallvec::{SmallVec, smallvec};

const NULL: u8 = 1;
const BOOLEAN: u8 = 2;
const NUMBER: u8 = 3;
const STRING: u8 = 4;
/// One of these ends a number's digits, and says on which side of that float the number lies.
const BELOW: u8 = 1;
const EXACT: u8 = 2;
const ABOVE: u8 = 3;
/// Marks seven bits of a number.
const DIGIT: u8 = 0x80;
const FLOAT_DIGITS: usize = 10;
const DISTANCE_BIAS: i128 = 1 << 13;
const SIGN: u64 = 1 << 63;
/// No UTF-8 has this byte.
const BEHIND_TEXT: u8 = 0xff;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scalar(SmallVec<[u8; 24]>);

impl Serialize for Scalar {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'a> Deserialize<'a> for Scalar {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| Self(SmallVec::from_slice(bytes)))
    }
}

/// From `start` up to, but without, `end`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ByteRange {
    pub start: Bytes,
    pub end: Bytes,
}

/// The result has no zero, and sorts as `bytes` does.
pub fn escape(bytes: &[u8]) -> Cow<'_, [u8]> {
    if bytes.iter().all(|byte| *byte > 1) {
        return bytes.into();
    }
    let escaped = |byte: &u8| if *byte > 1 { [Some(*byte), None] } else { [Some(1), Some(byte + 1)] };
    bytes.iter().flat_map(escaped).flatten().collect()
}

impl Scalar {
    pub fn of_json(value: &Value) -> Option<Self> {
        Some(match value {
            Value::Null => Self(smallvec![NULL]),
            Value::Bool(value) => Self(smallvec![BOOLEAN, 1 + u8::from(*value)]),
            Value::Number(number) => Self::of_number(number)?,
            Value::String(text) => Self::of_text(text),
            Value::Array(_) | Value::Object(_) => return None,
        })
    }

    pub fn of_text(text: &str) -> Self {
        let mut bytes = smallvec![STRING];
        SmallVec::extend_from_slice(&mut bytes, &escape(text.as_bytes()));
        bytes.push(0);
        Self(bytes)
    }

    /// The nearest float without its last zeros, which keeps most numbers short. An integer of 64 bits may lie between
    /// two floats, and then has its distance from that one too.
    fn of_number(number: &Number) -> Option<Self> {
        let nearest = number.as_f64()?;
        let (magnitude, mut bytes) = (nearest.abs().to_bits(), smallvec![NUMBER]);
        let mut rest = if nearest < 0.0 { SIGN - magnitude } else { SIGN + magnitude };
        while rest > 0 {
            SmallVec::push(&mut bytes, (rest >> 57) as u8 | DIGIT);
            rest <<= 7;
        }
        match number.as_i128().map_or(0, |exact| exact - nearest as i128) {
            0 => bytes.push(EXACT),
            distance => {
                let (side, biased) = (if distance < 0 { BELOW } else { ABOVE }, distance + DISTANCE_BIAS);
                bytes.extend([side, (biased >> 7) as u8 | DIGIT, biased as u8 | DIGIT]);
            }
        }
        Some(Self(bytes))
    }

    /// The scalar that `bytes` begin with, and what follows it.
    pub fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let length = match bytes {
            [NULL, ..] => 1,
            [BOOLEAN, ..] => 2,
            [NUMBER, rest @ ..] => {
                let digits = rest.iter().position(|byte| *byte < DIGIT)?;
                digits + if rest[digits] == EXACT { 2 } else { 4 }
            }
            _ => bytes.iter().position(|byte| *byte == 0)? + 1,
        };
        bytes.split_at_checked(length).map(|(scalar, rest)| (Self(SmallVec::from_slice(scalar)), rest))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_null(&self) -> bool {
        *self.0 == [NULL]
    }

    pub fn as_text(&self) -> Option<Cow<'_, str>> {
        let [STRING, escaped @ .., 0] = &*self.0 else { return None };
        let text = str::from_utf8(escaped).ok()?;
        Some(match text.contains('\x01') {
            true => text.replace("\x01\x01", "\0").replace("\x01\x02", "\x01").into(),
            false => text.into(),
        })
    }

    /// A whole number comes back as an integer, however it was written.
    pub fn as_number(&self) -> Option<Number> {
        let [NUMBER, rest @ ..] = &*self.0 else { return None };
        let (float, end) = rest.split_at(rest.iter().position(|byte| *byte < DIGIT)?);
        let value =
            |digits: &[u8]| digits.iter().fold(0, |bits: u128, digit| bits << 7 | u128::from(digit & !DIGIT));
        let ordered = (value(float) << (7 * FLOAT_DIGITS.checked_sub(float.len())?) >> 6) as u64;
        let nearest = f64::from_bits(ordered.abs_diff(SIGN)) * if ordered < SIGN { -1.0 } else { 1.0 };
        let distance =
            if let [_, high, low] = end { value(&[*high, *low]) as i128 - DISTANCE_BIAS } else { 0 };
        let whole = (nearest.fract() == 0.0).then(|| (nearest as i128).saturating_add(distance));
        whole.and_then(Number::from_i128).or_else(|| Number::from_f64(nearest))
    }

    pub fn to_json(&self) -> Value {
        match &*self.0 {
            [BOOLEAN, value] => Value::Bool(*value > 1),
            [NUMBER, ..] => self.as_number().into(),
            _ => self.as_text().into(),
        }
    }

    /// Those of its own type. A comparison never leaves that.
    pub(crate) fn comparable(&self) -> ByteRange {
        let tag = self.0.first().copied().unwrap_or_default();
        ByteRange { start: vec![tag].into(), end: vec![tag + 1].into() }
    }
}

impl ByteRange {
    /// All that is `start` and then any text.
    pub fn starting_with(start: &[u8]) -> Self {
        Self { start: Bytes::copy_from_slice(start), end: [start, &[BEHIND_TEXT]].concat().into() }
    }

    pub(crate) fn of_strings_starting_with(prefix: &str) -> Self {
        Self::starting_with(&[&[STRING], &*escape(prefix.as_bytes())].concat())
    }

    pub fn contains(&self, bytes: &[u8]) -> bool {
        *self.start <= *bytes && *bytes < *self.end
    }

    /// `None` if they have nothing in common.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let (start, end) = ((&self.start).max(&other.start), (&self.end).min(&other.end));
        (start < end).then(|| Self { start: start.clone(), end: end.clone() })
    }

    /// With `prefix` before both its ends.
    #[must_use]
    pub fn under(&self, prefix: &[u8]) -> Self {
        Self { start: [prefix, &self.start].concat().into(), end: [prefix, &self.end].concat().into() }
    }

    /// The scalar, if it holds just one.
    pub fn only_scalar(&self) -> Option<Scalar> {
        let (scalar, rest) = Scalar::split(&self.start)?;
        (rest.is_empty() && *self == Self::starting_with(&self.start)).then_some(scalar)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scalar(json: &str) -> Scalar {
        Scalar::of_json(&serde_json::from_str(json).unwrap()).unwrap()
    }

    #[test]
    fn scalars_sort_by_type_and_value_and_come_back_as_they_were() {
        let ascending = r#"null false true -1e+300 -9223372036854775808 -9223372036854775807 -1.5 -1 0 5e-324 0.1 1
            9007199254740992 9007199254740993 18446744073709551614 18446744073709551615 1e+300
            "" "\u0000" "\u0000\u0001" "\u0001" "\u0001\u0000" "\u0001\u0002" "10" "9" "a" "a\u0000" "ab" "é""#;
        let scalars = Vec::from_iter(ascending.split_whitespace().map(scalar));
        assert!(scalars.is_sorted_by(|one, next| one < next));
        for (json, scalar) in ascending.split_whitespace().zip(scalars) {
            assert_eq!(scalar.to_json(), serde_json::from_str::<Value>(json).unwrap());
            let with_key = [scalar.as_bytes(), b"k\0y"].concat();
            assert_eq!(Scalar::split(&with_key), Some((scalar, &b"k\0y"[..])));
        }
    }

    #[test]
    fn integers_of_any_size_keep_their_order_and_their_value() {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..20_000 {
            let one = rng.i128(i128::from(i64::MIN)..=i128::from(u64::MAX)) >> rng.u32(..64);
            let other = (one + rng.i128(-2000..2000)).clamp(i64::MIN.into(), u64::MAX.into());
            let [first, second] = [one, other].map(|number| scalar(&number.to_string()));
            assert_eq!((first.cmp(&second), first.as_number()), (one.cmp(&other), Number::from_i128(one)));
        }
    }

    #[test]
    fn numbers_are_equal_by_value() {
        assert_eq!(
            [scalar("10.0"), scalar("1e1"), scalar("-0.0")],
            [scalar("10"), scalar("10"), scalar("0")]
        );
    }

    #[test]
    fn the_layout_is_stable() {
        let bytes = ["null", "true", "1", r#""a\u0000""#].map(|json| scalar(json).0.to_vec()).concat();
        assert_eq!(bytes, b"\x01\x02\x02\x03\xdf\xfc\x02\x04a\x01\x01\0");
    }
}
