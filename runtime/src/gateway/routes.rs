//! Which handler serves which path. `openapi.json` describes the same routes to users.

use std::future::ready;

use axum::{
    Extension, Router,
    http::{Method, StatusCode},
    routing::{get, post, put},
};
use momonga_base::Contact;
use momonga_model::{kinds::KindTable, method::to_json, protocol, status::peer_info};

use crate::{
    gateway::{
        assets, batch, calls, dashboard, finding,
        handler::{Admitted, json},
        openapi, peers,
        problem::Problem,
        services, session, topics,
    },
    server::own_program::OwnProgram,
};

pub(super) fn all(me: Contact, program: OwnProgram, kinds: &KindTable) -> Router {
    let description = to_json(&openapi::document(kinds));
    Router::new()
        .merge(dashboard_routes())
        .merge(peer_routes(me, program))
        .merge(service_routes())
        .merge(finding_routes())
        // Calls bypass the router. This gives any other method on their path the right refusal.
        .route(
            "/v1/call/{service}/{key}/{method}",
            post(async |access: Admitted, request| calls::call(&access, request).await),
        )
        .route("/v1/batch", post(batch::call_all))
        .route("/v1/topics/{topic}", get(topics::subscribe).post(topics::publish))
        .route("/v1/openapi.json", get(async || json(StatusCode::OK, description)))
        .route(protocol::UPGRADE_PATH, get(session::upgrade))
        .fallback(async || Problem::no_route())
        .method_not_allowed_fallback(async |method: Method| Problem::wrong_method(&method))
        // Without this, each handler is made into a route anew for every request.
        .with_state(())
}

fn dashboard_routes() -> Router {
    Router::new().route("/", get(assets::serve)).route("/dashboard/{file}", get(assets::serve)).route(
        "/dashboard/overview",
        get(dashboard::overview).layer(Extension(dashboard::LastListing::default())),
    )
}

fn peer_routes(me: Contact, program: OwnProgram) -> Router {
    let info = move || ready(json(StatusCode::OK, to_json(&peer_info(&me, Some(&program.get())))));
    Router::new()
        .route("/v1/health", get(peers::health))
        .route("/v1/ready", get(peers::ready))
        .route("/v1/peer", get(info))
        .route("/v1/peers", get(peers::list))
        .route("/v1/peers/{id}/drain", put(peers::drain).delete(peers::drain))
        .route("/v1/upgrade", post(peers::upgrade))
        .route("/metrics", get(peers::metrics))
}

fn service_routes() -> Router {
    Router::new()
        .route("/v1/services", get(services::list))
        .route("/v1/services/{name}", get(services::status).put(services::deploy).delete(services::remove))
        .route("/v1/services/{name}/module", put(services::deploy_module))
        .route("/v1/services/{name}/scale", post(services::scale))
        .route("/v1/services/{name}/move", post(services::move_service))
        .route("/v1/services/{name}/fork", post(services::fork))
        .route("/v1/services/{name}/recovery", get(services::plan_recovery).post(services::recover))
        .route("/v1/services/{name}/accept-replay", post(services::accept_replay))
        .route("/v1/services/{name}/reset-time", post(services::reset_time))
}

fn finding_routes() -> Router {
    Router::new()
        .route("/v1/query/{service}", post(finding::query))
        .route("/v1/services/{name}/indexes", get(finding::indexes))
        .route("/v1/services/{name}/indexes/{index}", put(finding::add_index).delete(finding::drop_index))
        .route("/v1/services/{name}/actors/{*key}", get(finding::inspect).put(finding::set_state))
        .route("/v1/services/{name}/failures", get(finding::failures))
}
