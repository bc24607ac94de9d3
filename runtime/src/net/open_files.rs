//! The limit on open files, from which each listener takes its bound on connections.

use rustix::process::{Resource, getrlimit};

/// How many files this process may have open, within reason.
pub(crate) fn limit() -> usize {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).clamp(64, 32_768) as usize
}
