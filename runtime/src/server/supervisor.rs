//! Keeps the server's long-lived parts running: one that panics is started again.
//!
//! ractor's mailboxes are unbounded, so only "start this" goes through them. Traffic has its own queues.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SpawnErr, SupervisionEvent};

const RESTART_DELAY: Duration = Duration::from_millis(100);

#[async_trait]
pub(super) trait Part: Send + Sync + 'static {
    /// Returning means that the part is no longer needed.
    async fn run(&self);
}

#[derive(Clone)]
pub(super) struct Supervisor(ActorRef<Arc<dyn Part>>);

impl Supervisor {
    pub async fn new() -> Result<Self, SpawnErr> {
        // Unnamed, because names are global and a process may hold several peers.
        Ok(Self(Parent::spawn(None, Parent, ()).await?.0))
    }

    pub fn start(&self, part: Arc<dyn Part>) {
        // This fails only while the peer is stopping.
        _ = self.0.cast(part);
    }

    pub async fn stop(&self) {
        _ = self.0.kill_and_wait(None).await;
    }
}

struct Parent;

impl Actor for Parent {
    type Msg = Arc<dyn Part>;
    type State = BTreeMap<ActorId, Arc<dyn Part>>;
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Self::Msg>, (): ()) -> Result<Self::State, ActorProcessingErr> {
        Ok(BTreeMap::new())
    }

    async fn handle(
        &self,
        me: ActorRef<Self::Msg>,
        part: Self::Msg,
        parts: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        let (child, _) = Child::spawn_linked(None, Child(part.clone()), (), me.get_cell()).await?;
        parts.insert(child.get_id(), part);
        Ok(child.cast(())?)
    }

    async fn handle_supervisor_evt(
        &self,
        me: ActorRef<Self::Msg>,
        event: SupervisionEvent,
        parts: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        match event {
            SupervisionEvent::ActorFailed(child, cause) => {
                tracing::error!(%cause, "a part of the peer failed, and is started again");
                if let Some(part) = parts.remove(&child.get_id()) {
                    me.send_after(RESTART_DELAY, move || part);
                }
            }
            SupervisionEvent::ActorTerminated(child, ..) => _ = parts.remove(&child.get_id()),
            _ => {}
        }
        Ok(())
    }
}

struct Child(Arc<dyn Part>);

impl Actor for Child {
    type Msg = ();
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<()>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(&self, me: ActorRef<()>, (): (), (): &mut ()) -> Result<(), ActorProcessingErr> {
        self.0.run().await;
        me.stop(None);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use tokio::sync::mpsc;

    use super::*;

    struct FailsTwice(AtomicU32, mpsc::Sender<u32>);

    #[async_trait]
    impl Part for FailsTwice {
        async fn run(&self) {
            let run = self.0.fetch_add(1, Ordering::Relaxed);
            self.1.send(run).await.unwrap();
            assert!(run >= 2, "a planted panic");
        }
    }

    #[tokio::test]
    async fn a_part_is_started_again_until_it_ends_well() {
        let (sender, mut runs) = mpsc::channel(8);
        let supervisor = Supervisor::new().await.unwrap();
        supervisor.start(Arc::new(FailsTwice(AtomicU32::new(0), sender)));
        for expected in [Some(0), Some(1), Some(2), None] {
            assert_eq!(runs.recv().await, expected);
        }
    }
}
