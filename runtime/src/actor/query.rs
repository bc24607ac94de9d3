//! A typed query as a value, before it is run.

use std::{fmt, marker::PhantomData, sync::Arc, time::Duration};

use momonga_model::{Error, Page, error::ErrorExt};
use serde_json::{Map, Value};

use crate::{
    Client,
    actor::{
        call::{Call, Other, Target},
        condition::Condition,
        definition::Actor,
        found::{Count, Found, Totals},
        service::Service,
    },
};

/// A search among the actors `A` of one service, which yields an `R`. Get it from [`Service::query`].
///
/// From a [`Client`], `.await` it. In an actor, give it to [`Context::query`](crate::Context::query).
#[must_use = "a query does nothing until it is awaited, or given to the context"]
pub struct Query<A, R = Page<Found>, V = Client> {
    pub(super) via: V,
    pub(super) service: Arc<str>,
    /// Or else the first mistake in it.
    pub(super) json: Result<Map<String, Value>, Error>,
    pub(super) timeout: Option<Duration>,
    pub(super) stale: bool,
    types: PhantomData<fn() -> (A, R)>,
}

impl<A: Actor, V: Clone> Service<A, V> {
    /// As it is, this lists the keys of the first 100 actors.
    pub fn query(&self) -> Query<A, Page<Found>, V> {
        let (via, service) = (self.via.clone(), self.name.clone());
        Query { via, service, json: Ok(Map::new()), timeout: None, stale: false, types: PhantomData }
    }
}

impl<A, R, V> Query<A, R, V> {
    /// Finds only the actors whose keys begin so.
    pub fn prefix(self, prefix: &str) -> Self {
        self.with("prefix", Ok(prefix.into()))
    }

    /// Finds only the actors whose value in this index meets the condition, beside all earlier conditions.
    pub fn filter(mut self, index: &str, Condition { operator, operand }: Condition) -> Self {
        let flaw =
            |cause: &dyn fmt::Display| Error::bad_request(format!("the condition on {index:?} {cause}"));
        self.json = self.json.and_then(|mut json| {
            let operand =
                operand.map_err(|cause| flaw(&format_args!("cannot be written as JSON ({cause})")))?;
            let conditions = &mut json.entry("where").or_insert(Value::Null)[index];
            if conditions.get(operator).is_some() {
                return Err(flaw(&format_args!("has {operator} twice; give each sort of condition once")));
            }
            conditions[operator] = operand;
            Ok(json)
        });
        self
    }

    fn with<Q>(self, name: &str, value: Result<Value, Error>) -> Query<A, Q, V> {
        let Self { via, service, json, timeout, stale, .. } = self;
        let json = json.and_then(|mut json| {
            json.insert(name.to_owned(), value?);
            Ok(json)
        });
        Query { via, service, json, timeout, stale, types: PhantomData }
    }
}

impl<A, F, V> Query<A, Page<F>, V> {
    /// Sorts by an index, as in `"total"`, or from the top, as in `"-total"`. Without this, it sorts by the keys.
    pub fn order(self, index: &str) -> Self {
        self.with("order", Ok(index.into()))
    }

    /// The most items on the page: 100 unless set, and 1,000 at most.
    pub fn limit(self, limit: u32) -> Self {
        self.with("limit", Ok(limit.into()))
    }

    /// Goes on behind the page that had this as its [`Page::next`].
    pub fn cursor(self, next: Option<String>) -> Self {
        self.with("cursor", Ok(next.into()))
    }
}

impl<A: Actor, V> Query<A, Page<Found>, V> {
    /// Also runs a read method without arguments on each actor that it finds, as in `.read(|order| order.summary())`.
    pub fn read<T, E>(
        self,
        method: impl FnOnce(A::Ref<Other>) -> Call<T, E, Other>,
    ) -> Query<A, Page<Found<T, E>>, V> {
        let call = method(A::reference(Target { via: Other, service: self.service.clone(), key: "".into() }));
        let name = call.message.and_then(|call| match &*call.arguments {
            b"{}" => Ok(call.method.as_str().into()),
            _ => Err(Error::bad_request(format!(
                "a query cannot give {:?} arguments; use a method without",
                call.method
            ))),
        });
        self.with("method", name)
    }

    /// Only counts the actors.
    pub fn count(self) -> Query<A, Count, V> {
        self.with("aggregate", Ok(true.into()))
    }

    /// Adds up the actors' values in an index, and finds the least and the greatest.
    pub fn aggregate<T>(self, index: &str) -> Query<A, Totals<T>, V> {
        self.with("aggregate", Ok(index.into()))
    }
}

impl<A, R> Query<A, R> {
    /// How long to keep trying: 5 seconds unless set, and 5 minutes at most.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Lets any member answer for its shard, with no majority, from a state that may be old.
    pub fn stale(self) -> Self {
        Self { stale: true, ..self }
    }
}

impl<A, R, V: Clone> Clone for Query<A, R, V> {
    fn clone(&self) -> Self {
        Self { via: self.via.clone(), service: self.service.clone(), json: self.json.clone(), ..*self }
    }
}

impl<A, R, V> fmt::Debug for Query<A, R, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("service", &self.service).finish_non_exhaustive()
    }
}
