//! What this peer says of its program at present. Its links and its gateway share it.

use std::sync::{Arc, Mutex};

use momonga_base::Format;
use momonga_model::{
    program::{Program, RELEASE},
    sync::lock,
};

#[derive(Clone)]
pub(crate) struct OwnProgram(Arc<Mutex<Arc<Program>>>);

/// Until the node has read its folder. A new peer's folder is of the first format.
impl Default for OwnProgram {
    fn default() -> Self {
        let program = Program { release: RELEASE.into(), speaks: Format::NEWEST, ..Program::first_release() };
        Self(Arc::new(Mutex::new(program.into())))
    }
}

impl OwnProgram {
    pub fn get(&self) -> Arc<Program> {
        lock(&self.0).clone()
    }

    pub(super) fn set(&self, program: Arc<Program>) {
        *lock(&self.0) = program;
    }
}
