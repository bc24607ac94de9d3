//! Keeps track of the room on this peer's disk.

use std::time::Duration;

use momonga_base::{Time, codec, disk::DiskOperation};

use super::action::{ReplicaAction, ReplicaEnv};
use crate::event::DiskTag;

const INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct DiskSpace {
    pub free_bytes: Option<u64>,
    due: Time,
    is_asking: bool,
}

impl DiskSpace {
    pub fn tick(&mut self, env: &mut ReplicaEnv) {
        if env.now >= self.due && !std::mem::replace(&mut self.is_asking, true) {
            env.emit(ReplicaAction::Disk {
                tag: DiskTag::FreeBytes,
                operation: DiskOperation::ReadFreeBytes,
            });
        }
    }

    pub fn handle_reading(&mut self, now: Time, bytes: &[u8]) {
        *self = Self {
            free_bytes: codec::decode(bytes).unwrap_or_default(),
            due: now + INTERVAL,
            is_asking: false,
        };
    }
}
