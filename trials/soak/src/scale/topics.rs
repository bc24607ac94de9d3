//! What a topic costs without subscribers, how far its messages travel, and what knowing the zones saves.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::try_join_all;
use momonga::{
    __private::{Lab, Setup},
    Subscription,
};

use super::{
    Findings, ScaleOptions,
    chart::{Axis, Chart},
    fixture::{DELAY, mean, most, on_network, on_network_in, pick, seconds, setup},
};
use crate::Failure;

const SMALL_TOPICS: usize = 100;
const SMALL_TOPIC_MEMBERS: usize = 10;
/// The mean over that many topics differs by about this much between seeds.
const HOPS_NOISE: f64 = 0.1;
/// The internet of Teranishi et al.: the delays between continents, between the networks of one, and within those.
const CONTINENTS: u32 = 7;
const NETWORKS_PER_CONTINENT: u32 = 400;
const DELAYS_MILLIS: [u64; 3] = [100, 20, 2];
const PUBLISHERS: usize = 20;

/// One message's way to all subscribers.
struct Dissemination {
    /// For each subscriber: the peers from it back to the publisher, and how long it took.
    paths: Vec<Vec<usize>>,
    delays: Vec<Duration>,
}

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    let (mut findings, setup) = (Findings::default(), setup(options.seed, seconds(10)));
    let (sizes, subscribers): (&[usize], _) =
        if options.small { (&[30], 150) } else { (&[100, 1000, 10_000], 1000) };

    let messages = on_network(setup, 30, without_subscribers)?;
    findings.expect(messages == 0, "a topic without subscribers causes no messages");

    compare_with_zone_blind(setup, subscribers, &mut findings)?;

    let hops = sizes.iter().map(|peers| on_network(setup, *peers, hops)).collect::<Result<Vec<_>, _>>()?;
    findings.expect(hops.iter().all(|it| *it <= hops[0] + HOPS_NOISE), "hops do not grow with the network");

    Ok(findings)
}

/// Delivers to subscribers all over the world, once with their zones known and once without.
fn compare_with_zone_blind(setup: Setup, subscribers: usize, findings: &mut Findings) -> Result<(), Failure> {
    let mut rng = fastrand::Rng::with_seed(setup.seed);
    let site = |_| format!("c{}/n{}", rng.u32(..CONTINENTS), rng.u32(..NETWORKS_PER_CONTINENT));
    let sites = Vec::from_iter((0..subscribers + PUBLISHERS).map(site));
    let deliver = |is_aware: bool| {
        let zones = Vec::from_iter(sites.iter().map(|site| if is_aware { site.as_str() } else { "" }));
        on_network_in(setup, &zones, async |lab| across_the_internet(lab, &sites).await)
    };
    let (aware, blind) = (deliver(true)?, deliver(false)?);
    let reentries = |disseminations: &[Dissemination]| {
        disseminations.iter().flat_map(|it| &it.paths).filter(|it| enters_a_zone_twice(it, &sites)).count()
    };
    for (name, disseminations) in [("with zones", &aware), ("zone-blind", &blind)] {
        let all = sorted_millis(disseminations);
        println!(
            "  {subscribers} subscribers, {name}: mean {:.0} ms, longest {:.0} ms; {} of {} paths enter a zone twice",
            mean(all.clone()),
            most(all.clone()),
            reentries(disseminations),
            all.len(),
        );
    }
    let saving = 1.0 - mean(sorted_millis(&aware)) / mean(sorted_millis(&blind));
    println!("  the mean is {:.0}% lower", saving * 100.0);
    findings.expect(saving >= 0.4, "the mean delay is at least 40% below that of zone-blind delivery");
    findings.expect(reentries(&aware) == 0, "no path enters a zone twice");
    findings.expect(reentries(&blind) > 0, "some zone-blind paths do, or the check is idle");

    let reached = |disseminations| {
        let all = sorted_millis(disseminations);
        (0..=100).map(|percent| (all[(all.len() - 1) * percent / 100], percent as f64)).collect()
    };
    findings.charts = vec![Chart {
        file: "topics",
        x: Axis::Linear("milliseconds since publishing"),
        y: Axis::Linear("% of subscribers reached"),
        lines: vec![("with zones", reached(&aware)), ("zone-blind", reached(&blind))],
    }];
    Ok(())
}

fn sorted_millis(disseminations: &[Dissemination]) -> Vec<f64> {
    let delays = disseminations.iter().flat_map(|it| &it.delays);
    let mut millis = Vec::from_iter(delays.map(|it| it.as_secs_f64() * 1000.0));
    millis.sort_by(f64::total_cmp);
    millis
}

/// Ten peers publish a thousand times each in a minute, after the last subscriber has gone.
async fn without_subscribers(lab: &Lab) -> Result<u64, Failure> {
    let clients = Vec::from_iter((0..10).map(|peer| lab.client_at(peer)));
    let publish = || try_join_all(clients.iter().map(|client| client.publish("unheard", &0)));
    let subscription = lab.client_at(10).subscribe::<u8>("unheard").await?;
    publish().await?;
    drop(subscription);
    lab.sleep(seconds(60)).await;

    let total = async || lab.traffic(seconds(60)).await.iter().map(|(messages, _)| messages).sum::<u64>();
    let (before, idle) = (lab.topic_messages(), total().await);
    let publishing = async {
        for _ in 0..1000 {
            publish().await?;
            lab.sleep(Duration::from_millis(60)).await;
        }
        Ok::<_, Failure>(())
    };
    let (busy, published) = tokio::join!(biased; total(), publishing);
    published?;
    let sent = lab.topic_messages() - before;
    println!(
        "  10000 publications to nobody: {sent} messages; all peers send {busy} of any kind, and {idle} when idle"
    );
    Ok(sent)
}

/// The mean number of hops from the publisher to a subscriber, over many topics of random members.
async fn hops(lab: &Lab) -> Result<f64, Failure> {
    lab.fix_delay(DELAY);
    let peers = lab.peers();
    let open = async |number: usize| {
        let (topic, mut members) = (format!("topic-{number}"), Vec::new());
        while members.len() < SMALL_TOPIC_MEMBERS {
            members.extend(Some(pick(lab, &peers)).filter(|peer| !members.contains(peer)));
        }
        let publisher = members.swap_remove(0);
        let subscribers = subscribe(lab, &topic, members).await?;
        Ok::<_, Failure>((topic, publisher, subscribers))
    };
    let mut topics = try_join_all((0..SMALL_TOPICS).map(open)).await?;
    lab.sleep(seconds(3)).await;
    try_join_all(
        topics.iter_mut().map(|(topic, publisher, subscribers)| warm_up(lab, topic, *publisher, subscribers)),
    )
    .await?;
    let mut lengths = Vec::new();
    for (topic, publisher, subscribers) in &mut topics {
        lengths.extend(
            disseminate(lab, topic, *publisher, subscribers)
                .await?
                .paths
                .iter()
                .map(|path| path.len() as f64 - 1.0),
        );
    }
    let hops = mean(lengths);
    println!("  {} peers: {hops:.2} hops in a topic of {SMALL_TOPIC_MEMBERS}", peers.len());
    Ok(hops)
}

async fn across_the_internet(lab: &Lab, sites: &[String]) -> Result<Vec<Dissemination>, Failure> {
    let mut subscribers = subscribe(lab, "world", PUBLISHERS..sites.len()).await?;
    lab.sleep(seconds(5)).await;
    lab.spread_out(sites, &DELAYS_MILLIS.map(Duration::from_millis));
    lab.sleep(seconds(5)).await;
    let mut disseminations = Vec::new();
    for publisher in 0..PUBLISHERS {
        warm_up(lab, "world", publisher, &mut subscribers).await?;
        // Until the publishing peer has learnt how long its acknowledgements take.
        lab.sleep(seconds(10)).await;
        disseminations.push(disseminate(lab, "world", publisher, &mut subscribers).await?);
    }
    Ok(disseminations)
}

type PeerSubscriptions = [(usize, Subscription<u8>)];

async fn subscribe(
    lab: &Lab,
    topic: &str,
    peers: impl IntoIterator<Item = usize>,
) -> Result<Vec<(usize, Subscription<u8>)>, Failure> {
    try_join_all(peers.into_iter().map(async |peer| Ok((peer, lab.client_at(peer).subscribe(topic).await?))))
        .await
}

/// A peer's first message waits until it has found the nearest subscriber.
async fn warm_up(
    lab: &Lab,
    topic: &str,
    publisher: usize,
    subscribers: &mut PeerSubscriptions,
) -> Result<(), Failure> {
    deliver(lab, topic, publisher, subscribers).await.map(drop)
}

async fn deliver(
    lab: &Lab,
    topic: &str,
    publisher: usize,
    subscribers: &mut PeerSubscriptions,
) -> Result<Vec<Duration>, Failure> {
    let (began, client) = (lab.elapsed(), lab.client_at(publisher));
    let arrivals = subscribers.iter_mut().map(async |(_, it)| it.next().await.map(|_| lab.elapsed() - began));
    Ok(tokio::try_join!(biased; client.publish(topic, &0), try_join_all(arrivals))?.1)
}

async fn disseminate(
    lab: &Lab,
    topic: &str,
    publisher: usize,
    subscribers: &mut PeerSubscriptions,
) -> Result<Dissemination, Failure> {
    let (hops, delays) = lab.topic_hops(deliver(lab, topic, publisher, subscribers)).await;
    if hops.len() != subscribers.len() {
        return Err(
            format!("{} messages were sent to reach {} subscribers", hops.len(), subscribers.len()).into()
        );
    }
    let senders = BTreeMap::from_iter(hops.into_iter().map(|(from, to)| (to, from)));
    let path =
        |(peer, _): &(usize, _)| std::iter::successors(Some(*peer), |it| senders.get(it).copied()).collect();
    Ok(Dissemination { paths: subscribers.iter().map(path).collect(), delays: delays? })
}

fn enters_a_zone_twice(path: &[usize], sites: &[String]) -> bool {
    (1..=2).any(|parts| {
        let mut zones =
            Vec::from_iter(path.iter().map(|peer| Vec::from_iter(sites[*peer].split('/').take(parts))));
        zones.dedup();
        (1..zones.len()).any(|index| zones[..index].contains(&zones[index]))
    })
}
