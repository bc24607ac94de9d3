//! Runs one method on one actor in memory.

use momonga_base::Format;
use std::{borrow::Cow, sync::Arc};

use momonga_model::{
    Error,
    code::{Code, LiveActor},
    limits::MAX_FUEL,
    method::{MethodInput, Reply, Returned},
    turn::Turn,
    weight::{OVERHEAD_BYTES, stored_weight},
};
use serde::{Deserialize, Serialize};

/// The code to run, and the actor to run it as.
#[derive(Clone, Copy)]
pub(crate) struct Invoker<'a> {
    pub code: &'a Code,
    pub service: &'a Arc<str>,
    pub key: &'a str,
    /// The shard's seed for random numbers and ids, and those that held up to earlier turns.
    pub origins: (u128, &'a [(u64, u128)]),
    pub is_ordered: bool,
    pub format: Format,
}

/// All that is needed to run a turn, or to run it again.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TurnInput<'a> {
    pub method: Cow<'a, str>,
    pub arguments: Cow<'a, [u8]>,
    pub outcome: Option<Reply>,
    pub unix_millis: u64,
    pub serial: u64,
}

impl TurnInput<'_> {
    pub fn weight(&self, format: Format) -> usize {
        OVERHEAD_BYTES
            + self.method.len()
            + self.arguments.len()
            + self.outcome.as_ref().map_or(0, |outcome| stored_weight(format, outcome))
    }

    pub fn into_owned(self) -> TurnInput<'static> {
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

/// What a turn that has succeeded has produced.
pub(crate) struct TurnOutput {
    pub returned: Returned,
    pub turn: Turn,
    /// A digest of the actor's state afterwards, if one was taken.
    pub state_digest: Option<u32>,
}

impl Invoker<'_> {
    /// `fuel` goes down by what a sandboxed actor burns.
    pub fn run(
        self,
        actor: &mut LiveActor,
        input: &TurnInput,
        fuel: &mut u64,
    ) -> Result<(Returned, Turn), Error> {
        let Self { code, service, key, origins: (own, earlier), is_ordered, format } = self;
        let origin =
            earlier.iter().find(|(last, _)| input.serial <= *last).map_or(own, |(_, origin)| *origin);
        let mut turn = Turn::new(service.clone(), key.into(), input.unix_millis, origin, input.serial);
        (turn.fuel, turn.format, turn.is_ordered) = (*fuel, format, is_ordered);
        let method_input = MethodInput { arguments: &input.arguments, outcome: input.outcome.as_ref() };
        let (turn, returned) = code.method(&input.method, true)?.run(actor, turn, method_input);
        *fuel = turn.fuel;
        Ok((returned?, turn))
    }

    /// Runs turns again that have succeeded once. Returns whether all succeeded again.
    pub fn replay(self, actor: &mut LiveActor, inputs: &[TurnInput]) -> bool {
        inputs.iter().filter(|input| self.run(actor, input, &mut { MAX_FUEL }).is_err()).count() == 0
    }
}
