//! Tokens and HTTPS.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, momonga, outcome};

fn token(peer: &ChildPeer, arguments: &[&str]) -> String {
    outcome(in_folder(&peer.data, &["token"]).args(arguments)).unwrap()
}

fn restarted(arguments: &[&str]) -> LoopbackNetwork {
    let mut network = LoopbackNetwork::new(1, "10s");
    network.peers[0].kill();
    network.peers[0] = ChildPeer::start(&network.peers[0].data, arguments).joined();
    network
}

#[test]
fn a_token_allows_what_it_names_and_no_more() {
    let (network, other) = (restarted(&["--require-token"]), LoopbackNetwork::new(1, "10s"));
    let peer = &network.peers[0];
    let (admin, caller) = (token(peer, &[]), token(peer, &["--service", "visits", "--valid-for", "1h"]));
    let request =
        |request, token: &str| peer.send(request, &[&format!("Authorization: Bearer {token}")], "").reply();
    for name in ["visits", "secrets"] {
        peer.command(&["deploy", name, "--actor", "counter", "--token", &admin]).unwrap();
    }

    assert_eq!(request("POST /v1/call/visits/home/get", &caller).body, "0");
    assert_eq!(peer.command(&["call", "visits/home", "get", "--token", &caller]).unwrap(), "0");
    for forbidden in
        ["POST /v1/call/secrets/home/get", "GET /v1/services", "GET /v1/peers", "DELETE /v1/services/visits"]
    {
        assert_eq!(request(forbidden, &caller).problem(), "403 forbidden no");
    }
    for arguments in [
        &["call", "secrets/home", "get"][..],
        &["call", "secrets/home", "get", "--stale"],
        &["remove", "visits"],
    ] {
        assert!(
            peer.command(&[arguments, &["--token", &caller]].concat())
                .unwrap_err()
                .contains("allows only calls")
        );
    }
    for bad in
        ["", &admin[..admin.len() - 1], &token(&other.peers[0], &[]), &token(peer, &["--valid-for", "0s"])]
    {
        assert_eq!(request("GET /v1/peer", bad).problem(), "401 unauthorized no");
        assert!(peer.command(&["status", "--token", bad]).unwrap_err().contains("momonga token"));
    }
    assert_eq!(peer.request("GET /v1/openapi.json", "").problem(), "401 unauthorized no");
    assert_eq!(peer.command(&["remove", "secrets", "--token", &admin]).unwrap(), r#""secrets" is removed."#);
}

#[test]
fn https_takes_pem_files_as_they_are_saved_and_the_client_checks_the_certificate() {
    let mut network = LoopbackNetwork::new(1, "10s");
    network.peers[0].kill();
    let path = |name: &str| network.folder.path().join(name).to_str().unwrap().to_owned();
    for name in ["ours", "theirs"] {
        // As `openssl req -x509` makes it.
        let (mut parameters, key) =
            (CertificateParams::new(["127.0.0.1".to_owned()]).unwrap(), KeyPair::generate().unwrap());
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let saved = |pem: String| format!("\u{feff}{}", pem.replace('\n', " \r\n"));
        fs::write(path(name), saved(parameters.self_signed(&key).unwrap().pem())).unwrap();
        fs::write(path(&format!("{name}.key")), saved(key.serialize_pem())).unwrap();
    }
    let data = &network.peers[0].data;
    let refusal = |key: &str| {
        outcome(&mut in_folder(data, &["start", "--tls-cert", &path("ours"), "--tls-key", &path(key)]))
            .unwrap_err()
    };
    assert!(
        refusal("theirs.key").contains("its own key") && refusal("ours").contains("no readable private key")
    );

    let peer = ChildPeer::start(data, &["--tls-cert", &path("ours"), "--tls-key", &path("ours.key")]);
    let status = |url: &str, ca| outcome(&mut momonga(&["status", "--url", url, "--tls-ca", &path(ca)]));
    let url = format!("https://{}", peer.http);
    assert!(status(&url, "ours").unwrap().contains("_directory"));
    assert!(status(&url, "theirs").unwrap_err().contains("certificate"));
    assert!(status(&url.replace("127.0.0.1", "localhost"), "ours").unwrap_err().contains("certificate"));
    assert!(status(&peer.http, "ours").is_err());
}
