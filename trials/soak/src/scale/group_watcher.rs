//! An actor that joins a failure group, and notes when it is told that the group has failed.

use std::time::SystemTime;

use momonga::{Context, Group};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub struct GroupWatcher {
    told: Vec<SystemTime>,
}

#[momonga::actor(kind = "witness")]
impl GroupWatcher {
    pub fn join(&mut self, context: &mut Context<Self>, group: Group) {
        context.join(&group, context.me().tell());
    }

    pub fn now(&self, context: &Context<Self>) -> SystemTime {
        context.now()
    }

    pub fn told(&self) -> Vec<SystemTime> {
        self.told.clone()
    }

    #[internal]
    fn tell(&mut self, context: &mut Context<Self>) {
        self.told.push(context.now());
    }
}
