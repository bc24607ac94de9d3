//! The file of a backup: its records, each in a frame, and a digest of them all.

use std::{
    io,
    io::{Read, Write},
};

use bytes::Bytes;
use momonga_base::{Format, codec, frame};
use momonga_model::{
    Error, ErrorCode, backup::BackupHeader, deployment::least_format, error::ErrorExt, shard_map::Children,
};
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

/// No chunk comes near it.
const MAX_FRAME_BYTES: usize = 8 << 20;

/// A file is the header, each shard's chunks in turn, and the end, each in a frame.
#[derive(Serialize, Deserialize)]
pub(crate) enum BackupRecord {
    Header(BackupHeader),
    Chunk {
        shard: u16,
        bytes: Bytes,
    },
    /// The SHA-256 of all frames before it.
    End(Bytes),
    /// From format 2. It takes the place of the header, for a service that has been split.
    HeaderWithChildren(BackupHeader, Children),
}

fn bad(detail: String) -> Error {
    Error::new(ErrorCode::BadBackup, detail)
}

pub(crate) fn unreadable(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => damaged(frame::Error::Incomplete),
        _ => bad(format!("the backup cannot be read ({cause}); check the file")),
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    bad(format!("the file is damaged, or is no backup: {cause}; use another copy of it"))
}

pub(crate) struct BackupWriter<W> {
    file: W,
    digest: Context,
}

impl<W: Write> BackupWriter<W> {
    pub fn new(file: W) -> Self {
        Self { file, digest: Context::new(&SHA256) }
    }

    pub fn write(&mut self, record: &BackupRecord) -> Result<(), Error> {
        // So an earlier release refuses the file by its format.
        let format = match record {
            BackupRecord::Header(BackupHeader { deployment, .. }) => {
                least_format(deployment.ordered, deployment.split_at)
            }
            BackupRecord::HeaderWithChildren(..) => Format::SECOND,
            BackupRecord::Chunk { .. } | BackupRecord::End(_) => Format::FIRST,
        };
        let frame = frame::encode_in(format, record);
        self.digest.update(&frame);
        let written = self.file.write_all(&frame).and_then(|()| self.file.flush());
        written.map_err(|cause| {
            bad(format!("the backup cannot be written ({cause}); free some space, or use another file"))
        })
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.write(&BackupRecord::End(Bytes::copy_from_slice(self.digest.clone().finish().as_ref())))
    }
}

pub(crate) struct BackupReader<R> {
    file: R,
    digest: Context,
}

impl<R: Read> BackupReader<R> {
    pub fn open(file: R) -> Result<(Self, BackupHeader, Children), Error> {
        let mut reader = Self { file, digest: Context::new(&SHA256) };
        match reader.read()? {
            BackupRecord::Header(header) => Ok((reader, header, Children::default())),
            BackupRecord::HeaderWithChildren(header, children) => Ok((reader, header, children)),
            _ => Err(damaged("it does not begin as one")),
        }
    }

    /// `None` once the whole file has proved sound.
    pub fn next_chunk(&mut self) -> Result<Option<(u16, Bytes)>, Error> {
        let digest = self.digest.clone().finish();
        match self.read()? {
            BackupRecord::Chunk { shard, bytes } => Ok(Some((shard, bytes))),
            BackupRecord::End(written) if written == digest.as_ref() => {
                match self.file.read(&mut [0]).map_err(unreadable)? {
                    0 => Ok(None),
                    _ => Err(damaged("something follows its end")),
                }
            }
            _ => Err(damaged("parts are missing or out of order")),
        }
    }

    fn read(&mut self) -> Result<BackupRecord, Error> {
        let mut bytes = vec![0; frame::HEADER_BYTES];
        self.file.read_exact(&mut bytes).map_err(unreadable)?;
        match frame::size(&bytes) {
            Ok(size) if size <= MAX_FRAME_BYTES => bytes.resize(size, 0),
            Ok(_) => return Err(damaged("a part is too large")),
            Err(cause @ frame::Error::Version(_)) => {
                return Err(bad(format!("the backup cannot be read: {cause}; use a later build")));
            }
            Err(cause) => return Err(damaged(cause)),
        }
        self.file.read_exact(&mut bytes[frame::HEADER_BYTES..]).map_err(unreadable)?;
        self.digest.update(&bytes);
        frame::decode(&bytes).map_err(damaged)
    }
}

pub(crate) fn decode<T: serde::de::DeserializeOwned>(reply: &[u8]) -> Result<T, Error> {
    codec::decode(reply).map_err(Error::bad_reply)
}

#[cfg(test)]
mod tests {
    use momonga_model::Deployment;

    use super::*;

    fn chunks(file: &[u8]) -> Result<usize, Error> {
        let (mut reader, ..) = BackupReader::open(file)?;
        std::iter::from_fn(|| reader.next_chunk().transpose())
            .try_fold(0, |count, chunk| chunk.map(|_| count + 1))
    }

    #[test]
    fn any_flipped_bit_cut_addition_or_missing_part_is_noticed() {
        let chunk = |shard| BackupRecord::Chunk { shard, bytes: "state".into() };
        let header = BackupRecord::Header(BackupHeader {
            deployment: Deployment::new("s", "kv"),
            source: 1,
            mark: 2,
            versions: vec![1],
        });
        let mut file = Vec::new();
        let mut writer = BackupWriter::new(&mut file);
        [&header, &chunk(0), &chunk(1)].into_iter().for_each(|record| writer.write(record).unwrap());
        writer.finish().unwrap();
        assert_eq!(chunks(&file), Ok(2));

        let (start, size) = (frame::encode(&header).len(), frame::encode(&chunk(0)).len());
        let flipped = (0..file.len() * 8).map(|bit| {
            let mut file = file.clone();
            file[bit / 8] ^= 1 << (bit % 8);
            file
        });
        let others = [[&file[..], b"\n"].concat(), [&file[..start], &file[start + size..]].concat()];
        for damaged in flipped.chain((0..file.len()).map(|length| file[..length].to_vec())).chain(others) {
            assert_eq!(chunks(&damaged).unwrap_err().code(), ErrorCode::BadBackup);
        }
    }

    #[test]
    fn records_keep_their_layout() {
        momonga_base::layout::check::<BackupRecord>("backup");
    }
}
