//! The program that a simulated machine runs.

use std::rc::Rc;

use momonga_base::Format;

use crate::kinds::Kinds;

/// Machines that were given the same program share it, so `Rc::ptr_eq` tells whether one has it.
pub(super) struct SimulatedProgram {
    pub kinds: Kinds,
    /// Stands for the digest of the executable.
    pub executable: u64,
    pub speaks: Format,
}

impl SimulatedProgram {
    pub fn new(kinds: Kinds, executable: u64) -> Rc<Self> {
        Rc::new(Self { kinds, executable, speaks: Format::NEWEST })
    }

    /// Stands for the first release. It is today's code, held to format 1.
    pub fn first_release(kinds: Kinds) -> Rc<Self> {
        Rc::new(Self { kinds, executable: u64::MAX, speaks: Format::FIRST })
    }

    pub fn is_old(&self) -> bool {
        self.speaks < Format::NEWEST
    }
}
