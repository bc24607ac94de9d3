//! Serves the page, and passes between it and the actors. It keeps nothing, so any number can run.

use std::{error::Error, net::SocketAddr};

use axum::{
    Json, Router,
    extract::{ConnectInfo, Query, State},
    http::{StatusCode, header::CONTENT_TYPE},
    response::{
        Html, IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
    routing::{get, post},
};
use futures_util::{Stream, StreamExt, stream};
use momonga::{Call, CallError, Client, ClientOptions, ErrorCode};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::actors::{self, HALL, Hall, Player, ROOMS, Room};

type Failure = Box<dyn Error + Send + Sync>;

/// Serve the lobby's page
#[derive(clap::Parser)]
pub struct WebOptions {
    /// Where to serve it
    #[arg(long, default_value = "127.0.0.1:8080")]
    listen: String,
    /// The HTTP addresses of some peers
    #[arg(long, env = "MOMONGA_URL", default_value = "http://127.0.0.1:7480", value_delimiter = ',')]
    url: Vec<String>,
    /// From `lobby token`, if the peers ask for one
    #[arg(long, env = "MOMONGA_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

#[tokio::main(flavor = "current_thread")]
pub async fn serve(options: WebOptions) -> Result<(), Failure> {
    let mut peers = ClientOptions::new(options.url);
    peers.token = options.token;
    let client = Client::connect_with(peers).await?;
    client.service::<Hall>(HALL).deploy().await?;
    client.service::<Room>(ROOMS).deploy().await?;

    let routes = Router::new()
        .route("/", get(Html(include_str!("page.html"))))
        .route("/page.js", get(([(CONTENT_TYPE, "text/javascript")], include_str!("page.js"))))
        .route("/hall", get(async |State(client)| events(watch_hall(client).await)))
        .route(
            "/room",
            get(async |State(client), ConnectInfo(from), Query(visit)| {
                events(enter(client, from, visit).await)
            }),
        )
        .route("/say", post(say))
        .with_state(client);
    let listener = tokio::net::TcpListener::bind(options.listen.trim()).await;
    let listener = listener.map_err(|cause| {
        format!("cannot listen on {:?}: {cause}; choose another with --listen", options.listen)
    })?;
    println!("the lobby is at http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

async fn watch_hall(client: Client) -> Result<impl Stream<Item = Event>, Failure> {
    let hall = client.service::<Hall>(HALL).actor(HALL);
    watch(&client, HALL, move || hall.rooms()).await
}

#[derive(Deserialize)]
struct Visit {
    room: String,
    name: String,
}

/// The player is in the room for as long as the browser reads these events.
async fn enter(client: Client, from: SocketAddr, visit: Visit) -> Result<impl Stream<Item = Event>, Failure> {
    let name = actors::checked("a room's name", &visit.room, 40)?;
    let room = client.service::<Room>(ROOMS).actor(&name);
    let presence = client.new_group(ROOMS, &name).await?;
    let player = Player { name: visit.name, address: from.ip().to_string() };
    let seat = room.enter(player, presence.group().clone()).await.map_err(explain)?;
    let views = watch(&client, &actors::topic(&name), move || room.view()).await?;
    let seated = stream::iter([Event::default().event("seat").data(seat)]);
    Ok(seated.chain(views).take_until(async move { presence.failed().await }))
}

#[derive(Deserialize)]
struct Remark {
    room: String,
    seat: String,
    text: String,
}

async fn say(State(client): State<Client>, Json(remark): Json<Remark>) -> Result<(), (StatusCode, String)> {
    let said = client.service::<Room>(ROOMS).actor(remark.room).say(remark.seat, remark.text).await;
    said.map_err(|error| (StatusCode::UNPROCESSABLE_ENTITY, explain(error)))
}

/// What `read` returns, and then each new state that is published.
async fn watch<T: Serialize + DeserializeOwned, F: Fn() -> Call<T>>(
    client: &Client,
    topic: &str,
    read: F,
) -> Result<impl Stream<Item = Event> + use<T, F>, Failure> {
    let updates = client.subscribe::<T>(topic).await?;
    let first = Event::default().json_data(read().await?)?;
    let later = stream::unfold((updates, read), |(mut updates, read)| async {
        let state = match updates.next().await {
            Err(error) if error.code() == ErrorCode::Gap => read().await.ok()?,
            update => update.ok()?,
        };
        Some((Event::default().json_data(state).ok()?, (updates, read)))
    });
    Ok(stream::iter([first]).chain(later))
}

/// A browser shows nothing of an error status, and does not try again after one.
fn events(events: Result<impl Stream<Item = Event> + Send + 'static, Failure>) -> Response {
    let events = match events {
        Ok(events) => events.boxed(),
        Err(error) => stream::iter([Event::default().event("problem").data(error.to_string())]).boxed(),
    };
    Sse::new(events.map(Ok::<_, Failure>)).keep_alive(KeepAlive::default()).into_response()
}

fn explain(error: CallError<String>) -> String {
    if let CallError::Refused(reason) = error { reason } else { error.to_string() }
}
