//! A serializer that hashes the structure of a value, by the rules of [`super::of_state`].

use std::{
    any::type_name,
    collections::{LinkedList, VecDeque},
    fmt::{self, Write},
};

use serde::{Serialize, Serializer, ser};

use super::mix::{self, Tag, TextWriter, mix, pair};

pub(super) fn hash<T: Serialize + ?Sized>(state: &T) -> u64 {
    state.serialize(Hasher).map_or(Tag::Failed.seed(), |hashed| hashed.hash)
}

struct Hasher;

#[derive(Clone, Copy)]
struct Hashed {
    hash: u64,
    /// As a struct's field, it counts as absent.
    is_zero: bool,
}

/// The error says nothing, so it needs no allocation.
type Result<T = Hashed> = std::result::Result<T, fmt::Error>;

const NIL: Hashed = Hashed { hash: Tag::Nil.seed(), is_zero: true };

/// Whether `I`, which was given to `collect_seq`, is a collection whose order is the same on every member.
///
/// A type's name may differ between compilers, so it is compared with names from the same one. All are constants, which
/// the optimiser compares.
#[inline]
fn is_ordered<I>() -> bool {
    #[inline]
    fn is_like<I, OfUnits>() -> bool {
        let known = type_name::<OfUnits>().as_bytes();
        let element = known.iter().rposition(|byte| *byte == b'(');
        element.is_some_and(|at| type_name::<I>().as_bytes().starts_with(&known[..at]))
    }
    is_like::<I, &Vec<()>>()
        || is_like::<I, &[()]>()
        || is_like::<I, &VecDeque<()>>()
        || is_like::<I, &LinkedList<()>>()
}

#[inline]
fn variant(name: &str, content: Hashed) -> Hashed {
    Hashed { hash: pair(Tag::Variant, mix::text(name), content.hash), is_zero: false }
}

macro_rules! widen {
    ($($method:ident($narrow:ty) => $wide:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $narrow) -> Result {
            self.$wide(value.into())
        }
    )*};
}

impl Serializer for Hasher {
    type Ok = Hashed;
    type Error = fmt::Error;
    type SerializeSeq = Unordered;
    type SerializeTuple = Ordered;
    type SerializeTupleStruct = Ordered;
    type SerializeTupleVariant = Variant<Ordered>;
    type SerializeMap = Unordered;
    type SerializeStruct = Unordered;
    type SerializeStructVariant = Variant<Unordered>;

    widen! {
        serialize_u8(u8) => serialize_u64,
        serialize_u16(u16) => serialize_u64,
        serialize_u32(u32) => serialize_u64,
        serialize_i8(i8) => serialize_i64,
        serialize_i16(i16) => serialize_i64,
        serialize_i32(i32) => serialize_i64,
        serialize_f32(f32) => serialize_f64,
    }

    /// As in the encoding that is stored.
    #[inline]
    fn is_human_readable(&self) -> bool {
        false
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Result {
        Ok(Hashed { hash: mix(Tag::Bool.seed(), value.into()), is_zero: !value })
    }

    /// Whatever holds the number mixes it.
    #[inline]
    fn serialize_u64(self, value: u64) -> Result {
        Ok(Hashed { hash: Tag::Unsigned.seed() ^ value, is_zero: value == 0 })
    }

    #[inline]
    fn serialize_i64(self, value: i64) -> Result {
        match u64::try_from(value) {
            Ok(value) => self.serialize_u64(value),
            Err(_) => Ok(Hashed { hash: Tag::Negative.seed() ^ value as u64, is_zero: false }),
        }
    }

    #[inline]
    fn serialize_u128(self, value: u128) -> Result {
        match u64::try_from(value) {
            Ok(value) => self.serialize_u64(value),
            Err(_) => {
                Ok(Hashed { hash: pair(Tag::Wide, (value >> 64) as u64, value as u64), is_zero: false })
            }
        }
    }

    #[inline]
    fn serialize_i128(self, value: i128) -> Result {
        match (u128::try_from(value), i64::try_from(value)) {
            (Ok(value), _) => self.serialize_u128(value),
            (_, Ok(value)) => self.serialize_i64(value),
            _ => Ok(Hashed {
                hash: pair(Tag::WideNegative, (value >> 64) as u64, value as u64),
                is_zero: false,
            }),
        }
    }

    /// The bits of a NaN differ between processors.
    #[inline]
    fn serialize_f64(self, value: f64) -> Result {
        let bits = if value.is_nan() { u64::MAX } else { value.to_bits() };
        Ok(Hashed { hash: mix(Tag::Float.seed(), bits), is_zero: bits == 0 })
    }

    #[inline]
    fn serialize_char(self, value: char) -> Result {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result {
        Ok(Hashed { hash: mix::text(value), is_zero: value.is_empty() })
    }

    #[inline]
    fn collect_str<T: fmt::Display + ?Sized>(self, value: &T) -> Result {
        let mut text = TextWriter::new();
        write!(text, "{value}")?;
        Ok(Hashed { hash: text.finish(), is_zero: text.is_empty() })
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Result {
        Ok(Hashed { hash: mix::bytes(Tag::Bytes, value), is_zero: value.is_empty() })
    }

    #[inline]
    fn serialize_none(self) -> Result {
        Ok(NIL)
    }

    /// `Some(None)` and `Some(())` are stored as `None`, so a member that has loaded the state has that instead.
    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        let hash = value.serialize(self)?.hash;
        Ok(Hashed { hash, is_zero: hash == NIL.hash })
    }

    #[inline]
    fn serialize_unit(self) -> Result {
        Ok(NIL)
    }

    #[inline]
    fn serialize_unit_struct(self, _: &'static str) -> Result {
        Ok(Unordered::new(Tag::Struct).finish())
    }

    #[inline]
    fn serialize_unit_variant(self, _: &'static str, index: u32, name: &'static str) -> Result {
        // The first variant is the usual default of a field that is added.
        Ok(Hashed { is_zero: index == 0, ..variant(name, NIL) })
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Result {
        value.serialize(self)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        value: &T,
    ) -> Result {
        Ok(variant(name, value.serialize(self)?))
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result {
        if is_ordered::<I>() {
            let mut all = Ordered::new();
            items.into_iter().try_for_each(|item| all.push(&item))?;
            Ok(Hashed { is_zero: all.length == 0, ..all.finish() })
        } else {
            let mut all = Unordered::new(Tag::Unordered);
            items.into_iter().try_for_each(|item| ser::SerializeSeq::serialize_element(&mut all, &item))?;
            Ok(all.finish())
        }
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<Unordered> {
        Ok(Unordered::new(Tag::Unordered))
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Ordered> {
        Ok(Ordered::new())
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Ordered> {
        Ok(Ordered::new())
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        _: usize,
    ) -> Result<Variant<Ordered>> {
        Ok(Variant { name, content: Ordered::new() })
    }

    #[inline]
    fn serialize_map(self, _: Option<usize>) -> Result<Unordered> {
        Ok(Unordered::new(Tag::Map))
    }

    #[inline]
    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Unordered> {
        Ok(Unordered::new(Tag::Struct))
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        _: usize,
    ) -> Result<Variant<Unordered>> {
        Ok(Variant { name, content: Unordered::new(Tag::Struct) })
    }
}

/// Elements whose order counts.
struct Ordered {
    sum: u64,
    length: u64,
    is_zero: bool,
}

impl Ordered {
    #[inline]
    fn new() -> Self {
        Self { sum: Tag::Ordered.seed(), length: 0, is_zero: true }
    }

    #[inline]
    fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let element = value.serialize(Hasher)?;
        self.sum = mix::add_element(self.sum, self.length, element.hash);
        self.length += 1;
        self.is_zero &= element.is_zero;
        Ok(())
    }

    #[inline]
    fn finish(&self) -> Hashed {
        Hashed { hash: mix::finish(self.sum, self.length), is_zero: self.is_zero }
    }
}

/// Elements, entries or fields whose order does not count.
struct Unordered {
    sum: u64,
    length: u64,
    /// The key of the entry whose value comes next.
    key: u64,
}

impl Unordered {
    #[inline]
    fn new(tag: Tag) -> Self {
        Self { sum: tag.seed(), length: 0, key: 0 }
    }

    #[inline]
    fn add_entry(&mut self, key: u64, value: u64) {
        self.sum = mix::add_entry(self.sum, key, value);
        self.length += 1;
    }

    #[inline]
    fn add_field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Result<()> {
        let value = value.serialize(Hasher)?;
        if !value.is_zero {
            self.add_entry(mix::text(name), value.hash);
        }
        Ok(())
    }

    #[inline]
    fn finish(&self) -> Hashed {
        Hashed { hash: mix::finish(self.sum, self.length), is_zero: self.length == 0 }
    }
}

struct Variant<T> {
    name: &'static str,
    content: T,
}

impl ser::SerializeTuple for Ordered {
    type Ok = Hashed;
    type Error = fmt::Error;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.push(value)
    }

    #[inline]
    fn end(self) -> Result {
        Ok(self.finish())
    }
}

impl ser::SerializeTupleStruct for Ordered {
    type Ok = Hashed;
    type Error = fmt::Error;

    #[inline]
    fn serialize_field<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.push(value)
    }

    #[inline]
    fn end(self) -> Result {
        Ok(self.finish())
    }
}

impl ser::SerializeTupleVariant for Variant<Ordered> {
    type Ok = Hashed;
    type Error = fmt::Error;

    #[inline]
    fn serialize_field<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.content.push(value)
    }

    #[inline]
    fn end(self) -> Result {
        Ok(variant(self.name, self.content.finish()))
    }
}

impl ser::SerializeSeq for Unordered {
    type Ok = Hashed;
    type Error = fmt::Error;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.sum = mix::add(self.sum, value.serialize(Hasher)?.hash);
        self.length += 1;
        Ok(())
    }

    #[inline]
    fn end(self) -> Result {
        Ok(self.finish())
    }
}

impl ser::SerializeMap for Unordered {
    type Ok = Hashed;
    type Error = fmt::Error;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.key = key.serialize(Hasher)?.hash;
        Ok(())
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.add_entry(self.key, value.serialize(Hasher)?.hash);
        Ok(())
    }

    #[inline]
    fn end(self) -> Result {
        Ok(self.finish())
    }
}

impl ser::SerializeStruct for Unordered {
    type Ok = Hashed;
    type Error = fmt::Error;

    #[inline]
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<()> {
        self.add_field(name, value)
    }

    #[inline]
    fn end(self) -> Result {
        Ok(self.finish())
    }
}

impl ser::SerializeStructVariant for Variant<Unordered> {
    type Ok = Hashed;
    type Error = fmt::Error;

    #[inline]
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<()> {
        self.content.add_field(name, value)
    }

    #[inline]
    fn end(self) -> Result {
        Ok(variant(self.name, self.content.finish()))
    }
}
