//! Where replicas should be: what this peer tells others of its load, and what it does with samples of theirs.

use momonga_base::{PeerId, VirtualPeerId, Zone};
use momonga_migration::{Candidate, PeerStats, usual_round_trip};

use super::{Replicas, action::ReplicaEnv, schedule::Wake};
use crate::wire::Message;

impl Replicas {
    /// A peer whose log does not sync gives no answer, so that nobody chooses it.
    pub fn handle_ask_stats(&self, env: &mut ReplicaEnv, from: PeerId, request_id: u64) {
        if !self.is_stalled(env.now) {
            env.send(from, Message::Stats { request_id, stats: self.stats(env) });
        }
    }

    pub fn handle_drain(&mut self, env: &mut ReplicaEnv, from: PeerId, request_id: u64, is_draining: bool) {
        let progress = self.leaving.set_draining(env, &self.table, is_draining);
        env.send(from, Message::Draining { request_id, progress });
    }

    pub fn is_draining(&self) -> bool {
        self.leaving.is_draining()
    }

    /// The repairs that wait for it come first. It then serves to give memberships away.
    pub fn handle_sample(&mut self, env: &mut ReplicaEnv, scope: &Zone, mut sample: Vec<Candidate>) {
        self.table.resources.probation.handle_sample(env.now, &sample);
        for id in self.table.resources.samples.take_waiting(scope) {
            if let Some((hosted, resources)) = self.table.touch(id) {
                hosted.migrate(env, resources, |it, cx| it.handle_sample(cx, &mut sample));
            }
        }
        self.table.resources.samples.keep(env.now, scope.clone(), sample.clone());
        match self.leaving.is_draining() {
            true => self.leaving.give_memberships(env, &self.table, scope, sample),
            false => self.share_replicas(env, scope, sample),
        }
    }

    pub fn share_replicas(&mut self, env: &mut ReplicaEnv, scope: &Zone, sample: Vec<Candidate>) {
        let me = self.as_candidate(env, &sample);
        self.balancer.share_replicas(env, &mut self.table, me, scope, sample);
    }

    /// `must_stay` names the virtual peers that a change of leader would harm just now.
    pub fn share_leaderships(
        &mut self,
        env: &mut ReplicaEnv,
        co_members: Vec<Candidate>,
        must_stay: impl Fn(VirtualPeerId) -> bool,
    ) {
        let me = self.as_candidate(env, &co_members);
        self.balancer.share_leaderships(env, &mut self.table, me, co_members, must_stay);
    }

    pub fn handle_move_targets(&mut self, env: &mut ReplicaEnv, id: VirtualPeerId, peers: Vec<Candidate>) {
        self.table.resources.probation.handle_sample(env.now, &peers);
        if let Some((hosted, resources)) = self.table.touch_running(id, Wake::Full) {
            hosted.handle_move_targets(env, resources, peers);
        }
    }

    fn stats(&self, env: &ReplicaEnv) -> PeerStats {
        PeerStats {
            uptime: env.now - self.in_touch_since,
            replicas: self.table.replicas.len() as u32,
            leaderships: self.table.resources.load.leaderships,
            free_bytes: self.table.resources.disk_space.free_bytes,
            program: env.settings.kinds.fingerprint(),
            is_leaving: self.leaving.is_leaving(),
        }
    }

    /// This peer, to compare with those of a sample. It is taken to be as far away as they usually are.
    fn as_candidate(&self, env: &ReplicaEnv, sample: &[Candidate]) -> Candidate {
        let (contact, stats) = (env.me().clone(), Some(self.stats(env)));
        Candidate { contact, stats, round_trip: usual_round_trip(sample), is_unlike: false }
    }
}
