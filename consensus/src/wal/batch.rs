//! The payload of a batch: its number, its records and an end mark.
//!
//! A sector of zeros is the sign of a torn write, so a sound batch must have none. From format 2, records with a long
//! run of zeros are XORed with a mask, which is stored before the end mark.

use std::borrow::Cow;

use momonga_base::{Format, codec, frame};

use super::CommitNumber;

const PLAIN_END: u8 = 0xff;
const MASKED_END: u8 = 0x0f;
/// Any sector of zeros covers a whole block of this size, wherever in its file the batch begins.
const BLOCK_BYTES: usize = 128;

pub(super) type Flaw = Box<dyn std::error::Error>;

/// The frame of a batch that is being gathered.
pub(super) struct Batch {
    pub frame: Vec<u8>,
    records_at: usize,
}

impl Batch {
    pub fn new(number: CommitNumber) -> Self {
        let mut frame = frame::begin();
        codec::encode_into(&number, &mut frame);
        Self { records_at: frame.len(), frame }
    }

    pub fn seal(self, format: Format) -> Vec<u8> {
        let Self { mut frame, records_at } = self;
        let records = &mut frame[records_at..];
        if format < Format::SECOND || !has_blank_block(records, [0; 4]) {
            frame.push(PLAIN_END);
        } else {
            let mask = choose_mask(records);
            apply_mask(records, mask);
            frame.extend(mask);
            frame.push(MASKED_END);
        }
        frame::seal(format, frame)
    }
}

/// The number and the records.
pub(super) fn open(mut payload: &[u8]) -> Result<(CommitNumber, Cow<'_, [u8]>), Flaw> {
    let number = codec::decode_next(&mut payload)?;
    match payload {
        [records @ .., PLAIN_END] => Ok((number, records.into())),
        [masked @ .., a, b, c, d, MASKED_END] => {
            let mut records = masked.to_vec();
            apply_mask(&mut records, [*a, *b, *c, *d]);
            Ok((number, records.into()))
        }
        _ => Err("the batch has no end mark".into()),
    }
}

/// Each block rules out one mask at most. The search begins where a client cannot foresee it.
fn choose_mask(records: &[u8]) -> [u8; 4] {
    let mut mask = crc32fast::hash(records);
    while has_blank_block(records, mask.to_le_bytes()) {
        mask = mask.wrapping_add(1);
    }
    mask.to_le_bytes()
}

/// Whether a whole block would be zeros under this mask.
fn has_blank_block(records: &[u8], mask: [u8; 4]) -> bool {
    records.chunks_exact(BLOCK_BYTES).any(|block| block.chunks_exact(mask.len()).all(|word| word == mask))
}

fn apply_mask(records: &mut [u8], mask: [u8; 4]) {
    for word in records.chunks_mut(mask.len()) {
        word.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
    }
}
