//! Clients that change products and query them, while indexes come and go.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use futures_util::future::join_all;
use momonga::{
    CallError, Client, Condition, Context, Count, Error, ErrorCode, Index, IndexKind, Later, Outcome, Query,
    Service,
};
use serde::{Deserialize, Serialize};

use super::{
    Environment, HEALTHY_TIMEOUT, expect_fault,
    search_model::{Criterion, History, Search, Sheet, TAGS, WORDS},
};

pub(super) const SERVICE: &str = "catalog";
const PRODUCTS: usize = 40;
const WRITERS: usize = 2;
/// Well within the time for which an idempotency key is kept.
const LONGEST_WRITE: Duration = Duration::from_secs(300);
/// After this long without a write, no member, summary or suffix may lag.
const CALM_AFTER: Duration = Duration::from_secs(6);
const CALM_SEARCHES: usize = 12;
/// Over the price, as `price` is. It is dropped and added again and again.
const PASSING_INDEX: &str = "cost";

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Product(Option<Sheet>);

#[momonga::actor]
impl Product {
    pub fn set(&mut self, context: &mut Context<Self>, sheet: Option<Sheet>, deletes: bool) {
        match sheet {
            None if deletes => context.delete(),
            sheet => self.0 = sheet,
        }
    }

    pub fn sheet(&self) -> Option<Sheet> {
        self.0.clone()
    }

    /// It fails for some, which its indexes then leave out.
    pub fn price(&self) -> Result<i64, ()> {
        self.0.as_ref().and_then(|sheet| sheet.price).ok_or(())
    }

    /// Counts the products with a tag, by a query of its own.
    pub fn census(&mut self, context: &mut Context<Self>, tag: String) -> Later<Option<u64>> {
        let (later, products) = (context.later(), context.service::<Self>(SERVICE));
        context
            .query(products.query().filter("tags", Condition::eq(tag)).count(), context.me().counted(later));
        later
    }

    #[internal]
    fn counted(&mut self, context: &mut Context<Self>, later: Later<Option<u64>>, outcome: Outcome<Count>) {
        context.reply(later, Ok(outcome.ok().map(|it| it.count)));
    }
}

pub(super) struct CatalogWorkload {
    history: RefCell<History>,
    writes: Cell<usize>,
    has_indexes: Cell<bool>,
    answered: Cell<usize>,
}

fn indexes() -> [Index; 4] {
    let over_sheet = |name, path, kind| Index::new(name, "sheet").with_path(path).with_kind(kind);
    [
        Index::new("price", "price"),
        over_sheet("tags", "tags", IndexKind::Tags),
        over_sheet("part", "title", IndexKind::Substring),
        over_sheet("words", "title", IndexKind::Phrase),
    ]
}

/// They begin with all sorts of letters, so that each shard of an ordered service has some.
fn key(number: usize) -> String {
    format!("{}/{number}", ["0", "A", "V", "eu", "z", "é"][number % 6])
}

fn products(client: &Client) -> Service<Product> {
    client.service(SERVICE)
}

/// Fails unless faults, or an old format, can explain the error.
fn expect_refusal(error: &Error) -> Result<(), String> {
    if error.code() == ErrorCode::UpgradeNeeded { Ok(()) } else { expect_fault(error) }
}

impl CatalogWorkload {
    /// Half of the products are there before any index is.
    pub async fn open(environment: &impl Environment) -> Result<Self, String> {
        let (history, client) = (RefCell::default(), environment.client());
        let catalog = Self { history, writes: 0.into(), has_indexes: false.into(), answered: 0.into() };
        let written =
            join_all((0..PRODUCTS / 2).map(|number| catalog.write(environment, &client, number))).await;
        written.into_iter().collect::<Result<(), _>>().map(|()| catalog)
    }

    pub async fn work(&self, environment: &impl Environment, is_ending: &Cell<bool>) -> Result<(), String> {
        let write = async |writer| {
            let client = environment.client();
            while !is_ending.get() {
                let number = environment.random((PRODUCTS / WRITERS) as u64) as usize * WRITERS + writer;
                self.write(environment, &client, number).await?;
                environment.pause(Duration::from_millis(300)).await;
            }
            Ok(())
        };
        let search = async {
            let client = environment.client();
            while !is_ending.get() {
                if let Err(error) = self.search(environment, &client, false).await? {
                    expect_refusal(&error)?;
                }
                environment.pause(Duration::from_millis(400)).await;
            }
            Ok(())
        };
        let index = async {
            let client = environment.client();
            while !is_ending.get() {
                tokio::select! {
                    biased;
                    _ = self.change_indexes(environment, &client) => {}
                    () = environment.sleep(Duration::from_secs(6)) => {}
                }
                environment.pause(Duration::from_secs(3)).await;
            }
        };
        let (written, searched, ()) = tokio::join!(biased; join_all((0..WRITERS).map(write)), search, index);
        written.into_iter().chain([searched]).collect()
    }

    async fn change_indexes(&self, environment: &impl Environment, client: &Client) -> Result<(), Error> {
        match environment.random(2) {
            _ if !self.has_indexes.get() => self.add_indexes(client).await,
            0 => client.drop_index(SERVICE, PASSING_INDEX).await,
            _ => client.add_index(SERVICE, Index::new(PASSING_INDEX, "price")).await.map(drop),
        }
    }

    async fn add_indexes(&self, client: &Client) -> Result<(), Error> {
        let added = join_all(indexes().map(|index| client.add_index(SERVICE, index))).await;
        added.into_iter().try_for_each(|added| added.map(drop)).inspect(|()| self.has_indexes.set(true))
    }

    /// Repeats one write under its idempotency key until it is answered. No other is under way for that product.
    async fn write(
        &self,
        environment: &impl Environment,
        client: &Client,
        number: usize,
    ) -> Result<(), String> {
        let pick = |words: &[&'static str]| words[environment.random(words.len() as u64) as usize];
        let sheet = (environment.random(5) > 0).then(|| Sheet {
            price: (environment.random(8) > 0).then(|| environment.random(12) as i64 - 2),
            tags: (0..environment.random(4)).map(|_| pick(&TAGS).to_owned()).collect(),
            title: [(); 3].map(|()| pick(&WORDS)).join(" "),
        });
        let (key, deletes, began) = (key(number), environment.random(2) == 0, environment.now());
        let id = self.writes.replace(self.writes.get() + 1).to_string();
        self.history.borrow_mut().begin(&key, sheet.clone());
        let mut client = client.clone();
        while environment.now() < began + LONGEST_WRITE {
            let set = products(&client).actor(&key).set(sheet.clone(), deletes).idempotency_key(&id);
            match set.timeout(Duration::from_millis(100 + environment.random(3000))).await {
                Ok(()) => {
                    self.history.borrow_mut().end(&key, environment.now());
                    return Ok(());
                }
                Err(CallError::Failed(error)) => expect_fault(&error)?,
                Err(error) => return Err(format!("a sound write to a product failed: {error}")),
            }
            environment.pause(Duration::from_millis(100)).await;
            // Its peer may stay cut off until an operator comes.
            client = environment.client();
        }
        Err(format!("a write to the product {key} got no answer in {LONGEST_WRITE:?}"))
    }

    /// Runs a random query, and compares its answer with the model's. The inner error is the query's own.
    async fn search(
        &self,
        environment: &impl Environment,
        client: &Client,
        is_calm: bool,
    ) -> Result<Result<(), Error>, String> {
        let has_indexes = self.has_indexes.get();
        let (search, began) =
            (Search::draw(|bound| environment.random(bound), has_indexes), environment.now());
        let uses_passing = !is_calm && environment.random(4) == 0;
        let price = if uses_passing { PASSING_INDEX } else { "price" };
        let timeout =
            if is_calm { HEALTHY_TIMEOUT } else { Duration::from_millis(100 + environment.random(3000)) };
        let query = typed(products(client).query(), &search, price).timeout(timeout);
        let is_stale = environment.random(if is_calm { 2 } else { 4 }) == 0;
        let query = if is_stale { query.stale() } else { query };
        // What may lag may show any state that a product has ever had.
        let since = if !is_calm && (is_stale || search.has_text()) { Duration::ZERO } else { began };
        let history = || self.history.borrow();
        let checked = match environment.random(if has_indexes { 8 } else { 6 }) {
            0 => query.count().await.map(|it| history().check_count(&search, since, it.count)),
            6 => query.aggregate(price).await.map(|it| history().check_totals(&search, since, &it)),
            7 => {
                let census =
                    products(client).actor("census").census(TAGS[0].to_owned()).timeout(timeout).await;
                let search =
                    Search { criteria: vec![Criterion::AllTags(vec![TAGS[0]])], ..Search::default() };
                match census {
                    Ok(count) => {
                        Ok(count.map_or(Ok(()), |count| history().check_count(&search, began, count)))
                    }
                    Err(CallError::Failed(error)) => Err(error),
                    Err(error) => return Err(format!("a census failed: {error}")),
                }
            }
            _ => {
                let found = all_pages(query, &search, price, 1 + environment.random(12) as u32).await;
                found.map(|found| history().check_listing(&search, since, &found))
            }
        };
        match checked {
            Ok(checked) => {
                tracing::debug!("a query was checked");
                self.answered.update(|count| count + 1);
                checked.map(Ok).map_err(|flaw| format!("{flaw}, for {search:?} from {began:?} on"))
            }
            Err(error) if uses_passing && error.to_string().contains("has no index") => Ok(Ok(())),
            Err(error) => Ok(Err(error)),
        }
    }

    /// The network must have format 2. Returns the number of calls that were answered.
    pub async fn check(&self, environment: &impl Environment) -> Result<usize, String> {
        let client = environment.client();
        // A shard that remembers only two callers forgets some even on a calm network.
        while let Err(error) = self.add_indexes(&client).await {
            if error.code() != ErrorCode::Expired {
                return Err(format!("the indexes cannot be added: {error}"));
            }
        }
        environment.sleep(CALM_AFTER).await;
        for _ in 0..CALM_SEARCHES {
            self.search(environment, &client, true)
                .await?
                .map_err(|error| format!("a last query failed: {error}"))?;
        }
        let statuses = client
            .indexes(SERVICE)
            .await
            .map_err(|error| format!("the indexes cannot be listed: {error}"))?;
        let counted = statuses.iter().find(|it| it.index.name == "price").map(|it| (it.actors, it.left_out));
        let expected = self.history.borrow().priced_and_unpriced();
        if counted != Some(expected) {
            return Err(format!(
                "the index of prices counts {counted:?} as in it and left out, and not {expected:?}"
            ));
        }
        Ok(self.writes.get() + self.answered.get())
    }
}

fn typed(query: Query<Product>, search: &Search, price: &str) -> Query<Product> {
    search.criteria.iter().fold(query.prefix(search.prefix), |query, criterion| match criterion {
        Criterion::Price(wanted) => query.filter(price, Condition::eq(wanted)),
        Criterion::PriceNot(other) => query.filter(price, Condition::ne(other)),
        Criterion::PriceIn(prices) => query.filter(price, Condition::one_of(prices)),
        Criterion::PriceBetween(low, high) => {
            query.filter(price, Condition::gte(low)).filter(price, Condition::lt(high))
        }
        Criterion::AllTags(tags) => query.filter("tags", Condition::all(tags)),
        Criterion::AnyTag(tags) => query.filter("tags", Condition::any(tags)),
        Criterion::Contains(part) => query.filter("part", Condition::contains(part)),
        Criterion::Phrase(words) => query.filter("words", Condition::phrase(&words.join("  "))),
    })
}

async fn all_pages(
    query: Query<Product>,
    search: &Search,
    price: &str,
    limit: u32,
) -> Result<Vec<(String, Option<Sheet>)>, Error> {
    let query = match search.by_price_descending {
        Some(is_descending) => query.order(&format!("{}{price}", if is_descending { "-" } else { "" })),
        None => query,
    };
    let (query, mut found, mut cursor) =
        (query.limit(limit).read(|product| product.sheet()), Vec::new(), None);
    loop {
        let page = query.clone().cursor(cursor).await?;
        found.extend(page.items.into_iter().map(|item| (item.key, item.value.ok().flatten())));
        cursor = page.next;
        if cursor.is_none() {
            return Ok(found);
        }
    }
}
