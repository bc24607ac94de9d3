//! One actor's state, and how a failed call is undone.
//!
//! A small actor is kept encoded, and a call works on a decoded copy. A large one stays decoded,
//! beside its last encoding and the calls since, from which it is rebuilt after a failure. It is
//! encoded again once those calls weigh as much as it does, so a call's cost does not grow with it.
//! A large actor that has been idle for long is kept encoded only, in the store.
//!
//! So a write may be acknowledged before it shows that a large actor cannot be read back. From format 2, such an actor
//! goes on as its last encoding and all calls since, and `status` warns of it.
//!
//! A sandboxed actor is small or large by the size of its memory, all of which an encoding has to look at.

use bytes::Bytes;
use momonga_base::Format;
use momonga_model::{
    Error, ErrorCode,
    action::ActorAction,
    code::{Code, LiveActor, guarded},
    error::ErrorExt,
    method::{Returned, StateEncoding},
    turn::Turn,
};
use momonga_sandbox::SMALL_MEMORY_BYTES;

use crate::{
    busy_actors::BusyActors,
    invoker::{Invoker, TurnInput, TurnOutput},
    quota::Quota,
};

/// The largest encoding of a small native actor.
const SMALL_BYTES: usize = 2048;
/// The least credit of an actor that cannot be read back. Each new try runs all its calls again.
const UNREADABLE_CREDIT: u64 = 1 << 20;

/// One actor's state. An actor in its default state has no cell.
pub(crate) enum Cell {
    Small(Box<[u8]>),
    Large(Box<LargeCell>),
}

pub(crate) struct LargeCell {
    pub stored: StoredCell,
    /// The decoded actor, with all calls applied.
    live: Option<LiveActor>,
    /// A read changes a sandboxed actor's memory, so reads that are not logged run on this second instance. The number
    /// says how many of the calls in [`StoredCell::since`] it has had.
    reader: Option<(LiveActor, usize)>,
    /// Its record in the store has every write.
    pub is_saved: bool,
    /// The size of the state in that record.
    saved_bytes: usize,
}

/// What all writes of one executor work with. None of it is state.
#[derive(Default)]
pub(crate) struct Scratch {
    /// For the new state.
    pub encoded: Vec<u8>,
    pub busy: BusyActors,
}

/// A cell as the store holds it.
#[derive(Clone, Default)]
pub(crate) struct StoredCell {
    pub state: Bytes,
    /// The calls since `state` was encoded. Empty in the store, unless the actor could not be encoded for it.
    pub since: Vec<TurnInput<'static>>,
    /// How much more the calls may weigh before the next encoding; zero for a small actor. The store keeps it, so that
    /// members mostly encode after the same calls, and can compare the results.
    pub credit: u64,
    /// The memory of a large sandboxed actor.
    pub memory_bytes: u64,
}

impl StoredCell {
    /// The state for `new`, which is the next version of its code.
    pub fn upgrade(&self, key: &str, new: &Code) -> Result<Vec<u8>, String> {
        let converted = guarded(|| {
            let converted = match new.upgrade {
                None => Err("this program lacks its earlier version".to_owned()),
                Some(_) if !self.since.is_empty() => Err("its state cannot be stored".to_owned()),
                Some(upgrade) => upgrade(&self.state),
            };
            converted.map_err(|cause| Error::new(ErrorCode::ActorPanicked, cause))
        });
        converted.map_err(|cause| format!("the actor {key:?} cannot be upgraded: {cause}"))
    }
}

impl Cell {
    /// The cell for an encoded state, or `None` for the default state, which need not be kept.
    pub fn encoded(
        code: &Code,
        state: &mut Vec<u8>,
        memory_bytes: usize,
        live: Option<LiveActor>,
    ) -> Option<Self> {
        if code.blank.as_ref() == Some(state) {
            None
        } else if is_small(code, state, memory_bytes) {
            Some(Self::Small(state[..].into()))
        } else {
            let state = std::mem::take(state).into_boxed_slice();
            let (credit, memory_bytes) = (state.len().max(memory_bytes) as u64, memory_bytes as u64);
            let stored = StoredCell { credit, memory_bytes, state: state.into(), since: Vec::new() };
            Some(Self::large(stored, live, false))
        }
    }

    pub fn restore(stored: StoredCell) -> Self {
        match stored.credit {
            0 => Self::Small(Vec::from(stored.state).into()),
            _ => Self::large(stored, None, true),
        }
    }

    fn large(stored: StoredCell, live: Option<LiveActor>, is_saved: bool) -> Self {
        Self::Large(Box::new(LargeCell {
            saved_bytes: stored.state.len(),
            is_saved,
            stored,
            live,
            reader: None,
        }))
    }

    /// How many calls its encoding lacks.
    pub fn deferred_calls(&self) -> usize {
        if let Self::Large(large) = self { large.stored.since.len() } else { 0 }
    }

    /// What a sandboxed actor counts for against its shard's limit. It is the same on all members.
    pub fn bytes(cell: Option<&Self>) -> u64 {
        match cell {
            None => 0,
            Some(Self::Small(state)) => state.len() as u64,
            Some(Self::Large(large)) => large.stored.memory_bytes,
        }
    }

    /// A large actor is encoded afresh.
    pub fn store(&mut self, invoker: Invoker) -> StoredCell {
        match self {
            Self::Small(state) => {
                StoredCell { state: Bytes::copy_from_slice(state), ..StoredCell::default() }
            }
            Self::Large(large) => {
                _ = large.encode_afresh(invoker);
                large.stored.clone()
            }
        }
    }

    /// The size of a large actor.
    pub fn large_bytes(&self) -> Option<usize> {
        let Self::Large(large) = self else { return None };
        Some(large.bytes())
    }

    /// The digest of a large native actor that has just been written.
    pub fn live_digest(&self, code: &Code) -> Option<u32> {
        let Self::Large(large) = self else { return None };
        code.digest(large.live.as_ref().filter(|_| !code.is_sandboxed())?)
    }

    /// The digest of any actor's state, or `None` if it cannot be loaded.
    pub fn digest(&mut self, invoker: Invoker) -> Option<u32> {
        let StoredCell { state, since, .. } = self.store(invoker);
        match invoker.code.is_sandboxed() {
            true => Some(crc32fast::hash(&state)),
            false if since.is_empty() => invoker.code.digest(&invoker.code.load(Some(&state)).ok()?),
            false => self.live_digest(invoker.code),
        }
    }

    /// Runs a method that only reads. For a large sandboxed actor, the outcome may differ between members.
    pub fn read(
        cell: Option<&mut Self>,
        invoker: Invoker,
        input: &TurnInput,
        fuel: &mut u64,
    ) -> Result<(Returned, Turn), Error> {
        match cell {
            Some(Self::Large(large)) if invoker.code.is_sandboxed() => {
                large.read_on_copy(invoker, input, fuel)
            }
            cell => Self::with_actor(cell, invoker, |actor| invoker.run(actor, input, fuel))?,
        }
    }

    /// Runs a write. If it fails, or `check` refuses what it returned, the actor is as it was.
    ///
    /// See [`WriteCount`](momonga_model::code::WriteCount) for `highest_deleted`.
    pub fn write(
        cell: &mut Option<Self>,
        invoker: Invoker,
        input: TurnInput,
        quota: &mut Quota,
        (highest_deleted, Scratch { encoded: scratch, busy }): (&mut u64, &mut Scratch),
        check: impl FnOnce(&Returned, &Turn) -> Result<(), Error>,
    ) -> Result<TurnOutput, Error> {
        let write_count = invoker.code.write_count.filter(|_| invoker.format >= Format::SECOND);
        let mut actor = match write_count.filter(|_| cell.is_none()) {
            Some(write_count) => (write_count.deleted_at)(*highest_deleted),
            None => Self::take_actor(cell, invoker, busy)?,
        };
        let (fuel, max_bytes) = (quota.fuel, Self::bytes(cell.as_ref()).saturating_add(quota.room));
        let (returned, turn) = invoker.run(&mut actor, &input, &mut quota.fuel)?;
        check(&returned, &turn)?;
        if let Some(count) = write_count.and_then(|write_count| (write_count.of_deleted)(&actor)) {
            (*cell, *highest_deleted) = (None, count.max(*highest_deleted));
            return Ok(TurnOutput { returned, turn, state_digest: invoker.code.digest(&actor) });
        }

        // An actor must be able to delete itself, however full its shard is.
        let max_bytes = if deletes_itself(&turn) { u64::MAX } else { max_bytes };
        let memory_bytes = measure_memory(invoker.code, &actor, max_bytes)?;
        let weight = input.weight(invoker.format) as u64 + (fuel - quota.fuel);
        if let Some(Self::Large(large)) = cell
            && large.stored.credit > weight
        {
            large.defer_encoding(actor, input, large.stored.credit - weight, memory_bytes);
            return Ok(TurnOutput { returned, turn, state_digest: None });
        }
        scratch.reserve(SMALL_BYTES.saturating_sub(scratch.len()));
        let state_digest = match (encode(invoker, &mut actor, scratch), &mut *cell) {
            // Later calls run on what was read back.
            (Ok(read_back), _) => Self::save(
                cell,
                invoker,
                read_back.unwrap_or(actor),
                memory_bytes,
                max_bytes,
                (scratch, busy),
            )?,
            (Err(_), Some(Self::Large(large)))
                if invoker.format >= Format::SECOND && large.is_unreadable(invoker) =>
            {
                let credit = UNREADABLE_CREDIT.max(scratch.len() as u64);
                large.defer_encoding(actor, input, credit, memory_bytes);
                None
            }
            (Err(error), _) => return Err(error),
        };
        Ok(TurnOutput { returned, turn, state_digest })
    }

    /// Lends the actor, which must not be changed. That rules out a large sandboxed one.
    pub fn with_actor<R>(
        cell: Option<&mut Self>,
        invoker: Invoker,
        look: impl FnOnce(&mut LiveActor) -> R,
    ) -> Result<R, Error> {
        Ok(match cell {
            None => look(&mut invoker.code.load(None)?),
            Some(Self::Small(state)) => look(&mut invoker.code.load(Some(state))?),
            Some(Self::Large(large)) => {
                let actor = large.take_live(invoker)?;
                look(large.live.insert(actor))
            }
        })
    }

    /// Puts another native actor into the cell, and returns its digest. A failure leaves the cell as it is.
    pub fn replace(
        cell: &mut Option<Self>,
        invoker: Invoker,
        mut actor: LiveActor,
        Scratch { encoded, busy }: &mut Scratch,
    ) -> Result<Option<u32>, Error> {
        let read_back = encode(invoker, &mut actor, encoded)?;
        Self::save(cell, invoker, read_back.unwrap_or(actor), 0, u64::MAX, (encoded, busy))
    }

    /// The actor for a write to work on. Dropping it undoes the write.
    fn take_actor(
        cell: &mut Option<Self>,
        invoker: Invoker,
        busy: &mut BusyActors,
    ) -> Result<LiveActor, Error> {
        match cell {
            None => invoker.code.load(None),
            Some(Self::Small(state)) => {
                busy.take(invoker, state).map_or_else(|| invoker.code.load(Some(state)), Ok)
            }
            Some(Self::Large(large)) => large.take_live(invoker),
        }
    }

    /// Puts the actor, encoded in `scratch`, into its cell, and returns its digest. A failure leaves the cell as it is.
    fn save(
        cell: &mut Option<Self>,
        invoker @ Invoker { code, .. }: Invoker,
        actor: LiveActor,
        memory_bytes: usize,
        max_bytes: u64,
        (scratch, busy): (&mut Vec<u8>, &mut BusyActors),
    ) -> Result<Option<u32>, Error> {
        let is_small = is_small(code, scratch, memory_bytes);
        if is_small && code.is_sandboxed() && scratch.len() as u64 > max_bytes {
            return Err(no_room());
        }
        let state_digest =
            if code.is_sandboxed() { Some(crc32fast::hash(scratch)) } else { code.digest(&actor) };
        if !is_small {
            *cell = Self::encoded(code, scratch, memory_bytes, Some(actor));
            return Ok(state_digest);
        }
        match cell {
            // The usual case, which needs no allocation.
            Some(Self::Small(state))
                if state.len() == scratch.len() && code.blank.as_ref() != Some(scratch) =>
            {
                state.copy_from_slice(scratch)
            }
            _ => *cell = Self::encoded(code, scratch, memory_bytes, None),
        }
        if !code.is_sandboxed() {
            busy.keep(invoker, scratch, actor);
        }
        Ok(state_digest)
    }
}

fn deletes_itself(turn: &Turn) -> bool {
    turn.actions.iter().any(|action| matches!(action, ActorAction::Delete))
}

/// The size of a sandboxed actor's memory, or zero for a native actor. Fails if a large actor is over `max_bytes`.
fn measure_memory(code: &Code, actor: &LiveActor, max_bytes: u64) -> Result<usize, Error> {
    let memory_bytes = code.memory_bytes.map_or(0, |measure| measure(actor));
    if memory_bytes > SMALL_MEMORY_BYTES && memory_bytes as u64 > max_bytes {
        return Err(no_room());
    }
    Ok(memory_bytes)
}

fn is_small(code: &Code, state: &[u8], memory_bytes: usize) -> bool {
    if code.is_sandboxed() { memory_bytes <= SMALL_MEMORY_BYTES } else { state.len() <= SMALL_BYTES }
}

/// Encodes the actor into `state`, and returns it as decoded from that. A sandboxed actor's image is exact, so it is
/// not decoded.
fn encode(invoker: Invoker, actor: &mut LiveActor, state: &mut Vec<u8>) -> Result<Option<LiveActor>, Error> {
    let code = invoker.code;
    let mut round_trip = |encoding| {
        code.store(actor, encoding, state)?;
        (!code.is_sandboxed()).then(|| code.load(Some(state))).transpose()
    };
    if invoker.format < Format::SECOND {
        return round_trip(StateEncoding::Unchecked);
    }
    round_trip(StateEncoding::Compact).or_else(|error| round_trip(StateEncoding::Textual).map_err(|_| error))
}

fn no_room() -> Error {
    let detail =
        "the actors of this shard take all the memory that they may; delete some, or use more shards";
    Error::new(ErrorCode::TooLarge, detail)
}

impl LargeCell {
    fn bytes(&self) -> usize {
        self.stored.state.len().max(self.stored.memory_bytes as usize)
    }

    /// Roughly, for its encoding and the decoded actor.
    pub fn memory_bytes(&self) -> usize {
        2 * self.bytes()
    }

    pub fn is_decoded(&self) -> bool {
        self.live.is_some() || self.reader.is_some()
    }

    pub fn has_deferred_calls(&self) -> bool {
        !self.stored.since.is_empty()
    }

    /// Whether its record is much larger than its encoding.
    pub fn has_shrunk(&self) -> bool {
        self.stored.state.len() < self.saved_bytes / 4 * 3
    }

    pub fn note_saved(&mut self) {
        (self.is_saved, self.saved_bytes) = (true, self.stored.state.len());
    }

    /// Keeps a write that has succeeded as its input, which costs less than encoding the actor.
    fn defer_encoding(&mut self, actor: LiveActor, input: TurnInput, credit: u64, memory_bytes: usize) {
        self.stored.credit = credit;
        self.stored.memory_bytes = memory_bytes as u64;
        self.stored.since.push(input.into_owned());
        (self.live, self.is_saved) = (Some(actor), false);
    }

    /// The old encoding and the calls are given up only if the new encoding can be read back.
    pub fn encode_afresh(&mut self, invoker: Invoker) -> Result<(), Error> {
        if self.stored.since.is_empty() {
            return Ok(());
        }
        let (actor, mut state) = (self.take_live(invoker)?, Vec::with_capacity(self.stored.state.len()));
        encode(invoker, self.live.insert(actor), &mut state)?;
        (self.stored.state, self.stored.since, self.reader) =
            (state.into_boxed_slice().into(), Vec::new(), None);
        self.is_saved = false;
        Ok(())
    }

    /// Whether the calls so far have left a state that cannot be read back, so that the next is not to blame.
    fn is_unreadable(&self, invoker: Invoker) -> bool {
        !self.stored.since.is_empty()
            && self
                .rebuild(invoker)
                .and_then(|mut actor| encode(invoker, &mut actor, &mut Vec::new()))
                .is_err()
    }

    /// Takes the decoded actor out. If it is not put back, as after a failed write, it is rebuilt for the next call.
    fn take_live(&mut self, invoker: Invoker) -> Result<LiveActor, Error> {
        self.live.take().map_or_else(|| self.rebuild(invoker), Ok)
    }

    fn rebuild(&self, invoker: Invoker) -> Result<LiveActor, Error> {
        let mut actor = invoker.code.load(Some(&self.stored.state))?;
        // A call that fails now is not deterministic, which the divergence check will notice.
        invoker.replay(&mut actor, &self.stored.since);
        Ok(actor)
    }

    /// Runs a read on [`Self::reader`]. Earlier reads may have left something in its memory that makes it trap, so a
    /// trap counts only on an instance that has just been rebuilt.
    fn read_on_copy(
        &mut self,
        invoker: Invoker,
        input: &TurnInput,
        fuel: &mut u64,
    ) -> Result<(Returned, Turn), Error> {
        let since = &self.stored.since;
        let mut used = (self.reader.take())
            .and_then(|(mut actor, applied)| invoker.replay(&mut actor, &since[applied..]).then_some(actor));
        loop {
            let is_used = used.is_some();
            let mut actor = used.take().map_or_else(|| self.rebuild(invoker), Ok)?;
            let mut left = *fuel;
            let result = invoker.run(&mut actor, input, &mut left);
            let has_trapped = result.as_ref().is_err_and(|error| error.code() == ErrorCode::ActorPanicked);
            if !(has_trapped && is_used) {
                (*fuel, self.reader) = (left, (!has_trapped).then_some((actor, since.len())));
                return result;
            }
        }
    }
}
