//! Takes one step of an import, and deals its rows out to the shards. See [`momonga_model::import`].

use std::{collections::BTreeMap, time::Duration};

use momonga_base::codec;
use momonga_model::{
    Error,
    change::ShardChange,
    error::ErrorExt,
    import::{ImportOutcome, ImportRow, ImportRows, ImportStep, RowsAnswer},
    inspection::Inspection,
    limits::DEFAULT_TIMEOUT,
    method::{Reply, to_json},
    shard_map::{ShardKey, ShardMap},
    shard_request::ShardOperation,
};

use super::{
    admin::services,
    context::{TaskContext, all},
};
use crate::request::CallTarget;

/// For shards that hold rows back. The client then repeats the step.
const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(20);

pub async fn take(cx: &TaskContext, service: &str, step: ImportStep) -> Reply {
    let map = services::look_up(cx, service).await?;
    let operation = match step {
        ImportStep::Load(import) => ShardOperation::Inspect(Inspection::Import(import)),
        ImportStep::Save(change) => ShardOperation::Change(ShardChange::SaveImport(change).into()),
        ImportStep::Run(rows) => return Ok(to_json(&run(cx, map, rows).await?)),
    };
    cx.call(CallTarget::Shard(map, 0), operation, DEFAULT_TIMEOUT).await
}

/// A shard keeps only the highest number. So it must get all its rows at once, even if it has been split meanwhile.
async fn run(
    cx: &TaskContext,
    mut map: ShardMap,
    ImportRows { series, method, mut rows }: ImportRows,
) -> Result<ImportOutcome, Error> {
    let (began, first) = (cx.now(), rows.first().map_or(0, |row| row.number));
    let (mut outcome, mut failures) = (ImportOutcome::default(), BTreeMap::new());
    while !rows.is_empty() {
        if cx.now() - began > PATIENCE {
            return Err(Error::overloaded("a shard holds the rows back").maybe_applied(true));
        }
        let mut by_shard = BTreeMap::<u16, Vec<ImportRow>>::new();
        rows.drain(..)
            .for_each(|row| by_shard.entry(map.owner(ShardKey::Actor(&row.key))).or_default().push(row));
        let send = |(shard, rows): (&u16, &Vec<ImportRow>)| {
            let change =
                ShardChange::Import(ImportRows { series, method: method.clone(), rows: rows.clone() });
            cx.call(
                CallTarget::Shard(map.clone(), *shard),
                ShardOperation::Change(change.into()),
                DEFAULT_TIMEOUT,
            )
        };
        let replies = all(by_shard.iter().map(send)).await;
        for (sent, reply) in by_shard.into_values().zip(replies) {
            let reply = reply.map_err(|error| error.maybe_applied(true))?;
            match codec::decode(&reply).map_err(Error::bad_reply)? {
                RowsAnswer::Moved(child) => {
                    map.children.add([&child]);
                    rows.extend(sent);
                }
                RowsAnswer::Mark(mark) => {
                    if let Some((failed, error)) = mark.failure.filter(|(failed, _)| *failed >= first) {
                        let numbers = sent.iter().map(|row| row.number);
                        outcome
                            .unapplied
                            .extend(numbers.filter(|number| (failed..=mark.taken).contains(number)));
                        failures.insert(failed, error);
                    }
                    rows.extend(sent.into_iter().filter(|row| row.number > mark.taken));
                }
            }
        }
        rows.sort_by_key(|row| row.number);
        if !rows.is_empty() {
            cx.sleep(PAUSE).await;
        }
    }
    outcome.unapplied.sort_unstable();
    Ok(ImportOutcome { cause: failures.into_values().next(), ..outcome })
}
