//! An actor's side of the ABI, for the exports that [`crate::export`] defines.

use std::{cell::OnceCell, collections::BTreeMap, panic, rc::Rc, sync::Arc};

use momonga_guest as peer;
use momonga_guest::{Exports, Part};
use momonga_model::{
    Error, Group,
    abi::{ABORT, Declaration, Ending, Manifest, RESUME},
    action::ActorAction,
    error::ErrorExt,
    method::{MethodInput, Reply, Returned, Upgrade, brief, broken, to_json},
};

use crate::actor::{
    Actor,
    context::Context,
    description::{Body, Description},
    scheduler::Scheduler,
    support,
};

/// Asks the peer for each thing only when it is wanted.
#[derive(Default)]
pub(crate) struct Turn {
    service: OnceCell<Arc<str>>,
    key: OnceCell<String>,
    fault: Option<Error>,
}

impl Turn {
    pub fn service(&self) -> &Arc<str> {
        self.service.get_or_init(|| text(peer::input(Part::Service)).into())
    }

    pub fn key(&self) -> &str {
        self.key.get_or_init(|| text(peer::input(Part::Key)))
    }

    pub fn unix_millis(&self) -> u64 {
        peer::now()
    }

    pub fn serial(&self) -> u64 {
        peer::turn()
    }

    pub fn draw(&mut self) -> u128 {
        peer::draw()
    }

    pub fn new_group(&mut self) -> Group {
        text(peer::new_group()).parse().expect("the peer makes sound groups")
    }

    pub fn act(&mut self, action: Result<ActorAction, Error>) {
        match action {
            Ok(action) => peer::act(&to_json(&action)),
            Err(error) => _ = self.fault.get_or_insert(error),
        }
    }
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).expect("the peer hands over UTF-8")
}

/// For each version, how it takes the state of the one before.
pub(super) type Versions = BTreeMap<u32, Option<Upgrade>>;

pub(super) fn versions<A: Actor>() -> Versions {
    let older = Description::<A>::new().older;
    let mut versions = older.as_ref().map(|older| (older.versions)()).unwrap_or_default();
    versions.insert(A::VERSION, older.map(|older| older.upgrade));
    versions
}

struct Guest<A> {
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
    Box::new(Guest::<A> { description: Description::new(), scheduler })
}

impl<A: Actor> Guest<A> {
    fn run(&self, method: usize, input: MethodInput) -> Result<Returned, Error> {
        let (methods, scheduler) = (&self.description.methods, &self.scheduler);
        let Some(entry) = methods.get(method) else {
            if method == methods.len() { scheduler.resume(input) } else { scheduler.abort(input) }?;
            return support::reply(&());
        };
        match entry.body {
            Body::Plain(body) => {
                let returned =
                    body(&mut scheduler.actor.borrow_mut(), &mut scheduler.context.borrow_mut(), input);
                // It may have woken a coroutine, by a channel in the actor's state.
                if entry.signature.writes && returned.is_ok() {
                    scheduler.run();
                }
                returned
            }
            Body::Async(body) => scheduler.start(entry.signature.name, |coroutine| body(coroutine, input)),
        }
    }

    fn revive(version: u32, mut state: Vec<u8>) -> Result<A, String> {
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

impl<A: Actor> Exports for Guest<A> {
    fn describe(&self) {
        // Any write may wake a coroutine, which then acts.
        let has_coroutines =
            self.description.methods.iter().any(|entry| matches!(entry.body, Body::Async(_)));
        let own = self.description.methods.iter().map(|entry| &entry.signature).map(|it| Declaration {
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
        let (arguments, outcome) = (peer::input(Part::Arguments), outcome());
        let result = self.run(method, MethodInput { arguments: &arguments, outcome: outcome.as_ref() });
        let Turn { fault, .. } = std::mem::take(&mut self.scheduler.context.borrow_mut().turn);
        end(result.and_then(|returned| fault.map_or(Ok(returned), Err)));
    }

    fn takes(&self, method: usize) {
        let takes =
            self.description.methods.get(method).is_none_or(|it| (it.takes)(&peer::input(Part::Arguments)));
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
        let revived = Self::revive(version, peer::input(Part::State)).map_err(Error::bad_request);
        end(revived.and_then(|actor| {
            self.scheduler.actor.replace(actor);
            support::reply(&())
        }));
    }
}

fn outcome() -> Option<Reply> {
    let json = Some(peer::input(Part::Outcome)).filter(|json| !json.is_empty())?;
    let ending = serde_json::from_slice::<Ending>(&json);
    // A later peer may know more kinds of error.
    ending.map_or_else(|cause| Some(Err(Error::bad_reply(cause).maybe_applied(true))), Ending::into_reply)
}

fn end(result: Result<Returned, Error>) {
    match result {
        Ok(Returned::Later(later)) => peer::output(format!(r#"{{"later":{later}}}"#).as_bytes()),
        result => peer::output(&Ending::write(&result.map(Returned::into_json))),
    }
}
