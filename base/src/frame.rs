//! The envelope of everything that is stored: a format version, a length and two checksums.
//!
//! ```text
//! magic "Mo" | version u8 | length u32 | payload CRC-32 | header CRC-32 | payload
//! ```
//! Numbers are little-endian. The header has its own checksum so that a damaged length or version
//! is never believed.
//!
//! A frame is of format 1 unless its writer says otherwise. A later format makes an older program refuse it by name.

use serde::{Serialize, de::DeserializeOwned};

use crate::{codec, format::Format};

pub const HEADER_BYTES: usize = 15;
const MAGIC: [u8; 2] = *b"Mo";
const CHECKED_HEADER_BYTES: usize = HEADER_BYTES - 4;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the data is cut short")]
    Incomplete,
    #[error("a checksum does not match")]
    Checksum,
    #[error("it has format version {0}, and this build reads up to version {newest}", newest = Format::NEWEST)]
    Version(u8),
    #[error(transparent)]
    Malformed(#[from] codec::Error),
}

/// Starts a frame. Append the payload, then call [`seal`].
pub fn begin() -> Vec<u8> {
    vec![0; HEADER_BYTES]
}

/// Fills in the header of a frame from [`begin`].
pub fn seal(format: Format, mut frame: Vec<u8>) -> Vec<u8> {
    seal_in_place(format, &mut frame);
    frame
}

pub fn seal_in_place(format: Format, frame: &mut [u8]) {
    let (header, payload) = frame.split_at_mut(HEADER_BYTES);
    let length = u32::try_from(payload.len()).expect("every writer bounds its frames");
    header[..2].copy_from_slice(&MAGIC);
    header[2] = format.0;
    header[3..7].copy_from_slice(&length.to_le_bytes());
    header[7..11].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
    let checksum = crc32fast::hash(&header[..CHECKED_HEADER_BYTES]);
    header[CHECKED_HEADER_BYTES..].copy_from_slice(&checksum.to_le_bytes());
}

/// The size, header included, of the frame that starts `bytes`. Needs only the header.
pub fn size(bytes: &[u8]) -> Result<usize, Error> {
    let header = bytes.get(..HEADER_BYTES).ok_or(Error::Incomplete)?;
    if header[..2] != MAGIC
        || crc32fast::hash(&header[..CHECKED_HEADER_BYTES]) != number_at(header, CHECKED_HEADER_BYTES)
    {
        return Err(Error::Checksum);
    }
    if !Format(header[2]).is_known() {
        return Err(Error::Version(header[2]));
    }
    Ok(HEADER_BYTES + number_at(header, 3) as usize)
}

/// The format of the frame that starts `bytes`. Needs only the header.
pub fn format(bytes: &[u8]) -> Result<Format, Error> {
    size(bytes).map(|_| Format(bytes[2]))
}

/// The verified payload of the frame that starts `bytes`.
pub fn payload(bytes: &[u8]) -> Result<&[u8], Error> {
    let payload = bytes.get(HEADER_BYTES..size(bytes)?).ok_or(Error::Incomplete)?;
    if crc32fast::hash(payload) == number_at(bytes, 7) { Ok(payload) } else { Err(Error::Checksum) }
}

/// One value in a frame of its own.
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    encode_in(Format::FIRST, value)
}

pub fn encode_in<T: Serialize>(format: Format, value: &T) -> Vec<u8> {
    let mut frame = begin();
    codec::encode_into(value, &mut frame);
    seal(format, frame)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    Ok(codec::decode(payload(bytes)?)?)
}

fn number_at(header: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
        let frame = encode(&"flying squirrel");
        assert_eq!(decode::<String>(&frame).unwrap(), "flying squirrel");
        for bit in 0..frame.len() * 8 {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(payload(&damaged), Err(Error::Checksum)), "bit {bit}");
        }
        for length in 0..frame.len() {
            assert!(matches!(payload(&frame[..length]), Err(Error::Incomplete)), "length {length}");
        }
    }

    #[test]
    fn another_version_is_named() {
        let frame = encode_in(Format(9), &1_u8);
        assert!(matches!(payload(&frame), Err(Error::Version(9))));
    }
}
