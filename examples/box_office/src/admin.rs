//! The admin page: a search form, a page of shows with their totals, and a look inside each. It only reads.

use std::error::Error;

use axum::{
    Router,
    extract::{Query as Form, State},
    http::StatusCode,
    response::Html,
    routing::get,
};
use momonga::{Client, ClientOptions, Condition, Deployment, Found, Query};
use serde::Deserialize;

use crate::show::{Listing, SHOWS, Show, indexes};

const PAGE_ITEMS: u32 = 3;
const HEAD: &str = "<!doctype html><meta charset=utf-8><title>Box office</title>\
    <style>body { font: 16px/1.5 system-ui; margin: 2em } td, th { padding-right: 2em; text-align: left }</style>\
    <h1>Box office</h1>";

/// Serve the admin page
#[derive(clap::Parser)]
pub struct AdminOptions {
    /// The port to serve it on; it has no login, and so is for this machine alone
    #[arg(long, default_value_t = 8080)]
    port: u16,
    /// The HTTP addresses of some peers
    #[arg(long, env = "MOMONGA_URL", default_value = "http://127.0.0.1:7480", value_delimiter = ',')]
    url: Vec<String>,
    /// From `box-office token`, if the peers ask for one
    #[arg(long, env = "MOMONGA_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

#[tokio::main(flavor = "current_thread")]
pub async fn serve(options: AdminOptions) -> Result<(), Box<dyn Error>> {
    let mut peers = ClientOptions::new(options.url);
    peers.token = options.token;
    let client = Client::connect_with(peers).await?;
    // Both steps change nothing when they are repeated, so they can run at every start.
    client.deploy(Deployment::new(SHOWS, "show").with_shards(4)).await?;
    for index in indexes() {
        client.add_index(SHOWS, index).await?;
    }

    let listener = tokio::net::TcpListener::bind(("127.0.0.1", options.port)).await;
    let listener = listener.map_err(|cause| format!("cannot listen: {cause}; choose another --port"))?;
    println!("the admin page is at http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, Router::new().route("/", get(page)).with_state(client)).await?)
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Search {
    city: String,
    title: String,
    words: String,
    tags: String,
    /// These two come from the button that was pressed.
    cursor: Option<String>,
    inspect: Option<String>,
}

impl Search {
    fn query(&self, client: &Client) -> Query<Show> {
        let conditions = [
            ("title", &self.title, Condition::contains(self.title.trim())),
            ("about", &self.words, Condition::phrase(&self.words)),
            ("tags", &self.tags, Condition::all(self.tags.split_whitespace())),
        ];
        let given = conditions.into_iter().filter(|(_, typed, _)| !typed.trim().is_empty());
        let all = client.service::<Show>(SHOWS).query().prefix(self.city.trim());
        given.fold(all, |query, (index, _, condition)| query.filter(index, condition))
    }

    fn form(&self) -> String {
        let inputs =
            [("city", &self.city), ("title", &self.title), ("words", &self.words), ("tags", &self.tags)].map(
                |(name, typed)| {
                    format!(r#"<label>{name} <input name={name} value="{}"></label> "#, escape(typed))
                },
            );
        format!("<form>{}<button>Search</button>", inputs.concat())
    }
}

async fn page(State(client): State<Client>, Form(search): Form<Search>) -> (StatusCode, Html<String>) {
    let (status, results) = match results(&client, &search).await {
        Ok(results) => (StatusCode::OK, results),
        Err(error) => (StatusCode::BAD_GATEWAY, format!("<p role=alert>{}", escape(&error.to_string()))),
    };
    (status, Html(format!("{HEAD}{}{results}</form>", search.form())))
}

async fn results(client: &Client, search: &Search) -> Result<String, momonga::Error> {
    let query = search.query(client);
    let totals = query.clone().aggregate::<u64>("takings").await?;
    let dearest_first = query.order("-price").limit(PAGE_ITEMS).cursor(search.cursor.clone());
    let page = dearest_first.read(|show| show.listing()).await?;

    let mut html = format!("<p role=status>{} shows have taken {}.", totals.count, totals.sum);
    html += "<table><tr><th>Show<th>Title<th>Tags<th>Price<th>Takings";
    html.extend(page.items.into_iter().map(row));
    html += "</table>";
    html.extend(page.next.map(|next| format!("<button name=cursor value={next}>More</button>")));
    if let Some(key) = &search.inspect {
        let actor = client.inspect(SHOWS, key).await?;
        html += &format!("<h2>{}</h2><code>{}</code>", escape(key), escape(&String::from_utf8_lossy(&actor)));
    }
    for failure in client.failures(SHOWS).await? {
        html += &format!(
            "<p>{}",
            escape(&format!("{} of {} failed: {}", failure.method, failure.key, failure.error))
        );
    }
    Ok(html)
}

fn row(Found { key, value, .. }: Found<Listing>) -> String {
    let Listing { title, tags, price, takings, .. } = value.unwrap_or_default();
    let [key, title, tags] = [key, title, tags.join(" ")].map(|text| escape(&text));
    format!(
        r#"<tr><td><button name=inspect value="{key}">{key}</button><td>{title}<td>{tags}<td>{price}<td>{takings}"#
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}
