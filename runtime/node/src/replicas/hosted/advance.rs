//! The step that moves a replica on, after anything has happened to it.
//!
//! Looking at every part for every call would be slow. So while a virtual peer keeps its leader and has nothing to
//! repair, a *fast path* only passes calls on, and a full step is taken now and then. On that path a follower also
//! saves up entries, and applies them together.

use std::time::Duration;

use momonga_base::Time;
use momonga_consensus::{Leader, wal::Wal};

use super::{FastPath, HostedReplica};
use crate::{
    replicas::{action::ReplicaEnv, resources::ReplicaResources, schedule::Wake},
    wire::Message,
};

/// A full step is due after this long, or after so many fast ones. What a follower has saved up until then, it must
/// apply before it can take over.
const FULL_STEP_AFTER: Duration = Duration::from_millis(500);
const MAX_FAST_STEPS: u32 = 256;
const SAVE_UP_BYTES: u64 = 32 << 10;

impl HostedReplica {
    /// Returns when to be called again, short of an event.
    pub fn advance(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        wake: Wake,
    ) -> Option<Time> {
        let fast = if wake == Wake::Routine { self.advance_fast(env, resources) } else { None };
        fast.or_else(|| {
            let due = self.advance_fully(env, resources);
            self.count_in(&mut resources.load, (self.is_member, self.replica.is_leading()));
            due
        })
    }

    /// The log has synced. Returns whether the replica must be advanced, and not only send what waited for that.
    pub fn handle_commit(&mut self, env: &mut ReplicaEnv, wal: &Wal) -> bool {
        let id = self.replica.id();
        let send = |to, envelope| env.send(to, Message::Consensus(id, envelope));
        self.fast_path.is_none()
            || self.has_waiting_calls()
            || !self.jobs.inputs.is_empty()
            || !self.replica.only_send(wal, send)
    }

    /// Returns when to be called again, or `None` if it is time for a full step.
    fn advance_fast(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) -> Option<Time> {
        let holds = |path: &&mut FastPath| env.now < path.until && path.steps_left > 0;
        let path = self.fast_path.as_mut().filter(holds).filter(|_| !self.replica.has_conflicting_log())?;
        path.steps_left -= 1;
        let FastPath { leader, until, .. } = *path;

        self.advance_consensus(env, resources);
        let (has_waiting_calls, end) = (self.has_waiting_calls(), self.replica.log().end());
        if self.replica.leader() != Some(leader) {
            return None;
        }
        if leader.peer != env.me().id {
            if self.applier.unsubmitted_bytes(&self.replica) >= SAVE_UP_BYTES {
                self.applier.advance(env, &self.replica, None);
            }
            return (!has_waiting_calls).then_some(until);
        }
        self.applier.advance(env, &self.replica, None);
        let serving_due = self.serve(env, resources);
        if has_waiting_calls || self.replica.log().end() != end {
            self.advance_consensus(env, resources);
        }
        [Some(until), serving_due, self.own_due(env.now, &resources.wal)].into_iter().flatten().min()
    }

    fn advance_fully(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) -> Option<Time> {
        self.fast_path = None;
        if self.replica.has_conflicting_log() {
            tracing::error!(service = self.service.name(), virtual_peer = %self.replica.id(), "this copy is from before its virtual peer had other members, and is deleted; any write that it took since it was put back is lost");
            self.released = true;
            return None;
        }
        self.replica.set_has_state(self.may_lead());
        self.replica.set_campaign_delay(self.campaign_delay(env, resources));
        self.advance_consensus(env, resources);
        let applied = self.applier.applied();
        self.migration.set_size(self.size());
        let migration_due = self.migrate(env, resources, |it, cx| it.advance(cx, applied));
        if self.halted {
            return migration_due;
        }
        self.count_memtables(env, resources);
        self.applier.advance(env, &self.replica, self.migration.snapshot());
        let was_verified = self.switch.is_verified;
        let parts_due = [
            self.advance_switch(env, resources),
            self.advance_standby(env, resources),
            self.advance_split(env, resources),
            self.finish_snapshot(env, resources),
        ];
        self.take_wanted_snapshot(env, resources);
        let serving_due = self.serve(env, resources);

        // Again, to write and send what was just proposed.
        let decided = self.replica.log().decided();
        self.advance_consensus(env, resources);
        // A leader that has just been verified may have members to replace.
        if self.replica.log().decided() != decided || self.switch.is_verified && !was_verified {
            return Some(env.now);
        }
        let upkeep_due = migration_due.into_iter().chain(self.check_removal(env)).min();
        self.fast_path = self.open_fast_path(env).filter(|_| upkeep_due.is_none());
        let moving_due = self.advance_move(env);
        [upkeep_due, serving_due, moving_due, self.own_due(env.now, &resources.wal)]
            .into_iter()
            .chain(parts_due)
            .flatten()
            .min()
    }

    fn open_fast_path(&self, env: &ReplicaEnv) -> Option<FastPath> {
        let is_idle = self.migration.is_idle()
            && self.may_lead()
            && !self.owes_snapshot()
            && !self.owes_standing()
            && !self.is_busy_with_split();
        let is_settled = |leader: &Leader| leader.peer != env.me().id || self.is_serving(env.network);
        let leader = self.replica.leader().filter(|leader| is_idle && is_settled(leader))?;
        Some(FastPath { leader, until: env.now + FULL_STEP_AFTER, steps_left: MAX_FAST_STEPS })
    }

    /// Writes the replica's records to the log, and sends the messages that need not wait for their sync.
    fn advance_consensus(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) {
        let (mut envelopes, detector) = (Vec::new(), &env.network.detector);
        let is_live = |peer| !self.halted && detector.is_live(peer);
        self.replica.advance(env.now, &is_live, &mut resources.wal, &mut envelopes);
        envelopes.retain(|_| !self.halted);
        if self.replica.log().configuration().epoch != self.adopted.epoch {
            self.enter_epoch(env, resources);
        }
        for (to, envelope) in envelopes {
            env.send(to, Message::Consensus(self.replica.id(), envelope));
        }
    }

    /// For consensus, and for waiting calls unless a commit will wake them.
    fn own_due(&self, now: Time, wal: &Wal) -> Option<Time> {
        if self.has_waiting_calls() && !self.awaits_commit(wal) {
            Some(now)
        } else {
            self.replica.next_wake(now)
        }
    }
}
