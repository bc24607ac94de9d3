//! Serves the page, and passes between it and the actors. It keeps nothing, so any number can run.

use std::{error::Error, net::SocketAddr, time::Duration};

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
use futures_util::{
    StreamExt,
    future::ready,
    stream::{self, BoxStream},
};
use momonga::{Call, CallError, Client, ClientOptions, ErrorCode};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::actors::{self, HALL, Hall, NOT_SEATED, Player, ROOMS, Room};

type Failure = Box<dyn Error + Send + Sync>;
type Events = BoxStream<'static, Event>;

/// The page reconnects if it hears nothing for three times as long.
const KEEP_ALIVE: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(500);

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
    deploy(&client).await?;

    let routes = Router::new()
        .route("/", get(Html(include_str!("page.html"))))
        .route("/page.js", get(([(CONTENT_TYPE, "text/javascript")], include_str!("page.js"))))
        .route("/outbox.js", get(([(CONTENT_TYPE, "text/javascript")], include_str!("outbox.js"))))
        .route("/events", get(events))
        .route("/say", post(say))
        .with_state(client);
    let listener = tokio::net::TcpListener::bind(options.listen.trim()).await;
    let listener = listener.map_err(|cause| {
        format!("cannot listen on {:?}: {cause}; choose another with --listen", options.listen)
    })?;
    println!("the lobby is at http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

/// A token that is narrowed to the two services may call them, but not deploy them.
async fn deploy(client: &Client) -> Result<(), Failure> {
    let (hall, rooms) = (client.service::<Hall>(HALL), client.service::<Room>(ROOMS));
    match hall.deploy().await {
        Err(error) if error.code() == ErrorCode::Forbidden => {
            let unusable = |cause: &dyn Error| {
                format!(
                    "{cause}; this token cannot deploy {HALL} and {ROOMS}, so start once with one that can"
                )
            };
            hall.actor(HALL).rooms().await.map_err(|cause| unusable(&cause))?;
            rooms.actor(HALL).view().await.map_err(|cause| unusable(&cause))?;
        }
        deployed => _ = (deployed?, rooms.deploy().await?),
    }
    Ok(())
}

#[derive(Deserialize)]
struct Visit {
    room: Option<String>,
    #[serde(default)]
    name: String,
}

/// All that one tab is told. It is one stream, since a browser opens only six connections to a server.
///
/// When the peers fail, the stream just ends, and the page connects again. The cause is for the operator.
async fn events(
    State(client): State<Client>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Query(visit): Query<Visit>,
) -> Response {
    let hall = client.service::<Hall>(HALL).actor(HALL);
    let both = async {
        let hall = watch(&client, HALL, "hall", move || hall.rooms()).await?;
        let Some(room) = &visit.room else { return Ok(hall) };
        let room = enter(&client, room, Player { name: visit.name, address: from.ip().to_string() }).await?;
        // It ends with the first of the two that ends.
        let with_end = |events: Events| events.map(Some).chain(stream::iter([None]));
        let merged = stream::select(with_end(hall), with_end(room));
        Ok(merged.scan((), |(), event| ready(event)).boxed())
    };
    let events = both.await.unwrap_or_else(|failure: Failure| {
        eprintln!("a player must wait: {failure}");
        stream::empty().boxed()
    });
    let keep_alive = KeepAlive::new().interval(KEEP_ALIVE).event(Event::default().event("alive").data("{}"));
    let events = Sse::new(events.map(Ok::<_, Failure>)).keep_alive(keep_alive);
    ([("x-accel-buffering", "no")], events).into_response()
}

/// The player is in the room for as long as the browser reads these events.
async fn enter(client: &Client, name: &str, player: Player) -> Result<Events, Failure> {
    let only = |kind, text: String| {
        Ok::<_, Failure>(stream::iter([Event::default().event(kind).json_data(text)?]))
    };
    let name = match actors::checked("a room's name", name, 40) {
        Ok(name) => name,
        Err(reason) => return Ok(only("refused", reason)?.boxed()),
    };
    let room = client.service::<Room>(ROOMS).actor(&name);
    let presence = client.new_group(ROOMS, &name).await?;
    let seat = match room.enter(player, presence.group().clone()).await {
        Err(CallError::Refused(reason)) => return Ok(only("refused", reason)?.boxed()),
        seat => seat?,
    };
    let views = watch(client, &actors::topic(&name), "room", move || room.view()).await?;
    Ok(only("seat", seat)?.chain(views).take_until(async move { presence.failed().await }).boxed())
}

#[derive(Deserialize)]
struct Remark {
    room: String,
    seat: String,
    /// The same in each attempt to send this message.
    id: String,
    text: String,
}

/// 422 is a refusal, with its reason. After 409 the page needs a new seat. After 503 it sends the very same again.
async fn say(State(client): State<Client>, Json(remark): Json<Remark>) -> Result<(), Response> {
    let key = format!("{} {}", remark.seat, remark.id);
    let room = client.service::<Room>(ROOMS).actor(remark.room);
    room.say(remark.seat, remark.text).idempotency_key(key).await.map_err(|error| match error {
        CallError::Refused(reason) if reason == NOT_SEATED => StatusCode::CONFLICT.into_response(),
        CallError::Refused(reason) => (StatusCode::UNPROCESSABLE_ENTITY, reason).into_response(),
        _ => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    })
}

/// What `read` returns, and then each new state that is published, as events of this `kind`.
///
/// With a token that does not cover the topic, it reads again and again instead.
async fn watch<T: Serialize + DeserializeOwned + Send + 'static>(
    client: &Client,
    topic: &str,
    kind: &'static str,
    read: impl Fn() -> Call<T> + Send + Sync + 'static,
) -> Result<Events, Failure> {
    let updates = match client.subscribe::<T>(topic).await {
        Err(error) if error.code() == ErrorCode::Forbidden => None,
        updates => Some(updates?),
    };
    let first = Event::default().event(kind).json_data(read().await?)?;
    let later = stream::unfold((updates, read), move |(mut updates, read)| async move {
        let state = match &mut updates {
            Some(updates) => match updates.next().await {
                Err(error) if error.code() == ErrorCode::Gap => None,
                update => Some(update.ok()?),
            },
            None => {
                tokio::time::sleep(POLL_INTERVAL).await;
                None
            }
        };
        let state = match state {
            Some(state) => state,
            None => read().await.ok()?,
        };
        Some((Event::default().event(kind).json_data(state).ok()?, (updates, read)))
    });
    Ok(stream::iter([first]).chain(later).boxed())
}
