//! A value that is too large for one record goes on in *parts*, which follow that record in the table.
//!
//! No file ends before a part. So a copy never joins the parts of two members, who may have encoded one value differently.

/// No other key may begin with a key that has parts, and a zero.
const MARK: [u8; 2] = [0, 0xff];

pub fn part_key(key: &[u8], number: u32) -> Vec<u8> {
    [key, &MARK, &number.to_be_bytes()].concat()
}

pub fn is_part(key: &[u8]) -> bool {
    key.split_last_chunk::<4>().is_some_and(|(rest, _)| rest.ends_with(&MARK))
}

/// The least key behind all parts of this one.
pub fn behind_parts(key: &[u8]) -> Vec<u8> {
    [key, &[1]].concat()
}
