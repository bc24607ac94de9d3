//! Adding, starting, stopping, crashing and freezing whole machines.

use std::{
    rc::Rc,
    sync::{Arc, Mutex},
    time::Duration,
};

use momonga_base::{Format, PeerId, Time, Zone, disk::MemoryDisk};
use momonga_executor::{Executor, SharedCaches};
use momonga_model::{Error, ErrorCode, error::ErrorExt};
use momonga_node::{Event, Fatal, Founding, Node, Now, OverlayBacklog, Settings};

use crate::simulator::{
    formats,
    machine::{Machine, SimulatedProcess, Stop},
    program::SimulatedProgram,
    world::{DOWNTIME, World, WorldEvent},
};

/// How long a supervisor waits before it starts a peer that has stopped by itself.
const RESTART_DELAY: Duration = Duration::from_millis(300);
/// As in the real server.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

impl World {
    /// Starts a new peer, which founds the network or joins through a running one.
    pub fn add(&mut self, through: Option<usize>) -> usize {
        let zone = self.rng.choice(&self.zones).cloned().unwrap_or_default();
        self.add_in(zone, through)
    }

    pub fn add_in(&mut self, zone: Zone, through: Option<usize>) -> usize {
        let (id, index) = (PeerId(self.rng.u64(..)), self.machines.len());
        let sponsor = through
            .and_then(|other| self.machines[other].process.as_ref())
            .map(|process| process.node.contact().clone());
        let mut disk = MemoryDisk::default();
        momonga_node::prepare(
            &mut disk,
            sponsor.map_or(Founding::Network(id, self.founding_format), Founding::Peer),
        )
        .unwrap();
        self.indices.entry(id).or_default().push(index);
        self.machines.push(Machine::new(index, id, disk, zone, self.newest_program()));
        self.start(index, through);
        index
    }

    /// Starts a second machine from a copy of one's disk.
    pub fn add_twin(&mut self, original: usize, copy: fn(&MemoryDisk) -> MemoryDisk) -> usize {
        let (index, Machine { id, disk, zone, program, .. }) =
            (self.machines.len(), &self.machines[original]);
        let mut twin = Machine::new(index, *id, copy(disk), zone.clone(), program.clone());
        self.indices.entry(twin.id).or_default().push(index);
        (twin.is_damaged, twin.joined, twin.disk.capacity) = (true, true, None);
        self.machines.push(twin);
        self.start(index, None);
        index
    }

    pub fn start(&mut self, index: usize, contact: Option<usize>) {
        let _span = self.span(index);
        if self.machines[index].wiped || self.machines[index].process.is_some() {
            return;
        }
        let node = match self.open(index, contact) {
            Ok(node) => node,
            Err(fatal) => {
                return self.observer.fail(format!("{} cannot start: {fatal}", self.machines[index].id));
            }
        };
        let program = node.program().clone();
        self.check_folder(index, program.folder);
        let Machine { address, program: installed, .. } = &self.machines[index];
        tracing::info!(address, executable = installed.executable, folder = %program.folder, "started");
        self.listeners.insert(self.machines[index].address.clone(), index);
        let executor_disk = Arc::new(Mutex::new(MemoryDisk::default()));
        self.machines[index].process = Some(SimulatedProcess {
            number: self.next_number(),
            started: self.now,
            node,
            program,
            stop_by: None,
            restarts: false,
            executor: Executor::new(self.executor, SharedCaches::new(self.memory), executor_disk.clone()),
            executor_disk,
            outcome_file: Default::default(),
            inbox: Vec::new(),
            overlay_backlog: OverlayBacklog::default(),
            deferred: Vec::new(),
            last_sent: Default::default(),
            frozen: false,
            disk_queues: Default::default(),
            tasks: Default::default(),
            busy_until: self.now,
            attempts: Vec::new(),
        });
        self.schedule(self.now, index, WorldEvent::Tick);
    }

    pub fn start_with_any_contact(&mut self, index: usize) {
        let contact = self.pick_contact();
        self.start(index, contact);
    }

    /// Installs a program, and has a machine that runs stop and start again. That takes simulated time.
    pub fn restart(&mut self, index: usize, program: &Rc<SimulatedProgram>, stop: Stop) {
        let _span = self.span(index);
        self.machines[index].program = program.clone();
        let Some(process) = &mut self.machines[index].process else { return };
        tracing::info!(?stop, "restarting");
        process.restarts = true;
        match stop {
            Stop::Graceful => self.stop_gracefully(index),
            Stop::Kill | Stop::PowerCut => self.end_process(index, stop == Stop::PowerCut),
        }
    }

    /// The process ends once its node is ready for that, or its time is up.
    pub fn stop_gracefully(&mut self, index: usize) {
        let process = self.machines[index].process.as_mut().unwrap();
        if process.stop_by.is_none() {
            process.stop_by = Some(self.now + STOP_TIMEOUT);
            self.enqueue(index, Event::Stopping);
        }
    }

    pub(super) fn end_process(&mut self, index: usize, power_cut: bool) {
        let restarts = self.machines[index].process.as_ref().is_some_and(|process| process.restarts);
        self.crash(index, power_cut);
        if restarts {
            self.schedule(self.now + DOWNTIME, index, WorldEvent::Start { by_operator: true });
        }
    }

    /// The disk fills up, or the power goes, while the peer is recovering its folder.
    pub fn start_and_fail(&mut self, index: usize) {
        let _span = self.span(index);
        if self.machines[index].process.is_none() {
            self.machines[index].disk.fail_after(Some(self.rng.u32(..40)));
            if self.open(index, None).is_err() {
                self.observer.mark("a start was cut short");
            }
            let power_cut = self.rng.bool();
            self.machines[index].crash(&mut self.rng, power_cut);
        }
    }

    /// A killed process closes its connections. A machine that loses power just falls silent.
    pub fn crash(&mut self, index: usize, power_cut: bool) {
        if self.listeners.get(&self.machines[index].address) == Some(&index) {
            self.listeners.remove(&self.machines[index].address);
        }
        self.machines[index].crash(&mut self.rng, power_cut);
        if !power_cut {
            self.reset_links(|(_, to, _)| to == index);
        }
        for (client, _) in self.requests.extract_if(.., |_, machine| *machine == index) {
            self.responses
                .insert(client, Err(Error::new(ErrorCode::Stopped, "the peer crashed").maybe_applied(true)));
        }
    }

    pub fn wipe(&mut self, index: usize) {
        let power_cut = self.rng.bool();
        self.crash(index, power_cut);
        self.machines[index].wiped = true;
        self.observer.mark("a machine was wiped");
    }

    pub fn set_frozen(&mut self, index: usize, frozen: bool) {
        if let Some(process) = &mut self.machines[index].process {
            process.frozen = frozen;
            self.schedule(self.now, index, WorldEvent::Wake);
        }
    }

    /// A peer that has yet to join knows only its sponsor, and needs an operator if that dies or moves.
    pub fn all_have_joined(&self) -> bool {
        self.machines.iter().all(|machine| machine.joined)
    }

    /// Does what an operator would when a peer stops by itself, or fails the test if it should not have.
    pub(super) fn handle_stop(&mut self, index: usize, fatal: &Fatal) {
        let id = self.machines[index].id;
        self.crash(index, false);
        match fatal {
            Fatal::Superseded(_)
                if self.machines.iter().filter(|it| it.id == id && !it.wiped).count() > 1 =>
            {
                self.observer.mark("one of two twins stopped");
                self.machines[index].wiped = true;
                return;
            }
            Fatal::Superseded(_) if self.machines[index].was_ever_damaged => {
                self.machines[index].is_damaged = true
            }
            Fatal::Disk(_) => self.observer.mark("a failed write stopped a peer"),
            _ => return self.observer.fail(format!("{id} stopped: {fatal}")),
        }
        self.schedule(self.now + RESTART_DELAY, index, WorldEvent::Start { by_operator: false });
    }

    /// `folder` is the format that a starting peer has found.
    fn check_folder(&mut self, index: usize, folder: Format) {
        let Machine { id, program, disk, durable_format, .. } = &mut self.machines[index];
        if folder > program.speaks {
            self.observer.fail(format!("{id} was started with an old program on an upgraded folder"));
        }
        if folder < *durable_format
            && let Some(file) = formats::find_later_snapshot(disk)
        {
            self.observer
                .fail(format!("the folder of {id} has fallen to format {folder}, and still has {file}"));
        }
        *durable_format = folder;
    }

    fn open(&mut self, index: usize, contact: Option<usize>) -> Result<Node, Fatal> {
        let program = &self.machines[index].program;
        let settings = Settings {
            id: self.machines[index].id,
            address: self.machines[index].address.as_str().into(),
            url: None,
            zone: self.machines[index].zone.clone(),
            contacts: contact.iter().map(|other| self.machines[*other].address.as_str().into()).collect(),
            replace_after: self.replace_after,
            kinds: program.kinds.0.clone(),
            executable: program.executable,
            speaks: program.speaks,
            boot: Some(self.machines[index].boot),
            storage: self.storage,
            memory: self.memory,
            most_direct_shards: self.most_direct_shards,
            seed: self.rng.u64(..),
        };
        let now = Now { time: Time::ZERO, unix_millis: self.unix_millis(index) };
        Node::open(now, settings, &mut self.machines[index].disk)
    }
}
