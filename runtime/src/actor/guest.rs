//! An actor's side of the ABI, for the exports that [`crate::export`] defines.

use std::{panic, rc::Rc};

use momonga_guest as peer;
use momonga_guest::{Exports, InputPart};
use momonga_model::{
    Error,
    abi::{ABORT, Declaration, Ending, Manifest, RESUME},
    error::ErrorExt,
    method::{MethodInput, Reply, Returned, brief, broken, to_json},
};

use crate::actor::{
    context::Context,
    coroutine::Coroutine,
    definition::{Actor, describe},
    description::{Description, MethodBody, Versions},
    guest_turn::Turn,
    scheduler::Scheduler,
    support,
};

pub(super) fn versions<A: Actor>() -> Versions {
    let previous = describe::<A>().previous;
    let mut versions = previous.as_ref().map(|previous| (previous.versions)()).unwrap_or_default();
    versions.insert(A::VERSION, previous.map(|previous| previous.upgrade));
    versions
}

struct ExportedActor<A> {
    description: Description<A>,
    scheduler: Rc<Scheduler<A>>,
}

/// What the exports do for this actor.
pub fn guest<A: Actor>() -> Box<dyn Exports> {
    // A trap follows, and the peer reports the last output with it.
    panic::set_hook(Box::new(|panic| {
        end(Err(broken("the actor panicked", panic.payload_as_str().unwrap_or("no message"))))
    }));
    let scheduler = Scheduler::new(Context::new(Turn::default()));
    Box::new(ExportedActor::<A> { description: describe(), scheduler })
}

impl<A: Actor> ExportedActor<A> {
    /// `method` is an index into the manifest: the actor's own methods, then `RESUME`, then `ABORT`.
    fn run(&self, method: usize, input: MethodInput) -> Result<Returned, Error> {
        let (methods, scheduler) = (&self.description.methods, &self.scheduler);
        let Some(definition) = methods.get(method) else {
            if method == methods.len() { scheduler.resume(input) } else { scheduler.abort(input) }?;
            return support::reply(&());
        };
        match definition.body {
            MethodBody::Plain(body) => {
                let returned =
                    body(&mut scheduler.actor.borrow_mut(), &mut scheduler.context.borrow_mut(), input);
                // It may have woken a coroutine, by a channel in the actor's state.
                if definition.signature.writes && returned.is_ok() {
                    scheduler.run();
                }
                returned
            }
            MethodBody::Async(body) => scheduler.start(definition.signature.name, |root| {
                body(Coroutine { scheduler: scheduler.clone(), root }, input)
            }),
        }
    }

    fn upgrade_and_load(version: u32, mut state: Vec<u8>) -> Result<A, String> {
        let versions = versions::<A>();
        if !versions.contains_key(&version) {
            return Err(format!("version {} does not upgrade version {version}", A::VERSION));
        }
        for upgrade in versions.range(version..).skip(1).filter_map(|(_, upgrade)| *upgrade) {
            state = upgrade(&state)?;
        }
        rmp_serde::from_slice(&state).map_err(brief)
    }
}

impl<A: Actor> Exports for ExportedActor<A> {
    fn describe(&self) {
        // Any write may wake a coroutine, which then acts.
        let has_coroutines =
            self.description.methods.iter().any(|definition| matches!(definition.body, MethodBody::Async(_)));
        let own =
            self.description.methods.iter().map(|definition| &definition.signature).map(|it| Declaration {
                name: it.name.into(),
                writes: it.writes,
                internal: it.internal,
                quiet: !it.takes_context && !(it.writes && has_coroutines),
            });
        let for_coroutines = [RESUME, ABORT].map(|name| Declaration {
            name: name.into(),
            writes: true,
            internal: true,
            quiet: false,
        });
        let methods = own.chain(for_coroutines).collect();
        peer::output(&to_json(&Manifest { abi: 1, kind: A::KIND.to_owned(), version: A::VERSION, methods }));
    }

    fn call(&self, method: usize) {
        let (arguments, outcome) = (peer::input(InputPart::Arguments), outcome());
        let result = self.run(method, MethodInput { arguments: &arguments, outcome: outcome.as_ref() });
        let Turn { first_error, .. } = std::mem::take(&mut self.scheduler.context.borrow_mut().turn);
        end(result.and_then(|returned| first_error.map_or(Ok(returned), Err)));
    }

    fn takes(&self, method: usize) {
        let takes = self
            .description
            .methods
            .get(method)
            .is_none_or(|it| (it.takes)(&peer::input(InputPart::Arguments)));
        end(support::reply(&takes));
    }

    fn save(&self) {
        match rmp_serde::to_vec_named(&*self.scheduler.actor.borrow()) {
            Ok(state) => peer::output(&state),
            Err(cause) => panic!("its state cannot be stored: {cause}"),
        }
    }

    fn suspended(&self) {
        peer::output(&to_json(&self.scheduler.suspended()));
    }

    fn load(&self, version: u32) {
        let loaded =
            Self::upgrade_and_load(version, peer::input(InputPart::State)).map_err(Error::bad_request);
        end(loaded.and_then(|actor| {
            self.scheduler.actor.replace(actor);
            support::reply(&())
        }));
    }
}

fn outcome() -> Option<Reply> {
    let json = Some(peer::input(InputPart::Outcome)).filter(|json| !json.is_empty())?;
    let ending = serde_json::from_slice::<Ending>(&json);
    // A later peer may know more kinds of error.
    ending.map_or_else(|cause| Some(Err(Error::bad_reply(cause).maybe_applied(true))), Ending::into_reply)
}

/// Tells the peer how the export has ended.
fn end(result: Result<Returned, Error>) {
    match result {
        Ok(Returned::Later(later)) => peer::output(format!(r#"{{"later":{later}}}"#).as_bytes()),
        result => peer::output(&Ending::write(&result.map(Returned::into_json))),
    }
}
