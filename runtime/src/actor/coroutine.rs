//! The handle that an `async` method has in place of `self`. Its public methods are in `coroutine_methods`.

use std::{fmt, rc::Rc};

use crate::actor::scheduler::{RootCall, Scheduler};

/// An `async` method takes this in place of `self`. Only a WebAssembly actor can have such methods.
///
/// From one `await` to the next it runs alone, as one write. At each `await` other calls to the actor run, so its
/// state is lent only for a moment, by [`Coroutine::with`]. Its own variables last through restarts and migrations.
///
/// What it asks for starts at once, so several things can be under way before any is awaited.
pub struct Coroutine<A> {
    pub(super) scheduler: Rc<Scheduler<A>>,
    pub(super) root: RootCall,
}

impl<A> Clone for Coroutine<A> {
    fn clone(&self) -> Self {
        Self { scheduler: self.scheduler.clone(), root: self.root }
    }
}

impl<A> fmt::Debug for Coroutine<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Coroutine").field(&self.root.method).finish()
    }
}
