//! How the costs of a peer, a lookup and a call grow with the network.

use futures_util::future::{join_all, try_join_all};
use momonga::{
    __private::{Lab, call_once},
    JsonCall,
};

use super::{
    Findings, ScaleOptions,
    chart::{Axis, Chart},
    fixture::{CountingService, DELAY, ZONES, mean, most, on_network, pick, seconds, settle, setup},
};
use crate::Failure;

const PEERS_PER_SERVICE: usize = 20;
const LOOKUPS: usize = 2000;
const MULTICASTS: usize = 20;
const CALLS: usize = 20;
const IDLE_SECONDS: u64 = 10;

struct Costs {
    peers: f64,
    hops: f64,
    links: f64,
    known_peers: f64,
    messages: f64,
    bytes: f64,
    /// Of the peer that has the most.
    most_known_peers: f64,
    most_messages: f64,
    are_multicasts_exact: bool,
    delays_per_call: f64,
}

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    let sizes: &[usize] = if options.small { &[100] } else { &[100, 1000, 10_000] };
    let measure = |peers: &usize| on_network(setup(options.seed, seconds(10)), *peers, measure);
    let all = sizes.iter().map(measure).collect::<Result<Vec<_>, _>>()?;

    let mut findings = Findings::default();
    findings.expect(all.iter().all(|it| it.hops <= it.peers.log2()), "mean hops are at most log2 n");
    findings.expect(all.iter().all(|it| it.are_multicasts_exact), "a multicast reaches each holder once");
    findings
        .expect(all.iter().all(|it| it.delays_per_call.round() == 4.0), "a call takes four one-way delays");
    let is_logarithmic = |cost: fn(&Costs) -> f64| {
        let (first, last) = (&all[0], &all[all.len() - 1]);
        cost(last) / cost(first) <= last.peers.ln() / first.peers.ln()
    };
    let is_state_logarithmic = is_logarithmic(|it| it.links) && is_logarithmic(|it| it.known_peers);
    findings.expect(is_state_logarithmic, "state grows no faster than log n");
    let is_traffic_logarithmic = is_logarithmic(|it| it.messages) && is_logarithmic(|it| it.bytes);
    findings.expect(is_traffic_logarithmic, "idle traffic grows no faster than log n");
    let is_even = is_logarithmic(|it| it.most_known_peers) && is_logarithmic(|it| it.most_messages);
    findings.expect(is_even, "nor do those of the busiest peer");

    let line = |name, cost: fn(&Costs) -> f64| (name, all.iter().map(|it| (it.peers, cost(it))).collect());
    let chart =
        |file, y, lines| Chart { file, x: Axis::Logarithmic("peers", 10.0), y: Axis::Linear(y), lines };
    let per_peer = vec![
        line("idle messages per second", |it| it.messages),
        line("other peers known", |it| it.known_peers),
        line("links in its tables", |it| it.links),
    ];
    findings.charts = vec![
        chart(
            "hops",
            "hops per lookup",
            vec![line("mean", |it| it.hops), line("log2 n", |it| it.peers.log2())],
        ),
        chart("costs", "mean per peer", per_peer),
    ];
    Ok(findings)
}

async fn measure(lab: &Lab) -> Result<Costs, Failure> {
    let peers = lab.peers();
    let counters = CountingService::deploy_many(lab, peers.len() / PEERS_PER_SERVICE, 3).await?;
    lab.fix_delay(DELAY);
    // Until the peers have forgotten those that they met only in joining.
    lab.sleep(seconds(15)).await;
    settle(lab).await?;
    let traffic = lab.traffic(seconds(IDLE_SECONDS)).await;
    let messages = || traffic.iter().map(|(messages, _)| *messages as f64 / IDLE_SECONDS as f64);
    let states: Vec<_> = peers.iter().map(|peer| lab.state(*peer)).collect();

    let multicast = |turn| {
        let zone = &Vec::from_iter(peers.iter().copied().skip(turn % ZONES.len()).step_by(ZONES.len()));
        lab.multicast(pick(lab, &peers), [pick(lab, zone), pick(lab, zone)], seconds(1))
    };
    let multicasts = join_all((0..MULTICASTS).map(multicast)).await;
    let costs = Costs {
        peers: peers.len() as f64,
        hops: hops(lab, &peers).await?,
        known_peers: mean(states.iter().map(|(known, _)| *known as f64)),
        links: mean(states.iter().map(|(_, links)| *links as f64)),
        messages: mean(messages()),
        bytes: mean(traffic.iter().map(|(_, bytes)| *bytes as f64 / IDLE_SECONDS as f64)),
        most_known_peers: most(states.iter().map(|(known, _)| *known as f64)),
        most_messages: most(messages()),
        are_multicasts_exact: multicasts.iter().all(|[holders, reached]| holders == reached),
        delays_per_call: delays_per_call(lab, &peers, &counters).await?,
    };
    let Costs { hops, known_peers, links, bytes, delays_per_call, .. } = costs;
    println!(
        "  {} peers: {hops:.1} hops; per peer {links:.1} links, {known_peers:.1} peers known (most {}), {:.1} messages/s (most {:.0}), \
         {bytes:.0} bytes/s; multicasts reached {} of {} holders; {delays_per_call:.2} delays per call",
        peers.len(),
        costs.most_known_peers,
        costs.messages,
        costs.most_messages,
        multicasts.iter().map(|[_, reached]| reached.len()).sum::<usize>(),
        multicasts.iter().map(|[holders, _]| holders.len()).sum::<usize>(),
    );
    Ok(costs)
}

/// Each hop takes one delay, and so does the answer.
async fn hops(lab: &Lab, peers: &[usize]) -> Result<f64, Failure> {
    let pairs =
        std::iter::repeat_with(|| (pick(lab, peers), pick(lab, peers))).filter(|(from, to)| from != to);
    let times = join_all(pairs.take(LOOKUPS).map(|(from, to)| lab.look_up(from, to))).await;
    let times = times.into_iter().collect::<Option<Vec<_>>>().ok_or("a lookup failed")?;
    Ok(mean(times.into_iter().map(|time| time.div_duration_f64(DELAY).round() - 1.0)))
}

/// The one-way delays that a write takes from a peer that is no member, and has called the service before.
async fn delays_per_call(lab: &Lab, peers: &[usize], counters: &[CountingService]) -> Result<f64, Failure> {
    let time = async |counter: &CountingService| {
        let members = lab.members(&counter.virtual_peer).0;
        let client = lab
            .client_at(pick(lab, &Vec::from_iter(peers.iter().copied().filter(|it| !members.contains(it)))));
        let call = || call_once(&client, JsonCall::new(&counter.name, "calls", "add", r#"{"amount": 1}"#), 0);
        call().await?;
        let began = lab.elapsed();
        call().await?;
        Ok::<_, Failure>((lab.elapsed() - began).div_duration_f64(DELAY))
    };
    Ok(mean(try_join_all(counters.iter().cycle().take(CALLS).map(time)).await?))
}
