//! For tests: holds the shape of an encoded type to the one on record.
//!
//! The codec writes no names. So a field that is added or moved, or a variant that is, would misread what is stored.
//! A new name is harmless to the codec, but not to a type that is also stored as JSON or MessagePack, such as
//! `Contact`.

use std::{
    any::type_name,
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
};

use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IntoDeserializer, Visitor,
    value::{Error, U32Deserializer},
};

use crate::format::Format;

type FieldNames = &'static [&'static str];

/// It must pass for every type that checks its text.
const TEXT: &str = "000000000000000000000000000000000000000000000000@service";
const MAX_ROUNDS: usize = 100_000;

/// Compares with the files `layouts/v<format>/<name>.txt` in the crate under test. Each has what its format added.
///
/// If the newest format has additions and no file, that is written.
pub fn check<T: Deserialize<'static>>(name: &str) {
    let folder = PathBuf::from(std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
    let path_of = |format| folder.join(format!("layouts/v{format}/{name}.txt"));
    let recorded: String = (1..=Format::NEWEST.0).flat_map(|it| fs::read_to_string(path_of(it))).collect();
    let (found, newest) = (describe::<T>(), path_of(Format::NEWEST.0));
    let added = found.iter().filter(|line| recorded.lines().all(|known| known != *line));
    let text: String = added.map(|line| format!("{line}\n")).collect();
    if !text.is_empty() && !newest.exists() {
        let written =
            newest.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&newest, text));
        panic!("{newest:?} was missing; read and commit it ({written:?})");
    }
    compare(&found, &recorded);
}

fn compare(found: &BTreeSet<String>, recorded: &str) {
    let recorded = BTreeSet::from_iter(recorded.lines().map(str::to_owned));
    let changes: Vec<_> = found.symmetric_difference(&recorded).collect();
    assert!(changes.is_empty(), "a released layout may only gain variants, in a new format: {changes:#?}");
}

/// A line for each struct and each variant within `T`. It is decoded again and again, until all have been seen.
fn describe<T: Deserialize<'static>>() -> BTreeSet<String> {
    let mut tracer = Tracer::default();
    for _ in 0..MAX_ROUNDS {
        T::deserialize(&mut tracer).map(drop).expect("a type without recursion that takes the samples");
        tracer.lines.insert(format!("= {}", std::mem::take(&mut tracer.shapes).join(", ")));
        if tracer.unseen.values().all(BTreeSet::is_empty) {
            return tracer.lines;
        }
    }
    panic!("some variants were never reached: {:?}", tracer.unseen)
}

#[derive(Default)]
struct Tracer {
    lines: BTreeSet<String>,
    /// Of the values that have been decoded, and whose container has not ended yet.
    shapes: Vec<String>,
    unseen: BTreeMap<(&'static str, FieldNames), BTreeSet<usize>>,
    draws: u32,
}

impl Tracer {
    /// Also returns the shapes of what `decode` has asked for.
    fn within<T>(
        &mut self,
        fields: FieldNames,
        decode: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<(T, String), Error> {
        let outer = self.shapes.len();
        let value = decode(self)?;
        let label = |(place, shape)| match fields.get(place) {
            Some(field) => format!("{field}: {shape}"),
            None => shape,
        };
        Ok((value, Vec::from_iter(self.shapes.drain(outer..).enumerate().map(label)).join(", ")))
    }

    fn unnamed<T>(
        &mut self,
        sort: &str,
        decode: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (value, inner) = self.within(&[], decode)?;
        self.shapes.push(format!("{sort}({inner})"));
        Ok(value)
    }

    fn named<T>(
        &mut self,
        name: &str,
        fields: FieldNames,
        decode: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (value, inner) = self.within(fields, decode)?;
        self.lines.insert(format!("{name}({inner})"));
        self.shapes.push(name.split(' ').next().unwrap_or(name).to_owned());
        Ok(value)
    }
}

macro_rules! plain {
    ($($method:ident $shape:literal $visit:ident($($sample:expr)?);)*) => {$(
        fn $method<V: Visitor<'static>>(self, visitor: V) -> Result<V::Value, Error> {
            self.shapes.push($shape.to_owned());
            visitor.$visit($($sample)?)
        }
    )*};
}

impl Deserializer<'static> for &mut Tracer {
    type Error = Error;

    plain! {
        deserialize_bool "bool" visit_bool(true);
        deserialize_u8 "u8" visit_u8(1);
        deserialize_u16 "u16" visit_u16(1);
        deserialize_u32 "u32" visit_u32(1);
        deserialize_u64 "u64" visit_u64(1);
        deserialize_u128 "u128" visit_u128(1);
        deserialize_i128 "i128" visit_i128(1);
        deserialize_f64 "f64" visit_f64(1.0);
        deserialize_str "text" visit_borrowed_str(TEXT);
        deserialize_string "text" visit_borrowed_str(TEXT);
        deserialize_bytes "bytes" visit_borrowed_bytes(&[]);
        deserialize_byte_buf "bytes" visit_borrowed_bytes(&[]);
        deserialize_unit "()" visit_unit();
    }

    serde::forward_to_deserialize_any! {
        <W: Visitor<'static>> i8 i16 i32 i64 f32 char identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'static>>(self, _: V) -> Result<V::Value, Error> {
        Err(de::Error::custom(format!("{} has a sort of value that is not traced", type_name::<V::Value>())))
    }

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_option<V: Visitor<'static>>(self, visitor: V) -> Result<V::Value, Error> {
        self.unnamed("option", |it| visitor.visit_some(it))
    }

    fn deserialize_seq<V: Visitor<'static>>(self, visitor: V) -> Result<V::Value, Error> {
        self.unnamed("list", |it| visitor.visit_seq(Items(it, 1)))
    }

    fn deserialize_map<V: Visitor<'static>>(self, visitor: V) -> Result<V::Value, Error> {
        self.unnamed("map", |it| visitor.visit_map(Items(it, 1)))
    }

    fn deserialize_tuple<V: Visitor<'static>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.unnamed("", |it| visitor.visit_seq(Items(it, length)))
    }

    fn deserialize_unit_struct<V: Visitor<'static>>(self, name: &str, visitor: V) -> Result<V::Value, Error> {
        self.named(name, &[], |_| visitor.visit_unit())
    }

    fn deserialize_newtype_struct<V: Visitor<'static>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.named(name, &[], |it| visitor.visit_newtype_struct(it))
    }

    fn deserialize_tuple_struct<V: Visitor<'static>>(
        self,
        name: &str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.named(name, &[], |it| visitor.visit_seq(Items(it, length)))
    }

    fn deserialize_struct<V: Visitor<'static>>(
        self,
        name: &str,
        fields: FieldNames,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.named(name, fields, |it| visitor.visit_seq(Items(it, fields.len())))
    }

    fn deserialize_enum<V: Visitor<'static>>(
        self,
        name: &'static str,
        variants: FieldNames,
        visitor: V,
    ) -> Result<V::Value, Error> {
        // One that has been seen may still lead to others that have not.
        self.draws = self.draws.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        let unseen = self.unseen.entry((name, variants)).or_insert_with(|| (0..variants.len()).collect());
        let index = unseen.pop_first().unwrap_or((self.draws >> 16) as usize % variants.len());
        visitor.visit_enum(TracedVariant {
            name: format!("{name} {index:02} {}", variants[index]),
            index,
            tracer: self,
        })
    }
}

/// With how many are left.
struct Items<'a>(&'a mut Tracer, usize);

impl de::SeqAccess<'static> for Items<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'static>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        let Some(left) = self.1.checked_sub(1) else { return Ok(None) };
        self.1 = left;
        seed.deserialize(&mut *self.0).map(Some)
    }
}

impl de::MapAccess<'static> for Items<'_> {
    type Error = Error;

    fn next_key_seed<T: DeserializeSeed<'static>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<T: DeserializeSeed<'static>>(&mut self, seed: T) -> Result<T::Value, Error> {
        seed.deserialize(&mut *self.0)
    }
}

struct TracedVariant<'a> {
    name: String,
    index: usize,
    tracer: &'a mut Tracer,
}

impl de::EnumAccess<'static> for TracedVariant<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'static>>(self, seed: T) -> Result<(T::Value, Self), Error> {
        let index: U32Deserializer<Error> = (self.index as u32).into_deserializer();
        Ok((seed.deserialize(index)?, self))
    }
}

impl de::VariantAccess<'static> for TracedVariant<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        self.tracer.named(&self.name, &[], |_| Ok(()))
    }

    fn newtype_variant_seed<T: DeserializeSeed<'static>>(self, seed: T) -> Result<T::Value, Error> {
        self.tracer.named(&self.name, &[], |it| seed.deserialize(it))
    }

    fn tuple_variant<V: Visitor<'static>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.tracer.named(&self.name, &[], |it| visitor.visit_seq(Items(it, length)))
    }

    fn struct_variant<V: Visitor<'static>>(self, fields: FieldNames, visitor: V) -> Result<V::Value, Error> {
        self.tracer.named(&self.name, fields, |it| visitor.visit_seq(Items(it, fields.len())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_and_variants_are_described_in_their_order_however_deep() {
        let lines = describe::<Result<u8, Vec<std::ops::Bound<std::time::Duration>>>>();
        let expected = [
            "= Result",
            "Bound 00 Unbounded()",
            "Bound 01 Included(Duration)",
            "Bound 02 Excluded(Duration)",
            "Duration(secs: u64, nanos: u32)",
            "Result 00 Ok(u8)",
            "Result 01 Err(list(Bound))",
        ];
        assert_eq!(Vec::from_iter(lines), expected);
    }

    #[test]
    #[should_panic(expected = "in a new format")]
    fn another_layout_than_the_one_on_record_fails() {
        compare(&describe::<(u64, u16)>(), "= (u16, u64)\n");
    }

    #[test]
    fn a_contact_keeps_its_layout() {
        check::<crate::ids::Contact>("contact");
    }
}
