//! What is stored with a replica, and sent with an invitation: all that is needed to make an empty one.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{service::ServiceRecord, shard_map::ShardRange};

#[derive(Clone)]
pub struct Label {
    pub service: Arc<ServiceRecord>,
    /// For a child: the range that it began with. It is encoded behind the rest.
    pub child_range: Option<ShardRange>,
}

impl Label {
    pub fn encode(&self) -> Bytes {
        let mut bytes = codec::encode(&self.service);
        self.child_range.iter().for_each(|range| codec::encode_into(range, &mut bytes));
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, codec::Error> {
        codec::decode_with_trailer(bytes).map(|(service, child_range)| Self { service, child_range })
    }

    pub fn fits(&self, shard: u16) -> bool {
        self.child_range.is_some() == (shard >= self.service.original_shards())
    }
}
