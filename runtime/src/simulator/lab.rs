//! The simulator as experiments see it: networks of any size, faults by hand, and a look inside the peers.
//!
//! Peers are numbered in the order in which they were added.

use std::{ops::Deref, time::Duration};

use momonga_base::{Contact, PeerId, codec};
use momonga_model::{
    change::{Placement, ShardChange},
    shard_request::ShardOperation,
};
use momonga_node::{Node, NodeRequest, OverlayExperiment, keys};
use momonga_overlay::{KeyName, check_tables};

use crate::{
    client::{Client, transport::PeerChoice},
    kinds::Kinds,
    simulator::{
        simulation::{Simulation, run_test},
        transport::SimulatedTransport,
        world::{Fidelity, World},
    },
};

const LONGEST_EXPERIMENT: Duration = Duration::from_hours(48);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);

/// The conditions of an experiment.
#[derive(Clone, Copy)]
pub struct Setup {
    /// Decides everything else.
    pub seed: u64,
    /// The mean for one message. It varies by half either way, and one in a hundred takes ten times as long.
    pub delay: Duration,
    /// As `--replace-after`.
    pub replace_after: Duration,
    /// Peers tick this far apart, and take their messages then. That is faster to simulate, but allows no cut.
    pub coarse_tick: Option<Duration>,
}

/// Runs an experiment on a network that has no peer yet.
pub fn laboratory<T>(setup: Setup, kinds: Kinds, experiment: impl AsyncFnOnce(Lab) -> T) -> T {
    let mut world = World::new(setup.seed, kinds);
    (world.links.mean_delay, world.replace_after) = (setup.delay, setup.replace_after);
    (world.are_refusals_sent, world.observer.compares_logs) = (false, false);
    (world.storage, world.executor) = Default::default();
    world.fidelity = setup.coarse_tick.map_or(Fidelity::Fast, Fidelity::Coarse);
    run_test(world, 0, LONGEST_EXPERIMENT, async |network| experiment(Lab(network)).await).0
}

/// A network for an experiment.
pub struct Lab(Simulation);

impl Deref for Lab {
    type Target = Simulation;

    fn deref(&self) -> &Simulation {
        &self.0
    }
}

impl Lab {
    /// Starts a peer, which joins through another or founds the network.
    pub fn add(&self, zone: &str, through: Option<usize>) -> usize {
        self.with_world(|world| world.add_in(zone.parse().unwrap(), through))
    }

    /// The peer falls silent for good.
    pub fn unplug(&self, peer: usize) {
        self.with_world(|world| {
            world.crash(peer, true);
            (world.machines[peer].wiped, world.machines[peer].disk) = (true, Default::default());
        });
    }

    /// From now on nothing passes between these peers and the others that there are so far.
    pub fn cut_off(&self, side: &[usize]) {
        self.with_world(|world| {
            assert!(world.fidelity == Fidelity::Fast);
            for other in world.running().into_iter().filter(|other| !side.contains(other)) {
                world.links.cut.extend(side.iter().flat_map(|peer| [(*peer, other), (other, *peer)]));
            }
        });
    }

    /// Ends all cuts.
    pub fn mend(&self) {
        self.with_world(|world| world.links.cut.clear());
    }

    /// Has every message take just this long.
    pub fn fix_delay(&self, delay: Duration) {
        self.with_world(|world| (world.links.mean_delay, world.links.are_even) = (delay, true));
    }

    /// Puts each peer at a site, whatever its zone is. A link takes the delay for the number of parts that its ends
    /// share.
    pub fn spread_out(&self, sites: &[String], delays: &[Duration]) {
        self.fix_delay(Duration::ZERO);
        let sites = sites.iter().map(|site| site.parse().unwrap()).collect();
        self.with_world(|world| (world.links.sites, world.links.distances) = (sites, delays.to_vec()));
    }

    /// Those that run.
    pub fn peers(&self) -> Vec<usize> {
        self.with_world(|world| world.running())
    }

    /// Whether the peer runs, and has found its network.
    pub fn has_joined(&self, peer: usize) -> bool {
        self.with_world(|world| world.machines[peer].joined && world.machines[peer].process.is_some())
    }

    /// A client that can reach only this peer, as one in the peer's own process.
    pub fn client_at(&self, peer: usize) -> Client {
        self.client_of(Some(peer))
    }

    /// Has one shard of a service that was never split move to a peer, and waits for nothing but its consent. Unlike
    /// `momonga move`, that asks no other shard.
    pub async fn place(&self, service: &str, (shard, shards): (usize, usize), peer: usize) -> bool {
        let peers = vec![self.with_world(|world| node(world, peer).contact().clone())];
        let operation = ShardOperation::Change(
            ShardChange::Place(Placement { peers, ..Placement::default() }.into()).into(),
        );
        let hash = ((shard as u128) << 64).div_ceil(shards as u128) as u64;
        let request = NodeRequest::Call { service: service.into(), hash, operation, timeout: LOOKUP_TIMEOUT };
        self.submit(peer, request).await.is_some()
    }

    /// Of a service's first shard, under its latest leader, who comes first. Also the epoch.
    pub fn members(&self, virtual_peer: &str) -> (Vec<usize>, u64) {
        self.with_world(|world| {
            let service = virtual_peer.split('.').next().unwrap().parse().unwrap();
            let history = &world.observer.virtual_peers[&momonga_base::VirtualPeerId { service, shard: 0 }];
            let leader = history.leader.unwrap();
            let epoch = history.configurations.iter().find(|it| it.epoch == leader.epoch).unwrap();
            let mut members: Vec<_> = epoch.peers().collect();
            members.sort_by_key(|member| *member != leader.peer);
            (members.into_iter().map(|member| world.index_of(member)).collect(), leader.epoch)
        })
    }

    /// For each running peer: how many virtual peers it is a member of, and how many it leads.
    pub fn shares(&self) -> Vec<(usize, usize)> {
        let share = |world: &World, peer| {
            let replicas = || node(world, peer).replicas().map(|(_, replica)| replica);
            (replicas().filter(|it| it.is_member()).count(), replicas().filter(|it| it.is_leading()).count())
        };
        self.with_world(|world| world.running().into_iter().map(|peer| share(world, peer)).collect())
    }

    /// How many other peers it keeps any record of in the overlay, and how many links its tables have.
    pub fn state(&self, peer: usize) -> (usize, usize) {
        self.with_world(|world| {
            let overlay = node(world, peer).overlay();
            (overlay.known_peers(), overlay.links().map(|links| links.left.len() + links.right.len()).sum())
        })
    }

    /// The messages and bytes that each running peer sends in the next `span`.
    pub async fn traffic(&self, span: Duration) -> Vec<(u64, u64)> {
        self.with_world(|world| {
            world.weighs_messages = true;
            world
                .machines
                .iter_mut()
                .for_each(|machine| (machine.messages_sent, machine.bytes_sent) = (0, 0));
        });
        self.sleep(span).await;
        self.with_world(|world| {
            world.weighs_messages = false;
            let running = world.machines.iter().filter(|machine| machine.process.is_some());
            running.map(|machine| (machine.messages_sent, machine.bytes_sent)).collect()
        })
    }

    /// How many messages so far have been calls, their answers, or about liveness paths.
    pub fn group_messages(&self) -> u64 {
        self.with_world(|world| world.observer.group_messages)
    }

    /// How many messages so far have been about topics.
    pub fn topic_messages(&self) -> u64 {
        self.with_world(|world| world.observer.topic_messages)
    }

    /// How many messages so far have carried a query's multicast or its answers, and how many have kept summaries.
    pub fn query_and_summary_messages(&self) -> [u64; 2] {
        self.with_world(|world| [world.observer.query_messages, world.observer.summary_messages])
    }

    /// From which peer to which the publications go while `work` runs.
    pub async fn topic_hops<T>(&self, work: impl Future<Output = T>) -> (Vec<(usize, usize)>, T) {
        self.with_world(|world| world.observer.topic_hops = Some(Vec::new()));
        let output = work.await;
        self.with_world(|world| {
            let hops = world.observer.topic_hops.take().into_iter().flatten();
            (hops.map(|(from, to)| (world.index_of(from), world.index_of(to))).collect(), output)
        })
    }

    /// Fails unless these peers' tables are those of an overlay that they had built afresh.
    pub fn check_tables(&self, peers: &[usize]) -> Result<(), String> {
        self.with_world(|world| {
            let overlays: Vec<_> = peers.iter().map(|peer| node(world, *peer).overlay()).collect();
            for (peer, overlay) in peers.iter().zip(&overlays) {
                let memberships = node(world, *peer).replicas().filter(|(_, replica)| replica.is_member());
                let held = memberships.flat_map(|(service, replica)| {
                    keys::held_by_member(
                        &service.zone(),
                        service,
                        &service.original_range(replica.id().shard),
                    )
                    .collect::<Vec<_>>()
                });
                let mut held: Vec<_> =
                    held.chain([keys::peer(&overlay.me().zone, overlay.me().id)]).collect();
                held.sort();
                if !overlay.links().map(|links| links.name).eq(held) {
                    return Err(format!(
                        "peer {} has other keys in the ring than it should",
                        overlay.me().id
                    ));
                }
            }
            check_tables(&overlays)
        })
    }

    /// How long one peer takes to find another in the overlay, if it does.
    pub async fn look_up(&self, from: usize, peer: usize) -> Option<Duration> {
        let (began, id) = (self.elapsed(), self.with_world(|world| world.machines[peer].id));
        let range = self.with_world(|world| keys::only(keys::peer(&world.machines[peer].zone, id)));
        let reply =
            self.submit(from, NodeRequest::Experiment(OverlayExperiment::Scan { range, limit: 1 })).await?;
        let found: Vec<(KeyName, Contact)> = codec::decode(&reply).unwrap();
        (found.first()?.1.id == id).then(|| self.elapsed() - began)
    }

    /// Multicasts to the peers of one zone whose ids lie between those of two of them, and waits for `span`.
    /// Returns the others in that range, and who was reached, once for each delivery. Both are sorted.
    pub async fn multicast(&self, from: usize, ends: [usize; 2], span: Duration) -> [Vec<usize>; 2] {
        let (range, request_id, holders) = self.with_world(|world| {
            let (zone, request_id) = (&world.machines[ends[0]].zone, world.rng.u64(..));
            let [PeerId(a), PeerId(b)] = ends.map(|end| world.machines[end].id);
            let (first, last) = (a.min(b), a.max(b));
            let mut holders = world.running();
            holders.retain(|it| {
                world.machines[*it].zone == *zone && (first..=last).contains(&world.machines[*it].id.0)
            });
            holders.retain(|it| *it != from);
            world.observer.polls.insert(request_id, Vec::new());
            (keys::peers(zone, first, last), request_id, holders)
        });
        self.submit(from, NodeRequest::Experiment(OverlayExperiment::Poll { range, request_id })).await;
        self.sleep(span).await;
        let mut reached: Vec<_> = self.with_world(|world| {
            let reached = world.observer.polls.remove(&request_id).unwrap();
            reached.into_iter().map(|peer| world.index_of(peer)).collect()
        });
        reached.sort();
        [holders, reached]
    }

    pub(super) async fn submit(&self, peer: usize, request: NodeRequest) -> Option<bytes::Bytes> {
        SimulatedTransport { home: Some(peer), ..self.transport.clone() }
            .submit(PeerChoice::default(), request, LOOKUP_TIMEOUT)
            .await
            .ok()
    }
}

fn node(world: &World, peer: usize) -> &Node {
    &world.machines[peer].process.as_ref().unwrap().node
}
