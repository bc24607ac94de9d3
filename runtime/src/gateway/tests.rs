//! The gateway without a node behind it.

use std::{sync::Arc, time::Duration};

use axum::{Extension, Router, extract::Query, response::IntoResponse};
use futures_util::{StreamExt, stream::FuturesUnordered};
use hyper_util::service::TowerToHyperService;
use momonga_base::PeerId;
use tokio::{
    io::{AsyncWriteExt, duplex},
    sync::Semaphore,
    time::timeout,
};

use super::{
    access::{Access, Backend},
    advertised_address, batch,
    connection::ConnectionPermit,
    guard::{Guard, ProxyPolicy},
    http::{HttpService, IDLE_TIMEOUT},
};
use crate::{
    net::{random, token::Grant},
    peer::in_process_client,
    server::node_handle::NodeHandle,
};

pub(super) fn backend(node: NodeHandle) -> Backend {
    let client = in_process_client(node.clone(), random::caller_id().unwrap());
    Backend::new(PeerId(1), Default::default(), node, client)
}

fn permit() -> Arc<ConnectionPermit> {
    let place = Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap();
    Arc::new(ConnectionPermit::new(([127, 0, 0, 1], 0).into(), place))
}

#[test]
fn only_an_address_that_other_peers_clients_can_reach_is_advertised() {
    for (bound, host, has_tls, expected) in [
        ("127.0.0.1:80", "127.0.0.2", false, Some("127.0.0.1:80")),
        ("127.0.0.1:80", "one.example.org", false, None),
        ("0.0.0.0:80", "192.0.2.1", false, Some("192.0.2.1:80")),
        ("192.0.2.2:80", "one.example.org", false, Some("192.0.2.2:80")),
        ("192.0.2.2:80", "one.example.org", true, Some("one.example.org:80")),
        ("192.0.2.2:80", "[2001:db8::1]", true, Some("192.0.2.2:80")),
    ] {
        assert_eq!(advertised_address(bound.parse().unwrap(), host, has_tls).as_deref(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_falls_silent_in_the_preface_of_http_2_is_closed() {
    let (node, _requests, _phase) = NodeHandle::new();
    let guard = Guard::new(backend(node.clone()), None, ProxyPolicy::Trust);
    let http = Arc::new(HttpService::new(TowerToHyperService::new(Router::new()), guard, node));
    let (mut client, server) = duplex(1024);
    client.write_all(b"PRI").await.unwrap();
    assert!(timeout(2 * IDLE_TIMEOUT, http.serve(server, true, permit())).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn batches_that_wait_for_their_actors_count_against_the_memory_for_requests() {
    let (node, _requests, _phase) = NodeHandle::new();
    let (backend, grant) = (Arc::new(backend(node)), Grant::admin());
    let access = Arc::new(Access { backend, grant, is_untrusted: false, connection: permit() });
    let call = r#"{"service": "s", "key": "k", "method": "m"}"#;
    let body = bytes::Bytes::from(format!(r#"{{"calls": [{call}]}}{}"#, " ".repeat(15 << 20)));
    let query = || Query::try_from_uri(&"/v1/batch?timeout=1m".parse().unwrap());
    let mut batches = FuturesUnordered::from_iter(
        (0..20).map(|_| batch::call_all(Extension(access.clone()), query(), body.clone().into())),
    );
    let first = timeout(Duration::from_secs(1), batches.next()).await.unwrap().unwrap();
    assert_eq!(first.into_response().status(), 429);
}
