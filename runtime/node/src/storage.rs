//! The files of a data folder.

pub mod files;
pub mod opening;
