//! The rows of an import, on their way from the thread that reads them.

use std::sync::{Arc, Condvar, Mutex, PoisonError};

use momonga::__private::import::{MAX_ROW_BYTES, MAX_ROWS, check_row};
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct InputRow {
    pub line: u64,
    pub key: String,
    /// A JSON object.
    pub arguments: String,
    /// Of the key and the arguments.
    pub digest: u64,
}

/// It holds one chunk: what one step of an import can take.
#[derive(Default)]
struct Queue {
    state: Mutex<QueueState>,
    has_room: Condvar,
    has_news: Notify,
}

#[derive(Default)]
struct QueueState {
    rows: Vec<InputRow>,
    bytes: usize,
    /// Set behind the last row. An error names its line.
    end: Option<Result<(), String>>,
}

pub(crate) struct RowSender(Arc<Queue>);
pub(crate) struct RowReceiver(Arc<Queue>);

pub(crate) fn digest_of(parts: [&[u8]; 2]) -> u64 {
    let mut context = Context::new(&SHA256);
    context.update(&(parts[0].len() as u64).to_le_bytes());
    parts.iter().for_each(|part| context.update(part));
    context.finish().as_ref().first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

impl InputRow {
    /// Fails if no call could take it.
    pub fn new(line: u64, key: String, arguments: String) -> Result<Self, String> {
        check_row(&key, arguments.as_bytes()).map_err(|cause| cause.to_string())?;
        Ok(Self { line, digest: digest_of([key.as_bytes(), arguments.as_bytes()]), key, arguments })
    }

    pub fn bytes(&self) -> usize {
        self.key.len() + self.arguments.len()
    }
}

/// Whether a chunk of so many rows and bytes can take one more.
pub(crate) fn has_room(count: usize, bytes: usize, next: &InputRow) -> bool {
    count == 0 || count < MAX_ROWS && bytes + next.bytes() <= MAX_ROW_BYTES
}

pub(crate) fn queue() -> (RowSender, RowReceiver) {
    let queue = Arc::<Queue>::default();
    (RowSender(queue.clone()), RowReceiver(queue))
}

impl RowSender {
    /// Blocks while the queue is full.
    pub fn send(&self, row: InputRow) {
        let state = self.0.state.lock().unwrap_or_else(PoisonError::into_inner);
        let state = self.0.has_room.wait_while(state, |it| !has_room(it.rows.len(), it.bytes, &row));
        let mut state = state.unwrap_or_else(PoisonError::into_inner);
        if state.rows.is_empty() {
            self.0.has_news.notify_one();
        }
        state.bytes += row.bytes();
        state.rows.push(row);
    }

    pub fn end(&self, outcome: Result<(), String>) {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner).end.get_or_insert(outcome);
        self.0.has_news.notify_one();
    }
}

/// If its thread panics, the import must neither wait for ever, nor count as finished.
impl Drop for RowSender {
    fn drop(&mut self) {
        self.end(Err("the input was not read to its end".to_owned()));
    }
}

impl RowReceiver {
    /// All rows that have been read meanwhile. It is empty only at the end of the input.
    pub async fn receive(&self) -> Result<Vec<InputRow>, String> {
        loop {
            if let Some(rows) = self.try_receive() {
                return rows;
            }
            self.0.has_news.notified().await;
        }
    }

    fn try_receive(&self) -> Option<Result<Vec<InputRow>, String>> {
        let mut state = self.0.state.lock().unwrap_or_else(PoisonError::into_inner);
        if state.rows.is_empty() {
            return state.end.clone().map(|end| end.map(|()| Vec::new()));
        }
        state.bytes = 0;
        self.0.has_room.notify_one();
        Some(Ok(std::mem::take(&mut state.rows)))
    }
}
