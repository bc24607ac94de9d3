//! The steps of a backup and of a restore. Together they are a [fork](crate::change) by way of a file.
//!
//! The client holds the file, and takes each step through any peer.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{deployment::Deployment, service::ServiceRecord, shard_map::Children};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BackupStep {
    /// Yields a [`FrozenService`], and behind it the service's children, if it has any.
    Freeze(String),
    /// Yields a shard's chunks in turn, and then nothing.
    Fetch {
        service: Arc<ServiceRecord>,
        capture_id: u64,
        shard: u16,
        edition: u32,
        index: u32,
    },
    /// Keeps the other shards from dropping their captured states while one is fetched.
    Keep {
        service: Arc<ServiceRecord>,
        capture_id: u64,
    },
    /// Creates the service, and yields a [`PreparedRestore`].
    Prepare {
        deployment: Deployment,
        head: BackupHeader,
    },
    /// Uploads one chunk. It must not be repeated: a late repeat would cut off the chunks behind it.
    Put {
        service: Arc<ServiceRecord>,
        upload: u64,
        shard: u16,
        index: u32,
        bytes: Bytes,
    },
    Start {
        service: Arc<ServiceRecord>,
        upload: u64,
        source: u64,
    },
    /// From format 2. Like [`Self::Prepare`], and it splits the service as the original was.
    PrepareSplit {
        deployment: Deployment,
        head: BackupHeader,
        children: Children,
    },
}

/// Each leader holds a copy of its state under `capture_id`.
#[derive(Serialize, Deserialize)]
pub struct FrozenService {
    pub service: Arc<ServiceRecord>,
    pub capture_id: u64,
    pub editions: Vec<u32>,
    pub head: BackupHeader,
}

#[derive(Serialize, Deserialize)]
pub struct PreparedRestore {
    pub service: Arc<ServiceRecord>,
    pub upload: u64,
    /// An earlier try has given every shard its state, and has started only some.
    pub is_filled: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupHeader {
    pub deployment: Deployment,
    /// The number that the service had.
    pub source: u64,
    /// Tells this backup from any other, and from any service's number.
    pub mark: u64,
    /// The versions of the code that its shards ran.
    pub versions: Vec<u32>,
}

#[cfg(test)]
mod tests {
    #[test]
    fn steps_keep_their_layout() {
        momonga_base::layout::check::<(super::FrozenService, super::PreparedRestore)>("backup-steps");
    }
}
