//! What goes with the failure detector's heartbeats: how far the log has come, the clock, and the room on the disk.

use std::time::Duration;

use momonga_base::{Contact, Format, PeerId, Time};
use momonga_migration::Heartbeat;

use super::Node;
use crate::{
    network::clocks::describe_error,
    wire::{Message, SyncMark, condition::Condition},
};

const CLOCK_WARNING_INTERVAL: Duration = Duration::from_secs(600);

impl Node {
    pub(super) fn send_heartbeat(&mut self, to: PeerId, heartbeat: Heartbeat) {
        let (mark, network) = (self.own_run.sync_mark(self.replicas.durable()), &mut self.state.network);
        if network.program.folder < Format::SECOND {
            return network.send(to, Message::Heartbeat(heartbeat, mark));
        }
        let unix_millis = network.clocks.own_unix_millis(self.state.now);
        let condition = Condition { unix_millis, room: network.disks.room_of(network.me().id) };
        network.send(to, Message::HeartbeatWithCondition(heartbeat, mark, condition));
    }

    pub(super) fn handle_heartbeat(&mut self, from: &Contact, heartbeat: Heartbeat, mark: SyncMark) {
        if self.state.network.check_for_rollback(from, mark) {
            self.recheck(from.id);
        }
        // A peer whose log does not sync answers no ping. The others then take it for dead, and go on without it.
        let now = self.state.now;
        let heartbeat = if self.replicas.is_stalled(now) { heartbeat.without_ping() } else { heartbeat };
        self.state.network.detector.handle(now, from.id, heartbeat);
    }

    pub(super) fn handle_condition(&mut self, from: PeerId, condition: Condition, heartbeat: Heartbeat) {
        let (now, network) = (self.state.now, &mut self.state.network);
        network.disks.note(now, from, condition.room);
        let own_unix_millis = network.clocks.own_unix_millis(now);
        if network.clocks.hear(now, from, condition.unix_millis, heartbeat.round_trip(now)) {
            self.replicas.wake_those_with_member(from);
        }
        self.state.unix_millis = network.clocks.read(now, own_unix_millis);
    }

    pub(super) fn check_clock(&mut self) {
        let (now, network) = (self.state.now, &mut self.state.network);
        network.clocks.forget_all_but(now, |peer| network.detector.is_watched(peer));
        match network.clocks.own_error() {
            Some(error) if now >= self.next_clock_warning => {
                self.next_clock_warning = now + CLOCK_WARNING_INTERVAL;
                let error = describe_error(error);
                tracing::warn!(
                    "this machine's clock is {error}, so the peer goes by its co-members' clocks; set it right"
                );
            }
            None if self.next_clock_warning > Time::ZERO => {
                self.next_clock_warning = Time::ZERO;
                tracing::info!("this machine's clock agrees with the others again");
            }
            _ => {}
        }
    }
}
