//! `momonga status`: shows the services, and for a script checks that all is healthy or waits until it is.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use momonga::{Client, Error, ErrorCode, ServiceStatus, State, VirtualPeerStatus};
use tokio::time::{sleep, timeout};

use crate::{
    DIRECTORY, Failure,
    arguments::StatusArgs,
    commands::{all_pages, connect},
    output::{self, print},
};

const SERVICES_AT_ONCE: usize = 4;
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A leader takes 300 ms to miss a member whose machine has died or frozen. So health counts only if it lasts this long.
const CONFIRM_AFTER: Duration = Duration::from_millis(500);
/// How long a check that is under way may outlast the wait. An unavailable shard takes two seconds to show as such.
const GRACE: Duration = Duration::from_secs(3);
const MAX_NAMED_SERVICES: usize = 8;

/// What one pass over the services has found.
struct Survey {
    client: Client,
    services: Vec<ServiceStatus>,
    /// False if only the directory is there, since it is unavailable.
    is_complete: bool,
    /// The network has only one or two peers, and the directory works on all of them. No wait could make it healthier.
    is_directory_at_its_best: bool,
}

pub(crate) async fn run(arguments: StatusArgs) -> Result<(), Failure> {
    let survey = match arguments.wait {
        Some(wait) => wait_for_health(&arguments, wait).await?,
        None if arguments.check => confirmed_survey(&arguments).await?,
        None => survey(&arguments).await?,
    };
    show(&survey, &arguments).await?;
    if !survey.is_complete {
        return Err("without the directory, services cannot be listed; ask for each by its name, and see `momonga recover _directory`".into());
    }
    match (survey.trouble(), arguments.wait) {
        (Some(trouble), Some(wait)) => {
            Err(format!("not healthy after {}: {trouble}", humantime::format_duration(wait)).into())
        }
        (Some(trouble), None) if arguments.check => Err(format!("not healthy: {trouble}").into()),
        _ => Ok(()),
    }
}

/// Returns the first healthy survey, or else the last.
async fn wait_for_health(arguments: &StatusArgs, wait: Duration) -> Result<Survey, Failure> {
    let began = Instant::now();
    let silence = format!("no full answer came within {}", humantime::format_duration(wait));
    let mut last = Err(format!("{silence}; check the peer at --url, or wait longer").into());
    loop {
        let left = wait.saturating_add(GRACE).saturating_sub(began.elapsed());
        let Ok(outcome) = timeout(left, confirmed_survey(arguments)).await else { return last };
        if outcome.as_ref().map_or_else(is_lasting, Survey::is_healthy) || began.elapsed() >= wait {
            return outcome;
        }
        last = outcome;
        sleep(POLL_INTERVAL).await;
    }
}

/// Whether waiting cannot help.
fn is_lasting(failure: &Failure) -> bool {
    let code = failure.downcast_ref().map(Error::code);
    matches!(code, Some(ErrorCode::Unauthorized | ErrorCode::Forbidden | ErrorCode::BadRequest))
}

/// Healthy only if two whole surveys in a row are.
async fn confirmed_survey(arguments: &StatusArgs) -> Result<Survey, Failure> {
    let began = Instant::now();
    let first = survey(arguments).await?;
    if !first.is_healthy() {
        return Ok(first);
    }
    sleep(CONFIRM_AFTER.saturating_sub(began.elapsed())).await;
    survey(arguments).await
}

/// Connects anew, so that a peer that has just begun to listen is found at once.
async fn survey(arguments: &StatusArgs) -> Result<Survey, Failure> {
    let client = connect(&arguments.remote).await?;
    let names = match &arguments.service {
        Some(name) => vec![name.clone()],
        None => match all_pages(async |cursor| client.services(cursor).await).await {
            Ok(services) => services.into_iter().map(|it| it.name).collect(),
            Err(failure) => {
                let directory = client.status(DIRECTORY).await?;
                if directory.virtual_peers.iter().all(|it| it.state != State::Unavailable) {
                    return Err(failure);
                }
                return Ok(Survey {
                    client,
                    services: vec![directory],
                    is_complete: false,
                    is_directory_at_its_best: false,
                });
            }
        },
    };
    let statuses = stream::iter(&names).map(|name| client.status(name)).buffered(SERVICES_AT_ONCE);
    let services: Vec<_> = statuses.try_collect().await?;
    let is_directory_at_its_best = match services.iter().find(|service| service.name == DIRECTORY) {
        Some(directory) if arguments.check || arguments.wait.is_some() => {
            lacks_only_peers(&client, directory).await?
        }
        _ => false,
    };
    Ok(Survey { client, services, is_complete: true, is_directory_at_its_best })
}

/// A user chooses how many members a service wants, but not the directory.
async fn lacks_only_peers(client: &Client, directory: &ServiceStatus) -> Result<bool, Failure> {
    let [VirtualPeerStatus { state: State::Degraded, warning: None, members, .. }] =
        &directory.virtual_peers[..]
    else {
        return Ok(false);
    };
    if members.len() >= directory.replicas as usize {
        return Ok(false);
    }
    let peers = client.peers(None).await?;
    Ok(peers.next.is_none() && peers.items.iter().all(|peer| members.contains(&peer.id)))
}

impl Survey {
    fn is_healthy(&self) -> bool {
        self.is_complete && self.trouble().is_none()
    }

    fn trouble(&self) -> Option<String> {
        describe_trouble(
            self.services.iter().filter(|it| !(self.is_directory_at_its_best && it.name == DIRECTORY)),
        )
    }
}

/// `None` if every shard is healthy.
fn describe_trouble<'a>(services: impl Iterator<Item = &'a ServiceStatus>) -> Option<String> {
    let describe = |service: &ServiceStatus| {
        let troubled = Vec::from_iter(service.virtual_peers.iter().filter(|it| it.state != State::Healthy));
        let worst = troubled.iter().find(|it| it.state == State::Unavailable).or(troubled.first())?;
        let VirtualPeerStatus { id, state, members, warning, switch, .. } = worst;
        let members = format!("it has {} of {} members", members.len(), service.replicas);
        let cause = warning.as_ref().or(switch.as_ref()).unwrap_or(&members);
        let others = match troubled.len() - 1 {
            0 => String::new(),
            count => format!(", and other shards that are not healthy: {count}"),
        };
        Some(format!("{:?} is {} in {id} ({cause}){others}", service.name, output::state_name(*state)))
    };
    let mut troubles = Vec::from_iter(services.filter_map(describe));
    if troubles.len() > MAX_NAMED_SERVICES {
        let more = troubles.split_off(MAX_NAMED_SERVICES).len();
        troubles.push(format!("and {more} more"));
    }
    (!troubles.is_empty()).then(|| troubles.join("; "))
}

async fn show(survey: &Survey, arguments: &StatusArgs) -> Result<(), Failure> {
    let Survey { client, services, is_complete, .. } = survey;
    match (arguments.json, &arguments.service) {
        (true, _) if !is_complete => {}
        (true, Some(_)) => print(&serde_json::to_string(&services[0])?),
        (true, None) => print(&serde_json::to_string(&serde_json::json!({"items": services, "next": null}))?),
        (false, _) => {
            print(&output::status_table(services));
            // The peers are asked only while an upgrade is due, and the status stands without them.
            if services.iter().any(|service| service.notice.is_some())
                && let Ok(peers) = all_pages(async |cursor| client.peers(cursor).await).await
                && let Some(advice) = output::upgrade_advice(&peers)
            {
                print(&advice);
            }
        }
    }
    Ok(())
}
