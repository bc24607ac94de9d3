//! What a deploy script does: it restarts peers with another program, and asks for their status.

use std::{rc::Rc, time::Duration};

use momonga_model::{Error, ErrorCode, ServiceStatus, State};

use super::Simulation;
use crate::{
    client::{Client, transport::Transport},
    kinds::Kinds,
    simulator::{
        machine::Stop,
        program::SimulatedProgram,
        world::{DOWNTIME, World},
    },
};

const HEALED_WITHIN: Duration = Duration::from_secs(120);
const EXIT_POLL: Duration = Duration::from_millis(10);
const STATUS_POLL: Duration = Duration::from_millis(200);
/// How long the operator leaves each earlier program running.
const EARLIER_PROGRAM_RUNS: Duration = Duration::from_secs(5);
/// A shard may seem to wait just until a member that can run it is heard from.
const SECOND_LOOK_AFTER: Duration = Duration::from_secs(3);
/// How long a careful script waits for health after each restart, before it goes on anyway.
pub(in crate::simulator) const PATIENCE: Duration = Duration::from_secs(20);

impl Simulation {
    /// Ends the faults, and waits until every service is healthy.
    ///
    /// If faults have left a shard waiting for the code from before a [`Simulation::restart_with`], it runs that
    /// program once more, as an operator would.
    pub async fn heal(&self) {
        self.stop_faults();
        let (client, mut limit) = (self.client(), self.transport.now() + HEALED_WITHIN);
        let mut has_gone_back = false;
        while let Err(flaw) = check_health(&client).await {
            if !has_gone_back && self.resolve_waiting_shards().await {
                (has_gone_back, limit) = (true, self.transport.now() + HEALED_WITHIN);
            }
            assert!(self.transport.now() < limit, "the network has not healed: {flaw}");
            self.sleep(Duration::from_millis(500)).await;
        }
    }

    /// Restarts the peers one by one with another program, as a careful script does: it stops each gracefully, and
    /// goes on a second later if every service is healthy, or else after 20 seconds at most. Peers that are down get
    /// the program when they return.
    pub async fn restart_with(&self, kinds: Kinds) {
        // Builds differ by their kinds alone, so that a test can go back to an earlier one.
        let program = SimulatedProgram::new(kinds, 0);
        self.with_world(|world| world.deployed.push(program.clone()));
        let machines = self.with_world(|world| world.lacking(&program));
        for index in machines {
            self.restart(&[index], &program, Stop::Graceful).await;
            self.sleep(Duration::from_secs(1)).await;
            _ = self.wait_for_health(index, PATIENCE).await;
        }
        // A fault may have cloned a peer before its turn.
        _ = self.roll_out(&program, Stop::Graceful, PATIENCE).await;
    }

    /// Stops these machines at once, and waits until they have been started with `program`.
    pub(in crate::simulator) async fn restart(
        &self,
        machines: &[usize],
        program: &Rc<SimulatedProgram>,
        stop: Stop,
    ) {
        let processes = |world: &World| {
            Vec::from_iter(
                machines.iter().filter_map(|it| Some(world.machines[*it].process.as_ref()?.number)),
            )
        };
        let before = self.with_world(|world| {
            let before = processes(world);
            machines.iter().for_each(|index| world.restart(*index, program, stop));
            before
        });
        while self.with_world(|world| processes(world).iter().any(|it| before.contains(it))) {
            self.sleep(EXIT_POLL).await;
        }
        self.sleep(DOWNTIME + EXIT_POLL).await;
    }

    pub(in crate::simulator) async fn restart_all(&self, program: &Rc<SimulatedProgram>, stop: Stop) {
        let machines = self.with_world(|world| Vec::from_iter(0..world.machines.len()));
        self.restart(&machines, program, stop).await;
    }

    /// Restarts the machines that lack `program` one by one, and after each waits for health, for up to `patience`.
    /// Fails, in the end, if any such wait was in vain.
    pub(in crate::simulator) async fn roll_out(
        &self,
        program: &Rc<SimulatedProgram>,
        stop: Stop,
        patience: Duration,
    ) -> Result<(), String> {
        let mut result = Ok(());
        while let Some(index) = self.with_world(|world| world.lacking(program).first().copied()) {
            self.restart(&[index], program, stop).await;
            result = result.and(self.wait_for_health(index, patience).await);
        }
        result
    }

    /// Asks the machine that was restarted, so that no answer comes from a leader that has yet to hear of that.
    pub(in crate::simulator) async fn wait_for_health(
        &self,
        restarted: usize,
        patience: Duration,
    ) -> Result<(), String> {
        let (client, mut flaw) = (self.client_of(Some(restarted)), "no status came".to_owned());
        let poll = async {
            while let Err(found) = check_health(&client).await {
                flaw = found;
                self.sleep(STATUS_POLL).await;
            }
        };
        let is_healthy = tokio::select! {
            biased;
            () = poll => true,
            () = self.sleep(patience) => false,
        };
        if is_healthy { Ok(()) } else { Err(flaw) }
    }

    /// The warning of a shard whose log no member can run.
    pub(in crate::simulator) async fn find_waiting_shard(&self) -> Option<String> {
        let shards = statuses(&self.client()).await.ok()?.into_iter().flat_map(|it| it.virtual_peers);
        let mut warnings = shards.filter(|it| it.state == State::Unavailable).filter_map(|it| it.warning);
        warnings.find(|warning| warning.contains("accept-replay"))
    }

    /// If a shard waits, runs the earlier programs on all machines, in the order in which they were deployed, and then
    /// deploys the newest again. Returns whether it did.
    pub(in crate::simulator) async fn resolve_waiting_shards(&self) -> bool {
        let mut earlier = self.with_world(|world| world.deployed.clone());
        let newest = earlier.pop().unwrap();
        if earlier.is_empty() || self.find_waiting_shard().await.is_none() {
            return false;
        }
        self.sleep(SECOND_LOOK_AFTER).await;
        let Some(warning) = self.find_waiting_shard().await else { return false };
        tracing::info!(warning, "the earlier programs are started again");
        for program in &earlier {
            self.restart_all(program, Stop::Graceful).await;
            self.sleep(EARLIER_PROGRAM_RUNS).await;
            let serves =
                |it: &ServiceStatus| it.virtual_peers.iter().all(|it| it.state != State::Unavailable);
            if statuses(&self.client()).await.is_ok_and(|services| services.iter().all(serves)) {
                break;
            }
        }
        // Whether that has helped is for the caller's own check of health.
        _ = self.roll_out(&newest, Stop::Graceful, PATIENCE).await;
        true
    }
}

async fn check_health(client: &Client) -> Result<(), String> {
    let services = statuses(client).await.map_err(|error| error.to_string())?;
    let is_ailing = |it: &&ServiceStatus| it.virtual_peers.iter().any(|it| it.state != State::Healthy);
    services.iter().find(is_ailing).map_or(Ok(()), |status| Err(format!("{status:?}")))
}

/// Of all services, except those that are removed meanwhile.
async fn statuses(client: &Client) -> Result<Vec<ServiceStatus>, Error> {
    let (mut statuses, mut cursor) = (Vec::new(), None);
    loop {
        let page = client.services(cursor).await?;
        for service in page.items {
            match client.status(&service.name).await {
                Err(error) if error.code() == ErrorCode::UnknownService => {}
                status => statuses.push(status?),
            }
        }
        let Some(next) = page.next else { return Ok(statuses) };
        cursor = Some(next);
    }
}
