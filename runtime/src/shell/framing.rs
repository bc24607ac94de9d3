//! Frames on a stream, in both directions.

use std::{convert::Infallible, io, mem, sync::Mutex};

use bytes::BytesMut;
use momonga_base::{codec, frame};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::{Notify, OwnedSemaphorePermit},
};

use crate::lock;

const READ_BYTES: usize = 16 << 10;

pub(super) fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

pub(super) async fn write_all(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

/// Cuts a stream into frames.
pub(crate) struct Frames {
    buffer: BytesMut,
    max_bytes: usize,
}

impl Default for Frames {
    fn default() -> Self {
        Self::of_at_most(codec::MAX_BYTES)
    }
}

impl Frames {
    pub fn of_at_most(max_bytes: usize) -> Self {
        Self { buffer: BytesMut::new(), max_bytes }
    }

    /// Loses nothing if it is cancelled.
    pub async fn next<T: DeserializeOwned>(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> io::Result<T> {
        loop {
            if let Some(value) = self.buffered()? {
                return Ok(value);
            }
            if self.buffer.is_empty() && self.buffer.capacity() > 4 * READ_BYTES {
                self.buffer = BytesMut::new();
            }
            self.buffer.reserve(READ_BYTES);
            if stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    /// The next frame, if it has been read already.
    pub fn buffered<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        match frame::size(&self.buffer) {
            Ok(size) if size > self.max_bytes => {
                Err(invalid(format!("a frame of {size} bytes is over the limit")))
            }
            Ok(size) if size <= self.buffer.len() => {
                frame::decode(&self.buffer.split_to(size)).map(Some).map_err(invalid)
            }
            Ok(_) | Err(frame::Error::Incomplete) => Ok(None),
            Err(flaw) => Err(invalid(flaw)),
        }
    }
}

/// Gathers frames from many tasks, so that they leave in few writes.
#[derive(Default)]
pub(crate) struct Outlet {
    /// The frames, and what is to be held until they are written.
    waiting: Mutex<(Vec<u8>, Vec<OwnedSemaphorePermit>)>,
    filled: Notify,
}

impl Outlet {
    /// Returns false, and takes nothing, if too much is waiting.
    pub fn push(&self, value: &impl Serialize) -> bool {
        self.push_with(value, None)
    }

    pub fn push_with(&self, value: &impl Serialize, permit: Option<OwnedSemaphorePermit>) -> bool {
        let frame = frame::encode(value);
        let (bytes, permits) = &mut *lock(&self.waiting);
        let has_room = bytes.len() < codec::MAX_BYTES;
        if has_room {
            bytes.extend_from_slice(&frame);
            permits.extend(permit);
            self.filled.notify_one();
        }
        has_room
    }

    pub fn waiting_bytes(&self) -> usize {
        lock(&self.waiting).0.len()
    }

    pub async fn drain(&self, writer: &mut (impl AsyncWrite + Unpin)) -> io::Result<Infallible> {
        loop {
            self.filled.notified().await;
            let (bytes, _permits) = mem::take(&mut *lock(&self.waiting));
            write_all(writer, &bytes).await?;
        }
    }
}
