//! Failure groups of one actor and four clients, on peers of which some are unplugged.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use momonga::{__private::Lab, Deployment, Membership};

use super::{
    Findings, ScaleOptions,
    chart::{Axis, Chart},
    fixture::{CALL_TIMEOUT, mean, on_network, pick, seconds, setup},
    group_watcher::{GroupWatcher, GroupWatcherRef},
};
use crate::Failure;

const SERVICE: &str = "witnesses";
const CLIENTS_PER_GROUP: usize = 4;
const TOLD_WITHIN: Duration = Duration::from_secs(30);
const WATCHED: Duration = Duration::from_secs(90);
const IDLE: Duration = Duration::from_secs(30);
const MAX_TRIES: usize = 40;

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    let (peers, victims) = if options.small { (40, 2) } else { (400, 10) };
    on_network(setup(options.seed, seconds(10)), peers, async |lab| measure(lab, victims).await)
}

/// The actor is mostly in another shard than the group's host. Returns the clients, by their peers.
async fn form(lab: &Lab, number: usize) -> Result<Vec<(usize, Membership)>, Failure> {
    let (mut peers, mut members) = (lab.peers(), Vec::<(usize, Membership)>::new());
    for _ in 0..CLIENTS_PER_GROUP {
        let peer = peers.swap_remove(lab.random(peers.len() as u64) as usize);
        let membership = match members.first() {
            None => lab.client_at(peer).new_group(SERVICE, &format!("host of {number}")).await?,
            Some((_, first)) => lab.client_at(peer).join(first.group()).await?,
        };
        members.push((peer, membership));
    }
    watcher(lab, number).join(members[0].1.group().clone()).await?;
    Ok(members)
}

fn watcher(lab: &Lab, number: usize) -> GroupWatcherRef {
    lab.client().service::<GroupWatcher>(SERVICE).actor(number.to_string())
}

/// Messages per peer and second, and how many in all could have served a group.
///
/// Moving a replica or a leadership opens new liveness paths. So this waits for a period without moves, and measures
/// the next.
async fn idle_traffic(lab: &Lab) -> Result<(f64, u64), Failure> {
    for _ in 0..MAX_TRIES {
        let before = lab.shares();
        lab.sleep(IDLE).await;
        if lab.shares() == before {
            let count = lab.group_messages();
            let messages = mean(lab.traffic(IDLE).await.iter().map(|(messages, _)| *messages as f64));
            if lab.shares() == before {
                return Ok((messages / IDLE.as_secs_f64(), lab.group_messages() - count));
            }
        }
    }
    Err("the copies never came to rest".into())
}

async fn measure(lab: &Lab, victims: usize) -> Result<Findings, Failure> {
    let count = lab.peers().len();
    let deployment = Deployment::new(SERVICE, "witness").with_replicas(5).with_shards(count as u32 / 10);
    lab.client().deploy(deployment).await?;
    let (without, _) = idle_traffic(lab).await?;
    let before_forming = lab.group_messages();
    let groups = try_join_all((0..count).map(|number| form(lab, number))).await?;
    let to_form = lab.group_messages() - before_forming;
    let (with, to_keep) = idle_traffic(lab).await?;

    let results = unplug_and_watch(lab, victims, &groups).await?;
    let (affected, others): (Vec<_>, Vec<_>) = results.into_iter().partition(|it| it.is_affected);
    let false_alarms = others.iter().filter(|it| !it.told.is_empty()).count();
    let mut times: Vec<_> = affected.iter().flat_map(|it| &it.told).copied().collect();
    times.sort();
    let (first, last) = times.first().zip(times.last()).ok_or("nobody was told")?;
    println!(
        "  {without:.2} messages/s per peer without groups, {with:.2} with {count}, which took {to_form} messages to form and {to_keep} \
         to keep for {IDLE:?}; {victims} peers unplugged; {} groups affected; \
         {} of their {} survivors told, after {first:.1?} to {last:.1?}; {false_alarms} other groups failed",
        affected.len(),
        times.len(),
        affected.iter().map(|it| it.survivors).sum::<usize>(),
    );
    let mut findings = Findings::default();
    findings.expect(affected.iter().all(|it| it.told.len() == it.survivors), "every survivor is told once");
    findings.expect(*last <= TOLD_WITHIN, "they are told within 30 s");
    findings.expect(false_alarms == 0, "no other group fails");
    // The totals cannot show this: the samples that peers take vary by more than groups might add.
    findings.expect(to_form > 0 && to_keep == 0, "idle groups add no traffic");
    let told = times.iter().zip(1..).map(|(time, told)| (time.as_secs_f64(), f64::from(told)));
    let ends = [(0.0, 0.0), (first.as_secs_f64(), 0.0), (TOLD_WITHIN.as_secs_f64(), times.len() as f64)];
    findings.charts.push(Chart {
        file: "groups",
        x: Axis::Linear("seconds since the unplugging"),
        y: Axis::Linear("members"),
        lines: vec![("told", ends[..2].iter().copied().chain(told).chain([ends[2]]).collect())],
    });
    Ok(findings)
}

struct GroupResult {
    /// Whether it had a client on an unplugged peer.
    is_affected: bool,
    /// Its remaining clients, and its actor.
    survivors: usize,
    /// For each time that one of them was told of the failure: how long after the unplugging.
    told: Vec<Duration>,
}

async fn unplug_and_watch(
    lab: &Lab,
    victims: usize,
    groups: &[Vec<(usize, Membership)>],
) -> Result<Vec<GroupResult>, Failure> {
    let (unplugged_at, began) = (watcher(lab, 0).now().await?, lab.elapsed());
    (0..victims).for_each(|_| lab.unplug(pick(lab, &lab.peers())));
    let told_after = async |membership: &Membership| {
        tokio::select! {
            biased;
            () = membership.failed() => Some(lab.elapsed() - began),
            () = lab.sleep(WATCHED) => None,
        }
    };
    let watch = async |(number, clients): (usize, &Vec<(usize, Membership)>)| {
        let survivors = Vec::from_iter(clients.iter().filter(|(peer, _)| lab.has_joined(*peer)));
        let (told, ()) =
            tokio::join!(biased; join_all(survivors.iter().map(|it| told_after(&it.1))), lab.sleep(WATCHED));
        let mut told: Vec<_> = told.into_iter().flatten().collect();
        let of_actor = watcher(lab, number).told().timeout(CALL_TIMEOUT).await?;
        told.extend(of_actor.iter().map(|time| time.duration_since(unplugged_at).unwrap_or_default()));
        Ok(GroupResult { is_affected: survivors.len() < clients.len(), survivors: survivors.len() + 1, told })
    };
    try_join_all(groups.iter().enumerate().map(watch)).await
}
