//! Builds an actor's code from plain functions, as `#[momonga::actor]` does from methods.

use std::marker::PhantomData;

use momonga_model::{
    Error,
    action::ActorAction,
    code::{Code, LiveActor, Method, guarded},
    method::{MethodCall, MethodInput, Returned, broken, output_json, to_json},
    turn::Turn,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// The code of an actor whose state is an `S`. All its methods write.
pub struct CodeBuilder<S> {
    code: Code,
    state: PhantomData<S>,
}

#[derive(Serialize, Deserialize)]
pub struct NoArguments {}

impl<S: Default + Serialize + DeserializeOwned + Send + 'static> CodeBuilder<S> {
    pub fn new() -> Self {
        let code = Code {
            load: Box::new(|state| match state.map_or_else(|| Ok(S::default()), rmp_serde::from_slice) {
                Ok(state) => Ok(Box::new(state)),
                Err(cause) => Err(broken("the actor's state cannot be loaded", cause)),
            }),
            store: |actor, _, state| {
                rmp_serde::encode::write_named(state, actor.downcast_ref::<S>().unwrap())
                    .map_err(|cause| broken("the actor's state cannot be stored", cause))
            },
            digest: |actor| actor.downcast_ref::<S>().map_or(0, momonga_model::digest::of_state),
            blank: rmp_serde::to_vec_named(&S::default()).ok(),
            ..Code::vacant()
        };
        Self { code, state: PhantomData }
    }

    /// Adds a method that has no context.
    pub fn method<A: DeserializeOwned + 'static, R: Serialize + 'static>(
        self,
        name: &'static str,
        body: fn(&mut S, A) -> R,
    ) -> Self {
        self.add(name, false, move |state, _, arguments| Ok(body(state, arguments)))
    }

    /// Adds a method that can act, draw numbers and fail.
    pub fn method_with_context<A: DeserializeOwned + 'static, R: Serialize + 'static>(
        self,
        name: &'static str,
        body: fn(&mut S, &mut Turn, A) -> Result<R, Error>,
    ) -> Self {
        self.add(name, true, body)
    }

    pub fn build(self) -> Code {
        self.code
    }

    fn add<A: DeserializeOwned, R: Serialize>(
        mut self,
        name: &'static str,
        takes_context: bool,
        body: impl Fn(&mut S, &mut Turn, A) -> Result<R, Error> + Send + Sync + 'static,
    ) -> Self {
        let run = move |actor: &mut LiveActor, mut turn: Turn, input: MethodInput| {
            let result = guarded(|| {
                let reply = body(actor.downcast_mut().unwrap(), &mut turn, input.arguments(name)?)?;
                Ok(Returned::Now(output_json("the reply", &reply)?.into()))
            });
            (turn, result)
        };
        self.code.methods.push(Method {
            name: name.into(),
            writes: true,
            internal: false,
            takes_context,
            fingerprint: 0,
            arguments: &[],
            takes: Box::new(|json| serde_json::from_slice::<A>(json).is_ok()),
            run: Box::new(run),
        });
        self
    }
}

pub fn method_call(method: &str, arguments: &impl Serialize) -> MethodCall {
    MethodCall { method: method.into(), arguments: to_json(arguments) }
}

/// `add` adds one and returns the sum. `start` sets a timer that calls `add` every second.
pub fn counter() -> Code {
    CodeBuilder::<u64>::new()
        .method("add", |count, NoArguments {}| {
            *count += 1;
            *count
        })
        .method_with_context("start", |_, turn, NoArguments {}| {
            let message = method_call("add", &NoArguments {});
            turn.act(Ok(ActorAction::SetTimer { name: "tick".into(), delay: 1000, repeats: true, message }));
            Ok(())
        })
        .build()
}
