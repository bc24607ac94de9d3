//! Reads and writes values on a stream, in checksummed frames. Values that are sent together share a frame.

use std::{convert::Infallible, io, mem, sync::Mutex};

use bytes::{Buf, BytesMut};
use momonga_base::{Format, codec, frame};
use momonga_model::sync::lock;
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::Notify,
};

const READ_BYTES: usize = 64 << 10;
const FULL_FRAME_BYTES: usize = 16 << 10;

pub(crate) fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

/// Whether a frame was sound, but of another format version.
pub(crate) fn is_other_version(cause: &io::Error) -> bool {
    matches!(cause.get_ref().and_then(|inner| inner.downcast_ref()), Some(frame::Error::Version(_)))
}

pub(crate) async fn write_all(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

/// Encoded values that wait to be sent.
#[derive(Default)]
pub(crate) struct FrameBuffer {
    bytes: Vec<u8>,
    /// Where the frame that is being filled begins.
    open: Option<usize>,
}

impl FrameBuffer {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn push(&mut self, value: &impl Serialize) {
        let start = *self.open.get_or_insert_with(|| {
            self.bytes.extend_from_slice(&[0; frame::HEADER_BYTES]);
            self.bytes.len() - frame::HEADER_BYTES
        });
        codec::encode_into(value, &mut self.bytes);
        if self.bytes.len() - start >= FULL_FRAME_BYTES {
            self.seal();
        }
    }

    /// Returns whole frames, and reserves about as much room for the next ones.
    pub fn take(&mut self) -> Vec<u8> {
        self.seal();
        let room = Vec::with_capacity(self.bytes.len().min(READ_BYTES));
        mem::replace(&mut self.bytes, room)
    }

    fn seal(&mut self) {
        if let Some(start) = self.open.take() {
            frame::seal_in_place(Format::FIRST, &mut self.bytes[start..]);
        }
    }
}

/// Cuts a stream into frames, and those into values.
pub(crate) struct FrameReader {
    buffer: BytesMut,
    /// The buffer begins with this much of a verified payload.
    verified: usize,
    max_bytes: usize,
}

impl Default for FrameReader {
    fn default() -> Self {
        Self::with_limit(codec::MAX_BYTES)
    }
}

impl FrameReader {
    pub fn with_limit(max_bytes: usize) -> Self {
        Self { buffer: BytesMut::new(), verified: 0, max_bytes }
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
            self.read_more(stream).await?;
        }
    }

    /// All that is left of a frame, for a reader that must know where it ends.
    pub async fn next_payload(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<BytesMut> {
        while !self.has_frame()? {
            self.read_more(stream).await?;
        }
        Ok(self.buffer.split_to(mem::take(&mut self.verified)))
    }

    /// The next value, if it has been read already.
    pub fn buffered<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        if !self.has_frame()? {
            return Ok(None);
        }
        let mut rest = &self.buffer[..self.verified];
        let value = codec::decode_next(&mut rest).map_err(invalid)?;
        let left = rest.len();
        self.buffer.advance(mem::replace(&mut self.verified, left) - left);
        Ok(Some(value))
    }

    /// Whether the buffer begins with a verified payload. Steps past the header of a whole frame.
    fn has_frame(&mut self) -> io::Result<bool> {
        if self.verified == 0 {
            match frame::size(&self.buffer) {
                Ok(size) if size > self.max_bytes => {
                    return Err(invalid(format!("a frame of {size} bytes is over the limit")));
                }
                Ok(size) if size <= self.buffer.len() => {}
                Ok(_) | Err(frame::Error::Incomplete) => return Ok(false),
                Err(flaw) => return Err(io::Error::new(io::ErrorKind::InvalidData, flaw)),
            }
            self.verified = frame::payload(&self.buffer).map_err(invalid)?.len();
            self.buffer.advance(frame::HEADER_BYTES);
        }
        Ok(true)
    }

    /// Loses nothing if it is cancelled.
    pub async fn read_more(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        if self.buffer.is_empty() && self.buffer.capacity() > 4 * READ_BYTES {
            self.buffer = BytesMut::new();
        }
        self.buffer.reserve(READ_BYTES);
        match stream.read_buf(&mut self.buffer).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

/// Gathers values from many tasks, so that they leave in few writes.
#[derive(Default)]
pub(crate) struct WriteQueue {
    /// The values, and the permits that account for their memory until they are written.
    waiting: Mutex<(FrameBuffer, Vec<Box<dyn Send>>)>,
    filled: Notify,
}

impl WriteQueue {
    /// Returns false, and takes nothing, if too much is waiting.
    pub fn push(&self, value: &impl Serialize) -> bool {
        self.push_with(value, None)
    }

    pub fn push_with(&self, value: &impl Serialize, permit: Option<Box<dyn Send>>) -> bool {
        let (bytes, permits) = &mut *lock(&self.waiting);
        let has_room = bytes.len() < codec::MAX_BYTES;
        if has_room {
            if bytes.is_empty() {
                self.filled.notify_one();
            }
            bytes.push(value);
            permits.extend(permit);
        }
        has_room
    }

    pub fn waiting_bytes(&self) -> usize {
        lock(&self.waiting).0.len()
    }

    pub async fn drain(&self, writer: &mut (impl AsyncWrite + Unpin)) -> io::Result<Infallible> {
        loop {
            self.filled.notified().await;
            let (bytes, _permits) = {
                let (bytes, permits) = &mut *lock(&self.waiting);
                (bytes.take(), mem::take(permits))
            };
            write_all(writer, &bytes).await?;
        }
    }
}
