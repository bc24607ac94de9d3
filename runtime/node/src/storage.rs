//! The data folder as a whole: making it, opening it, and its small files.

pub mod files;
pub mod founding;
pub mod opening;
pub mod outcomes;
pub mod roles;
