//! Moves a network to the newest format, once all its live peers speak that.
//!
//! The only step that changes anything is the upgrade of this peer's own folder. Other peers follow when they hear from
//! an upgraded one, and leaders switch their shards by themselves. So the rest of this task only hastens that and
//! waits for it, and the upgrade finishes even if this peer dies.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use momonga_base::{Contact, Format, PeerId};
use momonga_model::{
    Error, ErrorCode, Page, Upgraded, directory,
    error::ErrorExt,
    limits::DEFAULT_TIMEOUT,
    limits::MAX_PAGE,
    program::{Program, RELEASE},
    report::ShardReport,
    status::upgraded,
};

use super::{peers, status, status::Shard};
use crate::tasks::{
    action::TaskAction,
    context::{TaskContext, all},
};

/// A peer is taken as away when it has left this many questions unanswered.
const TRIES: usize = 5;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// A listing may fail while the overlay is repaired, or the directory elects a leader.
const LISTING_PATIENCE: Duration = Duration::from_secs(10);
/// The wait for the shards ends when none has switched for this long.
const SHARD_PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(100);
const MAX_NAMED_PEERS: usize = 32;

type Peers = BTreeMap<PeerId, Contact>;
type Programs = BTreeMap<PeerId, Arc<Program>>;

pub async fn upgrade(cx: &TaskContext) -> Result<Upgraded, Error> {
    let has_begun = peers::own_program(cx).await?.folder >= Format::NEWEST;
    let (peers, leaderless) = find_peers(cx).await.map_err(|cause| {
        Error::new(cause.code(), format!("nothing was changed, since not all peers can be listed: {cause}"))
    })?;
    let programs = ask_until(cx, peers.values().collect(), |_| true).await;
    refuse_old_peers(&peers, &programs)?;
    if let Some(report) = leaderless.filter(|_| !has_begun) {
        // Its majority may be on old programs that are away, and the upgrade would shut those out.
        let (name, cause) = (report.service.name(), report.warning.as_deref().unwrap_or_default());
        return Err(Error::new(
            ErrorCode::NoMajority,
            format!("nothing was changed, since {name:?} is unavailable: {cause}"),
        ));
    }

    cx.emit(TaskAction::UpgradeFolder(Format::NEWEST));
    let has_followed = |program: &Program| program.folder >= Format::NEWEST;
    let live = peers.values().filter(|peer| programs.contains_key(&peer.id));
    let mut followers = ask_until(cx, live.collect(), has_followed).await;
    followers.retain(|_, program| has_followed(program));
    let shards = wait_for_shards(cx).await.map_err(|error| error.maybe_applied(true))?;
    let away = Vec::from_iter(peers.into_keys().filter(|peer| !followers.contains_key(peer)));
    Ok(upgraded(Format::NEWEST, followers.len(), shards, &away))
}

/// The overlay may lack a live peer while it is under repair, so the members of all shards are added.
///
/// Also returns the report of a shard that has no leader, if there is one.
async fn find_peers(cx: &TaskContext) -> Result<(Peers, Option<ShardReport>), Error> {
    let mut leaderless = None;
    let mut found = all_pages(cx, async |after| peers::contacts(cx, after).await).await?;
    for shards in all_shards(cx).await?.chunks(status::SHARDS_AT_ONCE) {
        for report in status::reports(cx, shards).await {
            found.extend(report.configuration.members.iter().map(|member| member.contact.clone()));
            leaderless = leaderless.or(report.leader.is_none().then_some(report));
        }
    }
    found.push(cx.me());
    // The latest run of each peer comes last, and so stays.
    found.sort_by_key(|peer| peer.incarnation);
    Ok((found.into_iter().map(|peer| (peer.id, peer)).collect(), leaderless))
}

/// Without those of services that are being removed, which may never answer again.
async fn all_shards(cx: &TaskContext) -> Result<Vec<Shard>, Error> {
    let owners = all_pages(cx, async |after| status::owners(cx, after, DEFAULT_TIMEOUT).await).await?;
    let services = owners.into_iter().filter(|owner| !owner.removing).map(|owner| owner.map());
    Ok([directory::service().into()]
        .into_iter()
        .chain(services)
        .flat_map(|it| status::shards_of(&it))
        .collect())
}

async fn all_pages<T>(
    cx: &TaskContext,
    read: impl AsyncFn(Option<String>) -> Result<Page<T>, Error>,
) -> Result<Vec<T>, Error> {
    let (mut items, mut cursor, mut last_progress) = (Vec::new(), None, cx.now());
    loop {
        match read(cursor.clone()).await {
            Ok(page) => {
                items.extend(page.items);
                let Some(next) = page.next else { return Ok(items) };
                (cursor, last_progress) = (Some(next), cx.now());
            }
            Err(error) if cx.now() - last_progress >= LISTING_PATIENCE => return Err(error),
            Err(_) => cx.sleep(PAUSE).await,
        }
    }
}

/// Returns each peer's last answer. One that is silent, or whose answer is not final, is asked again.
async fn ask_until(
    cx: &TaskContext,
    mut peers: Vec<&Contact>,
    is_final: impl Fn(&Program) -> bool,
) -> Programs {
    let mut programs = Programs::new();
    for _ in 0..TRIES {
        for peers in peers.chunks(MAX_PAGE) {
            let answers = all(peers.iter().map(|peer| peers::ask_program(cx, peer, ANSWER_TIMEOUT))).await;
            programs.extend(peers.iter().zip(answers).filter_map(|(peer, answer)| Some((peer.id, answer?))));
        }
        peers.retain(|peer| programs.get(&peer.id).is_none_or(|program| !is_final(program)));
    }
    programs
}

fn refuse_old_peers(peers: &Peers, programs: &Programs) -> Result<(), Error> {
    let describe = |peer: &Contact| {
        let program = programs.get(&peer.id).filter(|program| program.speaks < Format::NEWEST)?;
        Some(format!("{} at {} (release {})", peer.id, peer.address, program.release))
    };
    let mut old = Vec::from_iter(peers.values().filter_map(describe));
    if old.is_empty() {
        return Ok(());
    }
    if old.len() > MAX_NAMED_PEERS {
        let more = old.split_off(MAX_NAMED_PEERS).len();
        old.push(format!("and {more} more that `momonga peers` shows"));
    }
    let detail = format!(
        "nothing was changed, since these peers are too old for format {}: {}; restart each with release {RELEASE} \
         or later, then repeat this",
        Format::NEWEST,
        old.join(", ")
    );
    Err(Error::new(ErrorCode::Conflict, detail))
}

/// Returns how many there are. They are listed anew for each round, since services come and go meanwhile.
async fn wait_for_shards(cx: &TaskContext) -> Result<usize, Error> {
    let id_of = |(service, shard): &Shard| service.virtual_peer(*shard);
    let (mut switched, mut last_progress) = (BTreeSet::new(), cx.now());
    loop {
        let mut left = all_shards(cx).await.map_err(|cause| {
            unfinished(cause.code(), &format!("the directory cannot list the shards ({cause})"))
        })?;
        let total = left.len();
        left.retain(|shard| !switched.contains(&id_of(shard)));
        for (shard, report) in left.iter().zip(status::reports(cx, &left).await) {
            if report.code.is_some_and(|code| code.format >= Format::NEWEST) {
                switched.insert(id_of(shard));
                last_progress = cx.now();
            }
        }
        left.retain(|shard| !switched.contains(&id_of(shard)));
        if left.is_empty() {
            return Ok(total);
        }
        if cx.now() - last_progress >= SHARD_PATIENCE {
            let cause = format!("these shards have not switched: {}", status::name_shards(&left));
            return Err(unfinished(ErrorCode::Deadline, &cause));
        }
        cx.sleep(PAUSE).await;
    }
}

fn unfinished(code: ErrorCode, cause: &str) -> Error {
    let advice =
        "each shard switches by itself once it works, so see `momonga status`; it is safe to repeat this";
    Error::new(code, format!("the upgrade has begun, but {cause}; {advice}"))
}
