//! Digests of what a turn has produced, by which members and builds compare their outcomes.

use serde::Serialize;

pub fn of_state<T: Serialize + ?Sized>(state: &T) -> u32 {
    crc32fast::hash(&serde_json::to_vec(state).unwrap_or_default())
}

pub fn of_output(
    output: Result<(&crate::method::Returned, &[crate::action::ActorAction]), &crate::Error>,
) -> u32 {
    match output {
        Ok((crate::method::Returned::Now(json), _)) => crc32fast::hash(json),
        _ => 0,
    }
}
