//! What summaries and suffixes save a query, as the network and the service grow.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use momonga::{__private::Lab, Client, Deployment, Index, IndexKind, JsonCall, JsonQuery};
use serde_json::{Value, json};

use super::{
    Findings, ScaleOptions,
    fixture::{CALL_TIMEOUT, DELAY, mean, most, on_network, pick, seconds, setup},
};
use crate::Failure;

const SERVICE: &str = "documents";
const MAX_SHARDS: usize = 4096;
const ACTORS_PER_SHARD: usize = 2;
const MAXIMA: usize = 1000;
const TAG_SEARCHES: usize = 10;
const TEXT_SEARCHES: usize = 50;
const LETTERS: [usize; 4] = [4, 8, 16, 24];
const WORDS: [usize; 4] = [1, 2, 4, 6];
/// Longer than any lag.
const REST: Duration = Duration::from_secs(5);

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    let sizes: &[usize] = if options.small { &[100] } else { &[100, 1000, 10_000] };
    let mut findings = Findings::default();
    for peers in sizes {
        on_network(setup(options.seed, seconds(10)), *peers, async |lab| {
            let texts = fill(lab).await?;
            lab.fix_delay(DELAY);
            println!("  {peers} peers, {} shards:", texts.len() / ACTORS_PER_SHARD);
            maxima(lab, texts.len(), &mut findings).await?;
            tags(lab, texts.len(), &mut findings).await?;
            search_texts(lab, &texts, &mut findings).await
        })?;
    }
    Ok(findings)
}

/// Each actor has its number as a value and as a tag, and a random text, which this returns.
async fn fill(lab: &Lab) -> Result<Vec<String>, Failure> {
    // With short links, this takes little simulated time.
    lab.fix_delay(DELAY / 20);
    let (client, shards) = (lab.client_at(0), lab.peers().len().min(MAX_SHARDS));
    client.deploy(Deployment::new(SERVICE, "kv").with_shards(shards as u32).with_replicas(1)).await?;
    let word = |_| String::from_iter((0..5).map(|_| char::from(b'a' + lab.random(26) as u8)));
    let texts = Vec::from_iter((0..shards * ACTORS_PER_SHARD).map(|_| [(); 6].map(word).join(" ")));
    for chunk in Vec::from_iter(texts.iter().enumerate()).chunks(256) {
        try_join_all(chunk.iter().map(|(number, text)| put(&client, *number, *number, text))).await?;
    }
    for (name, path, kind) in [
        ("number", "value.number", IndexKind::Value),
        ("tags", "value.tags", IndexKind::Tags),
        ("part", "value.text", IndexKind::Substring),
        ("words", "value.text", IndexKind::Phrase),
    ] {
        client.add_index(SERVICE, Index::new(name, "get").with_path(path).with_kind(kind)).await?;
    }
    // As in the papers, each is on a peer of its own. Balancing would take minutes to get there.
    let is_placed = join_all((0..shards).map(|shard| lab.place(SERVICE, (shard, shards), shard))).await;
    let began = lab.elapsed();
    while lab.shares()[..shards].iter().any(|(_, leaderships)| *leaderships == 0) {
        if is_placed.contains(&false) || lab.elapsed() - began > seconds(600) {
            return Err("the shards have not reached their peers".into());
        }
        lab.sleep(seconds(1)).await;
    }
    println!("  the shards were spread in {:.0?}", lab.elapsed() - began);
    lab.sleep(REST).await;
    Ok(texts)
}

async fn put(client: &Client, key: usize, number: usize, text: &str) -> Result<(), Failure> {
    let value = json!({"value": {"number": number, "tags": ["all", key.to_string()], "text": text}});
    let mut call = JsonCall::new(SERVICE, key.to_string(), "put", value.to_string());
    call.timeout = CALL_TIMEOUT;
    Ok(client.call(call).await.map(drop)?)
}

/// Returns the answer, and how many one-way delays it has taken.
async fn ask(lab: &Lab, peer: usize, query: Value, stale: bool) -> Result<(Value, f64), Failure> {
    let (mut query, began) = (JsonQuery::new(SERVICE, query.to_string()), lab.elapsed());
    (query.stale, query.timeout) = (stale, CALL_TIMEOUT);
    let answer = serde_json::from_slice(&lab.client_at(peer).query(query).await?)?;
    Ok((answer, (lab.elapsed() - began).div_duration_f64(DELAY).round()))
}

async fn maxima(lab: &Lab, actors: usize, findings: &mut Findings) -> Result<(), Failure> {
    let (peers, messages) = (lab.peers(), || lab.query_and_summary_messages()[1]);
    let maximum = async |peer| {
        let (answer, delays) = ask(lab, peer, json!({"aggregate": "number"}), true).await?;
        Ok::<_, Failure>((answer["max"]["value"].as_u64().unwrap_or_default() as usize, delays))
    };
    findings.expect(messages() == 0, "no summary is kept before it is asked for");
    maximum(0).await?;
    lab.sleep(REST).await;
    let at_first = messages();

    // Any peer may ask, once it knows of the service, as for the calls of `growth`.
    let askers = Vec::from_iter((0..MAXIMA).map(|_| pick(lab, &peers)));
    let mut percentiles = Vec::new();
    for _ in 0..2 {
        let mut hops = Vec::new();
        for askers in askers.chunks(500) {
            for (max, delays) in try_join_all(askers.iter().map(|peer| maximum(*peer))).await? {
                findings.expect(max == actors - 1, "a stale maximum is right at rest");
                hops.push(delays);
            }
        }
        hops.sort_by(f64::total_cmp);
        percentiles.push((mean(hops.iter().copied()), hops[MAXIMA * 99 / 100 - 1]));
    }
    let (at_rest, bound) = (messages(), 2.0 * (peers.len() as f64).log2());

    put(&lab.client_at(0), 0, actors, "").await?;
    let written = lab.elapsed();
    while maximum(0).await?.0 != actors && lab.elapsed() - written < REST {}
    let lag = lab.elapsed() - written;
    lab.sleep(REST).await;
    let [(cold_mean, cold_tail), (warm_mean, warm_tail)] = percentiles[..] else { return Ok(()) };
    println!(
        "    a stale maximum takes {warm_mean:.1} hops, {warm_tail} at the 99th percentile, where 2 log2 n is {bound:.1}; \
         a peer's first query takes {cold_mean:.1} and {cold_tail}\n    \
         summaries take {at_first} messages to make, {} at rest, and {} for one change, which shows after {lag:.1?}",
        at_rest - at_first,
        messages() - at_rest,
    );
    findings.expect(warm_tail <= bound, "a stale maximum takes at most 2 log2 n hops");
    findings.expect(at_first > 0 && at_rest == at_first, "summaries cost nothing at rest");
    findings.expect(lag < REST, "a change shows in the summaries");
    Ok(())
}

/// The broadcast is the same search without `stale`.
async fn tags(lab: &Lab, actors: usize, findings: &mut Findings) -> Result<(), Failure> {
    let messages = async |stale| {
        let (key, before) = (lab.random(actors as u64).to_string(), lab.query_and_summary_messages()[0]);
        let (answer, _) =
            ask(lab, pick(lab, &lab.peers()), json!({"where": {"tags": {"$all": [key]}}}), stale).await?;
        let is_right = keys(&answer) == [key];
        is_right
            .then(|| (lab.query_and_summary_messages()[0] - before) as f64)
            .ok_or(Failure::from("a tag search is wrong"))
    };
    messages(true).await?;
    lab.sleep(REST).await;
    let (broadcast, mut searches) = (messages(false).await?, Vec::new());
    for _ in 0..TAG_SEARCHES {
        searches.push(messages(true).await?);
    }
    let search = mean(searches);
    println!(
        "    a rare tag takes {search:.1} messages, and a broadcast {broadcast}: {:.3}",
        search / broadcast
    );
    findings.expect(search < broadcast / 10.0, "a rare tag takes under a tenth of a broadcast's messages");
    Ok(())
}

async fn search_texts(lab: &Lab, texts: &[String], findings: &mut Findings) -> Result<(), Failure> {
    let peers = lab.peers();
    // The same for every length. The first text has been overwritten.
    let cases =
        [(); TEXT_SEARCHES].map(|()| (pick(lab, &peers), 1 + lab.random(texts.len() as u64 - 1) as usize));
    let path = async |condition: &dyn Fn(&str) -> Value| {
        let mut delays = Vec::new();
        for _ in 0..2 {
            let ask = cases
                .map(|(peer, number)| ask(lab, peer, json!({"where": condition(&texts[number])}), false));
            let answers = try_join_all(ask).await?;
            if !answers
                .iter()
                .zip(cases)
                .all(|((answer, _), (_, number))| keys(answer).contains(&number.to_string()))
            {
                return Err(Failure::from("a text search has missed its text"));
            }
            delays = answers.into_iter().map(|(_, delays)| delays).collect();
        }
        Ok(mean(delays))
    };
    let (mut by_letters, mut by_words) = (Vec::new(), Vec::new());
    for (letters, words) in LETTERS.into_iter().zip(WORDS) {
        by_letters.push(path(&|text| json!({"part": {"$contains": text[3..3 + letters]}})).await?);
        by_words.push(path(&|text| json!({"words": {"$phrase": text[..6 * words - 1]}})).await?);
    }
    println!("    hops for {LETTERS:?} letters: {by_letters:.1?}; for {WORDS:?} words: {by_words:.1?}");
    for paths in [by_letters, by_words] {
        findings.expect(
            most(paths.iter().copied()) <= paths[0] + 1.0,
            "a text's path does not grow with its length",
        );
    }
    Ok(())
}

fn keys(answer: &Value) -> Vec<String> {
    let items = answer["items"].as_array().into_iter().flatten();
    items.filter_map(|item| item["key"].as_str().map(str::to_owned)).collect()
}
