//! The functions that a module can import, which are all that it can reach. Nothing that it passes them is trusted.

use momonga_model::{
    Error, ErrorCode,
    abi::Ending,
    action::ActorAction,
    error::ErrorExt,
    limits,
    method::{MethodCall, Reply, Returned, brief, broken},
    turn::Turn,
};
use wasmi::{Caller, Engine, Linker, Memory, TrapCode, errors::LinkerError};

use crate::{limiter::Limiter, tracking};

pub(super) const NAMESPACE: &str = "momonga";
pub(super) const NAMES: [&str; 7] = ["input", "output", "act", "now", "turn", "draw", "new_group"];

/// A shard limits only the number of its memberships in failure groups, so each one's size is limited here.
const MAX_HANDLER_BYTES: usize = 4096;

/// What the peer's own work costs. Like wasmi's prices, these decide outcomes, and so can never rise.
const FUEL_PER_IMPORT: u64 = 50;
const FUEL_PER_DRAW: u64 = 500;
const COPIED_BYTES_PER_FUEL: u64 = 8;
const FUEL_PER_PARSED_BYTE: u64 = 8;

/// What the import `input` can fetch. The order gives the numbers of the ABI.
#[derive(Clone, Copy)]
pub(super) enum InputKind {
    Arguments,
    Outcome,
    Key,
    Service,
    State,
    Group,
}

/// What the running method has declared that it does.
#[derive(Clone, Copy, Default)]
pub(super) struct TurnRights {
    pub writes: bool,
    pub acts: bool,
}

/// What the imports of one instance work on.
pub(super) struct HostState {
    pub limiter: Limiter,
    pub memory: Option<Memory>,
    /// Of a module with [`tracking`].
    pub map: Option<Memory>,
    /// `None` outside a call.
    pub turn: Option<Turn>,
    pub rights: TurnRights,
    pub output: Vec<u8>,
    inputs: [Vec<u8>; 6],
}

type ImportCaller<'a> = Caller<'a, HostState>;
type Trap = wasmi::Error;

impl HostState {
    pub fn new() -> Self {
        let (memory, map, turn, rights, output, inputs) = Default::default();
        Self { limiter: Limiter::new(), memory, map, turn, rights, output, inputs }
    }

    pub fn set_input(&mut self, kind: InputKind, bytes: &[u8]) {
        bytes.clone_into(&mut self.inputs[kind as usize]);
    }

    /// The next actor must see nothing of the last.
    pub fn clear(&mut self) {
        for buffer in self.inputs.iter_mut().chain([&mut self.output]) {
            buffer.clear();
            buffer.shrink_to(4096);
        }
    }

    fn turn(&mut self) -> Result<&mut Turn, Trap> {
        self.turn.as_mut().ok_or_else(|| Trap::new("it used its context outside a call"))
    }

    fn acting(&mut self) -> Result<&mut Turn, Trap> {
        if self.rights.acts { self.turn() } else { Err(Trap::new("a read or a quiet method tried to act")) }
    }
}

pub(super) fn linker(engine: &Engine) -> Result<Linker<HostState>, LinkerError> {
    let mut linker = Linker::new(engine);
    linker
        .func_wrap(NAMESPACE, "input", input)?
        .func_wrap(NAMESPACE, "output", output)?
        .func_wrap(NAMESPACE, "act", act)?
        .func_wrap(NAMESPACE, "draw", draw)?
        .func_wrap(NAMESPACE, "now", |mut caller: ImportCaller| {
            Ok(charge(&mut caller, 0)?.1.turn()?.unix_millis())
        })?
        .func_wrap(NAMESPACE, "turn", |mut caller: ImportCaller| {
            Ok(charge(&mut caller, 0)?.1.turn()?.serial())
        })?
        .func_wrap(NAMESPACE, "new_group", |mut caller: ImportCaller| {
            let (_, host) = charge(&mut caller, 4 * FUEL_PER_DRAW)?;
            let group = host.acting()?.new_group();
            host.set_input(InputKind::Group, group.to_string().as_bytes());
            Ok(())
        })?;
    Ok(linker)
}

/// Charges an import's base price and `fuel`, and returns the instance's memory and the host's state.
fn charge<'a>(caller: &'a mut ImportCaller, fuel: u64) -> Result<(&'a mut [u8], &'a mut HostState), Trap> {
    let left = caller.get_fuel()?.checked_sub(FUEL_PER_IMPORT + fuel);
    caller.set_fuel(left.unwrap_or(0))?;
    left.ok_or(TrapCode::OutOfFuel)?;
    let memory = caller.data().memory.ok_or(TrapCode::MemoryOutOfBounds)?;
    Ok(memory.data_and_store_mut(caller))
}

fn span(memory: &mut [u8], at: u32, length: usize) -> Result<&mut [u8], Trap> {
    let span = memory.get_mut(at as usize..).and_then(|rest| rest.get_mut(..length));
    Ok(span.ok_or(TrapCode::MemoryOutOfBounds)?)
}

fn note_written(caller: &mut ImportCaller, at: u32, length: usize) {
    if let Some(map) = caller.data().map {
        tracking::note(map.data_mut(caller), at as usize..at as usize + length);
    }
}

fn input(mut caller: ImportCaller, kind: u32, at: u32, capacity: u32) -> Result<u32, Trap> {
    let whole = caller.data().inputs.get(kind as usize).map_or(0, Vec::len);
    let length = whole.min(capacity as usize);
    let (memory, host) = charge(&mut caller, length as u64 / COPIED_BYTES_PER_FUEL)?;
    if length > 0 {
        span(memory, at, length)?.copy_from_slice(&host.inputs[kind as usize][..length]);
        note_written(&mut caller, at, length);
    }
    Ok(whole as u32)
}

fn output(mut caller: ImportCaller, at: u32, length: u32) -> Result<(), Trap> {
    let (memory, host) = charge(&mut caller, u64::from(length) / COPIED_BYTES_PER_FUEL)?;
    span(memory, at, length as usize)?[..].clone_into(&mut host.output);
    Ok(())
}

fn draw(mut caller: ImportCaller, at: u32) -> Result<(), Trap> {
    let (memory, host) = charge(&mut caller, FUEL_PER_DRAW)?;
    span(memory, at, 16)?.copy_from_slice(&host.acting()?.draw().to_le_bytes());
    note_written(&mut caller, at, 16);
    Ok(())
}

fn act(mut caller: ImportCaller, at: u32, length: u32) -> Result<(), Trap> {
    let (memory, host) = charge(&mut caller, FUEL_PER_DRAW + u64::from(length) * FUEL_PER_PARSED_BYTE)?;
    let action = serde_json::from_slice(span(memory, at, length as usize)?)
        .map_err(|cause| broken("the actor asked for something that cannot be read", cause));
    host.acting()?.act(action.and_then(check_action));
    Ok(())
}

/// Holds an action to the limits that a native actor's context enforces.
fn check_action(mut action: ActorAction) -> Result<ActorAction, Error> {
    let check_call = |message: &MethodCall| {
        limits::check_name("method name", &message.method)?;
        limits::check_output("the JSON of the arguments", &message.arguments)
    };
    match &mut action {
        ActorAction::Send { message, callback, .. } => {
            callback.iter().chain([&*message]).try_for_each(check_call)?
        }
        ActorAction::Perform { effect, callback, .. } => check_call(effect).and(check_call(callback))?,
        ActorAction::Join { handler, .. } if handler.arguments.len() > MAX_HANDLER_BYTES => {
            return Err(limits::too_large("the JSON of a failure group's handler", MAX_HANDLER_BYTES));
        }
        ActorAction::SetTimer { message, .. } | ActorAction::Join { handler: message, .. } => {
            check_call(message)?
        }
        ActorAction::Subscribe { handler, .. } => check_call(handler)?,
        ActorAction::Publish { message, callback, .. } => {
            limits::check_output("the message", message)?;
            callback.iter().try_for_each(check_call)?;
        }
        ActorAction::Reply { reply, .. } => *reply = check_reply(reply.clone()),
        ActorAction::CancelTimer(_)
        | ActorAction::Delete
        | ActorAction::Signal(_)
        | ActorAction::CreateGroup(_)
        | ActorAction::Unsubscribe(_) => {}
    }
    Ok(action)
}

/// Holds a reply to the limits. A module may claim only a few error codes, since callers act on the others, for
/// example by trying again.
fn check_reply(reply: Reply) -> Reply {
    let error = match reply {
        Ok(json) => return limits::check_output("the reply", &json).map(|()| json),
        Err(error) => error,
    };
    if let Some(json) = error.actor_error() {
        return limits::check_output("the error", json.as_bytes()).and(Err(error));
    }
    let (code, mut detail) = (error.code(), error.to_string());
    detail.truncate(detail.floor_char_boundary(1024));
    let may_claim = matches!(code, ErrorCode::BadArguments | ErrorCode::BadRequest | ErrorCode::TooLarge);
    Err(Error::new(if may_claim { code } else { ErrorCode::ActorPanicked }, detail))
}

/// Reads how a call ended from what the module has put out.
pub(super) fn read_ending(output: &[u8]) -> Result<Returned, Error> {
    match serde_json::from_slice(output) {
        Ok(Ending::Later(later)) => Ok(Returned::Later(later)),
        Ok(ending) => {
            check_reply(ending.into_reply().unwrap_or_else(|| Ok(Default::default()))).map(Returned::Now)
        }
        Err(cause) => Err(broken("the actor's output cannot be read", brief(cause))),
    }
}

/// The error for a trap, with the message that the module put out before it, if there is one.
pub(super) fn explain_trap(trap: &Trap, output: &[u8]) -> Error {
    match (trap.as_trap_code(), read_ending(output)) {
        (Some(TrapCode::OutOfFuel), _) => broken("the actor ran out of fuel", "it may loop for ever"),
        (Some(TrapCode::GrowthOperationLimited), _) => {
            broken("the actor ran out of memory", format!("the limit is {} bytes", limits::MAX_MEMORY_BYTES))
        }
        (Some(TrapCode::UnreachableCodeReached), Err(error)) if output.starts_with(br#"{"fault""#) => {
            Error::new(ErrorCode::ActorPanicked, error.to_string())
        }
        _ => broken("the actor trapped", trap),
    }
}
