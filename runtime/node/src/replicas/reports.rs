//! What the replicas on this peer show in the metrics and on the dashboard.

use std::sync::Arc;

use momonga_model::{service::ServiceRecord, view::ReplicaView};

use super::{Replicas, hosted::HostedReplica};
use crate::{metrics::Exposition, network::Network};

const MAX_VIEWS: usize = 20_000;

impl Replicas {
    pub fn expose(&self, network: &Network, out: &mut Exposition) {
        let sum = |measure: &dyn Fn(&HostedReplica) -> u64| self.table.iter().map(measure).sum::<u64>();
        let roles = ["leader", "follower", "leaderless", "unseated"]
            .map(|name| (name, sum(&|hosted| (role(hosted) == name).into())));
        out.labelled("copies", "Copies of virtual peers on this peer.", "role", roles);
        out.single(
            "degraded_virtual_peers",
            "Those that this peer leads, and that lack a working member, or whose members disagree.",
            sum(&|hosted| hosted.is_degraded(network).into()),
        );
        out.single(
            "repairs",
            "Replacements and moves of members that this peer is leading.",
            self.table.resources.pacer.running().count() as u64,
        );
        out.single(
            "unapplied_bytes",
            "Decided entries that wait for the actors.",
            sum(&HostedReplica::unapplied_bytes),
        );
        out.single(
            "snapshot_bytes",
            "The latest snapshots of all copies.",
            sum(&HostedReplica::snapshot_bytes),
        );
        if let Some(bytes) = self.disk_space.free_bytes {
            out.single("disk_free_bytes", "Room on the data folder's disk.", bytes);
        }
        out.single("draining", "1 while this peer is being drained.", self.leaving.is_draining().into());
    }

    /// Of the members, by service.
    pub fn views(&self, network: &Network) -> Vec<(Arc<ServiceRecord>, Vec<ReplicaView>)> {
        let mut services = Vec::<(Arc<ServiceRecord>, Vec<ReplicaView>)>::new();
        for hosted in self.table.iter().filter(|hosted| hosted.replica.is_member()).take(MAX_VIEWS) {
            match services.last_mut().filter(|(service, _)| service.id == hosted.service.id) {
                Some((_, views)) => views.push(hosted.view(network)),
                None => services.push((hosted.service.clone(), vec![hosted.view(network)])),
            }
        }
        services
    }
}

fn role(hosted: &HostedReplica) -> &'static str {
    match hosted.replica.leader() {
        _ if !hosted.replica.is_member() => "unseated",
        _ if hosted.replica.is_leading() => "leader",
        Some(_) => "follower",
        None => "leaderless",
    }
}
