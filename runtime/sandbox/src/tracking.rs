//! Rewrites a module's functions so that they note which parts of the memory they write. An image then takes only a
//! look at those, however large the memory is.
//!
//! The notes go to a second memory, the *map*, which has a byte for each block of the first.
//!
//! The added instructions should cost no fuel. So the few operators that they use are made free, and `nop`, which is
//! otherwise free, costs one. Each use of those operators by the module itself gets a `nop`, and its own are dropped.
//! Only the loop behind a bulk write cannot be free: it costs one, and one more for each 4 KiB.

use std::ops::Range;

use wasmi::OperatorCost;
use wasmparser::{BinaryReaderError, FunctionBody, Operator};

use crate::encoding::push_number;

pub(super) const BLOCK_BYTES: usize = 1 << BLOCK_BITS;
const BLOCK_BITS: u8 = 10;
/// The export name of the map.
pub(super) const MAP: &str = "\0map";
/// As it stands in a memory section: two pages, which is more than the largest memory needs.
pub(super) const MAP_TYPE: [u8; 3] = [1, 2, 2];
/// A note here says that any block may have been written.
const ANYWHERE: usize = 100_000;
/// A store notes so many, which spares working out just which it has hit.
const BLOCKS_PER_NOTE: usize = 4;

/// Three `i32`, an `i64`, an `f32` and an `f64`, as they are declared.
const ADDED_LOCALS: [[u8; 2]; 4] = [[3, 0x7f], [1, 0x7e], [1, 0x7d], [1, 0x7c]];
const ADDED_LOCAL_COUNT: usize = 6;
/// wasmi charges one for so many locals.
const LOCALS_PER_FUEL: usize = 8;

const NOP: u8 = 0x01;
const LOOP: [u8; 2] = [0x03, 0x40];
const END: u8 = 0x0b;
const REPEAT_IF: [u8; 2] = [0x0d, 0];
const LOCAL_GET: u8 = 0x20;
const LOCAL_SET: u8 = 0x21;
const LOCAL_TEE: u8 = 0x22;
const CONST: u8 = 0x41;
const AT_MOST: u8 = 0x4d;
const ADD: u8 = 0x6a;
const TO_BLOCK: [u8; 3] = [CONST, BLOCK_BITS, 0x76];
/// Stores -1 as four bytes in the map. An offset must follow.
const NOTE: [u8; 5] = [CONST, 0x7f, 0x36, 0x40, 1];

pub(super) fn prices() -> OperatorCost {
    OperatorCost {
        nop: 1,
        br_if: 0,
        local_get: 0,
        local_set: 0,
        local_tee: 0,
        i32_const: 0,
        i32_le_u: 0,
        i32_add: 0,
        i32_shr_u: 0,
        i32_store: 0,
        ..OperatorCost::default()
    }
}

fn is_made_free(operator: &Operator) -> bool {
    use Operator::*;
    matches!(
        operator,
        BrIf { .. }
            | LocalGet { .. }
            | LocalSet { .. }
            | LocalTee { .. }
            | I32Const { .. }
            | I32LeU
            | I32Add
            | I32ShrU
            | I32Store { .. }
    )
}

/// How an operator writes to the memory.
#[derive(Clone, Copy)]
enum Write {
    /// With the place of a local of its value's type among the added ones.
    Store {
        offset: u64,
        value: usize,
    },
    Bulk,
}

fn write_of(operator: &Operator) -> Option<Write> {
    use Operator::*;
    let (memarg, value) = match operator {
        I32Store { memarg } | I32Store8 { memarg } | I32Store16 { memarg } => (memarg, 1),
        I64Store { memarg } | I64Store8 { memarg } | I64Store16 { memarg } | I64Store32 { memarg } => {
            (memarg, 3)
        }
        F32Store { memarg } => (memarg, 4),
        F64Store { memarg } => (memarg, 5),
        MemoryCopy { .. } | MemoryFill { .. } | MemoryInit { .. } => return Some(Write::Bulk),
        _ => return None,
    };
    Some(Write::Store { offset: memarg.offset, value })
}

/// The new body of a function with so many parameters. `module` is what `body` is part of.
pub(super) fn rewrite(
    module: &[u8],
    body: &FunctionBody,
    parameters: usize,
) -> Result<Vec<u8>, BinaryReaderError> {
    let mut declarations = body.get_locals_reader()?;
    let (groups, start) = (declarations.get_count() as usize, declarations.original_position());
    let locals =
        (0..groups).try_fold(0, |sum, _| declarations.read().map(|(count, _)| sum + count as usize))?;
    let (mut reader, mut operators) = (body.get_operators_reader()?, Vec::new());
    let declared = &module[start..reader.original_position()];
    while !reader.eof() {
        let (operator, start) = reader.read_with_offset()?;
        operators.push((operator, &module[start..reader.original_position()]));
    }

    // If the added locals cost fuel, the `nop` of an operator that is paid for on entry makes up for it.
    let cost_more = (locals + ADDED_LOCAL_COUNT).div_ceil(LOCALS_PER_FUEL) > locals.div_ceil(LOCALS_PER_FUEL);
    let is_on_entry =
        |it: &&(Operator, _)| !matches!(it.0, Operator::Loop { .. } | Operator::If { .. } | Operator::End);
    let unpaid = operators.iter().take_while(is_on_entry).position(|it| is_made_free(&it.0));
    let writes = operators.iter().any(|it| write_of(&it.0).is_some());
    let tracks = writes && (!cost_more || unpaid.is_some());

    let mut out = Vec::new();
    push_number(&mut out, groups + if tracks { ADDED_LOCALS.len() } else { 0 });
    out.extend_from_slice(declared);
    if tracks {
        out.extend(ADDED_LOCALS.as_flattened());
    } else if writes {
        out.extend([CONST, 0].iter().chain(&NOTE));
        push_number(&mut out, ANYWHERE);
    }
    for (index, (operator, bytes)) in operators.iter().enumerate() {
        if is_made_free(operator) && !(tracks && cost_more && unpaid == Some(index)) {
            out.push(NOP);
        }
        match write_of(operator).filter(|_| tracks) {
            Some(write) => push_write(&mut out, write, bytes, parameters + locals),
            None if matches!(operator, Operator::Nop) => {}
            None => out.extend_from_slice(bytes),
        }
    }
    Ok(out)
}

/// The note comes behind the write, which traps unless it lies within the memory.
fn push_write(out: &mut Vec<u8>, write: Write, operator: &[u8], first_local: usize) {
    let local = |opcode, place| {
        let mut bytes = vec![opcode];
        push_number(&mut bytes, first_local + place);
        bytes
    };
    let (get, set, tee) = (|it| local(LOCAL_GET, it), |it| local(LOCAL_SET, it), |it| local(LOCAL_TEE, it));
    let (address, operand, length) = (0, 1, 2);
    match write {
        Write::Store { offset, value } => {
            out.extend(
                [&set(value), &tee(address), &get(value), operator, &get(address), &TO_BLOCK, &NOTE].concat(),
            );
            push_number(out, (offset >> BLOCK_BITS) as usize);
        }
        Write::Bulk => {
            let (block, last_block) = (address, length);
            out.extend(
                [&set(length), &set(operand), &tee(address), &get(operand), &get(length), operator].concat(),
            );
            out.extend([&get(address)[..], &get(length), &[ADD], &TO_BLOCK, &set(last_block)].concat());
            out.extend([&get(address)[..], &TO_BLOCK, &set(block)].concat());
            out.extend([&LOOP[..], &get(block), &NOTE, &[0]].concat());
            out.extend([&get(block)[..], &[CONST, BLOCKS_PER_NOTE as u8, ADD], &tee(block)].concat());
            out.extend([&get(last_block)[..], &[AT_MOST], &REPEAT_IF, &[END]].concat());
        }
    }
}

/// For what an import has written.
pub(super) fn note(map: &mut [u8], written: Range<usize>) {
    map[written.start / BLOCK_BYTES..written.end.div_ceil(BLOCK_BYTES)].fill(u8::MAX);
}

/// Empties the map of a memory of this size, and tells `take` where that may have been written.
pub(super) fn take_notes(map: &mut [u8], memory_bytes: usize, mut take: impl FnMut(Range<usize>)) {
    const BLOCKS_AT_ONCE: usize = 16;
    if std::mem::take(&mut map[ANYWHERE]) != 0 {
        take(0..memory_bytes);
    }
    let notes = map[..memory_bytes / BLOCK_BYTES + BLOCKS_AT_ONCE].as_chunks_mut::<BLOCKS_AT_ONCE>().0;
    for (first, notes) in
        (0..).step_by(BLOCKS_AT_ONCE).zip(notes).filter(|(_, notes)| **notes != [0; BLOCKS_AT_ONCE])
    {
        let blocks = (first..).zip(std::mem::take(notes)).filter(|(_, note)| *note != 0);
        let starts = blocks.map(|(block, _)| block * BLOCK_BYTES).filter(|start| *start < memory_bytes);
        starts.for_each(|start| take(start..start + BLOCK_BYTES));
    }
}
