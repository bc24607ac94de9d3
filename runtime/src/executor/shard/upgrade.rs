//! Moving all of a virtual peer's actors to the next version of their code, or none of them.

use super::Shard;
use crate::{
    Error, ErrorCode,
    actor::{Code, Kind, Message, guarded},
    executor::{
        Halt,
        cell::{Cell, Stage},
    },
};

impl Shard {
    /// Every actor's state in the next version, or why there is none.
    pub fn convert(&mut self, version: u32) -> Result<Vec<(String, Vec<u8>)>, String> {
        let kind = self.kind.clone();
        let lacks = || format!("this program cannot go from version {} to {version}", self.head.version);
        let old = kind
            .code(self.head.version)
            .filter(|_| kind.successor(self.head.version) == Some(version))
            .ok_or_else(lacks)?;
        let (new, upgrade) =
            kind.code(version).and_then(|new| Some((new, new.upgrade?))).ok_or_else(lacks)?;

        let timers = self.timers.iter().map(|((key, _), timer)| (key.as_str(), &timer.message));
        let mut pending = timers
            .chain(self.post.callbacks())
            .chain(self.groups.handlers())
            .chain(self.post.requests_to(&self.place.service));
        let is_taken = |code: &Code, message: &Message| {
            code.method(&message.method, true).is_ok_and(|it| (it.takes)(&message.arguments))
        };
        if let Some((key, message)) =
            pending.find(|(_, message)| is_taken(old, message) && !is_taken(new, message))
        {
            return Err(format!(
                "the actor {key:?} has a timer, callback or message for {:?} that version {version} cannot take",
                message.method
            ));
        }
        let convert = |(key, cell): (&str, &mut Cell)| {
            let stored = cell.store(Stage { code: old, address: self.place.address(key) });
            let converted = guarded(|| match stored.since.is_empty() {
                true => upgrade(&stored.state).map_err(|cause| Error::new(ErrorCode::ActorPanicked, cause)),
                false => Err(Error::new(ErrorCode::ActorPanicked, "its state cannot be stored")),
            });
            Ok((
                key.to_owned(),
                converted.map_err(|cause| {
                    format!("the actor {key:?} cannot be upgraded to version {version}: {cause}")
                })?,
            ))
        };
        self.actors.iter().map(convert).collect()
    }

    /// The leader logs an upgrade only after trying it on this very state. So if it fails here, this
    /// program differs from the leader's, and must not go on as if the upgrade had not happened.
    pub(super) fn upgrade<'a>(&mut self, kind: &'a Kind, version: u32) -> Result<&'a Code, Halt> {
        let old = self.code(kind)?;
        if version <= self.head.version {
            return Ok(old);
        }
        let new = kind.code(version).ok_or(Halt::Version(version))?;
        for (key, mut state) in self.convert(version).map_err(Halt::Upgrade)? {
            let stage = Stage { code: old, address: self.place.address(&key) };
            self.actors.change(
                &key,
                |cell| cell.store(stage),
                |cell| *cell = Cell::encoded(new, &mut state, None),
            );
        }
        self.head.version = version;
        Ok(new)
    }
}
