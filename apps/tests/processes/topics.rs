//! Topics over real connections.

use std::{
    io::{self, BufRead, BufReader, Read},
    net::TcpStream,
};

use momonga::{Client, ErrorCode};
use rustix::process::Signal;

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, outcome};

const TOPIC: &str = "/v1/topics/a%2Fb%20%C3%A9%0A";

/// A body that comes in chunks, and what is left of the present one.
struct Chunked(BufReader<TcpStream>, u64);

impl Read for Chunked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1 == 0 {
            let size = (&mut self.0).lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
            self.1 = u64::from_str_radix(&size, 16).unwrap();
        }
        (&mut self.0).take(self.1).read(buffer).inspect(|count| self.1 -= *count as u64)
    }
}

struct Events(BufReader<Chunked>);

impl Events {
    /// Returns once the headers have come.
    fn open(peer: &ChildPeer, headers: &[&str]) -> Self {
        let mut stream = BufReader::new(peer.send(&format!("GET {TOPIC}"), headers, "").into_stream());
        let head =
            Vec::from_iter((&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()));
        assert!(
            head[0].contains("200") && head.contains(&"content-type: text/event-stream".into()),
            "{head:?}"
        );
        Self(BufReader::new(Chunked(stream, 0)))
    }

    /// A message, or `gap`.
    fn next(&mut self) -> String {
        let mut lines = (&mut self.0).lines().map(Result::unwrap);
        match lines.find(|line| line.starts_with("data: ") || line.starts_with("event: ")).unwrap() {
            line if line == "event: gap" => lines.next().map(|_| "gap".into()).unwrap(),
            line if line == "event: subscribed" => {
                assert_eq!(Vec::from_iter(lines.take(3)), ["id: 0", "retry: 1000", "data: {}"]);
                self.next()
            }
            line => line["data: ".len()..].to_owned(),
        }
    }
}

fn publish(peer: &ChildPeer, message: &str) -> bool {
    let reply = peer.request(&format!("POST {TOPIC}"), message);
    assert_eq!(reply.status, 202, "{reply:?}");
    reply.json()["heard"] == true
}

#[test]
fn events_come_once_and_in_order_and_one_that_does_not_read_gets_a_gap() {
    let network = LoopbackNetwork::new(3, "10s");
    let [a, b, c] = &network.peers[..] else { unreachable!() };
    assert!(!publish(a, "0"));
    let (mut keen, mut idle) = (Events::open(b, &[]), Events::open(c, &[]));
    assert!(publish(a, "\u{feff} {\r\n\r\n\"a\": \"\\n\\nevent: gap\"\n}\r\n"));
    assert_eq!([keen.next(), idle.next()], [r#"{"a": "\n\nevent: gap"}"#; 2]);
    for bad in ["", "{", "hello", "1 2"] {
        assert_eq!(a.request(&format!("POST {TOPIC}"), bad).problem(), "400 bad_request no");
    }
    assert_eq!(
        a.request(&format!("GET /v1/topics/{}", "t".repeat(1025)), "").problem(),
        "400 bad_request no"
    );

    let message = |number: usize| format!("\"{number:08}{}\"", "x".repeat((1 << 20) - 10));
    assert_eq!(a.request(&format!("POST {TOPIC}"), message(0) + "1").problem(), "413 too_large no");
    for number in 0..48 {
        publish(a, &message(number));
        assert!(keen.next() == message(number));
    }
    let read = Vec::from_iter(std::iter::repeat_with(|| idle.next()).take_while(|it| *it != "gap"));
    assert!(read.iter().enumerate().all(|(number, it)| *it == message(number)));
    let resumed = idle.next()[1..9].parse::<usize>().unwrap();
    assert!(resumed > read.len() && (resumed + 1..48).all(|number| idle.next() == message(number)));

    assert_eq!(Events::open(b, &["Last-Event-ID: 0"]).next(), "gap");
}

#[tokio::test]
async fn a_client_goes_on_through_another_peer_after_a_gap_and_a_token_allows_only_its_topics() {
    let mut network = LoopbackNetwork::with_arguments(3, &["--require-token"]);
    let token = outcome(&mut in_folder(&network.peers[0].data, &["token", "--topic", "news"])).unwrap();
    let mut options = momonga::ClientOptions::new(network.peers[..2].iter().map(|peer| &peer.http));
    options.token = Some(token.clone());
    // So that it begins with the first.
    network.peers[1].signal(Signal::STOP);
    let client = Client::connect_with(options).await.unwrap();
    network.peers[1].signal(Signal::CONT);
    assert_eq!(client.subscribe::<u32>("secrets").await.unwrap_err().code(), ErrorCode::Forbidden);
    for request in ["GET /v1/topics/secrets", "POST /v1/topics/secrets", "GET /v1/peers"] {
        let reply = network.peers[0].send(request, &[&format!("Authorization: Bearer {token}")], "1").reply();
        assert_eq!(reply.problem(), "403 forbidden no");
    }

    let mut news = client.subscribe::<u32>("news").await.unwrap();
    client.publish("news", &"text").await.unwrap();
    client.publish("news", &1).await.unwrap();
    assert_eq!(news.next().await.unwrap_err().code(), ErrorCode::BadReply);
    assert_eq!(news.next().await, Ok(1));
    network.peers[0].kill();
    assert_eq!(news.next().await.unwrap_err().code(), ErrorCode::Gap);
    assert!(client.publish("news", &2).await.unwrap());
    assert_eq!(news.next().await, Ok(2));
}
