//! `momonga demo`: a counter under load outlives every peer that it started on.

mod audit;
mod load;
mod screen;

use std::time::{Duration, SystemTime};

use fastrand::Rng;
use load::DemoLoad;
use momonga::{ServiceStatus, State};
use screen::Screen;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep},
};

use crate::{
    DIRECTORY, Failure, commands,
    local::{self, LoadCounter, LocalNetwork, LocalOptions, POLL_INTERVAL, STEP_TIMEOUT},
};

const SERVICE: &str = "visits";

const FIRST_PEERS: usize = 3;

struct Demo {
    rng: Rng,
    network: LocalNetwork,
    load: DemoLoad,
    screen: Screen,
}

pub(crate) async fn run(seed: Option<u64>) -> Result<(), Failure> {
    let seed = seed
        .unwrap_or_else(|| SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.subsec_micros().into()));
    let (interrupted, mut hung_up) = (commands::interruption()?, signal(SignalKind::hangup())?);
    let network =
        LocalNetwork::new(LocalOptions { purpose: "demo", replace_after: "1s", zones: &[], relay: None })?;
    let load = DemoLoad::new(network.latest_client());
    let screen = Screen::new(load.answered());
    let mut demo = Demo { rng: Rng::with_seed(seed), network, load, screen: screen.clone() };
    screen.say(&format!("Momonga demo, seed {seed}: real processes, sockets and disks on this machine."));
    let outcome = tokio::select! {
        outcome = demo.run_script() => outcome,
        never = screen.animate() => never,
        () = interrupted => Err("interrupted".into()),
        _ = hung_up.recv() => Err("the terminal was closed".into()),
    };
    screen.close();
    demo.network.shut_down().await;
    outcome
}

impl Demo {
    async fn run_script(&mut self) -> Result<(), Failure> {
        self.start_counter().await?;
        self.kill_and_restart_leader().await?;
        self.freeze_and_thaw_leader().await?;
        self.wipe_first_peers().await?;
        self.check_replies().await
    }

    async fn start_counter(&mut self) -> Result<(), Failure> {
        for _ in 0..FIRST_PEERS {
            self.add_peer().await?;
        }
        self.wait_until("the directory to spread", DIRECTORY, |status| members(status).len() == FIRST_PEERS)
            .await?;
        self.network.latest_client().get()?.service::<LoadCounter>(SERVICE).deploy().await?;
        self.screen.say(&format!(
            "Deployed the counter `{SERVICE}`; {} clients start to add to it and read it.",
            load::CLIENTS
        ));
        self.load.start();
        Ok(())
    }

    async fn kill_and_restart_leader(&mut self) -> Result<(), Failure> {
        let leader = self.wait_until_healthy().await?;
        self.screen.say(&format!("Killing the leader, {}.", local::name(leader)));
        self.network.kill(leader).await?;
        self.wait_until("a new leader", SERVICE, |status| status.virtual_peers[0].leader.is_some()).await?;
        self.screen.say(&format!("Restarting {} from its disk, on a new port.", local::name(leader)));
        self.network.restart(leader).await
    }

    async fn freeze_and_thaw_leader(&mut self) -> Result<(), Failure> {
        self.add_peer().await?;
        let leader = self.wait_until_healthy().await?;
        self.screen.say(&format!("Freezing the leader, {}.", local::name(leader)));
        self.network.freeze(leader)?;
        self.wait_until_healthy().await?;
        self.screen.say(&format!("Thawing {}, which still thinks that it leads.", local::name(leader)));
        self.network.thaw(leader)
    }

    async fn wipe_first_peers(&mut self) -> Result<(), Failure> {
        let mut first_peers: Vec<usize> = (0..FIRST_PEERS).collect();
        self.rng.shuffle(&mut first_peers);
        while !first_peers.is_empty() {
            if self.network.running().count() <= FIRST_PEERS + 1 {
                self.add_peer().await?;
            }
            let leader = self.wait_until_healthy().await?;
            let victim = first_peers.remove(first_peers.iter().position(|peer| *peer == leader).unwrap_or(0));
            let role = if victim == leader { "the leader, " } else { "" };
            self.screen.say(&format!("Killing {role}{}, and wiping its disk.", local::name(victim)));
            self.network.wipe(victim).await?;
        }
        Ok(())
    }

    async fn check_replies(&mut self) -> Result<(), Failure> {
        self.wait_until_healthy().await?;
        self.screen.say("None of the first peers is left. Checking every reply.");
        let (calls, total) = self.load.finish().await?;
        let audit = audit::audit(&calls, total);
        self.screen.close();
        crate::output::print(&audit.to_string());
        if audit.is_clean() {
            Ok(())
        } else {
            Err("the replies do not add up; please report this output".into())
        }
    }

    async fn add_peer(&mut self) -> Result<(), Failure> {
        let peer = self.network.add().await?;
        let verb = if peer == 0 { "founds a network" } else { "joins" };
        self.screen.say(&format!("Peer {} ({}) {verb}.", local::name(peer), self.network.id(peer)));
        Ok(())
    }

    /// Lets the load run for a moment, then waits until everything is healthy on running peers. Returns the leader.
    async fn wait_until_healthy(&mut self) -> Result<usize, Failure> {
        let running: Vec<String> =
            self.network.running().map(|peer| self.network.id(peer).to_owned()).collect();
        let is_healthy = |status: &ServiceStatus| {
            status.virtual_peers[0].state == State::Healthy
                && members(status).iter().all(|member| running.contains(member))
        };
        self.wait_until("the counter to heal", SERVICE, is_healthy).await?;
        sleep(Duration::from_millis(self.rng.u64(500..1200))).await;
        self.wait_until("the directory to heal", DIRECTORY, is_healthy).await?;
        let status = self.wait_until("the counter to heal", SERVICE, is_healthy).await?;
        let leader = status.virtual_peers[0].leader.as_deref().and_then(|id| self.network.find(id));
        leader.ok_or_else(|| "a healthy service named no leader".into())
    }

    async fn wait_until(
        &mut self,
        what: &str,
        service: &str,
        is_done: impl Fn(&ServiceStatus) -> bool,
    ) -> Result<ServiceStatus, Failure> {
        let deadline = Instant::now() + STEP_TIMEOUT;
        while Instant::now() < deadline {
            self.screen.show_peers(&self.network);
            if let Ok(Ok(status)) =
                tokio::time::timeout_at(deadline, self.network.latest_client().get()?.status(service)).await
            {
                if service == SERVICE {
                    self.screen.show_service(&self.network, &status.virtual_peers[0]);
                }
                if is_done(&status) {
                    return Ok(status);
                }
            }
            sleep(POLL_INTERVAL).await;
        }
        Err(format!(
            "waited {STEP_TIMEOUT:?} for {what}; run the demo again with RUST_LOG=debug to see the peers' logs"
        )
        .into())
    }
}

fn members(status: &ServiceStatus) -> &[String] {
    &status.virtual_peers[0].members
}
