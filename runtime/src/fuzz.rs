//! Seeded fuzzing of what is read from outside: streams of frames, clients' requests, tickets and tokens.
//!
//! Peers' messages, log records and snapshots are fuzzed where they have an effect, in the simulator.

use std::time::Duration;

use fastrand::Rng;
use momonga_base::{codec, frame};

use crate::{
    Deployment, JsonCall, Ticket, limits,
    protocol::{Management, Request},
    shell::Frames,
};

/// One small change, of the sorts that reach a decoder's edges.
pub(crate) fn garble(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let Some(at) = rng.choice(0..bytes.len()) else { return };
    match rng.u8(..8) {
        0 | 1 => bytes[at] ^= 1 << rng.u8(..8),
        2 => bytes[at] = rng.u8(..4),
        // The codec's forms of the greatest numbers of 32 and 64 bits.
        3 => _ = bytes.splice(at..=at, [252, 255, 255, 255, 255]),
        4 => _ = bytes.splice(at..=at, [253, 255, 255, 255, 255, 255, 255, 255, 255]),
        5 => _ = bytes.drain(at..rng.usize(at..=bytes.len())),
        6 => _ = bytes.splice(at..at, bytes[rng.usize(..=at)..at].to_vec()),
        _ => _ = bytes.splice(at..at, rng.char(..).to_string().into_bytes()),
    }
}

/// Many variants of `sound`, each with a few changes.
pub(crate) fn variants(sound: impl Into<Vec<u8>>) -> impl Iterator<Item = Vec<u8>> {
    let (sound, mut rng) = (sound.into(), Rng::with_seed(1));
    (0..20_000).map(move |_| {
        let mut bytes = sound.clone();
        (0..rng.u8(1..4)).for_each(|_| garble(&mut bytes, &mut rng));
        bytes
    })
}

#[tokio::test]
async fn a_garbled_stream_yields_only_frames_that_were_sent() {
    let sent = ["", "flying", "squirrel"].map(str::to_owned);
    for bytes in variants(sent.iter().flat_map(frame::encode).collect::<Vec<_>>()) {
        let (mut frames, (head, tail)) = (Frames::default(), bytes.split_at(bytes.len() / 3));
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
    let locate = Request::Locate { service: "visits".to_owned(), hash: 7, timeout: Duration::from_secs(1) };
    let deploy = Request::Manage(Management::Deploy(Deployment::new("visits", "counter")));
    let mut taken = 0;
    for bytes in
        [Request::Call(call.into(), None), locate, deploy].iter().map(codec::encode).flat_map(variants)
    {
        let order = codec::decode::<Request>(&bytes)
            .ok()
            .and_then(|request| request.into_order(&Default::default()).ok())
            .flatten();
        if let Some(crate::core::Order::Call { service, timeout, .. }) = order {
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
