//! Runs WebAssembly actors, on wasmi. [`Module::load`] checks and compiles a module, and gives the executor code that
//! it can run like a native actor's.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.
//!
//! An actor's state is an exact *image* of its instance's memory and globals. So a suspended method is part of it, and
//! it makes no difference, not even to the fuel, whether an instance was kept or rebuilt from the image.

mod binary;
mod compiled;
mod encoding;
mod image;
mod imports;
mod instance;
mod limiter;
mod module;
#[cfg(test)]
mod tests;
mod tracking;

pub use crate::{compiled::SMALL_MEMORY_BYTES, module::Module};
