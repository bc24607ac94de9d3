//! One actor's state, and how a failed call is undone.
//!
//! A small actor is kept encoded, and a call works on a decoded copy. A large one stays decoded,
//! beside its last encoding and the calls since, from which it is rebuilt after a failure. It is
//! encoded again once those calls weigh as much as it does, so a call's cost does not grow with it.
//! One that is not being called is kept encoded only.
//!
//! A sandboxed actor is small or large by the size of its memory, all of which an encoding has to look at.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use momonga_model::{
    Error, ErrorCode,
    action::ActorAction,
    code::{Code, LiveActor},
    error::ErrorExt,
    limits::MAX_FUEL,
    method::{MethodInput, Reply, Returned},
    turn::Turn,
    weight::{OVERHEAD_BYTES, reply_weight},
};
use momonga_sandbox::SMALL_MEMORY_BYTES;
use serde::{Deserialize, Serialize};

const SMALL_BYTES: usize = 2048;
/// What each byte adds to a fingerprint.
const MIXED: [u32; 256] = {
    let (mut mixed, mut byte) = ([0; 256], 0);
    while byte < 256 {
        mixed[byte] = (byte as u32 + 1).wrapping_mul(0x9e37_79b1).rotate_left(15).wrapping_pow(3);
        byte += 1;
    }
    mixed
};

pub(crate) enum Cell {
    Small(Box<[u8]>),
    Large(Box<Large>),
}

pub(crate) struct Large {
    stored: StoredCell,
    live: Option<LiveActor>,
    /// A copy of a sandboxed actor for the reads that only one member runs, and how many of the calls it has had.
    reader: Option<(LiveActor, usize)>,
}

/// A cell as a snapshot holds it.
#[derive(Clone, Default)]
pub(crate) struct StoredCell {
    pub state: Bytes,
    /// Empty in a snapshot, unless the actor could not be encoded for it.
    pub since: Vec<TurnInput<'static>>,
    /// The weight of the calls until the next encoding; zero for a small actor. Snapshots keep it, so
    /// that members mostly encode, and can compare the result, after the same calls.
    pub credit: u64,
    /// The memory of a large sandboxed actor.
    pub memory_bytes: u64,
}

/// All that is needed to run a call, or to run it again.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TurnInput<'a> {
    pub method: Cow<'a, str>,
    pub arguments: Cow<'a, [u8]>,
    pub outcome: Option<Reply>,
    pub unix_millis: u64,
    pub serial: u64,
}

impl TurnInput<'_> {
    pub fn weight(&self) -> usize {
        OVERHEAD_BYTES
            + self.method.len()
            + self.arguments.len()
            + self.outcome.as_ref().map_or(0, reply_weight)
    }

    fn into_owned(self) -> TurnInput<'static> {
        let Self { method, arguments, outcome, unix_millis, serial } = self;
        TurnInput {
            method: method.into_owned().into(),
            arguments: arguments.into_owned().into(),
            outcome,
            unix_millis,
            serial,
        }
    }
}

/// The code to run, and the actor to run it as.
#[derive(Clone, Copy)]
pub(crate) struct Invoker<'a> {
    pub code: &'a Code,
    pub address: ActorAddress<'a>,
}

#[derive(Clone, Copy)]
pub(crate) struct ActorAddress<'a> {
    pub service: &'a Arc<str>,
    pub key: &'a str,
    pub origin: u128,
}

/// What one call may use up. Only sandboxed actors are held to it.
pub(crate) struct Quota {
    /// Goes down by what is burnt.
    pub fuel: u64,
    /// How much more the actor may come to [take](Cell::bytes).
    pub room: u64,
}

pub(crate) struct TurnOutput {
    pub returned: Returned,
    pub turn: Turn,
    /// Of the state, if it was encoded. It ignores the order of bytes, which a hash map shuffles harmlessly.
    pub fingerprint: Option<u32>,
}

impl Invoker<'_> {
    fn run(self, actor: &mut LiveActor, step: &TurnInput, fuel: &mut u64) -> Result<(Returned, Turn), Error> {
        let ActorAddress { service, key, origin } = self.address;
        let mut turn = Turn::new(service.clone(), key.into(), step.unix_millis, origin, step.serial);
        turn.fuel = *fuel;
        let input = MethodInput { arguments: &step.arguments, outcome: step.outcome.as_ref() };
        let (turn, returned) = self.code.method(&step.method, true)?.run(actor, turn, input);
        *fuel = turn.fuel;
        Ok((returned?, turn))
    }

    /// Each step has succeeded once. Returns whether all did again.
    fn replay(self, actor: &mut LiveActor, steps: &[TurnInput]) -> bool {
        steps.iter().filter(|step| self.run(actor, step, &mut { MAX_FUEL }).is_err()).count() == 0
    }
}

impl Cell {
    /// `None` for the default state, which need not be kept.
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
            Some(Self::Large(Box::new(Large { stored, live, reader: None })))
        }
    }

    pub fn restore(stored: StoredCell) -> Self {
        match stored.credit {
            0 => Self::Small(Vec::from(stored.state).into()),
            _ => Self::Large(Box::new(Large { stored, live: None, reader: None })),
        }
    }

    /// What a sandboxed actor counts for against its shard's limit. It is the same on all members.
    pub fn bytes(cell: Option<&Self>) -> u64 {
        match cell {
            None => 0,
            Some(Self::Small(state)) => state.len() as u64,
            Some(Self::Large(large)) => large.stored.memory_bytes,
        }
    }

    /// The calls since the last encoding are folded in, since later code might run them differently.
    pub fn store(&mut self, invoker: Invoker) -> StoredCell {
        match self {
            Self::Small(state) => {
                StoredCell { state: Bytes::copy_from_slice(state), ..StoredCell::default() }
            }
            Self::Large(large) => {
                if !large.stored.since.is_empty()
                    && let Ok(mut actor) = large.take_live(invoker)
                {
                    // The old encoding and the calls are all that there is, unless the new one can be read back.
                    let mut state = Vec::with_capacity(large.stored.state.len());
                    if encode(invoker.code, &mut actor, &mut state).is_ok() {
                        (large.stored.state, large.stored.since) =
                            (state.into_boxed_slice().into(), Vec::new());
                        large.reader = None;
                    }
                    large.live = Some(actor);
                }
                large.stored.clone()
            }
        }
    }

    /// The size of a large actor.
    pub fn large_bytes(&self) -> Option<usize> {
        let Self::Large(large) = self else { return None };
        Some(large.stored.state.len().max(large.stored.memory_bytes as usize))
    }

    /// Lets go of all but the encoding.
    pub fn evict(&mut self, invoker: Invoker) {
        self.store(invoker);
        if let Self::Large(large) = self {
            (large.live, large.reader) = (None, None);
        }
    }

    /// For a large sandboxed actor, the outcome may differ between members.
    pub fn read(
        cell: Option<&mut Self>,
        invoker: Invoker,
        step: &TurnInput,
        fuel: &mut u64,
    ) -> Result<(Returned, Turn), Error> {
        match cell {
            None => invoker.run(&mut invoker.code.load(None)?, step, fuel),
            Some(Self::Small(state)) => invoker.run(&mut invoker.code.load(Some(state))?, step, fuel),
            Some(Self::Large(large)) if invoker.code.is_sandboxed() => large.read_apart(invoker, step, fuel),
            Some(Self::Large(large)) => {
                let actor = large.take_live(invoker)?;
                invoker.run(large.live.insert(actor), step, fuel)
            }
        }
    }

    /// Runs a write. If it fails, or `check` refuses what it returned, the actor is as it was.
    pub fn write(
        cell: &mut Option<Self>,
        invoker: Invoker,
        step: TurnInput,
        quota: &mut Quota,
        scratch: &mut Vec<u8>,
        check: impl FnOnce(&Returned, &Turn) -> Result<(), Error>,
    ) -> Result<TurnOutput, Error> {
        let mut actor = match cell {
            None => invoker.code.load(None)?,
            Some(Self::Small(state)) => invoker.code.load(Some(state))?,
            Some(Self::Large(large)) => large.take_live(invoker)?,
        };
        let (fuel, most) = (quota.fuel, Self::bytes(cell.as_ref()).saturating_add(quota.room));
        let (returned, turn) = invoker.run(&mut actor, &step, &mut quota.fuel)?;
        check(&returned, &turn)?;
        let most = if turn.actions.iter().any(|action| matches!(action, ActorAction::Delete)) {
            u64::MAX
        } else {
            most
        };
        let memory_bytes = invoker.code.memory_bytes.map_or(0, |measure| measure(&actor));
        if memory_bytes > SMALL_MEMORY_BYTES && memory_bytes as u64 > most {
            return Err(no_room());
        }
        let weight = step.weight() as u64 + (fuel - quota.fuel);
        if let Some(Self::Large(large)) = cell
            && large.stored.credit > weight
        {
            large.stored.credit -= weight;
            large.stored.memory_bytes = memory_bytes as u64;
            large.stored.since.push(step.into_owned());
            large.live = Some(actor);
            return Ok(TurnOutput { returned, turn, fingerprint: None });
        }
        scratch.reserve(SMALL_BYTES.saturating_sub(scratch.len()));
        // A state that cannot be read back must never be acknowledged. What is read back is what goes on.
        let actor = encode(invoker.code, &mut actor, scratch)?.unwrap_or(actor);
        let is_small = is_small(invoker.code, scratch, memory_bytes);
        if is_small && invoker.code.is_sandboxed() && scratch.len() as u64 > most {
            return Err(no_room());
        }
        let fingerprint = Some(match invoker.code.is_sandboxed() {
            true => crc32fast::hash(scratch),
            false => scratch.iter().map(|byte| MIXED[usize::from(*byte)]).fold(0, u32::wrapping_add),
        });
        match cell {
            Some(Self::Small(state))
                if is_small
                    && state.len() == scratch.len()
                    && invoker.code.blank.as_ref() != Some(scratch) =>
            {
                state.copy_from_slice(scratch)
            }
            _ => *cell = Self::encoded(invoker.code, scratch, memory_bytes, Some(actor)),
        }
        Ok(TurnOutput { returned, turn, fingerprint })
    }
}

fn is_small(code: &Code, state: &[u8], memory_bytes: usize) -> bool {
    if code.is_sandboxed() { memory_bytes <= SMALL_MEMORY_BYTES } else { state.len() <= SMALL_BYTES }
}

/// Returns what it reads back, unless that is sure to be the same.
fn encode(code: &Code, actor: &mut LiveActor, state: &mut Vec<u8>) -> Result<Option<LiveActor>, Error> {
    code.store(actor, state)?;
    (!code.is_sandboxed()).then(|| code.load(Some(state))).transpose()
}

fn no_room() -> Error {
    let detail =
        "the actors of this shard take all the memory that they may; delete some, or use more shards";
    Error::new(ErrorCode::TooLarge, detail)
}

impl Large {
    /// Whoever does not put it back has it rebuilt next time.
    fn take_live(&mut self, invoker: Invoker) -> Result<LiveActor, Error> {
        self.live.take().map_or_else(|| self.rebuild(invoker), Ok)
    }

    fn rebuild(&self, invoker: Invoker) -> Result<LiveActor, Error> {
        let mut actor = invoker.code.load(Some(&self.stored.state))?;
        // A step that fails now is not deterministic, which the members will notice.
        invoker.replay(&mut actor, &self.stored.since);
        Ok(actor)
    }

    /// What earlier reads have left behind may be why a used copy fails, so only a new one's failure counts.
    fn read_apart(
        &mut self,
        invoker: Invoker,
        step: &TurnInput,
        fuel: &mut u64,
    ) -> Result<(Returned, Turn), Error> {
        let since = &self.stored.since;
        let mut used = (self.reader.take())
            .and_then(|(mut actor, had)| invoker.replay(&mut actor, &since[had..]).then_some(actor));
        loop {
            let is_used = used.is_some();
            let mut actor = used.take().map_or_else(|| self.rebuild(invoker), Ok)?;
            let mut left = *fuel;
            let result = invoker.run(&mut actor, step, &mut left);
            let has_trapped = result.as_ref().is_err_and(|error| error.code() == ErrorCode::ActorPanicked);
            if !(has_trapped && is_used) {
                (*fuel, self.reader) = (left, (!has_trapped).then_some((actor, since.len())));
                return result;
            }
        }
    }
}
