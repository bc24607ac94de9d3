//! What the replicas on this peer show in the metrics and on the dashboard.

use std::{collections::BTreeSet, sync::Arc};

use momonga_base::Format;
use momonga_model::{
    service::ServiceRecord,
    view::{ReplicaView, Trouble},
};

use super::{Replicas, hosted::HostedReplica};
use crate::{metrics::Exposition, network::Network};
use crate::{request::HeldShard, wire::RouteInfo};
use momonga_model::shard_map::ShardMap;

const MAX_VIEWS: usize = 20_000;

impl Replicas {
    /// Those of one service, with the routes to those that lead.
    pub fn held_shards(&self, service: u64) -> (Vec<HeldShard>, Vec<(ShardMap, RouteInfo)>) {
        let (shards, routes): (_, Vec<_>) =
            self.table.of_service(service).map(|hosted| hosted.as_held()).unzip();
        (shards, routes.into_iter().flatten().collect())
    }

    pub fn expose(&self, network: &Network, unix_millis: u64, out: &mut Exposition) {
        let sum = |measure: &dyn Fn(&HostedReplica) -> u64| self.table.iter().map(measure).sum::<u64>();
        let roles = ["leader", "follower", "leaderless", "unseated"]
            .map(|name| (name, sum(&|hosted| (role(hosted) == name).into())));
        out.labelled("copies", "Copies of virtual peers on this peer.", "role", roles);
        out.single(
            "degraded_virtual_peers",
            "Those that this peer leads, and of which `status` warns.",
            sum(&|hosted| hosted.is_degraded(network, unix_millis).into()),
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
            "The latest snapshots of all copies, with what their sorted files hold.",
            sum(&HostedReplica::state_bytes),
        );
        if let Some(bytes) = self.table.resources.disk_space.free_bytes {
            out.single("disk_free_bytes", "Room on the data folder's disk.", bytes);
        }
        out.single("draining", "1 while this peer is being drained.", self.leaving.is_draining().into());
    }

    /// Whether most of its virtual peers of several members have a leader, and a majority that answers this peer.
    pub fn are_most_in_touch(&self, network: &Network) -> bool {
        let shared = self.table.iter().filter(|it| it.replica.is_member() && it.members().count() > 1);
        shared.map(|hosted| if hosted.is_in_touch(network) { 1 } else { -1 }).sum::<i64>() > 0
    }

    /// Of the members, by service.
    pub fn views(&self, network: &Network, unix_millis: u64) -> Vec<(Arc<ServiceRecord>, Vec<ReplicaView>)> {
        let mut services = Vec::<(Arc<ServiceRecord>, Vec<ReplicaView>)>::new();
        for hosted in self.table.iter().filter(|hosted| hosted.replica.is_member()).take(MAX_VIEWS) {
            match services.last_mut().filter(|(service, _)| service.id == hosted.service.id) {
                Some((_, views)) => views.push(hosted.view(network, unix_millis)),
                None => services.push((hosted.service.clone(), vec![hosted.view(network, unix_millis)])),
            }
        }
        services
    }

    /// None in format 1, whose peers could not read them.
    pub fn troubles(&self, network: &Network, unix_millis: u64) -> Vec<Trouble> {
        if network.program.folder < Format::SECOND {
            return Vec::new();
        }
        let mut told = BTreeSet::new();
        let troubles = self.table.iter().filter_map(|hosted| hosted.trouble(network, unix_millis));
        let shorten = |Trouble { id, state, warning }| {
            let warning = warning.filter(|text: &String| told.insert((id.service, text.clone())));
            Trouble { id, state, warning }
        };
        troubles.take(MAX_VIEWS).map(shorten).collect()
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
