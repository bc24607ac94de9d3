//! Finds the values that an encoding would change without a word.

use std::fmt;

use serde::{Serialize, Serializer, ser};

/// JSON writes NaN and the infinities as `null`.
pub fn has_non_finite_number(value: &(impl Serialize + ?Sized)) -> bool {
    matches!(value.serialize(Search::NonFiniteNumber), Err(Stop::Found))
}

/// MessagePack writes `Some(None)`, `Some(())` and `Some(Value::Null)` as it does `None`.
pub fn has_some_null(value: &(impl Serialize + ?Sized)) -> bool {
    matches!(value.serialize(Search::SomeNull), Err(Stop::Found))
}

#[derive(Clone, Copy, PartialEq)]
enum Search {
    NonFiniteNumber,
    SomeNull,
}

#[derive(Debug)]
enum Stop {
    Found,
    /// The value's own code has failed, which its encoding reports.
    Failed,
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl std::error::Error for Stop {}

impl ser::Error for Stop {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::Failed
    }
}

/// Whether the value is written as null.
type IsNull = Result<bool, Stop>;

macro_rules! returning {
    ($result:ty = |$search:pat_param| $value:expr; $($method:ident($($argument:ty),*))*) => {$(
        fn $method(self $(, _: $argument)*) -> $result {
            let $search = self;
            Ok($value)
        }
    )*};
}

impl Serializer for Search {
    type Ok = bool;
    type Error = Stop;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    returning! {
        IsNull = |_| false;
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_unit_struct(&'static str) serialize_unit_variant(&'static str, u32, &'static str)
    }

    returning! { IsNull = |_| true; serialize_none() serialize_unit() }

    returning! {
        Result<Self, Stop> = |search| search;
        serialize_seq(Option<usize>) serialize_tuple(usize) serialize_map(Option<usize>)
        serialize_tuple_struct(&'static str, usize) serialize_struct(&'static str, usize)
        serialize_tuple_variant(&'static str, u32, &'static str, usize)
        serialize_struct_variant(&'static str, u32, &'static str, usize)
    }

    fn is_human_readable(&self) -> bool {
        *self == Self::NonFiniteNumber
    }

    fn serialize_f32(self, value: f32) -> IsNull {
        self.serialize_f64(value.into())
    }

    fn serialize_f64(self, value: f64) -> IsNull {
        if self == Self::NonFiniteNumber && !value.is_finite() { Err(Stop::Found) } else { Ok(false) }
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> IsNull {
        if value.serialize(self)? && self == Self::SomeNull { Err(Stop::Found) } else { Ok(false) }
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> IsNull {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> IsNull {
        value.serialize(self).map(|_| false)
    }
}

macro_rules! search_parts {
    ($($compound:ident: $($method:ident($($name:ty)?))+;)*) => {$(
        impl ser::$compound for Search {
            type Ok = bool;
            type Error = Stop;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<(), Stop> {
                value.serialize(*self).map(drop)
            })+

            fn end(self) -> IsNull {
                Ok(false)
            }
        }
    )*};
}

search_parts! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key() serialize_value();
    SerializeStruct: serialize_field(&'static str);
    SerializeStructVariant: serialize_field(&'static str);
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::Value;

    use super::*;

    #[derive(Serialize)]
    struct Wrapper<T>(T);

    #[derive(Serialize)]
    enum Deep<T> {
        Named { inner: Vec<BTreeMap<u8, (u8, Wrapper<T>)>> },
    }

    fn deep<T>(value: T) -> Deep<T> {
        Deep::Named { inner: vec![[(1, (2, Wrapper(value)))].into()] }
    }

    #[test]
    fn each_loss_is_found_at_any_depth_and_nothing_else_is() {
        assert!(
            has_non_finite_number(&deep(f32::NAN)) && has_non_finite_number(&deep(Some(f64::NEG_INFINITY)))
        );
        assert!(!has_non_finite_number(&deep((f64::MAX, Some(Value::Null)))));
        assert!(has_some_null(&deep(Some(Value::Null))) && has_some_null(&deep(Some(Wrapper(None::<u8>)))));
        assert!(!has_some_null(&deep((None::<u8>, Value::Null, Some([()]), Some(Some(f64::NAN))))));
    }
}
