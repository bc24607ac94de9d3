//! The only use of bincode, which is safe on untrusted bytes only under a size limit.
//!
//! bincode has no schema evolution. So a type changes only by new variants at its end, and even those belong to a
//! new [`Format`](crate::Format), which an older program must never be given. Keep types non-recursive.

use bincode::config::{self, Config};
use serde::{Deserialize, Serialize};

/// The most bytes in one encoded value.
pub const MAX_BYTES: usize = 64 << 20;

/// bincode counts an integer at its width in memory, which is up to eight times its encoded size.
const DECODE_BUDGET: usize = MAX_BYTES * 2;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("malformed data: {0}")]
    Malformed(#[from] bincode::error::DecodeError),
    #[error("malformed data: {0} bytes are left over")]
    LeftOver(usize),
}

fn settings() -> impl Config {
    config::standard().with_limit::<DECODE_BUDGET>()
}

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(value, &mut bytes);
    bytes
}

/// It measures the value first, which is cheaper than to copy one that has long strings.
pub fn encode_exactly<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let length = bincode::serde::encode_into_std_write(value, &mut std::io::sink(), settings());
    let mut bytes = Vec::with_capacity(length.unwrap_or(0));
    encode_into(value, &mut bytes);
    bytes
}

pub fn encode_into<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, bytes, settings())
        .expect("our own types always encode into memory");
}

pub fn decode<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> Result<T, Error> {
    let value = decode_next(&mut bytes)?;
    if bytes.is_empty() { Ok(value) } else { Err(Error::LeftOver(bytes.len())) }
}

/// Decodes a value, and one that a later format has put behind it.
pub fn decode_with_trailer<'a, T: Deserialize<'a>, Trailer: Deserialize<'a>>(
    mut bytes: &'a [u8],
) -> Result<(T, Option<Trailer>), Error> {
    let value = decode_next(&mut bytes)?;
    Ok((value, (!bytes.is_empty()).then(|| decode(bytes)).transpose()?))
}

/// Decodes the first of several values laid end to end, and steps past it.
pub fn decode_next<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, Error> {
    let (value, used) = bincode::serde::borrow_decode_from_slice(bytes, settings())?;
    *bytes = &bytes[used..];
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_is_stable() {
        assert_eq!(encode(&(300_u64, "hi", Some(true))), [251, 44, 1, 2, b'h', b'i', 1, 1]);
    }

    #[test]
    fn a_huge_claimed_length_is_an_error() {
        assert!(decode::<String>(&encode(&u64::MAX)).is_err());
        assert!(decode::<bytes::Bytes>(&encode(&(1_u64 << 30))).is_err());
    }

    #[test]
    fn left_over_bytes_are_an_error() {
        assert!(matches!(decode::<u8>(&[1, 2]), Err(Error::LeftOver(1))));
    }
}
