//! The typed reference to a service, which gives references to its actors.

use std::{fmt, marker::PhantomData, sync::Arc};

use crate::{
    Client,
    actor::{call::Target, definition::Actor},
};

/// A service of actors `A`, from [`Client::service`] or [`crate::Context::service`].
pub struct Service<A, V = Client> {
    pub(crate) via: V,
    pub(crate) name: Arc<str>,
    actor: PhantomData<fn() -> A>,
}

impl<A: Actor, V: Clone> Service<A, V> {
    pub(crate) fn new(via: V, name: &str) -> Self {
        Self { via, name: name.into(), actor: PhantomData }
    }

    /// The actor with this key. Every key has one, which starts as `A::default()`.
    pub fn actor(&self, key: impl Into<String>) -> A::Ref<V> {
        A::reference(Target { via: self.via.clone(), service: self.name.clone(), key: key.into().into() })
    }
}

impl<A, V: Clone> Clone for Service<A, V> {
    fn clone(&self) -> Self {
        Self { via: self.via.clone(), name: self.name.clone(), actor: PhantomData }
    }
}

impl<A, V> fmt::Debug for Service<A, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Service").field(&self.name).finish()
    }
}
