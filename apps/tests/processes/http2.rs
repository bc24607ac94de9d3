//! HTTP/2, from a client that begins with it.

use futures_util::future::join_all;
use http_body_util::BodyExt;
use hyper::{
    Request, Response,
    body::Incoming,
    client::conn::http2::{self, SendRequest},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;

use crate::harness::{ChildPeer, LoopbackNetwork};

async fn connect(peer: &ChildPeer) -> SendRequest<String> {
    let stream = TokioIo::new(TcpStream::connect(&peer.http).await.unwrap());
    let (sender, connection) = http2::handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    sender
}

async fn text(response: Response<Incoming>) -> String {
    String::from_utf8(response.collect().await.unwrap().to_bytes().into()).unwrap()
}

#[tokio::test]
async fn calls_and_a_stream_share_one_connection() {
    let network = LoopbackNetwork::counting(3, "10s");
    let (sender, site) = (connect(&network.peers[0]).await, format!("http://{}/v1", network.peers[0].http));
    let post = async |path: &str, body: &str| {
        let request = Request::post(format!("{site}/{path}")).body(body.to_owned()).unwrap();
        text(sender.clone().send_request(request).await.unwrap()).await
    };
    let subscribe = Request::get(format!("{site}/topics/news")).body(String::new()).unwrap();
    let mut stream = sender.clone().send_request(subscribe).await.unwrap();

    let counts =
        join_all((0..1000).map(|_| post("call/visits/home/add?timeout=80s", r#"{"amount": 1}"#))).await;
    let mut counts = Vec::from_iter(counts.iter().map(|count| count.parse::<u32>().unwrap()));
    counts.sort();
    assert!(counts.into_iter().eq(1..=1000));

    assert_eq!(post("topics/news", r#""hello""#).await, r#"{"heard":true}"#);
    let mut heard = Vec::new();
    while !String::from_utf8_lossy(&heard).contains("hello") {
        heard.extend(stream.frame().await.unwrap().unwrap().into_data().unwrap());
    }
}

#[tokio::test]
async fn a_foreign_name_is_refused_as_over_http_1() {
    let network = LoopbackNetwork::counting(3, "10s");
    let mut sender = connect(&network.peers[0]).await;
    for (host, status) in [("example.org", 403), ("localhost", 200)] {
        let request = Request::post(format!("http://{host}/v1/call/visits/home/get")).body(String::new());
        assert_eq!(sender.send_request(request.unwrap()).await.unwrap().status(), status);
    }
}
