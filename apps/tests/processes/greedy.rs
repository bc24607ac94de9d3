//! The client that uses up a shared budget is the one that suffers.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    thread,
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{
    harness::{ChildPeer, HANG},
    logged::LoggedPeer,
};

fn allow_many_connections() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}

/// Returns once the subscription is in force.
fn subscribe(peer: &ChildPeer) -> BufReader<TcpStream> {
    let mut stream = TcpStream::connect(&peer.http).unwrap();
    stream.set_read_timeout(Some(HANG)).unwrap();
    // So that the body comes as it is, and not in chunks.
    stream.write_all(b"GET /v1/topics/news HTTP/1.0\r\n\r\n").unwrap();
    let mut stream = BufReader::new(stream);
    (&mut stream).lines().map(Result::unwrap).find(|line| line == "data: {}").unwrap();
    stream
}

#[test]
fn subscribers_that_never_read_cost_the_others_nothing() {
    allow_many_connections();
    let (peer, value) = (LoggedPeer::lone(|_| {}), "x".repeat(100_000));
    peer.call("store/key/put", &format!(r#"{{"value": "{value}"}}"#));
    let stuck = Vec::from_iter((0..1000).map(|_| subscribe(&peer)));
    stuck
        .iter()
        .for_each(|it| rustix::net::sockopt::set_socket_recv_buffer_size(it.get_ref(), 4096).unwrap());
    let mut quick = subscribe(&peer).lines().map(Result::unwrap).filter(|line| !["", ":"].contains(&&**line));
    for number in 0..200 {
        let message = format!(r#"[{number},"{value}"]"#);
        assert_eq!(peer.request("POST /v1/topics/news", &message).status, 202);
        assert!(quick.next().unwrap() == format!("data: {message}"), "message {number}");
        assert_eq!(peer.call("store/key/get", "")["version"], 1);
    }
}

#[test]
fn calls_go_on_while_thousands_of_subscribers_get_messages_at_full_rate() {
    allow_many_connections();
    let (peer, message) = (LoggedPeer::lone(|_| {}), format!(r#""{}""#, "x".repeat(98)));
    let subscribers = Vec::from_iter((0..2000).map(|_| subscribe(&peer)));
    thread::scope(|scope| {
        let calls = scope.spawn(|| {
            for number in 1..=30 {
                assert_eq!(peer.call("store/key/put", r#"{"value": 0}"#), number);
            }
        });
        while !calls.is_finished() {
            assert_eq!(peer.request("POST /v1/topics/news", &message).status, 202);
        }
    });
    for subscriber in subscribers {
        assert!(subscriber.lines().any(|line| line.unwrap() == format!("data: {message}")));
    }
}

#[test]
fn a_subscriber_that_falls_far_behind_gets_whole_messages_and_a_gap() {
    let (peer, value) = (LoggedPeer::lone(|_| {}), "x".repeat(500_000));
    let slow = subscribe(&peer);
    for number in 0..100 {
        assert_eq!(peer.request("POST /v1/topics/news", format!(r#"[{number},"{value}"]"#)).status, 202);
    }
    let (mut next, mut is_after_gap, mut gaps) = (0, false, 0);
    for line in slow.lines().map(Result::unwrap) {
        if line == "event: gap" {
            (is_after_gap, gaps) = (true, gaps + 1);
        } else if let Some(message) = line.strip_prefix("data: ").filter(|it| it.starts_with('[')) {
            let (number, _): (u32, String) = serde_json::from_str(message).unwrap();
            assert!(number == next || is_after_gap && number > next, "{number} in place of {next}");
            (next, is_after_gap) = (number + 1, false);
        }
        if next == 100 {
            break;
        }
    }
    assert!(next == 100 && gaps > 0);
}

#[test]
fn hundreds_of_chunked_requests_with_pending_bodies_are_all_answered() {
    allow_many_connections();
    let peer = LoggedPeer::lone(|_| {});
    let begin = |_| {
        let mut stream = TcpStream::connect(&peer.http).unwrap();
        let head = "POST /v1/call/store/key/get?timeout=80s HTTP/1.1\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue";
        write!(stream, "{head}\r\n\r\n").unwrap();
        let mut stream = BufReader::new(stream);
        // The peer is now waiting for the body.
        (&mut stream).lines().map(Result::unwrap).find(String::is_empty).unwrap();
        stream
    };
    for mut stream in Vec::from_iter((0..300).map(begin)) {
        stream.get_mut().write_all(b"2\r\n{}\r\n0\r\n\r\n").unwrap();
        assert_eq!(stream.lines().next().unwrap().unwrap(), "HTTP/1.1 200 OK");
    }
}
