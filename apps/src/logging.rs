//! Writes the log to standard error, on a thread of its own.
//!
//! Standard error may be a full disk, or a pipe that nobody reads. Neither must stop a peer, so lines that it does not
//! take are dropped, and counted.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    io::{self, IsTerminal, Write},
    panic,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use momonga::__private::DROPPED_LOG_LINES;
use tracing_subscriber::EnvFilter;

use crate::arguments::LogFormat;

const MAX_QUEUED_BYTES: usize = 16 << 20;
/// How long a process that ends waits for standard error to take anything.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// Standard error, as a queue. Each write must be a whole line.
#[derive(Clone)]
pub(crate) struct LogQueue {
    lines: mpsc::Sender<Vec<u8>>,
    queued_bytes: Arc<AtomicUsize>,
}

/// Flushes the queue when it is dropped.
pub(crate) struct Log(LogQueue);

impl Log {
    pub fn start() -> Self {
        let ((lines, queue), queued_bytes) = (mpsc::channel(), Arc::<AtomicUsize>::default());
        let log = Self(LogQueue { lines, queued_bytes: queued_bytes.clone() });
        // Without the thread, every line counts as dropped.
        _ = thread::Builder::new()
            .name("momonga-stderr".to_owned())
            .spawn(move || write_out(queue, &queued_bytes));
        log
    }

    /// A program that has set up its own logging keeps it.
    pub fn take_events(&self, format: LogFormat) {
        let (filter, queue) =
            (EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info")), self.0.clone());
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_target(false)
            .with_writer(move || queue.clone());
        _ = match format {
            LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).try_init(),
            LogFormat::Json => logs.json().flatten_event(true).try_init(),
        };
    }

    /// An actor's panic would otherwise write to standard error on the thread that runs all actors.
    pub fn take_panics(&self) {
        let queue = self.0.clone();
        panic::set_hook(Box::new(move |panic| {
            let backtrace = Some(Backtrace::capture()).filter(|it| it.status() == BacktraceStatus::Captured);
            let (thread, backtrace) =
                (thread::current(), backtrace.map(|it| it.to_string()).unwrap_or_default());
            let text = format!("thread {:?} {panic}", thread.name().unwrap_or_default());
            queue.push(
                format!("{}\n{backtrace}", crate::output::printable(&text.replacen('\n', " ", 1))).into(),
            );
        }));
    }

    pub fn write_line(&self, line: &str) {
        self.0.push(format!("{line}\n").into());
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (mut left, mut progressed) = (usize::MAX, Instant::now());
        while left > 0 && progressed.elapsed() < FLUSH_PATIENCE {
            let now_left = self.0.queued_bytes.load(Relaxed);
            if now_left < left {
                (left, progressed) = (now_left, Instant::now());
            } else {
                thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

impl LogQueue {
    fn push(&self, line: Vec<u8>) {
        let bytes = line.len();
        if self.queued_bytes.fetch_add(bytes, Relaxed) > MAX_QUEUED_BYTES || self.lines.send(line).is_err() {
            self.queued_bytes.fetch_sub(bytes, Relaxed);
            DROPPED_LOG_LINES.fetch_add(1, Relaxed);
        }
    }
}

impl Write for LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_out(queue: mpsc::Receiver<Vec<u8>>, queued_bytes: &AtomicUsize) {
    let mut reported = 0;
    for line in queue {
        let is_written = io::stderr().write_all(&line).is_ok();
        let dropped = DROPPED_LOG_LINES.fetch_add((!is_written).into(), Relaxed);
        let has_caught_up = queued_bytes.fetch_sub(line.len(), Relaxed) == line.len();
        if is_written && has_caught_up && dropped > reported {
            tracing::warn!(lines = dropped - reported, "standard error did not take all of the log");
            reported = dropped;
        }
    }
}
