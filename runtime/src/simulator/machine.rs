//! One simulated machine: a disk that outlives the peer's runs, and the run under way.

use std::{collections::VecDeque, io, pin::Pin};

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{
    PeerId, Time,
    disk::{Disk, MemoryDisk, Operation},
};

use crate::{
    EffectError,
    core::{Core, DiskTag, Event},
    executor::{Executor, Task},
};

pub(super) struct Machine {
    pub id: PeerId,
    pub disk: FallibleDisk,
    pub address: String,
    pub run: Option<Run>,
    /// Its disk is gone, and it never runs again.
    pub wiped: bool,
    /// In any run so far.
    pub joined: bool,
    pub clock_error_millis: u64,
    pub disk_stalled_until: Time,
}

pub(super) struct Run {
    /// Unique in the world, so that nothing meant for one run reaches the next.
    pub number: u64,
    pub started: Time,
    pub core: Core,
    pub executor: Executor,
    pub inbox: Vec<Event>,
    pub frozen: bool,
    /// The log's commits, and all other operations. The head of each is under way.
    pub disk_queues: [VecDeque<(DiskTag, Operation)>; 2],
    pub tasks: VecDeque<Task>,
    pub attempts: Vec<(u64, Attempt)>,
}

type Attempt = Pin<Box<dyn Future<Output = Result<Bytes, EffectError>>>>;

impl Machine {
    /// Ends the run part-way through its disk operations. Without power, unsynced writes go too.
    pub fn crash(&mut self, rng: &mut Rng, power_cut: bool) {
        for (_, operation) in
            self.run.take().iter().flat_map(|run| &run.disk_queues).filter_map(VecDeque::front)
        {
            self.disk.inner.fail_after(Some(rng.u32(0..6)));
            _ = operation.perform(&mut self.disk);
        }
        self.disk.inner.fail_after(None);
        if power_cut {
            let thorough = rng.bool();
            self.disk.inner.cut_power(|most| if thorough { 0 } else { rng.usize(..=most) });
        }
    }
}

#[derive(Default)]
pub(super) struct FallibleDisk {
    pub inner: MemoryDisk,
    /// A planted fault, to show that the checks notice: the log is never really synced.
    pub lies: bool,
}

impl Disk for FallibleDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        self.inner.list()
    }

    fn size(&mut self, file: &str) -> io::Result<u64> {
        self.inner.size(file)
    }

    fn read(&mut self, file: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.inner.read(file, offset, length)
    }

    fn create(&mut self, file: &str) -> io::Result<()> {
        self.inner.create(file)
    }

    fn append(&mut self, file: &str, bytes: &[u8]) -> io::Result<()> {
        self.inner.append(file, bytes)
    }

    fn sync(&mut self, file: &str) -> io::Result<()> {
        if self.lies && file.starts_with("log-") && self.inner.size(file)? > 1000 {
            Ok(())
        } else {
            self.inner.sync(file)
        }
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.inner.rename(from, to)
    }

    fn remove(&mut self, file: &str) -> io::Result<()> {
        self.inner.remove(file)
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.inner.sync_folder()
    }
}
