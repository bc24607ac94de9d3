//! Runs a query: asks for each range of shard keys, and merges the answers.
//!
//! Each answer says which keys it covers, and what is left is asked for again. So the merged answer covers every key
//! exactly once, however old this peer's map of the shards is, and whatever a multicast has missed.
//!
//! | Part | Job |
//! |---|---|
//! | `round` | Decides whom to ask, and asks single shards |
//! | `gather` | Asks many shards by one range multicast |
//! | `summaries` | Keeps the values of this peer's shards fresh, for the overlay's summaries |
//! | `suffixes` | Looks texts up, so that only the shards with candidates are asked |

pub mod gather;
mod round;
pub mod suffixes;
pub mod summaries;

use std::time::Duration;

use bytes::Bytes;
use momonga_model::{
    Error, ErrorCode, JsonQuery,
    error::ErrorExt,
    limits,
    method::{Reply, brief},
    query::ServiceQuery,
};
use momonga_query::Goal;
use round::{Round, find_map};
use serde_json::value::RawValue;

use super::context::TaskContext;

/// While a page is still empty, the search goes on by itself for so many rounds.
const MAX_ROUNDS: usize = 32;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// For an actor's effect.
pub async fn run_effect(cx: &TaskContext, json: &[u8]) -> Reply {
    let (service, query): (String, &RawValue) = serde_json::from_slice(json)
        .map_err(|cause| Error::bad_request(format!("the query cannot be read ({})", brief(cause))))?;
    limits::check_own_name(&service)?;
    let mut query = JsonQuery::new(service, Bytes::copy_from_slice(query.get().as_bytes()));
    loop {
        match run(cx, ServiceQuery::parse(query.clone())?).await {
            Ok(answer) => return limits::check_output("the query's answer", &answer).map(|()| answer),
            // An actor cannot give a timeout. Beyond the longest, this ends as a bad request.
            Err(error) if error.to_string().ends_with(gather::TOO_MANY_ACTORS) => query.timeout *= 2,
            // The error is logged, and the first release could not decode that code.
            Err(error) if error.code() == ErrorCode::UpgradeNeeded => {
                return Err(Error::new(ErrorCode::Conflict, error.to_string()));
            }
            Err(error) => return Err(error),
        }
    }
}

pub async fn run(
    cx: &TaskContext,
    ServiceQuery { service, mut query, timeout, is_stale }: ServiceQuery,
) -> Reply {
    let (deadline, half_time, mut rounds) = (cx.now() + timeout, cx.now() + timeout / 2, 1);
    loop {
        let map = find_map(cx, &service, &query.prefix, deadline).await?;
        if rounds == 1 {
            query.candidates = suffixes::candidates(cx, &map, &query, (is_stale, timeout / 4)).await;
        }
        let answer = match (Round { cx, map, query: &query, is_stale, deadline }).run().await {
            // An index is being filled, or the service has changed meanwhile.
            Err(error)
                if matches!(error.code(), ErrorCode::NotReady | ErrorCode::Expired)
                    && cx.now() < half_time =>
            {
                cx.sleep(RETRY_PAUSE).await;
                continue;
            }
            answer => answer?,
        };
        let has_field = query.main_field().is_some();
        let Goal::Page(paging) = &mut query.goal else { return Ok(answer.totals.to_json(has_field)) };
        let page = answer.page;
        if !page.items.is_empty()
            || page.complete_to.is_none()
            || rounds == MAX_ROUNDS
            || cx.now() >= half_time
        {
            return Ok(page.to_json(paging));
        }
        (paging.after, rounds) = (page.complete_to, rounds + 1);
    }
}
