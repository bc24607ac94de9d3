//! Checks that an image can hold all of an instance's state, and rewrites the module so that one can be taken.

use std::collections::VecDeque;

use wasmparser::{BinaryReaderError, ExternalKind, Operator, Parser, Payload, Validator, WasmFeatures};

use crate::{
    encoding::{push_number, push_sized},
    tracking,
};

const MEMORY_SECTION: u8 = 5;
const EXPORT_SECTION: u8 = 7;
const CODE_SECTION: u8 = 10;
/// The export name of the start function. A module's own exports that begin with NUL are dropped.
pub(super) const START: &str = "\0start";

/// The module with its mutable globals exported, and its start function exported and not run.
pub(super) struct Instrumented {
    pub bytes: Vec<u8>,
    /// The names of those exports.
    pub globals: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum InstrumentError {
    #[error("it is malformed ({0})")]
    Malformed(#[from] BinaryReaderError),
    #[error("it {0}, which a snapshot could not hold")]
    Uncapturable(&'static str),
}

/// wasmi would take more if another crate of the program turned on its features, and then members could differ.
pub(super) fn validate(bytes: &[u8]) -> Result<(), BinaryReaderError> {
    let refused = WasmFeatures::SIMD | WasmFeatures::RELAXED_SIMD | WasmFeatures::MEMORY64;
    Validator::new_with_features(WasmFeatures::default() - refused).validate_all(bytes).map(drop)
}

/// `bytes` is a valid module that imports only functions. With `tracks_writes`, it must have one memory.
pub(super) fn instrument(bytes: &[u8], tracks_writes: bool) -> Result<Instrumented, InstrumentError> {
    let (mut exports, mut globals, mut sections) = (Vec::new(), Vec::new(), Vec::new());
    // For each type, and for each function that has yet to come: the number of its parameters.
    let (mut types, mut functions, mut memories, mut code) =
        (Vec::new(), VecDeque::new(), Vec::new(), Vec::new());
    for payload in Parser::new(0).parse_all(bytes) {
        let payload = payload?;
        match &payload {
            Payload::TypeSection(section) if tracks_writes => {
                for ty in section.clone().into_iter_err_on_gc_types() {
                    types.push(ty?.params().len());
                }
            }
            Payload::FunctionSection(section) if tracks_writes => {
                for ty in section.clone() {
                    functions.extend(types.get(ty? as usize).copied());
                }
                push_number(&mut code, functions.len());
            }
            Payload::MemorySection(section) if tracks_writes => {
                memories =
                    [&[2], &bytes[section.original_position()..section.range().end], &tracking::MAP_TYPE]
                        .concat();
                exports.push((tracking::MAP.to_owned(), ExternalKind::Memory, 1));
            }
            Payload::GlobalSection(section) => {
                for (index, global) in (0..).zip(section.clone()) {
                    let ty = global?.ty;
                    if ty.mutable && ty.content_type.is_reference_type() {
                        return Err(InstrumentError::Uncapturable("has a mutable global with a reference"));
                    } else if ty.mutable {
                        globals.push(format!("\0global {index}"));
                        exports.push((format!("\0global {index}"), ExternalKind::Global, index));
                    }
                }
            }
            Payload::ExportSection(section) => {
                for export in section.clone() {
                    let export = export?;
                    if !export.name.starts_with('\0') {
                        exports.push((export.name.to_owned(), export.kind, export.index));
                    }
                }
            }
            Payload::StartSection { func, .. } => exports.push((START.to_owned(), ExternalKind::Func, *func)),
            Payload::CodeSectionEntry(body) => {
                body.get_operators_reader()?.into_iter().try_for_each(|operator| check(&operator?))?;
                if let Some(parameters) = functions.pop_front() {
                    push_sized(&mut code, &tracking::rewrite(bytes, body, parameters)?);
                }
            }
            _ => {}
        }
        if !matches!(payload, Payload::StartSection { .. } | Payload::CustomSection(_)) {
            sections.extend(payload.as_section());
        }
    }
    let (exports, mut instrumented) = (export_section(&exports), bytes[..8].to_vec());
    for (id, range) in sections {
        instrumented.push(id);
        let content = match id {
            EXPORT_SECTION => &exports,
            MEMORY_SECTION if tracks_writes => &memories,
            CODE_SECTION if tracks_writes => &code,
            _ => &bytes[range],
        };
        push_sized(&mut instrumented, content);
    }
    Ok(Instrumented { bytes: instrumented, globals })
}

fn check(operator: &Operator) -> Result<(), InstrumentError> {
    use Operator::*;
    match operator {
        TableSet { .. } | TableGrow { .. } | TableFill { .. } | TableCopy { .. } | TableInit { .. } => {
            Err(InstrumentError::Uncapturable("changes a table"))
        }
        DataDrop { .. } | ElemDrop { .. } => Err(InstrumentError::Uncapturable("drops a segment")),
        _ => Ok(()),
    }
}

fn export_section(exports: &[(String, ExternalKind, u32)]) -> Vec<u8> {
    let mut section = Vec::new();
    push_number(&mut section, exports.len());
    for (name, kind, index) in exports {
        push_sized(&mut section, name.as_bytes());
        section.push(match kind {
            ExternalKind::Func => 0,
            ExternalKind::Table => 1,
            ExternalKind::Memory => 2,
            ExternalKind::Global => 3,
            ExternalKind::Tag => 4,
        });
        push_number(&mut section, *index as usize);
    }
    section
}

#[cfg(test)]
mod tests {
    #[test]
    fn what_depends_on_the_features_of_wasmi_is_refused() {
        let is_valid = |text| super::validate(&wat::parse_str(text).unwrap()).is_ok();
        let modules = ["(module (memory 1))", "(module (memory i64 1))", "(module (func (param v128)))"];
        assert_eq!(modules.map(is_valid), [true, false, false]);
    }
}
