//! Typed calls and queries through a [`Client`].

use std::pin::Pin;

use momonga_model::{
    Deployed, Deployment, Error, JsonQuery, call::ClientCall, limits::DEFAULT_TIMEOUT, method::to_json,
};
use serde::de::DeserializeOwned;

use crate::{
    actor::{
        call::Call,
        definition::Actor,
        outcome::{CallError, Outcome, unexpected_type},
        query::Query,
        service::Service,
    },
    client::Client,
};

impl Client {
    /// The service with this name, whose actors are `A`. Nothing is checked until a call is made.
    pub fn service<A: Actor>(&self, name: &str) -> Service<A> {
        Service::new(self.clone(), name)
    }
}

impl<A: Actor> Service<A> {
    /// Creates this service with one shard of three members, unless it exists. See also [`Client::deploy`].
    pub async fn deploy(&self) -> Result<Deployed, Error> {
        self.via.deploy(Deployment::new(&*self.name, A::KIND)).await
    }
}

impl<T: DeserializeOwned, E: DeserializeOwned> IntoFuture for Call<T, E> {
    type Output = Outcome<T, E>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { target, message, writes, timeout, stale, idempotency_key, .. } = self;
        Box::pin(async move {
            let call = ClientCall {
                service: (*target.service).into(),
                key: target.key,
                message: message.map_err(CallError::Failed)?,
                timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
                stale: stale && !writes,
                idempotency_key,
                read_only: !writes,
            };
            CallError::decode(target.via.call_typed(call).await)
        })
    }
}

impl<A, R: DeserializeOwned> IntoFuture for Query<A, R> {
    type Output = Result<R, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { via, service, json, timeout, stale, .. } = self;
        Box::pin(async move {
            let mut query = JsonQuery::new(&*service, to_json(&json?));
            (query.timeout, query.stale) = (timeout.unwrap_or(DEFAULT_TIMEOUT), stale);
            serde_json::from_slice(&via.query(query).await?).map_err(unexpected_type)
        })
    }
}
