//! Moves all of a shard's native actors to the next version of their code, or none of them.

use momonga_base::Format;
use momonga_model::{
    Error, ErrorCode,
    abi::RESUME,
    code::{Code, guarded},
    error::ErrorExt,
    method::MethodCall,
};

use crate::{
    cell::Cell,
    output::{ApplyOutput, Halt},
    shard::Shard,
};

impl Shard {
    /// Every actor's state in the next version, or why there is none.
    pub fn convert(&mut self, version: u32) -> Result<Vec<(String, Vec<u8>)>, String> {
        let kind = self.kind.clone();
        let lacks = || format!("this program cannot go from version {} to {version}", self.header.version);
        let old = kind
            .code(self.header.version)
            .filter(|_| kind.successor(self.header.version) == Some(version))
            .ok_or_else(lacks)?;
        let (new, upgrade) =
            kind.code(version).and_then(|new| Some((new, new.upgrade?))).ok_or_else(lacks)?;

        self.check_pending(old, new, &format!("version {version}"))?;
        let convert = |(key, cell): (&str, &mut Cell)| {
            let stored = cell.store(self.identity.invoker(old, key));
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

    /// Fails if the new code could not take a call that the actors are sure to make.
    pub(super) fn check_pending(&self, old: &Code, new: &Code, new_name: &str) -> Result<(), String> {
        let timers = self.timers.iter().map(|((key, _), timer)| (key.as_str(), &timer.message));
        let mut pending = timers
            .chain(self.outbox.callbacks())
            .chain(self.topics.handlers())
            .chain(self.groups.memberships().map(|(_, key, handler)| (key, handler)))
            .chain(self.outbox.requests_to(&self.identity.service))
            .filter(|(_, message)| message.method != RESUME);
        let is_taken = |code: &Code, message: &MethodCall| {
            code.method(&message.method, true).is_ok_and(|it| (it.takes)(&message.arguments))
        };
        pending.find(|(_, message)| !is_taken(new, message) && is_taken(old, message)).map_or(Ok(()), |(key, message)| {
            let method = &message.method;
            Err(format!("the actor {key:?} has a timer, callback or message for {method:?} that {new_name} cannot take"))
        })
    }

    /// The leader logs an upgrade only after trying it on this very state. So if it fails here, this
    /// program differs from the leader's, and must not go on as if the upgrade had not happened.
    pub(super) fn upgrade(&mut self, version: u32, out: &mut ApplyOutput) -> Result<(), Halt> {
        let (code_handle, kind) = (self.code_handle(), self.kind.clone());
        let old = code_handle.code()?;
        if version <= self.header.version {
            return Ok(());
        }
        let new = kind.code(version).ok_or(Halt::Version(version))?;
        for (key, mut state) in self.convert(version).map_err(Halt::Upgrade)? {
            let invoker = self.identity.invoker(old, &key);
            self.actors.change(
                &key,
                |cell| cell.store(invoker),
                |cell| *cell = Cell::encoded(new, &mut state, 0, None),
            );
        }
        self.set_version(version);
        // The conversion is code too.
        if self.identity.format >= Format::SECOND { self.trace_actors(|_| true, out) } else { Ok(()) }
    }
}
