//! One actor's state, and how a failed call is undone.
//!
//! A small actor is kept encoded, and a call works on a decoded copy. A large one stays decoded,
//! beside its last encoding and the calls since, from which it is rebuilt after a failure. It is
//! encoded again once those calls weigh as much as it does, so a call's cost does not grow with it.
//! One that is not being called is kept encoded only.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Error,
    actor::{
        Code, Live, Turn,
        support::{Input, Returned},
    },
    call::{OVERHEAD_BYTES, Reply, reply_weight},
};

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

pub(super) enum Cell {
    Small(Box<[u8]>),
    Large(Box<Large>),
}

pub(super) struct Large {
    stored: Stored,
    live: Option<Live>,
}

/// A cell as a snapshot holds it.
#[derive(Clone, Default)]
pub(super) struct Stored {
    pub state: Bytes,
    /// Empty in a snapshot, unless the actor could not be encoded for it.
    pub since: Vec<Step<'static>>,
    /// The weight of the calls until the next encoding; zero for a small actor. Snapshots keep it, so
    /// that members mostly encode, and can compare the result, after the same calls.
    pub credit: u64,
}

/// All that is needed to run a call, or to run it again.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Step<'a> {
    pub method: Cow<'a, str>,
    pub arguments: Cow<'a, [u8]>,
    pub outcome: Option<Reply>,
    pub unix_millis: u64,
    pub serial: u64,
}

impl Step<'_> {
    pub fn weight(&self) -> usize {
        OVERHEAD_BYTES
            + self.method.len()
            + self.arguments.len()
            + self.outcome.as_ref().map_or(0, reply_weight)
    }

    fn into_owned(self) -> Step<'static> {
        let Self { method, arguments, outcome, unix_millis, serial } = self;
        Step {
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
pub(super) struct Stage<'a> {
    pub code: &'a Code,
    pub address: Address<'a>,
}

#[derive(Clone, Copy)]
pub(super) struct Address<'a> {
    pub service: &'a Arc<str>,
    pub key: &'a str,
    pub origin: u128,
}

pub(super) struct Written {
    pub returned: Returned,
    pub turn: Turn,
    /// Of the state, if it was encoded. It ignores the order of bytes, which a hash map shuffles harmlessly.
    pub fingerprint: Option<u32>,
}

impl Stage<'_> {
    fn run(self, actor: &mut Live, step: &Step) -> Result<(Returned, Turn), Error> {
        let Address { service, key, origin } = self.address;
        let turn = Turn::new(service.clone(), key.into(), step.unix_millis, origin, step.serial);
        let input = Input { arguments: &step.arguments, outcome: step.outcome.as_ref() };
        let (turn, returned) = self.code.method(&step.method, true)?.run(actor, turn, input);
        Ok((returned?, turn))
    }
}

impl Cell {
    /// `None` for the default state, which need not be kept.
    pub fn encoded(code: &Code, state: &mut Vec<u8>, live: Option<Live>) -> Option<Self> {
        if code.blank.as_ref() == Some(state) {
            None
        } else if state.len() <= SMALL_BYTES {
            Some(Self::Small(state[..].into()))
        } else {
            let state = std::mem::take(state).into_boxed_slice();
            let stored = Stored { credit: state.len() as u64, state: state.into(), since: Vec::new() };
            Some(Self::Large(Box::new(Large { stored, live })))
        }
    }

    pub fn restore(stored: Stored) -> Self {
        match stored.credit {
            0 => Self::Small(Vec::from(stored.state).into()),
            _ => Self::Large(Box::new(Large { stored, live: None })),
        }
    }

    /// The calls since the last encoding are folded in, since later code might run them differently.
    pub fn store(&mut self, stage: Stage) -> Stored {
        match self {
            Self::Small(state) => Stored { state: Bytes::copy_from_slice(state), ..Stored::default() },
            Self::Large(large) => {
                if !large.stored.since.is_empty()
                    && let Ok(actor) = large.take_live(stage)
                {
                    // The old encoding and the calls are all that there is, unless the new one can be read back.
                    let mut state = Vec::with_capacity(large.stored.state.len());
                    if stage
                        .code
                        .store(&actor, &mut state)
                        .and_then(|()| stage.code.load(Some(&state)))
                        .is_ok()
                    {
                        (large.stored.state, large.stored.since) =
                            (state.into_boxed_slice().into(), Vec::new());
                    }
                    large.live = Some(actor);
                }
                large.stored.clone()
            }
        }
    }

    /// The size of a large actor.
    pub fn large_bytes(&self) -> Option<usize> {
        if let Self::Large(large) = self { Some(large.stored.state.len()) } else { None }
    }

    /// Lets go of all but the encoding.
    pub fn cool(&mut self, stage: Stage) {
        self.store(stage);
        if let Self::Large(large) = self {
            large.live = None;
        }
    }

    pub fn read(cell: Option<&mut Self>, stage: Stage, step: &Step) -> Result<(Returned, Turn), Error> {
        match cell {
            None => stage.run(&mut stage.code.load(None)?, step),
            Some(Self::Small(state)) => stage.run(&mut stage.code.load(Some(state))?, step),
            Some(Self::Large(large)) => {
                let actor = large.take_live(stage)?;
                stage.run(large.live.insert(actor), step)
            }
        }
    }

    /// Runs a write. If it fails, or `check` refuses what it returned, the actor is as it was.
    pub fn write(
        cell: &mut Option<Self>,
        stage: Stage,
        step: Step,
        scratch: &mut Vec<u8>,
        check: impl FnOnce(&Returned) -> Result<(), Error>,
    ) -> Result<Written, Error> {
        let mut actor = match cell {
            None => stage.code.load(None)?,
            Some(Self::Small(state)) => stage.code.load(Some(state))?,
            Some(Self::Large(large)) => large.take_live(stage)?,
        };
        let (returned, turn) = stage.run(&mut actor, &step)?;
        check(&returned)?;
        let weight = step.weight() as u64;
        if let Some(Self::Large(large)) = cell
            && large.stored.credit > weight
        {
            large.stored.credit -= weight;
            large.stored.since.push(step.into_owned());
            large.live = Some(actor);
            return Ok(Written { returned, turn, fingerprint: None });
        }
        scratch.reserve(SMALL_BYTES.saturating_sub(scratch.len()));
        stage.code.store(&actor, scratch)?;
        // A state that cannot be read back must never be acknowledged. What is read back is what goes on.
        let actor = stage.code.load(Some(scratch))?;
        let fingerprint =
            Some(scratch.iter().map(|byte| MIXED[usize::from(*byte)]).fold(0, u32::wrapping_add));
        match cell {
            Some(Self::Small(state))
                if state.len() == scratch.len() && stage.code.blank.as_ref() != Some(scratch) =>
            {
                state.copy_from_slice(scratch)
            }
            _ => *cell = Self::encoded(stage.code, scratch, Some(actor)),
        }
        Ok(Written { returned, turn, fingerprint })
    }
}

impl Large {
    /// Whoever does not put it back has it rebuilt next time.
    fn take_live(&mut self, stage: Stage) -> Result<Live, Error> {
        self.live.take().map(Ok).unwrap_or_else(|| {
            let mut actor = stage.code.load(Some(&self.stored.state))?;
            // Each succeeded once. One that fails now is not deterministic, which the members will notice.
            self.stored.since.iter().for_each(|step| _ = stage.run(&mut actor, step));
            Ok(actor)
        })
    }
}
