//! Keeps track of the room on this peer's disk.

use std::time::Duration;

use momonga_base::{Time, codec, disk::DiskOperation};

use crate::{
    event::{DiskTag, NodeAction},
    node::Shared,
};

const INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Gauge {
    pub free_bytes: Option<u64>,
    due: Time,
    is_asking: bool,
}

impl Gauge {
    pub fn tick(&mut self, shared: &mut Shared) {
        if shared.now >= self.due && !std::mem::replace(&mut self.is_asking, true) {
            shared
                .commands
                .push(NodeAction::Disk { tag: DiskTag::FreeBytes, operation: DiskOperation::ReadFreeBytes });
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
