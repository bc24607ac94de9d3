//! Whether this peer can serve calls, as a load balancer asks it.

use bytes::Bytes;
use momonga_model::{Error, ErrorCode, error::ErrorExt};

use super::Node;
use crate::wire::condition::Room;

impl Node {
    pub(super) fn check_readiness(&mut self, client: u64) {
        let (now, network) = (self.state.now, &self.state.network);
        match self.own_trouble() {
            Some(cause) => self.respond(client, Err(Error::new(ErrorCode::NotReady, cause))),
            // So the peers stay ready for the services that work, even while the directory is down.
            None if self.replicas.are_most_in_touch(network) => self.respond(client, Ok(Bytes::new())),
            None => {
                let cause = match network.hears_nobody(now) {
                    true => "this peer hears from no other; check its network, or start the others",
                    false => {
                        "this peer reaches no majority of the directory; check its network, and `momonga status` on another peer"
                    }
                };
                self.tasks.probe_directory(client, Error::new(ErrorCode::NotReady, cause));
            }
        }
    }

    fn own_trouble(&self) -> Option<String> {
        let (now, network) = (self.state.now, &self.state.network);
        let cause = if let Some(cause) = self.joining.unreachability(now, network) {
            return Some(cause);
        } else if !self.joining.has_joined() {
            "this peer has not found its network yet; start the others, or if they have moved, restart it with --contact"
        } else if self.stopping_since.is_some() {
            "this peer is stopping; use another"
        } else if network.disks.room_of(network.me().id) < Room::ForSmallWrites {
            "this peer's disk is full; delete data, remove a service, or add space"
        } else if self.replicas.is_stalled(now) {
            "this peer's log has not synced for seconds; check its disk"
        } else {
            return None;
        };
        Some(cause.to_owned())
    }
}
