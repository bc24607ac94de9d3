//! Failure groups: who is told, how often, and when.

use std::time::Duration;

use momonga_model::{Deployment, ErrorCode, Group};
use serde::{Deserialize, Serialize};

use crate::{
    actor::context::Context,
    client::Membership,
    kinds::Kinds,
    simulator::{
        lab::{Lab, Setup, laboratory},
        simulation::Simulation,
        tests::helpers::seconds,
    },
};

const STATED: Duration = Duration::from_secs(30);
const PATIENT: Duration = Duration::from_secs(200);

#[derive(Default, Serialize, Deserialize)]
struct Friend {
    told: u32,
}

#[crate::actor]
impl Friend {
    pub fn found(&mut self, context: &mut Context<Self>) -> Group {
        let group = context.new_group();
        self.join(context, group.clone());
        group
    }

    pub fn join(&mut self, context: &mut Context<Self>, group: Group) {
        context.join(&group, context.me().tell());
    }

    pub fn signal(&mut self, context: &mut Context<Self>, group: Group) {
        context.signal(&group);
    }

    pub fn signal_and_fail(&mut self, context: &mut Context<Self>, group: Group) -> Result<(), String> {
        context.signal(&group);
        Err("no".into())
    }

    pub fn flood(&mut self, context: &mut Context<Self>) {
        for _ in 0..16 {
            context.send(context.service::<Self>("far").actor("b").weigh("x".repeat(999_000)));
        }
        context.after("more", Duration::ZERO, context.me().flood());
    }

    pub fn weigh(&mut self, ballast: String) -> usize {
        ballast.len()
    }

    pub fn vanish(&mut self, context: &mut Context<Self>) {
        context.delete();
    }

    pub fn told(&self) -> u32 {
        self.told
    }

    #[internal]
    fn tell(&mut self) {
        self.told += 1;
    }
}

/// The host, another actor in its shard, and one in each of two other services.
const ACTORS: [(&str, &str); 4] = [("home", "host"), ("home", "neighbour"), ("near", "a"), ("far", "b")];

fn friend(network: &Simulation, (service, key): (&str, &str)) -> FriendRef {
    network.client().service::<Friend>(service).actor(key)
}

async fn gather(network: &Simulation) -> Group {
    let group = friend(network, ACTORS[0]).found().await.unwrap();
    for actor in &ACTORS[1..] {
        friend(network, *actor).join(group.clone()).await.unwrap();
    }
    group
}

async fn told(network: &Simulation, actors: &[(&str, &str)]) -> Vec<u32> {
    let mut counts = Vec::new();
    for actor in actors {
        counts.push(friend(network, *actor).told().timeout(PATIENT).await.unwrap());
    }
    counts
}

async fn fails_within(network: &Simulation, membership: &Membership, span: Duration) -> bool {
    tokio::select! {
        biased;
        () = membership.failed() => true,
        () = network.sleep(span) => false,
    }
}

/// Peers 0 to 7 are in `eu`, and 8 to 11 in `us`, where only the service `far` is. The client is at peer 0.
fn story(test: impl AsyncFnOnce(&Lab, Group, Membership)) {
    let setup =
        Setup { seed: 1, delay: Duration::from_millis(10), replace_after: seconds(2), coarse_tick: None };
    laboratory(setup, Kinds::new().with::<Friend>(), async |lab| {
        (0..12_usize).for_each(|peer| _ = lab.add(if peer < 8 { "eu" } else { "us" }, peer.checked_sub(1)));
        lab.sleep(seconds(20)).await;
        for (name, zone) in [("home", "eu"), ("near", "eu"), ("far", "us")] {
            lab.client().deploy(Deployment::new(name, "friend").with_zone(zone)).await.unwrap();
        }
        let group = gather(&lab).await;
        let membership = lab.client_at(0).join(&group).await.unwrap();
        assert!(!fails_within(&lab, &membership, STATED).await);
        test(&lab, group, membership).await;
    });
}

#[test]
fn a_signal_from_anybody_tells_everybody_once_and_at_once() {
    for signaller in 0..6 {
        story(async |lab, group, membership| {
            friend(lab, ACTORS[2]).signal_and_fail(group.clone()).await.unwrap_err();
            assert!(!fails_within(lab, &membership, seconds(2)).await);
            match signaller {
                4 => lab.client().signal(&group).await.unwrap(),
                5 => drop(lab.client().join(&group).await.unwrap()),
                actor => friend(lab, ACTORS[actor]).signal(group.clone()).await.unwrap(),
            }
            assert!(fails_within(lab, &membership, seconds(1)).await);
            lab.sleep(seconds(1)).await;
            assert_eq!(told(lab, &ACTORS).await, [1; 4]);
            lab.client().signal(&group).await.unwrap();
            lab.sleep(STATED).await;
            assert_eq!(told(lab, &ACTORS).await, [1; 4]);
        });
    }
}

#[test]
fn whoever_joins_a_failed_group_is_told_at_once() {
    story(async |lab, group, _| {
        lab.client().signal(&group).await.unwrap();
        let late = [("home", "late"), ("far", "late")];
        for actor in late {
            friend(lab, actor).join(group.clone()).await.unwrap();
        }
        assert!(fails_within(lab, &lab.client().join(&group).await.unwrap(), Duration::ZERO).await);
        lab.sleep(seconds(1)).await;
        assert_eq!(told(lab, &late).await, [1; 2]);
        assert_eq!(
            lab.client().new_group("nowhere", "key").await.unwrap_err().code(),
            ErrorCode::UnknownService
        );
    });
}

#[test]
fn a_deleted_actor_fails_its_group_and_is_not_told() {
    for deleted in [0, 3] {
        story(async |lab, _, membership| {
            friend(lab, ACTORS[deleted]).vanish().await.unwrap();
            assert!(fails_within(lab, &membership, seconds(1)).await);
            lab.sleep(seconds(1)).await;
            assert_eq!(told(lab, &ACTORS).await, [0, 1, 2, 3].map(|actor| u32::from(actor != deleted)));
        });
    }
}

#[test]
fn a_removed_service_fails_the_groups_that_it_hosts_or_is_in() {
    for (removed, left) in [("home", &ACTORS[2..]), ("far", &ACTORS[..3])] {
        story(async |lab, _, membership| {
            lab.client().remove(removed).await.unwrap();
            assert!(fails_within(lab, &membership, STATED).await);
            lab.sleep(seconds(2)).await;
            assert_eq!(told(lab, left).await, vec![1; left.len()]);
        });
    }
}

#[test]
fn both_sides_of_a_cut_are_told_and_nobody_again_when_it_ends() {
    story(async |lab, _, membership| {
        lab.cut_off(&[8, 9, 10, 11]);
        lab.sleep(STATED).await;
        assert!(fails_within(lab, &membership, Duration::ZERO).await);
        assert_eq!(lab.client_at(8).service::<Friend>("far").actor("b").told().await, Ok(1));
        lab.mend();
        lab.sleep(STATED * 2).await;
        assert_eq!(told(lab, &ACTORS).await, [1; 4]);
    });
}

#[test]
fn a_backlog_for_the_lost_member_does_not_hold_up_the_news() {
    story(async |lab, _, _membership| {
        lab.cut_off(&[8, 9, 10, 11]);
        let home = |key| lab.client_at(0).service::<Friend>("home").actor(key);
        home("host").flood().await.unwrap();
        lab.sleep(STATED).await;
        assert_eq!(home("neighbour").told().await, Ok(1));
    });
}

#[test]
fn a_lone_host_that_cannot_log_is_out_of_reach() {
    story(async |lab, _, _| {
        let lone = lab.client().deploy(Deployment::new("lone", "friend").with_replicas(1)).await.unwrap();
        let membership = lab.client().new_group("lone", "key").await.unwrap();
        let host = lab.members(&lone.status.virtual_peers[0].id).0[0];
        lab.with_world(|world| world.machines[host].disk_full_until = world.now + STATED * 2);
        lab.client().signal(membership.group()).await.unwrap_err();
        assert!(fails_within(lab, &membership, STATED / 2).await);
    });
}

#[test]
fn neither_a_short_cut_nor_replacing_every_peer_is_a_failure() {
    story(async |lab, group, first| {
        // This client knows all peers, and the first one's peer stays.
        let roaming = lab.client().join(&group).await.unwrap();
        lab.cut_off(&[8, 9, 10, 11]);
        lab.sleep(seconds(5)).await;
        lab.mend();
        for peer in 1..12 {
            lab.sleep(seconds(15)).await;
            lab.add(if peer < 8 { "eu" } else { "us" }, Some(0));
            lab.unplug(peer);
        }
        assert!(!fails_within(lab, &roaming, STATED * 2).await);
        assert_eq!(told(lab, &ACTORS).await, [0; 4]);
        // The last peers have the group from snapshots and logs alone.
        drop(first);
        assert!(fails_within(lab, &roaming, seconds(1)).await);
        lab.sleep(seconds(1)).await;
        assert_eq!(told(lab, &ACTORS).await, [1; 4]);
    });
}

#[test]
fn under_any_faults_all_members_are_told_once_or_none_is() {
    let mut outcomes = Vec::new();
    for seed in 0..8 {
        crate::simulator::simulation::simulate(seed, Kinds::new().with::<Friend>(), async |network| {
            for name in ["home", "near", "far"] {
                network.client().service::<Friend>(name).deploy().await.unwrap();
            }
            let group = gather(&network).await;
            let membership = network.client().join(&group).await.unwrap();
            network.sleep(seconds(1)).await;
            network.start_faults();
            network.sleep(seconds(20)).await;
            let is_signalled = seed % 2 == 0;
            if is_signalled {
                friend(&network, ACTORS[3]).signal(group).timeout(PATIENT).await.unwrap();
            }
            network.sleep(seconds(20)).await;
            network.heal().await;
            network.sleep(STATED).await;
            let has_failed = fails_within(&network, &membership, Duration::ZERO).await;
            assert_eq!(told(&network, &ACTORS).await, [u32::from(has_failed); 4]);
            assert!(has_failed || !is_signalled);
            outcomes.push(has_failed);
        });
    }
    assert!(outcomes.contains(&false));
}
