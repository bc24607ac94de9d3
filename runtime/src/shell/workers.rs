//! The threads that do what is too slow for the core's: disk work, and running actors.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    path::Path,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use momonga_base::disk::Operation;
use tokio::sync::mpsc::UnboundedSender;

use super::{crashed, disk::FolderDisk, folder};
use crate::{
    PeerError,
    core::{DiskTag, Event, Fatal, Tuning},
    executor::{Executor, Task},
};

/// An error ends the worker that sends it, and then the peer.
pub(super) type Completion = Result<Event, PeerError>;

/// Works off a queue in order. The core bounds the queue: it asks for more only as results come back.
pub(super) struct Worker<T> {
    /// With it goes the worker's patience with a full disk.
    queue: Option<(mpsc::Sender<T>, Arc<()>)>,
    thread: Option<JoinHandle<()>>,
}

impl<T: Send + 'static> Worker<T> {
    fn spawn(
        name: &str,
        running: Arc<()>,
        done: UnboundedSender<Completion>,
        mut work: impl FnMut(T) -> Option<Completion> + Send + 'static,
    ) -> io::Result<Self> {
        let (queue, jobs) = mpsc::channel();
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
            for job in jobs {
                let completion = panic::catch_unwind(AssertUnwindSafe(|| work(job)))
                    .unwrap_or_else(|_| Some(Err(crashed())));
                let failed = matches!(completion, Some(Err(_)));
                if completion.is_some_and(|completion| done.send(completion).is_err()) || failed {
                    return;
                }
            }
        })?;
        Ok(Self { queue: Some((queue, running)), thread: Some(thread) })
    }

    pub fn submit(&self, job: T) {
        // A worker that is gone has reported why.
        _ = self.queue.as_ref().map(|(queue, _)| queue.send(job));
    }
}

/// Waits for the thread, so that nothing writes to a folder after it is unlocked.
impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.queue = None;
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Short of a full disk, a failed write or sync is never tried again: the system may have dropped the data, and call the retry a success.
pub(super) fn disk(
    name: &str,
    path: &Path,
    done: UnboundedSender<Completion>,
) -> io::Result<Worker<(DiskTag, Operation)>> {
    let running = Arc::new(());
    let (mut disk, path) = (FolderDisk::patient(path, Arc::downgrade(&running)), path.to_owned());
    Worker::spawn(name, running, done, move |(tag, operation): (DiskTag, Operation)| {
        Some(operation.perform(&mut disk).map(|bytes| Event::DiskDone { tag, bytes }).map_err(|cause| {
            folder::explain(
                &path,
                &Fatal::Disk(io::Error::new(cause.kind(), format!("{}: {cause}", operation.file()))),
            )
        }))
    })
}

pub(super) fn executor(tuning: Tuning, done: UnboundedSender<Completion>) -> io::Result<Worker<Task>> {
    let mut executor = Executor::new(tuning);
    Worker::spawn("momonga-actors", Arc::default(), done, move |task| {
        executor.run(task).map(|finished| Ok(Event::Executed(finished)))
    })
}
