//! Answers a query for the shard's own keys. It is a read, and so runs on one member only.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{codec, planted};
use momonga_model::{
    Error, ErrorCode,
    code::Code,
    error::ErrorExt,
    limits::MAX_FUEL,
    method::{brief, to_json},
    query::PartialAnswer,
    shard_map::{ShardKey, ShardRange},
    shard_request::RangeQuery,
};
use momonga_query::{ByteRange, Goal, Index, IndexKind, Item, MAX_PAGE_BYTES, Paging, PartialPage};
use serde_json::{Map, Value};

use crate::{
    aggregation::Aggregation,
    indexes::{KeptIndex, decode_fields},
    paging::{PageOfKeys, find_page},
    search::{IndexCondition, Search, Shape},
    shard::Shard,
};

/// A task of reads ends once it has burnt [`MAX_FUEL`]. So no more than a few long searches come between two entries.
const FUEL_PER_STEP: u64 = MAX_FUEL / 65_536;

impl Shard {
    /// The shard must own the first key. `fuel` goes down by the work.
    pub(super) fn query(
        &mut self,
        code: &Code,
        request: &RangeQuery,
        unix_millis: u64,
        fuel: &mut u64,
    ) -> Result<Option<PartialAnswer>, Error> {
        let mut steps = 0;
        let aggregation = match self.aggregations.take(request.id) {
            Some(begun) => begun,
            None => {
                let range = self.covered_range(request)?;
                let (search, indexes) = self.plan_search(code, request, &range)?;
                let answer = PartialAnswer {
                    covered: vec![range],
                    indexes: Some(indexes),
                    ..PartialAnswer::default()
                };
                if let Goal::Page(paging) = &request.query.goal {
                    let keys = find_page(&search, paging);
                    *fuel = fuel.saturating_sub(keys.steps as u64 * FUEL_PER_STEP);
                    let page = self.describe_page(code, keys, paging, unix_millis, fuel);
                    return Ok(Some(PartialAnswer { page, ..answer }));
                }
                Aggregation::new(request.id, search, &request.query.goal, answer, &mut steps)
            }
        };
        let answer = self.aggregations.advance(aggregation, unix_millis, &mut steps);
        *fuel = fuel.saturating_sub(steps as u64 * FUEL_PER_STEP);
        answer
    }

    fn covered_range(&self, RangeQuery { service, range, .. }: &RangeQuery) -> Result<ShardRange, Error> {
        let own = self.own_map().range(self.identity.shard);
        if *service != self.identity.service.id || !own.contains_text(&range.start) {
            return Err(Error::new(
                ErrorCode::Expired,
                "the service was deployed anew during the query; try again",
            ));
        }
        let own_end = own.end.filter(|_| !planted("answer-for-the-keys-of-another-shard"));
        Ok(ShardRange { start: range.start.clone(), end: own_end.into_iter().chain(range.end.clone()).min() })
    }

    /// Also returns a digest of the indexes that it uses.
    fn plan_search(
        &self,
        code: &Code,
        request: &RangeQuery,
        range: &ShardRange,
    ) -> Result<(Search, u32), Error> {
        let (query, mut used) = (&request.query, crc32fast::Hasher::new());
        if let Goal::Page(Paging { method: Some(method), .. }) = &query.goal {
            self.check_method(code, method)?;
        }
        let mut find = |name: &str, needs| {
            self.usable_index(code, name, needs).inspect(|kept| used.update(&codec::encode(&kept.index)))
        };
        let mut conditions = Vec::new();
        for condition in &query.filter.0 {
            let KeptIndex { id, index, .. } = find(&condition.field, condition.needs)?;
            let shape = match index.kind {
                IndexKind::Value => Shape::One,
                IndexKind::Tags => Shape::Many,
                _ => Shape::None,
            };
            conditions.push(IndexCondition { index: *id, shape, test: condition.test.clone() });
        }
        let needs = (!matches!(query.goal, Goal::Values(_))).then_some(IndexKind::Value);
        let main_index = query.main_field().map(|name| find(name, needs)).transpose()?;
        if main_index.is_some_and(|kept| kept.feed.is_some()) {
            return Err(Error::bad_request("an index of texts has no list of values"));
        }

        let (service, mut keys) = (self.identity.service.clone(), query.keys());
        let holds_others = self.splits.is_splitting() || *range != self.own_map().range(self.identity.shard);
        let is_wanted = (holds_others && !service.deployment.ordered).then(|| {
            let (service, range) = (service.clone(), range.clone());
            Arc::new(move |key: &str| range.contains(&service, ShardKey::Actor(key))) as Arc<_>
        });
        if service.deployment.ordered {
            let end = range.end.clone().map_or(keys.end.clone(), Bytes::from);
            keys = ByteRange { start: keys.start.max(range.start.clone().into()), end: keys.end.min(end) };
        }
        let search = Search {
            actors: self.actors.records.clone(),
            index_tables: self.indexes.as_ref().map(|it| [it.entries.clone(), it.fields.clone()]),
            conditions,
            main_index: main_index.map(|kept| kept.id),
            keys,
            has_prefix: !query.prefix.is_empty(),
            candidates: query.candidates.clone(),
            max_steps: self.resources.settings.search_steps,
            is_wanted,
        };
        Ok((search, used.finalize()))
    }

    fn usable_index(&self, code: &Code, name: &str, needs: Option<IndexKind>) -> Result<&KeptIndex, Error> {
        let service = &self.identity.name;
        let add = |name: &str| {
            let kind = needs.filter(|kind| *kind != IndexKind::Value).map(|kind| format!(" --kind {kind}"));
            let (service, name, kind) = (shell_word(service), shell_word(name), kind.unwrap_or_default());
            format!("`momonga index {service} {name} --method METHOD --path PATH{kind}`")
        };
        let Some(kept) = self.index_list().and_then(|list| list.find(name)) else {
            let names = Vec::from_iter(self.index_definitions().map(|index| format!("{:?}", index.name)));
            let others =
                if names.is_empty() { String::new() } else { format!(", but has {}", names.join(", ")) };
            let name = brief(name);
            return Err(Error::bad_request(format!(
                "{service:?} has no index {name:?}{others}; add it with {}",
                add(&name)
            )));
        };
        let Index { kind, method, .. } = &kept.index;
        if let Some(needs) = needs.filter(|needs| needs != kind) {
            return Err(Error::bad_request(format!(
                "the index {name:?} is of the kind {kind}, and this needs one of the kind {needs}; add one with {}",
                add(&format!("{name}_{needs}"))
            )));
        }
        if code.method(method, false).is_ok_and(|method| !method.writes) {
            let detail =
                format!("the index {name:?} of {service:?} is still being filled; see `momonga index`");
            return Some(kept)
                .filter(|kept| kept.is_ready)
                .ok_or_else(|| Error::new(ErrorCode::NotReady, detail));
        }
        let detail = format!(
            "the index {name:?} is over {method:?}, which is no read method any more; drop the index"
        );
        Err(Error::new(ErrorCode::Conflict, detail))
    }

    /// It may end the page early, for its size or for the fuel that its method burns.
    fn describe_page(
        &mut self,
        code: &Code,
        PageOfKeys { keys, mut complete_to, .. }: PageOfKeys,
        paging: &Paging,
        unix_millis: u64,
        fuel: &mut u64,
    ) -> PartialPage {
        self.indexes.iter().for_each(|indexes| indexes.fields.prefetch(keys.iter().map(|(_, key)| key)));
        let (mut items, mut bytes) = (Vec::<Item>::new(), 0);
        for (position, key) in keys {
            if let Some(last) = items.last().filter(|_| bytes >= MAX_PAGE_BYTES || *fuel == 0) {
                complete_to = Some(last.position.clone());
                break;
            }
            let mut json =
                [br#"{"key":"#, &*to_json(&key), br#","fields":"#, &to_json(&self.fields_of(&key))].concat();
            let mut left = MAX_FUEL;
            match paging
                .method
                .as_ref()
                .and_then(|it| self.read_call(code, (&key, it, b"{}"), unix_millis, &mut left))
            {
                Some(Ok(value)) => json.extend([br#","value":"#, &*value].concat()),
                Some(Err(error)) => json.extend([br#","problem":"#, &*problem(&error)].concat()),
                None => {}
            }
            json.push(b'}');
            (bytes, *fuel) = (bytes + json.len(), fuel.saturating_sub(MAX_FUEL - left));
            items.push(Item { position, json: json.into() });
        }
        PartialPage { items, complete_to }
    }

    fn fields_of(&self, key: &str) -> Map<String, Value> {
        let Some(indexes) = &self.indexes else { return Map::new() };
        let fields = decode_fields(&indexes.fields.get(key.as_bytes()).unwrap_or_default());
        let named = fields.into_iter().filter_map(|(id, field)| {
            let kept = indexes.list.kept.iter().find(|kept| kept.id == id && kept.is_ready)?;
            Some((kept.index.name.clone(), field.to_json()?))
        });
        named.collect()
    }
}

/// As the gateway writes one, without what belongs to HTTP.
fn problem(error: &Error) -> Bytes {
    let own = error.actor_error().map(|json| format!(r#","error":{json}"#)).unwrap_or_default();
    let [code, detail] = [serde_json::json!(error.code()), error.to_string().into()];
    format!(r#"{{"code":{code},"detail":{detail}{own}}}"#).into()
}

/// So that a command in an error can be pasted, whatever the name in it.
fn shell_word(name: &str) -> String {
    match !name.is_empty() && name.chars().all(|it| it.is_alphanumeric() || "_-./".contains(it)) {
        true => name.to_owned(),
        false => format!("'{}'", name.replace('\'', r"'\''")),
    }
}
