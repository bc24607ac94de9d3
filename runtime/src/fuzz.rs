//! Seeded fuzzing of what is read from outside: streams of frames, clients' requests and tickets.
//!
//! Peers' messages, log records and snapshots are fuzzed where they have an effect, in the simulator.

use std::time::Duration;

use momonga_base::{codec, frame};
use momonga_model::{
    Deployment, JsonCall,
    fuzz::variants,
    limits,
    protocol::{AdminRequest, ClientRequest},
};
use momonga_node::NodeRequest;

use crate::{net::framing::FrameReader, server::ticket::Ticket};

#[tokio::test]
async fn a_garbled_stream_yields_only_frames_that_were_sent() {
    let sent = ["", "flying", "squirrel"].map(str::to_owned);
    for bytes in variants(sent.iter().flat_map(frame::encode).collect::<Vec<_>>()) {
        let (mut frames, (head, tail)) = (FrameReader::default(), bytes.split_at(bytes.len() / 3));
        let mut stream = tokio::io::AsyncReadExt::chain(head, tail);
        while let Ok(text) = frames.next::<String>(&mut stream).await {
            assert!(sent.contains(&text), "{bytes:?}");
        }
    }
}

#[test]
fn a_garbled_request_is_refused_or_is_within_the_limits() {
    let mut call = JsonCall::new("visits", "home", "add", r#"{"a": [1, {"b": "\"é"}], "c": 1e9}"#);
    call.idempotency_key = Some("once".to_owned());
    let locate =
        ClientRequest::Locate { service: "visits".to_owned(), hash: 7, timeout: Duration::from_secs(1) };
    let deploy = ClientRequest::Admin(AdminRequest::Deploy(Deployment::new("visits", "counter")));
    let mut taken = 0;
    for bytes in
        [ClientRequest::Call(call.into(), None), locate, deploy].iter().map(codec::encode).flat_map(variants)
    {
        let request = codec::decode::<ClientRequest>(&bytes)
            .ok()
            .and_then(|request| NodeRequest::from_client(request, &Default::default()).ok())
            .flatten();
        if let Some(NodeRequest::Call { service, timeout, .. }) = request {
            assert!(limits::check_name("", &service).and(limits::check_timeout(timeout)).is_ok());
            taken += 1;
        }
    }
    assert!(taken > 100);
}

#[test]
fn a_garbled_ticket_is_refused_or_has_the_same_secret() {
    let secret = [0xab; 32];
    let head =
        format!("momonga1-{}{}@", hex::encode(secret), hex::encode(crc32fast::hash(&secret).to_be_bytes()));
    let mut taken = 0;
    for bytes in variants(format!("{head}[::1]:7400")) {
        match String::from_utf8_lossy(&bytes).parse::<Ticket>() {
            Ok(ticket) => {
                assert!(ticket.to_string().starts_with(&head), "{bytes:?}");
                taken += 1;
            }
            Err(refusal) => assert!(!refusal.to_string().contains("abab")),
        }
    }
    assert!(taken > 0);
}
