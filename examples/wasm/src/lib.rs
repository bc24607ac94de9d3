//! Actors to run as WebAssembly. `examples/wasm/build` makes a module of each.

mod counter;
mod workflow;

pub use counter::{Counter, CounterError};
pub use workflow::{Progress, Workflow};
