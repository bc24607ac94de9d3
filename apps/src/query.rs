//! `momonga query`: lists, finds and adds up actors.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use momonga::{Client, Count, JsonQuery, Page};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json, value::RawValue};

use crate::{
    Failure,
    arguments::finding::{QueryArgs, SelectionArgs},
    commands::connect,
    json_text::on_one_line,
    output::{columns, print, printable, table},
};

const DEFAULT_LIMIT: u64 = 100;
const MAX_CELL_CHARACTERS: usize = 60;
const COUNT_TIMEOUT: Duration = Duration::from_secs(30);

/// The actors that a command's flags select.
pub(crate) struct Selection {
    pub client: Client,
    pub arguments: SelectionArgs,
    /// The part of each query that says which.
    pub json: Value,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Item {
    pub key: String,
    fields: BTreeMap<String, Box<RawValue>>,
    #[serde(default, deserialize_with = "even_null", skip_serializing_if = "Option::is_none")]
    pub value: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<Value>,
}

fn even_null<'a, D: Deserializer<'a>>(json: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(json).map(Some)
}

impl Selection {
    pub async fn connect(arguments: SelectionArgs) -> Result<Self, Failure> {
        let parse = |text: &str| serde_json::from_str::<Value>(text.trim_start_matches('\u{feff}'));
        let filter = arguments.filter.as_deref().map(parse).transpose().map_err(|cause| {
            format!(r#"--where is not JSON ({cause}); write it in single quotes, like '{{"total": {{"$gte": 10}}}}'"#)
        })?;
        let json = json!({"prefix": arguments.prefix, "where": filter});
        Ok(Self { client: connect(&arguments.remote).await?, arguments, json })
    }

    /// `rest` is an object with the query's other fields.
    pub async fn ask(&self, mut rest: Value) -> Result<Bytes, Failure> {
        (rest["prefix"], rest["where"]) = (self.json["prefix"].clone(), self.json["where"].clone());
        let mut query = JsonQuery::new(&self.arguments.service, rest.to_string());
        (query.timeout, query.stale) = (self.arguments.timeout, self.arguments.stale);
        Ok(self.client.query(query).await?)
    }
}

impl Item {
    /// Why it has no value.
    pub fn failure(&self) -> Option<String> {
        let problem = self.problem.as_ref()?;
        let own = problem.get("error").map(|own| format!(": {own}")).unwrap_or_default();
        Some(format!("{}{own}", problem["detail"].as_str().unwrap_or_default()))
    }
}

/// For a progress bar, which can do without.
pub(crate) async fn count_actors(client: &Client, service: &str, mut selection: Value) -> Option<u64> {
    selection["aggregate"] = true.into();
    let mut query = JsonQuery::new(service, selection.to_string());
    query.timeout = COUNT_TIMEOUT;
    serde_json::from_slice(&client.query(query).await.ok()?).ok().map(|Count { count, .. }| count)
}

pub(crate) async fn run(arguments: QueryArgs) -> Result<(), Failure> {
    let QueryArgs { selection, order, limit, cursor, method, aggregate, json } = arguments;
    let selection = Selection::connect(selection).await?;
    let mut query = json!({"order": order, "limit": limit, "cursor": cursor, "method": method});
    if let Some(index) = aggregate {
        query["aggregate"] = if ["", "true"].contains(&index.trim()) { true.into() } else { index.into() };
        let totals = String::from_utf8(selection.ask(query).await?.into())?;
        print(&if json { on_one_line(&totals) } else { totals_table(&serde_json::from_str(&totals)?) });
        return Ok(());
    }
    // A page may be short, which somebody at a terminal would take for the end.
    let mut found: Page<Item> = serde_json::from_slice(&selection.ask(query.clone()).await?)?;
    while let lacking @ 1.. = limit.unwrap_or(DEFAULT_LIMIT).saturating_sub(found.items.len() as u64)
        && let Some(next) = found.next.take()
    {
        (query["cursor"], query["limit"]) = (next.into(), lacking.into());
        let page: Page<Item> = serde_json::from_slice(&selection.ask(query.clone()).await?)?;
        found.items.extend(page.items);
        found.next = page.next;
    }
    print(&if json {
        on_one_line(&serde_json::to_string(&found)?)
    } else {
        page_table(&found, method.as_deref())
    });
    Ok(())
}

fn cell(text: &str) -> String {
    match text.char_indices().nth(MAX_CELL_CHARACTERS) {
        Some((end, _)) => printable(&text[..end]) + "…",
        None => printable(text),
    }
}

fn page_table(Page { items, next, .. }: &Page<Item>, method: Option<&str>) -> String {
    let names = BTreeSet::from_iter(items.iter().flat_map(|item| item.fields.keys()).map(String::as_str));
    let head = ["KEY"].into_iter().chain(names.iter().copied()).map(printable);
    let head = head.chain(method.map(|method| printable(method) + "()"));
    let row = |item: &Item| {
        let field = |name: &&str| item.fields.get(*name).map_or("-".to_owned(), |value| cell(value.get()));
        let returned = item.value.as_ref().map(|value| on_one_line(value.get()));
        let returned =
            returned.or_else(|| item.failure().map(|cause| printable(&format!("failed: {cause}"))));
        [printable(&item.key)].into_iter().chain(names.iter().map(field)).chain(returned).collect()
    };
    let table = columns(&Vec::from_iter([head.collect()].into_iter().chain(items.iter().map(row))));
    table + &next.as_ref().map(|next| format!("\nFor more, add: --cursor {next}")).unwrap_or_default()
}

fn totals_table(totals: &Value) -> String {
    if totals.get("sum").is_none() {
        return table(["COUNT"], [[totals["count"].to_string()]]);
    }
    let describe = |name| match &totals[name] {
        Value::Null => "-".to_owned(),
        Value::Object(extreme) => {
            format!(
                "{} ({})",
                cell(&extreme["value"].to_string()),
                printable(extreme["key"].as_str().unwrap_or_default())
            )
        }
        number => number.to_string(),
    };
    table(["COUNT", "SUM", "MEAN", "MIN", "MAX"], [["count", "sum", "mean", "min", "max"].map(describe)])
}
