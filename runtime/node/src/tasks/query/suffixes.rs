//! Looks a text up among its index's suffixes: one short range of one ordered service.
//!
//! That yields only candidates, which their own shards test. Whenever it cannot help, the shards search their texts.

use std::time::Duration;

use momonga_model::{
    call::Invocation,
    hash::key_hash,
    method::MethodCall,
    service::ServiceRecord,
    shard_request::ShardOperation,
    suffixes::{PROGRESS_KEY, owner_of, service_name},
};
use momonga_query::{Goal, Paging, Query};

use super::round::{Round, find_map};
use crate::{request::CallTarget, tasks::context::TaskContext};

/// Of a query's conditions on texts.
const MAX_LOOKUPS: usize = 3;

/// The only keys that can match, in order. `None` also if there are so many that a search soon finds a page of them.
pub async fn candidates(
    cx: &TaskContext,
    service: &ServiceRecord,
    query: &Query,
    (is_stale, timeout): (bool, Duration),
) -> Option<Vec<String>> {
    let deadline = cx.now() + timeout;
    let texts = query
        .filter
        .0
        .iter()
        .filter_map(|condition| Some((&condition.field, condition.test.suffix_start()?)));
    for (index, prefix) in texts.take(MAX_LOOKUPS) {
        let name = service_name(service, index);
        let is_current = is_current(cx, &name, is_stale, deadline - cx.now());
        let map = find_map(cx, &name, &prefix, deadline).await.ok()?;
        let query = Query { prefix, ..Query::new(Goal::Page(Paging::longest())) };
        let page = Round { cx, map, query: &query, is_stale, deadline }.run().await.ok()?.page;
        if page.complete_to.is_none() && is_current.await {
            let keys = page.items.iter().filter_map(|item| owner_of(str::from_utf8(&item.position).ok()?));
            let mut keys = Vec::from_iter(keys.map(str::to_owned));
            keys.sort();
            keys.dedup();
            tracing::debug!("a text was looked up by its suffixes");
            return Some(keys);
        }
    }
    None
}

/// Whether the service with this name is there, and no shard is behind in feeding it. The call starts at once.
pub fn is_current(
    cx: &TaskContext,
    name: &str,
    stale: bool,
    timeout: Duration,
) -> impl Future<Output = bool> + use<> {
    let message = MethodCall { method: "is_current".into(), arguments: "{}".into() };
    let call = Invocation {
        key: PROGRESS_KEY.into(),
        message,
        idempotency: None,
        origin: None,
        read_only: true,
        stale,
    };
    let target = CallTarget::Key { name: name.into(), hash: key_hash(PROGRESS_KEY) };
    let reply = cx.call(target, ShardOperation::Invoke(call.into()), timeout);
    async { reply.await.is_ok_and(|json| json == "true") }
}
