//! Spreads the [fences](crate::fences), and has the replicas behind them deleted.

use momonga_base::PeerId;
use momonga_model::shard_map::ShardMap;

use super::Node;
use crate::{
    event::{DiskTag, NodeAction},
    tasks::TaskInput,
    wire::FenceNews,
};

impl Node {
    /// Unless the peer has been told of just these.
    pub(super) fn tell_fences(&mut self, peer: PeerId) {
        let digest = self.state.fences.digest();
        if digest != 0 && self.state.network.note_told(peer, digest) {
            self.state.network.send(peer, self.state.fences.announcement());
        }
    }

    pub(super) fn handle_fences(&mut self, from: PeerId, news: FenceNews) {
        if let Some(reply) = self.state.fences.handle_news(news) {
            self.state.network.send(from, reply);
        }
    }

    /// Stores, passes on and applies the fences that have risen.
    pub(super) fn spread_fences(&mut self) {
        let Some((risen, operation)) = self.state.fences.take_risen() else { return };
        self.actions.push(NodeAction::Disk { tag: DiskTag::Unwatched, operation });
        for neighbour in self.state.network.overlay.neighbours() {
            self.tell_fences(neighbour.id);
        }
        for id in risen {
            self.with_replicas(|it, env| it.apply_fence(env, id));
        }
    }

    pub(super) fn eras_of(&self, service: &ShardMap) -> TaskInput {
        let fences = &self.state.fences;
        let by_shard = service.shards().map(|shard| fences.of(service.virtual_peer(shard))).collect();
        TaskInput::Eras { by_shard, fences: fences.count(), unix_millis: self.state.unix_millis }
    }
}
