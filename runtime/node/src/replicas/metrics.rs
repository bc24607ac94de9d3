//! The metrics of the copies on this peer.

use crate::{
    metrics::Exposition,
    node::Shared,
    replicas::{Host, hosted::VirtualPeerCopy},
};

impl Host {
    pub fn expose(&self, shared: &Shared, out: &mut Exposition) {
        let sum = |measure: &dyn Fn(&VirtualPeerCopy) -> u64| {
            self.copies.values().map(|copy| measure(copy)).sum::<u64>()
        };
        let roles = ["leader", "follower", "leaderless", "unseated"]
            .map(|name| (name, sum(&|copy| (role(copy) == name).into())));
        out.labelled("copies", "Copies of virtual peers on this peer.", "role", roles);
        let degraded = sum(&|copy| copy.is_degraded(shared).into());
        out.single(
            "degraded_virtual_peers",
            "Those that this peer leads, and that lack a working member, or whose members disagree.",
            degraded,
        );
        out.single(
            "repairs",
            "Replacements and moves of members that this peer is leading.",
            self.commons.pacer.running().count() as u64,
        );
        let unapplied =
            sum(&|copy| copy.replica.log().bytes_between(copy.feed.applied(), copy.replica.log().decided()));
        out.single("unapplied_bytes", "Decided entries that wait for the actors.", unapplied);
        out.single(
            "snapshot_bytes",
            "The latest snapshots of all copies.",
            sum(&VirtualPeerCopy::snapshot_bytes),
        );
        self.gauge
            .free_bytes
            .into_iter()
            .for_each(|bytes| out.single("disk_free_bytes", "Room on the data folder's disk.", bytes));
        out.single("draining", "1 while this peer is being drained.", self.departure.is_draining().into());
    }
}

fn role(copy: &VirtualPeerCopy) -> &'static str {
    match copy.replica.leader() {
        _ if !copy.replica.is_member() => "unseated",
        _ if copy.replica.is_leading() => "leader",
        Some(_) => "follower",
        None => "leaderless",
    }
}
