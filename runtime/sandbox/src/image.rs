//! An actor as it is stored: how its instance differs from a fresh one.
//!
//! An image is the number of pages, each mutable global, and then runs of an offset, a length and that many
//! bytes. Globals take eight bytes and the other numbers four, least significant first.

use std::ops::Range;

use crate::tracking::BLOCK_BYTES;

pub(super) const PAGE_BYTES: usize = 64 << 10;
/// Memory is compared block by block, and a block that differs, line by line.
const LINE_BYTES: usize = 64;
static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

pub(super) struct Image<'a> {
    pub pages: usize,
    globals: &'a [[u8; 8]],
    runs: &'a [u8],
}

impl<'a> Image<'a> {
    /// `None` unless every run lies within the memory.
    pub fn read(mut bytes: &'a [u8], globals: usize) -> Option<Self> {
        let pages = take_number(&mut bytes)?;
        let globals = bytes.split_off(..globals * 8)?.as_chunks().0;
        let image = Self { pages, globals, runs: bytes };
        while !bytes.is_empty() {
            take_run(&mut bytes).filter(|(range, _)| range.end.div_ceil(PAGE_BYTES) <= pages)?;
        }
        Some(image)
    }

    /// `dirty` covers all that differs, and is sorted by where its ranges begin.
    pub fn write(
        bytes: &mut Vec<u8>,
        (memory, dirty): (&[u8], &[Range<usize>]),
        fresh: &[u8],
        globals: impl Iterator<Item = u64>,
    ) {
        let push_number = |bytes: &mut Vec<u8>, number: usize| bytes.extend((number as u32).to_le_bytes());
        push_number(bytes, memory.len() / PAGE_BYTES);
        bytes.extend(globals.flat_map(u64::to_le_bytes));
        let mut push_run = |run: Range<usize>| {
            if !run.is_empty() {
                push_number(bytes, run.start);
                push_number(bytes, run.len());
                bytes.extend_from_slice(&memory[run]);
            }
        };
        let (blocks, fresh) = (memory.as_chunks::<BLOCK_BYTES>().0, fresh.as_chunks::<BLOCK_BYTES>().0);
        let (mut run, mut done) = (0..0, 0);
        let new_blocks = |range: &Range<usize>| {
            let end = range.end.div_ceil(BLOCK_BYTES).min(blocks.len()).max(done);
            std::mem::replace(&mut done, end).max(range.start / BLOCK_BYTES)..end
        };
        for index in dirty.iter().flat_map(new_blocks) {
            let (start, block, before) =
                (index * BLOCK_BYTES, &blocks[index], fresh.get(index).unwrap_or(&ZEROS));
            if block == before {
                continue;
            }
            let lines = block.as_chunks::<LINE_BYTES>().0.iter().zip(before.as_chunks::<LINE_BYTES>().0);
            for (at, _) in (start..).step_by(LINE_BYTES).zip(lines).filter(|(_, (now, before))| now != before)
            {
                if run.end != at {
                    push_run(std::mem::replace(&mut run, at..at));
                }
                run.end += LINE_BYTES;
            }
        }
        push_run(run);
    }

    pub fn globals(&self) -> impl Iterator<Item = u64> {
        self.globals.iter().copied().map(u64::from_le_bytes)
    }

    pub fn runs(&self) -> impl Iterator<Item = (Range<usize>, &'a [u8])> + use<'a> {
        let mut rest = self.runs;
        std::iter::from_fn(move || take_run(&mut rest))
    }
}

/// Makes a part of `memory` as it is in a fresh instance, whose memory may be shorter.
pub(super) fn reset(memory: &mut [u8], fresh: &[u8], range: Range<usize>) {
    let known = &fresh[range.start.min(fresh.len())..range.end.min(fresh.len())];
    let (front, back) = memory[range].split_at_mut(known.len());
    front.copy_from_slice(known);
    back.fill(0);
}

fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    Some(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?) as usize)
}

fn take_run<'a>(bytes: &mut &'a [u8]) -> Option<(Range<usize>, &'a [u8])> {
    let (start, length) = (take_number(bytes)?, take_number(bytes)?);
    Some((start..start.checked_add(length)?, bytes.split_off(..length)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_memory_comes_back_from_its_image_and_no_cut_image_reaches_outside() {
        let mut rng = fastrand::Rng::with_seed(0);
        let fresh: Vec<u8> = (0..PAGE_BYTES).map(|_| rng.u8(..)).collect();
        for changes in [0, 1, 30, 3000] {
            let mut memory = [&fresh[..], &[0; PAGE_BYTES]].concat();
            (0..changes).for_each(|_| memory[rng.usize(..2 * PAGE_BYTES)] = rng.u8(..));
            let mut bytes = Vec::new();
            Image::write(
                &mut bytes,
                (&memory, &[0..70_000, 5..9, 70_000..usize::MAX]),
                &fresh,
                [7].into_iter(),
            );
            assert!(bytes.len() <= 12 + changes * 72);

            let (image, mut rebuilt) = (Image::read(&bytes, 1).unwrap(), vec![9; 2 * PAGE_BYTES]);
            reset(&mut rebuilt, &fresh, 0..2 * PAGE_BYTES);
            image.runs().for_each(|(range, content)| rebuilt[range].copy_from_slice(content));
            assert!(rebuilt == memory && image.globals().eq([7]));
            assert!(Image::read(&bytes[..bytes.len() - 1], 1).is_none());
            bytes[0] = 0;
            assert_eq!(Image::read(&bytes, 1).is_some(), changes == 0);
        }
    }
}
