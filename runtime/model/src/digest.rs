//! Digests of what a turn has produced, by which members and builds compare their outcomes.
//!
//! They are logged, so they are part of format 2: the same on every platform and with every compiler, for good. They
//! guard against accidents, not against someone who looks for a collision.

mod json;
mod mix;
mod output;
mod state;
#[cfg(test)]
mod tests;

use serde::Serialize;

use crate::{action::ActorAction, error::Error, method::Returned};

/// The digest of a native actor's state. Never 0.
///
/// - Order counts in strings, bytes, tuples, arrays, slices, `Vec`, `VecDeque` and `LinkedList`. It does not count in
///   maps, among a struct's fields, or in any other sequence, which may be a hash set.
/// - A struct's field counts as absent if it is `None`, `()`, `false`, zero, empty, or a struct or tuple of only such.
///   So a field that is added with such a default changes no digest.
/// - Numbers count by value, not width. The names of fields and variants count, and those of types do not.
pub fn of_state<T: Serialize + ?Sized>(state: &T) -> u32 {
    mix::shorten(state::hash(state))
}

/// The digest of a turn's reply and actions, or of its error. Never 0.
///
/// The text of an error does not count, and neither does the order of a JSON object's members.
pub fn of_output(output: Result<(&Returned, &[ActorAction]), &Error>) -> u32 {
    mix::shorten(match output {
        Ok((returned, actions)) => output::success(returned, actions),
        Err(error) => output::error(error),
    })
}
