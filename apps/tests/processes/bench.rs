//! The command `bench`. Nothing here depends on how fast it finds the network to be.

use serde_json::Value;

use crate::harness::LoopbackNetwork;

#[test]
fn each_kind_of_load_is_measured_and_checked_and_leaves_no_service() {
    let network = LoopbackNetwork::new(3, "10s");
    let peer = &network.peers[0];
    let services = || peer.request("GET /v1/services", "").json();
    let before = services();

    let text = peer.command(&["bench", "--for", "100ms", "--keys", " 1,000\r\n", "--shards", "3"]).unwrap();
    assert!(text.contains("writes/s") && text.contains("p99.9") && text.contains("applied once"), "{text}");

    let reads =
        peer.command(&["bench", "--for", "100ms", "--keys", "7", "--reads", "--rate", "50", "--json"]);
    let reads: Value = serde_json::from_str(&reads.unwrap()).unwrap();
    assert_eq!(["checked_writes", "members", "failed"].map(|field| &reads[field]), [7, 3, 0], "{reads}");
    assert_eq!(services(), before);
}

#[test]
fn a_bad_setting_is_named() {
    let network = LoopbackNetwork::new(1, "10s");
    for (flag, value, cause) in [
        ("--in-flight", "0", "from 1 to 16384"),
        ("--value-bytes", "1000001", "from 12 to 1000000"),
        ("--value-bytes", "1000000", "--max-mebibytes 954"),
        ("--for", "0s", "from 1ms to 24h"),
        ("--shards", "5000", "4096"),
    ] {
        let refusal = network.peers[0].command(&["bench", flag, value]).unwrap_err();
        assert!(refusal.contains(cause) && !refusal.contains("may be left"), "{refusal}");
    }
}
